"""A tall least-squares problem, restated on about as many rows as it has columns.

If R'R is the Gram matrix of [Z Y], then |R [W; -I]| = |Z W - Y| for every W. Forming R costs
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
_GRAM_PASSES, _GRAM_PASSES_PER_COLUMN, _PASSES_PER_TARGET = 2.5, 1 / 48, 1 / 6
_PASSES_PER_ALPHA, _PASSES_FOR_ALL_COLUMNS = 2, 16


def _is_worth_it(columns: SolverColumns, n_alphas: int, active_share: float) -> bool:
    n_rows, n_columns = columns.design.shape
    saved = _PASSES_PER_ALPHA * n_alphas + _PASSES_FOR_ALL_COLUMNS * active_share
    saved *= 1 + _PASSES_PER_TARGET * (columns.copies - 1)
    saved -= _GRAM_PASSES + _GRAM_PASSES_PER_COLUMN * n_columns
    return saved * n_rows * n_columns > _LEAST_CELLS_SAVED


def should_compress(columns: SolverColumns, layout: Layout, alphas: Vector) -> bool:
    """Weigh the Gram matrix against the passes that it saves, from a guess at the support."""
    design, null = columns.design, columns.null
    width = design.shape[1] + columns.copies - 1
    tall = design.shape[0] >= _LEAST_ROWS_PER_COLUMN * width and not design.is_sparse
    suitable = null.response.family.quadratic and layout.function.convex and null.loss > 0
    suitable = suitable and width * columns.copies <= largest_gram(columns, layout)
    if not (tall and suitable and _is_worth_it(columns, len(alphas), 1.0)):
        return False
    terms, scores = layout.terms(columns.norms), np.empty(len(columns.norms))
    would_move(terms, alphas.min(), columns.null_gradient, null.total_curvature, scores)
    return _is_worth_it(columns, len(alphas), layout.widths[scores > 0].sum() / len(scores))


def _lengths(problem: Problem) -> Vector:
    y, weights = problem.null.response.y, problem.null.response.weights
    return np.append(problem.design.norms, np.sqrt(np.einsum("i,i...,i...->...", weights, y, y)))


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
    np.fill_diagonal(gram, lengths > 0)
    # Pivoting finds the rank, so dependent columns cost neither rows nor digits.
    with blas_limit(1):
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_LEAST_PIVOT)
        rank = max(rank, 1)  # constant data leave one row of zeros
        root = np.asfortranarray(np.triu(factor[:rank])[:, np.argsort(order)])
        error = _ROUNDING + float(np.abs(np.triu(root.T @ root - gram)).max())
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
