"""The `Fitter` for rows that stay with Dask, and its choice between Newton and ADMM."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastprox.distributed import screening, separation
from fastprox.distributed.consensus import Consensus
from fastprox.distributed.gram_newton import Newton
from fastprox.distributed.local import BlockLoss
from fastprox.distributed.pooled_problem import Point, PooledProblem
from fastprox.distributed.row_blocks import Rows
from fastprox.distributed.small_fit import Solution
from fastprox.distributed.subspace_gap import SubspaceGap
from fastprox.fitting.blocks.lockstep import company
from fastprox.fitting.driver import ABSENT_LEVEL
from fastprox.fitting.problem import Fits, Specification
from fastprox.jit import Vector
from fastprox.kernels import calls, status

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
        keeps = problem.rows.source.is_kept and company() == 1
        consensus = Consensus(self._sources, problem.penalty, self.x, self._rho, keeps)
        separates = functools.partial(separation.scales_to_no_loss, problem, alpha)
        found = consensus.run(alpha, tol, max_iter, problem.loss_scale, self._gap, separates)
        if found.status != status.UNBOUNDED and separation.has_separating_column(problem, alpha):
            found = found._replace(status=status.UNBOUNDED)
        sums = problem.evaluate(found.x)
        self.x, self._point = found.x, Point(found.x, sums.loss, sums.gradient)
        self._rho = consensus.rho if alpha < math.inf else 1.0
        return found._replace(loss=sums.loss)

    def alpha_max(self) -> float:
        return self._problem.alpha_max(self._point, self._problem.curvature)


class DistributedFitter:
    """A model bound to blocks of rows; a `Fitter`."""

    def __init__(self, rows: Rows, specification: Specification, outputs: tuple[int, ...]) -> None:
        if specification.B is None and not outputs:
            specification.penalty.check_size(rows.n_features)
        affordable = math.isqrt(min(rows.source.memories) // (8 * _GRAMS_IN_MEMORY * company()))
        self._limit, width = (
            min(MOST_GRAM_COLUMNS, affordable),
            rows.n_features * math.prod(outputs),
        )
        self._given = specification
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

    def _point_of(self, coefs: Any, intercepts: Any) -> Vector | None:
        """Return a start in the solvers' coordinates."""
        problem, kept = self._problem, self._problem.kept_outputs
        coefs, intercepts = np.atleast_2d(coefs)[kept], np.atleast_1d(intercepts)[kept]
        levels = intercepts * self._given.fit_intercept + coefs @ problem.frame.center
        # A class that was absent has no curvature to return by.
        if np.ptp(levels) > -ABSENT_LEVEL / 2:
            return None
        return np.append(levels - levels[-1] * (len(levels) > 1), coefs.T)

    def _unpacked(self, fits: Fits) -> Fits:
        """Turn fits whose `coefs` are the solvers' points into the user's."""
        problem, given, kept = self._problem, self._given, self._problem.kept_outputs
        points = np.zeros((len(fits.alphas), len(kept), 1 + len(given.lower)))
        points[:, ~kept, 0] = ABSENT_LEVEL
        points[:, kept] = fits.coefs.reshape(len(points), -1, kept.sum()).swapaxes(1, 2)
        coefs = points[..., 1:]
        if len(kept) > 1:
            # Nothing else settles the common level of a free feature's classes.
            free = np.array([problem.penalty.unpenalized(alpha) for alpha in fits.alphas], bool)
            free = free.reshape(len(coefs), len(given.lower), kept.sum())[..., 0]
            free &= np.isinf(given.lower) & np.isinf(given.upper)
            coefs[:, kept] -= (free * coefs[:, kept].mean(axis=1))[:, None]
        coefs = np.clip(coefs, given.lower, given.upper)
        intercepts = points[..., 0] - coefs @ problem.frame.center
        if len(kept) == 1:
            return dataclasses.replace(fits, coefs=coefs[:, 0], intercepts=intercepts[:, 0])
        intercepts -= intercepts.mean(axis=1, keepdims=True)
        return dataclasses.replace(fits, coefs=coefs, intercepts=intercepts)

    def solve(self, alphas: Vector, *, tol: float, max_iter: int, start: Any = None) -> Fits:
        problem, x = self._problem, None if start is None else self._point_of(*start)
        fits = Fits.empty(alphas, len(problem.null.x))
        if not problem.has_minimum:
            fits.coefs[:], fits.statuses[:] = problem.null.x, status.UNBOUNDED
            fits.losses[:] = fits.gaps[:] = self.null_loss
            return self._unpacked(fits)
        for index, (found, _) in enumerate(self._path(fits.alphas, tol, max(max_iter, 1), x)):
            x, gap, fits.statuses[index], fits.n_iters[index], fits.losses[index] = found
            if gap == math.inf:  # Newton's own gap is finite only near the minimum
                find_gap = SubspaceGap(problem.rows.blocks, problem.frame, problem.penalty)
                gap = np.fmin(gap, find_gap(alphas[index], 0.0, found.x, []))
            fits.coefs[index], fits.gaps[index] = x, gap
            calls.publish_progress(index + 1)
        return self._unpacked(fits)
