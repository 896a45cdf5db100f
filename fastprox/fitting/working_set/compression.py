"""A tall least-squares problem, restated on about as many rows as it has columns.

If R'R is the Gram matrix of [Z Y], then |R [W; -I]| = |Z W - Y| for every W. Forming R costs
some passes over X, after which no alpha of a path costs another. Where R would be too large, a
sparse Z'Z serves the same end.
"""

import contextlib
import dataclasses
import math

import numpy as np
import scipy.linalg

from fastprox.families.response import Response
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.problem import Problem
from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import is_scattered, largest_gram
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Matrix, Vector, blas_limit
from fastprox.kernels.newton.outer_loop import would_move
from fastprox.linear.design import Design

# The error in an entry of the Gram matrix, for columns of unit length, and a pivot that it hides.
_ROUNDING, _LEAST_PIVOT = 2e-15, 1e-14
_SHORT_RUN = 256  # of products, as a dense Gram matrix sums them
# BLAS starts no threads for a matrix this small, and limiting them takes longer than its factor.
_SERIAL_BLAS = 48
_LEAST_ROWS_PER_COLUMN, _LEAST_CELLS_SAVED = 4, 4_000_000
# Costs, in passes over X. A solve makes more of them the more columns it must take in.
_GRAM_PASSES, _GRAM_PASSES_PER_COLUMN, _PASSES_PER_TARGET = 2.5, 1 / 32, 1 / 6
_PASSES_PER_ALPHA, _PASSES_FOR_ALL_COLUMNS = 2, 16
# The same for a sparse X. A pass, with its work on the rows, takes as long as reading so many
# dense numbers for each entry and for each row; so does each cell of a dense Gram matrix, and
# each step in its factors.
_READS_PER_ENTRY, _READS_PER_ROW, _READS_PER_CELL, _READS_PER_CUBE = 5, 10, 200, 0.2
# Passes for each pair that an entry is in: to sum a dense Gram matrix, and a sparse one.
_PASSES_PER_PAIR, _SPARSE_GRAM_PASSES = 0.5, 3.0
# With longer rows, a sweep on a sparse Gram matrix is slower than one on X.
_MOST_PAIRS = 5
# Sparse products are centred afterwards, which costs the square of this ratio in accuracy.
_MOST_OFF_CENTER = 10.0
# Below this share of a column's own slope and curvature, its penalty could be lost in the rounding.
_WEAKEST = 1e-6


def _passes_saved(columns: SolverColumns, n_alphas: int, active_share: float) -> float:
    saved = _PASSES_PER_ALPHA * n_alphas + _PASSES_FOR_ALL_COLUMNS * active_share
    return saved * (1 + _PASSES_PER_TARGET * (columns.copies - 1))


def _repays(columns: SolverColumns, layout: Layout, alphas: Vector, passes: float) -> bool:
    """Weigh the passes that a Gram matrix costs against those saved, by a guess at the support."""
    if not _passes_saved(columns, len(alphas), 1.0) > passes:
        return False
    terms, scores = layout.terms(columns.norms), np.empty(len(columns.norms))
    would_move(terms, alphas.min(), columns.null_gradient, columns.null.total_curvature, scores)
    active_share = layout.widths[scores > 0].sum() / len(scores)
    return _passes_saved(columns, len(alphas), active_share) > passes


def _is_tall_least_squares(columns: SolverColumns, layout: Layout) -> bool:
    (n_rows, n_columns), null = columns.design.shape, columns.null
    tall = n_rows >= _LEAST_ROWS_PER_COLUMN * (n_columns + columns.copies - 1)
    return bool(tall and null.response.family.quadratic and layout.function.convex and null.loss)


def should_compress(columns: SolverColumns, layout: Layout, alphas: Vector) -> bool:
    design, width = columns.design, columns.design.shape[1] + columns.copies - 1
    if not _is_tall_least_squares(columns, layout):
        return False
    if width * columns.copies > largest_gram(columns, layout):
        return False
    passes, reads = _GRAM_PASSES + _GRAM_PASSES_PER_COLUMN * design.shape[1], design.X.size
    if design.is_sparse:
        if _off_center(design) > _MOST_OFF_CENTER:
            return False
        reads = _READS_PER_ENTRY * design.X.nnz + _READS_PER_ROW * design.shape[0]
        passes = _GRAM_PASSES + _PASSES_PER_PAIR * design.pairs_per_entry
        passes += width**2 * (_READS_PER_CELL + _READS_PER_CUBE * width) / reads
    return _repays(columns, layout, alphas, passes + _LEAST_CELLS_SAVED / reads)


