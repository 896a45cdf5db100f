"""Local linear approximation (Zou and Li 2008), for Lq, MCP, SCAD and their groups.

A term that is concave in its size lies below its tangent, a weighted L1 term. Solving that convex
problem and drawing the tangents again can only lower the objective.
"""

import math

from fastprox.jit import Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.structured.composite import Composite, Method, copied, moved
from fastprox.kernels.structured.row_penalties import ConcaveTerms

# What is asked of the convex fits behind a concave one, or behind a threshold.
INNER_TOL, INNER_ITERATIONS = 1e-9, 500


class Reweighting(Composite):
    concave: ConcaveTerms  # the same object as `terms`
    slope_at_zero: float
    secant: bool  # secants through zero are steeper than tangents, and drive small terms out
    convex: Method
    labels: Indices  # the term of each row
    grouped: bool
    convex_levels: Vector  # these three belong to `convex`
    convex_low: Vector
    convex_high: Vector

    def solve(self, x: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
        value = self.objective(x)
        for iteration in range(1, max_iter + 1):
            levels, trial = self.convex_levels, copied(x)
            self.concave.slopes(self.residuals(x), self.secant, self.slope_at_zero, levels)
            for row in range(len(self.labels)):
                level = levels[self.labels[row]]
                self.convex_high[row] = 0.0 if self.grouped and level < math.inf else level
                self.convex_low[row] = -self.convex_high[row]
            gap, _, ending = self.convex.solve(trial, min(tol, INNER_TOL), INNER_ITERATIONS)
            reached, change = self.objective(trial), self.multiply_design(moved(trial, -1.0, x))
            # A convex solve that finds nothing lower shows that x is its own fixed point.
            done = not (reached < value or self.secant) or self.distance(change) <= tol
            if reached <= value or self.secant:
                assign(x, trial)
                value = reached
            if done or interrupted():
                return math.nan, iteration, status.CONVERGED if gap <= tol * self.scale else ending
        return math.nan, max_iter, status.ITERATION_LIMIT
