"""Under a hinge loss only the side of an outlier counts, so it can be moved in.

Left where it is, it would set the null loss, and so the accuracy of the whole fit.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.problem import Backend, Fits, Point, Problem
from fastprox.jit import Vector
from fastprox.kernels import calls

# A residual of the null model is clipped at this many typical ones. If a fit comes within half of
# that, the limit rises by the same factor.
_FAR = 1e3
_SAMPLE = 1000  # residuals that show their typical size


def typical_size(residuals: Vector) -> float:
    """Return about the median size of those that are not zero, or 1 if all are."""
    sizes = np.abs(residuals[residuals != 0])
    return float(np.median(sizes[:: len(sizes) // _SAMPLE + 1])) if len(sizes) else 1.0


class ClippedOutliers:
    """A `Backend` that gives another the problem with its outliers moved in."""

    def __init__(self, problem: Problem, build: Callable[[Problem], Backend]) -> None:
        self._problem, self._build, response = problem, build, problem.null.response
        self._center = response.offset + problem.null.intercept
        self._residuals = (response.y - self._center) * (response.weights > 0)
        self._clip(_FAR * typical_size(self._residuals))

    def _clip(self, limit: float) -> None:
        problem, null = self._problem, self._problem.null
        self._limit, self._far = limit, np.abs(self._residuals) > limit
        if self._far.any():
            moved = self._center + np.copysign(limit, self._residuals)
            response = dataclasses.replace(
                null.response, y=np.where(self._far, moved, null.response.y)
            )
            null = fit_null_model(response, problem.specification.fit_intercept)
        self._removed = problem.null.loss - null.loss
        self._backend = self._build(dataclasses.replace(problem, null=null))

    def _is_reached(self, fits: Fits) -> bool:
        design, moves = self._problem.design.operator(), np.empty(len(self._far))
        sides = np.sign(self._residuals[self._far])
        for coef, shift in zip(
            fits.coefs, fits.intercepts - self._problem.null.intercept, strict=True
        ):
            calls.multiply(design, coef, moves)
            if (sides * (moves[self._far] + shift) > self._limit / 2).any():
                return True
        return False

    def alpha_max(self) -> float:
        return self._backend.alpha_max()

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        fits = self._backend.solve(alphas, start, tol, max_iter)
        while self._far.any() and self._is_reached(fits):  # until the limit passes every row
            self._clip(_FAR * self._limit)
            fits = self._backend.solve(alphas, start, tol, max_iter)
        fits.losses[:] += self._removed
        return fits
