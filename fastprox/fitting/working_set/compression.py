"""A tall least-squares problem, restated on about as many rows as it has columns.

If R'R is the Gram matrix of [Z y], then |R [w; -1]| = |Z w - y| for every w. Forming R costs
some passes over X, after which no alpha of a path costs another.
"""

import dataclasses

import numpy as np
import scipy.linalg

from fastprox.families.response import Response
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.problem import Problem
from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import largest_gram
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Matrix, Vector, blas_limit
from fastprox.kernels.newton.outer_loop import would_move
from fastprox.linear.design import Design

# The error in an entry of the Gram matrix, for columns of unit length, and a pivot that it hides.
_ROUNDING, _LEAST_PIVOT = 2e-15, 1e-14
_LEAST_ROWS_PER_COLUMN, _LEAST_CELLS_SAVED = 4, 4_000_000
# Costs, in passes over X. A solve makes more of them the more columns it must take in.
_GRAM_PASSES, _GRAM_PASSES_PER_COLUMN = 2.5, 1 / 48
_PASSES_PER_ALPHA, _PASSES_FOR_ALL_COLUMNS = 2, 16


def _is_worth_it(columns: SolverColumns, n_alphas: int, active_share: float) -> bool:
    n_rows, n_columns = columns.design.shape
    saved = _PASSES_PER_ALPHA * n_alphas + _PASSES_FOR_ALL_COLUMNS * active_share
    saved -= _GRAM_PASSES + _GRAM_PASSES_PER_COLUMN * n_columns
    return saved * n_rows * n_columns > _LEAST_CELLS_SAVED


def should_compress(columns: SolverColumns, layout: Layout, alphas: Vector) -> bool:
    """Weigh the Gram matrix against the passes that it saves, from a guess at the support."""
    design, null = columns.design, columns.null
    tall = design.shape[0] >= _LEAST_ROWS_PER_COLUMN * design.shape[1] and not design.is_sparse
    suitable = null.response.family.quadratic and layout.function.convex and null.loss > 0
    suitable = suitable and design.shape[1] <= largest_gram(columns, layout)
    if not (tall and suitable and _is_worth_it(columns, len(alphas), 1.0)):
        return False
    terms, scores = layout.terms(columns.norms), np.empty(len(columns.norms))
    would_move(terms, alphas.min(), columns.null_gradient, null.total_curvature, scores)
    return _is_worth_it(columns, len(alphas), layout.widths[scores > 0].sum() / len(scores))


def _lengths(problem: Problem) -> Vector:
    return np.append(problem.design.norms, np.sqrt(2 * problem.null.loss))


def compress(problem: Problem) -> tuple[Problem, float]:
    """Return a problem without an intercept that has the same loss, and the error of its R'R."""
    design, null, lengths = problem.design, problem.null, _lengths(problem)
    gram, divisors = np.zeros((len(lengths), len(lengths))), np.where(lengths > 0, lengths, np.inf)
    gram[:-1, :-1], gram[:-1, -1] = design.upper_gram(null.response.weights), -design.probe_products
    gram /= divisors * divisors[:, None]
    np.fill_diagonal(gram, lengths > 0)
    # Pivoting finds the rank, so dependent columns cost neither rows nor digits.
    with blas_limit(1):
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_LEAST_PIVOT)
        root = np.asfortranarray(np.triu(factor[:rank])[:, np.argsort(order)])
        error = _ROUNDING + float(np.abs(np.triu(root.T @ root - gram)).max())
    root *= lengths * np.sqrt(rank)
    response = Response(null.response.family, root[:, -1].copy(), np.ones(rank), np.zeros(rank))
    null = fit_null_model(response, fit_intercept=False)
    design = Design(root[:, :-1], null.response.weights, probe=null.gradient)
    specification = dataclasses.replace(problem.specification, fit_intercept=False)
    return Problem(design, null, specification), error


def loss_errors(problem: Problem, error: float, coefs: Matrix) -> Vector:
    """Bound how far the compressed loss is from the true one at each row of `coefs`."""
    lengths = _lengths(problem)
    return np.asarray(error * ((np.abs(coefs) * lengths[:-1]).sum(axis=1) + lengths[-1]) ** 2)
