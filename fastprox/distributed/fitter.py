"""The `Fitter` for rows that stay with Dask, and its choice between Newton and ADMM."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from fastprox.distributed import screening
from fastprox.distributed.consensus import Consensus
from fastprox.distributed.gram_newton import Newton
from fastprox.distributed.local import BlockLoss
from fastprox.distributed.pooled_problem import Point, PooledProblem
from fastprox.distributed.row_blocks import Rows
from fastprox.distributed.small_fit import Solution
from fastprox.distributed.subspace_gap import SubspaceGap
from fastprox.fitting.problem import Fits, Specification
from fastprox.jit import Vector
from fastprox.kernels import status

# A Gram matrix of this many columns is a message of 134 MB.
MOST_GRAM_COLUMNS = 4096
# How many Gram matrices a worker must have room for while it merges them.
_GRAMS_IN_MEMORY = 24
# The unpenalised fit gives the largest alpha, so it is solved to rounding.
_UNPENALIZED_TOL, _UNPENALIZED_ITERATIONS = 1e-12, 1000


class _Admm:
    """The state that a path by consensus ADMM carries from one alpha to the next."""

    def __init__(self, problem: PooledProblem, start: Vector | None) -> None:
        self._problem, self._rho, self.x = problem, 1.0, problem.null.x
        if start is not None and problem.evaluate(start).loss <= 2 * problem.null.loss:
            self.x = start
        blocks, frame = problem.rows.blocks, problem.frame
        self._sources = blocks.map(
            BlockLoss, frame, float(problem.fit_intercept), problem.curvature
        )
        self._gap = SubspaceGap(blocks, frame, problem.penalty)

    def solve(self, alpha: float, tol: float, max_iter: int) -> Solution:
        problem = self._problem
        # A solver would pin its block in memory.
        consensus = Consensus(
            self._sources, problem.penalty, self.x, self._rho, problem.rows.is_kept
        )
        found = consensus.run(alpha, tol, max_iter, problem.loss_scale, self._gap)
        sums = problem.evaluate(found.x)
        self.x, self._point = found.x, Point(found.x, sums.loss, sums.gradient)
        self._rho = consensus.rho if alpha < math.inf else 1.0
        return found._replace(loss=sums.loss)

    def alpha_max(self) -> float:
        return self._problem.alpha_max(self._point, self._problem.curvature)


class DistributedFitter:
    """A model bound to blocks of rows; a `Fitter`."""

    def __init__(self, rows: Rows, specification: Specification) -> None:
        affordable = math.isqrt(min(rows.memories) // (8 * _GRAMS_IN_MEMORY))
        self._limit, width = min(MOST_GRAM_COLUMNS, affordable), rows.n_features
        self._screens = screening.zeroes_columns(specification)
        complete = width <= self._limit and not (self._screens and width > screening.LEAST_COLUMNS)
        self._problem = PooledProblem(rows, specification, complete=complete)
        self.null_loss = self._problem.null.loss

    def _path(
        self, alphas: Vector, tol: float, max_iter: int, start: Vector | None
    ) -> Iterator[tuple[Solution, Newton | _Admm]]:
        """Use Newton's method for as long as its columns fit, and then ADMM."""
        problem, waiting = self._problem, alphas.tolist()
        with contextlib.suppress(screening.TooManyColumnsError):
            if problem.complete or self._screens:
                newton = Newton(problem, self._limit, start)
                while waiting:
                    try:
                        yield newton.solve(waiting[0], tol, max_iter), newton
                    finally:
                        start = newton.x
                    del waiting[0]
        if waiting:
            admm = _Admm(problem, start)
            yield from ((admm.solve(alpha, tol, max_iter), admm) for alpha in waiting)

    def alpha_max(self) -> float:
        if not self._problem.has_minimum:
            return 0.0
        path = self._path(np.array([np.inf]), _UNPENALIZED_TOL, _UNPENALIZED_ITERATIONS, None)
        return next(path)[1].alpha_max()

    def solve(
        self,
        alphas: Vector,
        *,
        tol: float,
        max_iter: int,
        start: tuple[Vector, float] | None = None,
    ) -> Fits:
        problem, center, x = self._problem, self._problem.frame.center, None
        fits, given = Fits.empty(alphas, len(center)), problem.penalty.specification
        if not problem.has_minimum:
            fits.coefs[:], fits.statuses[:] = np.clip(0, given.lower, given.upper), status.UNBOUNDED
            fits.intercepts[:] = problem.null.x[0] - fits.coefs @ center
            fits.losses[:] = fits.gaps[:] = self.null_loss
            return fits
        if start is not None:
            x = np.append(start[1] * given.fit_intercept + center @ start[0], start[0])
        for index, (found, _) in enumerate(self._path(fits.alphas, tol, max_iter, x)):
            x, gap, fits.statuses[index], fits.n_iters[index], fits.losses[index] = found
            if gap == math.inf:  # Newton's own gap is finite only near the minimum
                find_gap = SubspaceGap(problem.rows.blocks, problem.frame, problem.penalty)
                gap = np.fmin(gap, find_gap(alphas[index], 0.0, x, []))
            fits.coefs[index], fits.intercepts[index] = x[1:], x[0] - center @ x[1:]
            fits.gaps[index] = gap
        return fits
