"""Penalties that are concave in the size of each term: Lq, MCP, SCAD and their groups.

Such a term lies below its tangent, a weighted L1 term. Solving that convex problem
and drawing the tangents again can only lower the objective (Zou and Li 2008).
"""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.solvers.glm.structured.convex import solve_problem
from fastprox.solvers.glm.structured.model import Model
from fastprox.solvers.glm.structured.problem import Problem, Solution
from fastprox.solvers.glm.structured.terms import times

_CONVEX_ITERATIONS = 500


def is_concave(function: Penalty) -> bool:
    """Whether h is even and, on a wide grid, rising and concave to the right of zero."""
    if function.convex or not (isinstance(function, SeparablePenalty) and function.even):
        return False
    grid = np.concatenate([[0.0], np.geomspace(1e-8, 1e8, 200)])
    values = function.values(grid)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(values) / np.diff(grid)
        noise = 1e-14 * np.abs(values[1:]) / np.diff(grid)
        return bool((slopes >= -noise).all() and (np.diff(slopes) <= noise[:-1] + noise[1:]).all())


def slope_at_zero(function: SeparablePenalty) -> float:
    """Return h'(0+), which is inf for Lq and 0 for a smooth penalty."""
    base = float(function.values(0.0))
    points = np.array([1e-60, 1e-120] if base == 0 else [1e-7, 1e-9])
    outer, inner = (function.values(points) - base) / points
    if not math.isfinite(base) or inner < 0.9 * outer:
        return 0.0
    return math.inf if inner > 1.001 * outer else float(inner)


class Reweighting:
    """The descent at one alpha."""

    def __init__(self, model: Model, alpha: float, tol: float) -> None:
        self._model, self._tol = model, tol
        terms = model.terms
        self._levels = terms.levels(alpha)
        self._live = (self._levels > 0) & (self._levels < np.inf)
        self._sum = terms.termwise(terms.function, self._levels, self._live)
        self._at_zero = times(self._levels, slope_at_zero(terms.function))
        self.problem = model.at(alpha)

    def tangents(self, x: Vector, secant: bool = False) -> Problem:
        """Return the convex problem that touches the objective at x.

        Secants through zero are steeper than tangents, and drive small terms out.
        """
        sizes = self._model.sizes(x)[self._live]
        low, high = (0 * sizes, sizes) if secant else ((1 - 1e-5) * sizes, (1 + 1e-5) * sizes)
        slopes = (self._sum.values(high) - self._sum.values(low)) / np.where(sizes, high - low, 1.0)
        weights = self._levels.copy()
        weights[self._live] = np.where(sizes, np.maximum(slopes, 0.0), self._at_zero[self._live])
        return self._model.lasso(weights)

    def _solve(self, problem: Problem, x: Vector) -> Solution:
        return solve_problem(problem, x, min(self._tol, 1e-9), _CONVEX_ITERATIONS)

    def convex_fit(self, start: Vector) -> Vector:
        """Return the lasso with the same slope at zero, or at the same alpha if that is inf."""
        steep = np.isinf(self._at_zero) | ~self._live
        return self._solve(self._model.lasso(np.where(steep, self._levels, self._at_zero)), start).x

    def _rounds(self, x: Vector, secants: int, tangents: int) -> Vector:
        for secant in [True] * secants + [False] * tangents:
            if self._model.sizes(x)[self._live].any():
                x = self._solve(self.tangents(x, secant), x).x
        return x

    def best_start(self, starts: list[Vector]) -> Vector:
        """Try a few rounds from the most promising starts, and return the lowest point seen."""
        ranked = sorted(starts, key=self.problem.objective)
        movable = [x for x in ranked if self._model.sizes(x)[self._live].any()]
        tried = [self._rounds(x, 0, 3) for x in movable[:2]]
        if tried:
            tried.append(self._rounds(min(tried, key=self.problem.objective), 3, 2))
        return min(ranked[:1] + tried, key=self.problem.objective)

    def descend(self, x: Vector, max_iter: int) -> Solution:
        """Reweight until the fitted values stop moving."""
        regression, value = self.problem.regression, self.problem.objective(x)
        for iteration in range(1, max_iter + 1):
            found = self._solve(self.tangents(x), x)
            sound = found.gap <= self._tol * regression.scale or found.status == status.CONVERGED
            lower = self.problem.objective(found.x)
            moved = regression.distance(regression.multiply(found.x - x))
            # A convex solve that finds nothing lower shows that x is its own fixed point.
            done = not lower < value or moved <= self._tol
            if lower <= value:
                x, value = found.x, lower
            if done:
                return Solution(x, math.nan, iteration, status.CONVERGED if sound else found.status)
        return Solution(x, math.nan, max_iter, status.ITERATION_LIMIT)
