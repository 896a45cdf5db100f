"""Finds the working-set fits that have no finite minimiser, and that the Newton loop has missed.

It sees a tail only while whole rows are fading from the loss. In a partial likelihood a row can
fade from some risk sets and stay in others. And where a penalty has levelled off, one long step
can take rows so far that no trace of them is left.
"""

import numpy as np
import scipy.sparse

from fastprox.fitting.monotone import has_spread, is_monotone
from fastprox.fitting.problem import Fits, Problem
from fastprox.fitting.working_set.layout import Layout
from fastprox.jit import Flags, Indices, Matrix, Vector, blas_limit, kernel
from fastprox.kernels import calls, status
from fastprox.kernels.newton.parts import CURVATURE, FACE_ROWS, HIGH, LOW, SLOPE, Terms

# A row whose predictor has gone this far, in the direction that it wants, has all but faded.
_FADED = 12.0
# So many rows for each column are asked first whether they leave any direction free.
_ROWS_PER_COLUMN = 20
# For columns of unit length: a move that is rounding error, and one that counts.
_ROUNDING, _LEAST_MOVE = 1e-10, 1e-6


@kernel
def _describe_face(terms: Terms, alpha: float, columns: Indices, x: Vector, face: Matrix) -> None:
    terms.set_alpha(alpha)
    terms.describe_face(columns, x, face)


def _beyond_the_penalty(layout: Layout, terms: Terms, alpha: float, coef: Vector) -> Flags:
    """Flag the coefficients that are where a concave penalty has levelled off."""
    order = []
    for column in np.flatnonzero(layout.widths).tolist():
        for _ in range(layout.widths[column]):
            order.append(column)
            column = layout.next_member[column]
    columns, face = np.array(order), np.empty((FACE_ROWS, len(order)))
    _describe_face(terms, alpha, columns, coef[columns], face)
    level = np.zeros(len(coef), bool)
    level[columns] = (face[SLOPE] == 0) & (face[CURVATURE] == 0) & (face[LOW] < face[HIGH])
    return level & (coef != 0)


def mark_runaways(problem: Problem, layout: Layout, chained: bool, fits: Fits) -> None:
    """Change the status of such fits, which are in the solver's own coefficients."""
    size, verdicts = len(layout.lower), dict[bytes, bool]()
    terms = None if layout.function.convex else layout.terms(problem.design.norms)
    for row in np.flatnonzero(fits.statuses != status.UNBOUNDED):
        alpha, coef = float(fits.alphas[row]), fits.coefs[row]
        falls = rises = ~layout.penalized | (alpha == 0)
        if terms is not None and alpha < np.inf:
            level = _beyond_the_penalty(layout, terms, alpha, coef)
            falls, rises = falls | (level & (coef < 0)), rises | (level & (coef > 0))
        falls, rises = falls & (layout.lower == -np.inf), rises & (layout.upper == np.inf)
        free, key = np.flatnonzero(falls | rises), falls.tobytes() + rises.tobytes()
        if key not in verdicts:
            coef = coef.cumsum() if chained else coef
            if not (len(free) and has_spread(problem, coef)):
                continue
            basis = scipy.sparse.eye_array(size, format="csc")[:, free]
            if chained:
                basis = scipy.sparse.csc_array(basis.toarray().cumsum(axis=0))
            limits = np.where(falls[free], -np.inf, 0.0), np.where(rises[free], np.inf, 0.0)
            moves = scipy.sparse.eye_array(len(free))
            verdicts[key] = is_monotone(problem, coef, basis, moves, *limits)
        if verdicts[key]:
            fits.statuses[row] = status.UNBOUNDED


def _rows_separate(problem: Problem, columns: Indices, faded: Flags, signs: Vector) -> bool:
    """Say whether these columns can take the faded rows further, and leave the others in place."""
    design, X = problem.design, problem.design.X[:, columns]
    ones = int(problem.specification.fit_intercept)

    def moves(rows: Indices) -> Matrix:
        part = X[rows].toarray() if design.is_sparse else X[rows]
        part = (part - design.means[columns]) / (design.norms * design.scales)[columns]
        return np.column_stack([part, np.ones((len(rows), ones))])

    held = np.flatnonzero(~faded & (problem.null.response.weights > 0))
    free = np.eye(len(columns) + ones)
    count = 1 + len(held) // (_ROWS_PER_COLUMN * len(free))
    for first in range(count):
        _, sizes, turns = np.linalg.svd(np.linalg.qr(moves(held[first::count]) @ free, "r"))
        free = free @ turns[np.count_nonzero(sizes > _ROUNDING) :].T
        if not free.size:
            return False
    from scipy.optimize import milp  # slow to import, and seldom needed

    gains = signs[faded, None] * (moves(np.flatnonzero(faded)) @ free)
    gains[np.abs(gains) < _ROUNDING] = 0.0
    found = milp(-gains.sum(axis=0), constraints=(gains, 0.0, np.inf), bounds=(-1.0, 1.0))
    return bool(found.success and found.fun < -_LEAST_MOVE)


def _rescaled(problem: Problem, coef: Vector, eta: Vector) -> Vector:
    """Return the coefficients times the loss's curvature along their columns."""
    null, (theta, curvature), sizes = problem.null, np.empty((2, len(eta))), coef.copy()
    calls.differentiate(null.likelihood, eta + null.offset, theta, curvature)
    for j in np.flatnonzero(coef):
        column = problem.design.X[:, [j]] @ np.ones(1) - problem.design.means[j]
        sizes[j] *= curvature @ (column / problem.design.scales[j]) ** 2
    return sizes


def mark_faded(problem: Problem, layout: Layout, fits: Fits) -> None:
    """Change the status of such fits of a non-convex penalty, on a loss that goes row by row."""
    design, response = problem.design, problem.null.response
    if response.n_outputs > 1 or not response.may_separate:
        return
    best, terms = response.best_predictors, layout.terms(design.norms)
    signs = np.sign(best) * (np.isinf(best) & (response.weights > 0))
    used, verdicts = np.flatnonzero(fits.coefs.any(axis=0)), dict[bytes, bool]()
    X, coefs = design.X[:, used], fits.coefs[:, used] / design.scales[used]
    for row in np.flatnonzero((fits.statuses < status.UNBOUNDED) & np.isfinite(fits.alphas)):
        with blas_limit(1):
            eta = X @ coefs[row] + (fits.intercepts[row] - design.means[used] @ coefs[row])
            if not (faded := signs * (eta + problem.null.offset) > _FADED).any():
                continue
            coef = fits.coefs[row]
            coef = _rescaled(problem, coef, eta) if layout.function._follows_curvature else coef
            level = _beyond_the_penalty(layout, terms, float(fits.alphas[row]), coef)
            level &= np.isinf(np.where(coef > 0, layout.upper, layout.lower))
            if (key := level.tobytes()) not in verdicts:
                free = np.flatnonzero(level)
                verdicts[key] = len(free) > 0 and _rows_separate(problem, free, faded, signs)
        if verdicts[key]:
            fits.statuses[row] = status.UNBOUNDED
