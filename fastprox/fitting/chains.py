"""The lasso on differences along a line, solved on a working set of knots.

Its columns are running sums of X's, which are nearly alike. So the structured solver finishes
whatever they leave uncertain.
"""

from typing import Any

import numpy as np

from fastprox.fitting.problem import Fits, Point, Problem, Specification
from fastprox.fitting.working_set.backend import WorkingSetBackend
from fastprox.jit import Vector
from fastprox.kernels.newton.parts import UNSUITED
from fastprox.kernels.status import CONVERGED, ITERATION_LIMIT, STALLED
from fastprox.linear.operators import Difference

# The Gram matrix of running sums loses columns that are this many times smaller than others.
_WIDEST_SPREAD = 1e4
# Below this tolerance a stall is rounding error, which another solver would meet too.
_CERTIFIABLE = 1e-12
# A chain that needs this many rounds is crawling. A lower limit is the user's to keep.
_AMPLE_ROUNDS = 100
# The search for a trend's knots has this tolerance, and so many rounds.
_KNOT_TOL, _KNOT_ROUNDS = 1e-9, 30
# Sums of a higher order, or of more columns, are too alike even to find the knots.
_DEEPEST, _LONGEST_TREND = 2, 10_000


def _depth(specification: Specification) -> int:
    """Return the order of the differences, if their lasso is all that the model has; else 0."""
    B, weights = specification.B, specification.penalty.elastic_weights
    if not (isinstance(B, Difference) and weights and not weights[1]):
        return 0
    free = np.isinf(specification.lower).all() and np.isinf(specification.upper).all()
    evenly_spaced = B.order == 0 or (B.x is None and B.shape[0])
    return B.order + 1 if free and evenly_spaced and specification.has_one_penalty_at_zero else 0


def is_plain_chain(specification: Specification) -> bool:
    """Say whether the model is the fused lasso of neighbouring coefficients, and no more."""
    return _depth(specification) == 1


def chain_depth(problem: Problem) -> int:
    """Return how many times X's columns are to be summed, or 0 if that does not suit."""
    design, depth = problem.design, _depth(problem.specification)
    plain = not (design.is_sparse or problem.null.response.family._has_risk_sets)
    if depth > 1 and not (plain and depth <= _DEEPEST and design.shape[1] <= _LONGEST_TREND):
        return 0
    least = design.norms.min(initial=np.inf, where=design.norms > 0)
    return depth if design.norms.max() <= _WIDEST_SPREAD * least else 0


def structured(problem: Problem) -> Any:
    """Return the back end for any penalty."""
    from fastprox.fitting.structured import StructuredBackend  # SciPy's graphs load slowly

    return StructuredBackend(problem)


class Chain(WorkingSetBackend):
    """The lasso on the jumps."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, depth=1)

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        fits = super().solve(alphas, start, tol, max_iter)
        if (fits.statuses == CONVERGED).all():
            return fits
        crawled = (fits.statuses == ITERATION_LIMIT) & (max_iter >= _AMPLE_ROUNDS)
        rows = np.flatnonzero((crawled | (fits.statuses == STALLED)) & (tol >= _CERTIFIABLE))
        if len(rows):
            starts = [Point(fits.coefs[k], fits.intercepts[k]) for k in rows]
            found = structured(self._problem).solve_from(alphas[rows], starts, tol, max_iter)
            better = found.gaps < fits.gaps[rows]
            fits.put(rows[better], found.take(better))
        return fits


class Trend:
    """Changes of slope. Their sums find the knots, but are too alike to certify a fit."""

    def __init__(self, problem: Problem) -> None:
        self._knots = WorkingSetBackend(problem, _depth(problem.specification))
        self._structured = structured(problem)
        self.alpha_max = self._structured.alpha_max

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        with np.errstate(all="ignore"):
            found = self._knots.solve(alphas, None, _KNOT_TOL, min(_KNOT_ROUNDS, max_iter))
        points = map(Point, found.coefs, found.intercepts)
        usable = np.isin(found.statuses, (CONVERGED, STALLED))
        usable &= np.cumsum(found.statuses == UNSUITED) == 0  # too many knots end the search
        starts = [point if good else None for point, good in zip(points, usable, strict=True)]
        starts[0] = starts[0] or start
        fits: Fits = self._structured.solve_from(alphas, starts, tol, max_iter)
        np.maximum(fits.n_iters, found.n_iters, out=fits.n_iters)
        return fits