def _off_center(design: Design) -> float:
    """Return the largest ratio of a column's mean to its spread."""
    spreads = np.where(design.norms > 0, design.norms * design.scales, np.inf)
    return float((np.abs(design.means) / spreads).max())


def should_keep_covariances(columns: SolverColumns, layout: Layout, alphas: Vector) -> bool:
    """Say whether X'X is sparse enough to work on, and the penalty well above its rounding."""
    design, plain = columns.design, columns.n_outputs == 1 and not columns.chained
    if not (plain and is_scattered(columns) and _is_tall_least_squares(columns, layout)):
        return False
    l1, l2 = layout.elastic_weights or (0.0, 0.0)
    norms, residual = columns.norms, math.sqrt(2 * columns.null.loss)
    with np.errstate(invalid="ignore", over="ignore"):
        holds = alphas.min() * layout.factors * (l1 * norms / residual + l2) > _WEAKEST * norms**2
    if not (holds | (norms == 0)).all():
        return False
    short = _off_center(design) <= _MOST_OFF_CENTER and design.pairs_per_entry <= _MOST_PAIRS
    return short and _repays(columns, layout, alphas, _SPARSE_GRAM_PASSES * design.pairs_per_entry)


def _lengths(problem: Problem) -> Vector:
    y, weights = problem.null.response.y, problem.null.response.weights
    squares = 2 * problem.null.loss if y.ndim == 1 else np.einsum("i,ik,ik->k", weights, y, y)
    return np.append(problem.design.norms, np.sqrt(squares))


def compress(problem: Problem, null_gradient: Vector) -> tuple[Problem, float]:
    """Return a problem without an intercept that has the same loss, and the error of its R'R."""
    design, null, lengths = problem.design, problem.null, _lengths(problem)
    gram, divisors = np.zeros((len(lengths), len(lengths))), np.where(lengths > 0, lengths, np.inf)
    y, weights, width = null.response.y, null.response.weights, design.shape[1]
    gram[:width, :width] = design.upper_gram(weights)
    gram[:width, width:] = -null_gradient.reshape(width, -1)
    if y.ndim > 1:
        with blas_limit(1):
            gram[width:, width:] = np.triu((y.T * weights) @ y)
    gram /= divisors * divisors[:, None]
    np.fill_diagonal(gram[width:, width:], lengths[width:] > 0)
    # Sparse products are summed in one long run, and centred afterwards.
    run = max(math.sqrt(design.shape[0] / _SHORT_RUN), 1.0)
    magnified = run * (1 + _off_center(design) ** 2) if design.is_sparse else 1.0
    # Pivoting finds the rank, so dependent columns cost neither rows nor digits.
    with blas_limit(1) if len(gram) > _SERIAL_BLAS else contextlib.nullcontext():
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=magnified * _LEAST_PIVOT)
        rank = max(rank, 1)  # constant data leave one row of zeros
        root = np.asfortranarray(np.triu(factor[:rank])[:, np.argsort(order)])
        error = magnified * _ROUNDING + float(np.abs(np.triu(root.T @ root - gram)).max())
    root *= lengths * np.sqrt(rank)
    y = root[:, width:].reshape(rank, *y.shape[1:]).copy()
    response = Response(null.response.family, y, np.ones(rank), np.zeros(y.shape))
    null = fit_null_model(response, fit_intercept=False)
    design = Design(root[:, :width], null.response.weights, probe=null.gradient[:rank])
    specification = dataclasses.replace(problem.specification, fit_intercept=False)
    return Problem(design, null, specification), error


def loss_errors(problem: Problem, error: float, coefs: Matrix) -> Vector:
    """Bound how far the compressed loss is from the true one at each row of `coefs`."""
    lengths, width = _lengths(problem), problem.design.shape[1]
    sizes = np.einsum("ajk,j->ak", np.abs(coefs).reshape(len(coefs), width, -1), lengths[:width])
    return np.asarray(error * ((sizes + lengths[width:]) ** 2).sum(axis=1))
