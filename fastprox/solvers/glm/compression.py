"""A tall least-squares problem, restated on about as many rows as it has columns.

If R'R is the Gram matrix of [Z y], then |R [w; -1]| = |Z w - y| for every w. Forming R costs
some passes over X, after which no alpha of a path costs another.
"""

import numpy as np

from fastprox.families.response import Response
from fastprox.jit import Matrix, Vector
from fastprox.kernels.linalg.cholesky import PADDING, factorise
from fastprox.linear.design import Design
from fastprox.solvers.glm.null_model import NullModel
from fastprox.solvers.glm.plans import largest_gram
from fastprox.solvers.glm.problem import GlmData

# The error in an entry of R'R, for columns of unit length. The diagonal is damped by more,
# since the Gram matrix may be singular.
_ROUNDING, _DAMPING = 2e-15, 1e-14
_LEAST_ROWS_PER_COLUMN, _LEAST_CELLS_SAVED = 4, 4_000_000
# Costs, in passes over X. A solve makes more of them the more columns it must take in.
_GRAM_PASSES, _GRAM_PASSES_PER_COLUMN = 2.5, 1 / 48
_PASSES_PER_ALPHA, _PASSES_FOR_ALL_COLUMNS = 2, 16


def is_worth_compressing(design: Design, n_alphas: int, active_share: float) -> bool:
    """Weigh the Gram matrix against the passes that it saves, given a guess at the support."""
    n_rows, n_columns = design.shape
    if design.is_sparse or n_rows < _LEAST_ROWS_PER_COLUMN * n_columns:
        return False
    saved = _PASSES_PER_ALPHA * n_alphas + _PASSES_FOR_ALL_COLUMNS * active_share
    saved -= _GRAM_PASSES + _GRAM_PASSES_PER_COLUMN * n_columns
    affordable = n_columns <= largest_gram(design, chained=False)
    return affordable and saved * n_rows * n_columns > _LEAST_CELLS_SAVED


def _lengths(design: Design, null: NullModel) -> Vector:
    return np.append(design.norms, np.sqrt(2 * null.loss))


def compress(design: Design, null: NullModel) -> GlmData | None:
    """Return data whose mean loss, without an intercept, is that of the standardised design."""
    lengths = _lengths(design, null)
    size, divisors = len(lengths), np.where(lengths > 0, lengths, np.inf)
    padded = np.zeros((size + PADDING, size + PADDING))
    gram = padded[:size, :size]
    gram[:-1, :-1], gram[:-1, -1] = design.upper_gram(null.response.weights), -design.probe_products
    gram /= divisors
    gram /= divisors[:, None]
    np.fill_diagonal(gram, 1.0)
    definite = factorise(padded, np.ones(size), _DAMPING)
    root = np.asfortranarray(np.triu(gram))
    if not (definite and np.einsum("ij,ij->j", root, root).max() < 1 + 3 * _DAMPING):
        return None
    root *= lengths * np.sqrt(size)
    response = Response("gaussian", root[:, -1].copy(), np.ones(size), np.zeros(size))
    return GlmData(root[:, :-1], response)


def loss_errors(design: Design, null: NullModel, coefs: Matrix) -> Vector:
    """Estimate how far the compressed loss is from the true one at each row of `coefs`."""
    parts = np.column_stack([np.abs(coefs), np.ones(len(coefs))]) * _lengths(design, null)
    errors: Vector = _ROUNDING * parts.sum(axis=1) ** 2 + 3 * _DAMPING * (parts**2).sum(axis=1)
    return errors
