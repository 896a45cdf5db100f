"""The `Fitter` for rows that stay with Dask, and its choice between Newton and ADMM."""

import contextlib
import math

import numpy as np

from fastprox.distributed import screening
from fastprox.distributed.admm import Admm
from fastprox.distributed.newton import Newton
from fastprox.distributed.problem import Problem, Solution
from fastprox.distributed.rows import Rows
from fastprox.distributed.sketch import Sketch
from fastprox.fitting.problem import Fits, Specification
from fastprox.jit import Vector
from fastprox.kernels import status

MOST_GRAM_COLUMNS = 4096
# How many Gram matrices a worker must have room for while it merges them.
_GRAMS_IN_MEMORY = 24
_NULL_TOL, _NULL_MAX_ITER = 1e-12, 1000


def gram_limit(rows: Rows) -> int:
    """Return the most columns whose Gram matrix may travel."""
    return min(MOST_GRAM_COLUMNS, math.isqrt(min(rows.memories) // (8 * _GRAMS_IN_MEMORY)))


class _Path:
    """Newton's method for as long as its columns fit, and then ADMM."""

    def __init__(self, problem: Problem, limit: int, start: Vector | None) -> None:
        self._problem = problem
        self.solver: Newton | Admm
        if problem.survey.complete or screening.zeroes_columns(problem.specification):
            with contextlib.suppress(screening.TooManyColumnsError):
                self.solver = Newton(problem, limit, start)
                return
        self.solver = Admm(problem, start)

    def solve(self, alpha: float, tol: float, max_iter: int) -> Solution:
        problem = self._problem
        try:
            found = self.solver.solve(alpha, tol, max_iter)
        except screening.TooManyColumnsError:
            self.solver = Admm(problem, self.solver.x)
            found = self.solver.solve(alpha, tol, max_iter)
        if found.gap == math.inf:
            # Newton's own gap is finite only near the minimum.
            sketch = Sketch(
                problem.rows.blocks, problem.frame, problem.specification, problem.scales
            )
            found = found._replace(
                gap=float(np.fmin(math.inf, sketch.gap(alpha, 0.0, found.x, [])))
            )
        return found


class DistributedFitter:
    """A model bound to blocks of rows; a `Fitter`."""

    def __init__(self, rows: Rows, specification: Specification) -> None:
        self._limit, width = gram_limit(rows), rows.n_features
        screens = screening.zeroes_columns(specification) and width > screening.LEAST_COLUMNS
        self._problem = Problem(rows, specification, complete=width <= self._limit and not screens)

    @property
    def null_loss(self) -> float:
        return self._problem.null.loss

    def alpha_max(self) -> float:
        if not self._problem.has_minimum:
            return 0.0
        path = _Path(self._problem, self._limit, None)
        path.solve(math.inf, _NULL_TOL, _NULL_MAX_ITER)
        return path.solver.alpha_max()

    def solve(
        self,
        alphas: Vector,
        *,
        tol: float,
        max_iter: int,
        start: tuple[Vector, float] | None = None,
    ) -> Fits:
        problem = self._problem
        fits = Fits.empty(alphas, problem.rows.n_features)
        path = _Path(problem, self._limit, None if start is None else problem.to_point(*start))
        for index, alpha in enumerate(alphas):
            if problem.has_minimum:
                found = path.solve(float(alpha), tol, max_iter)
            else:
                x = problem.null.x.copy()
                x[1:] = np.clip(0.0, problem.specification.lower, problem.specification.upper)
                found = Solution(x, problem.null.loss, problem.null.loss, 0, status.UNBOUNDED)
            fits.coefs[index], fits.intercepts[index] = found.x[1:], problem.intercept(found.x)
            fits.losses[index], fits.gaps[index] = found.loss, found.gap
            fits.n_iters[index], fits.statuses[index] = found.n_iter, found.status
        return fits
