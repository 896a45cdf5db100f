"""Finds the working-set fits of a partial likelihood that have no finite minimiser.

The Newton loop sees a tail only where whole rows fade from the loss. Here a row can fade from
some risk sets and stay in others.
"""

import numpy as np
import scipy.sparse

from fastprox.fitting.monotone import has_spread, is_monotone
from fastprox.fitting.problem import Fits, Problem
from fastprox.fitting.working_set.layout import Layout
from fastprox.jit import Flags, Indices, Matrix, Vector, kernel
from fastprox.kernels import status
from fastprox.kernels.newton.parts import CURVATURE, FACE_ROWS, HIGH, LOW, SLOPE, Terms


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
