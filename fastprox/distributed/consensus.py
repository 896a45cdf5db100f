"""Consensus ADMM: each block fits its own copy of x, and the penalty acts on their mean.

Distances are measured in each block's Hessian diagonal, so rho has no units and a block
has no say in a column that it lacks. A block's state is a Dask task that depends on its
last state, so what a dead worker held is replayed.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastprox.distributed import local
from fastprox.distributed.quadratic import LeastSquares
from fastprox.distributed.shards import Shards
from fastprox.fitting.problem import Specification
from fastprox.jit import Vector
from fastprox.kernels import status

_ROUNDS_PER_CHECK = 10
_ROUNDS_PER_ADAPTATION = 5
# ADMM is sure to converge only if rho settles.
_MOST_ADAPTATIONS = 30
_RHO_RANGE = 1e-8, 1e8
# Squared residuals this far below the size of z are rounding, and the larger may be.
_ROUNDING, _FAINT = 1e-28, 1e-14
_PATIENCE = 30  # rounds without halving a faint residual

# The duality gap at a point, given some directions in which it has lately moved; or NaN.
Gap = Callable[[Vector, list[Vector]], float]


class Outcome(NamedTuple):
    """Where the iteration ended, and why."""

    x: Vector
    gap: float
    n_iter: int
    status: int


def _metric(state: local.State) -> Vector:
    return state.metric


def _report(state: local.State) -> local.Report:
    return state.report


class Consensus:
    """The iteration. Index 0 of x is an intercept if x is longer than `scales`."""

    def __init__(
        self,
        sources: Shards,
        specification: Specification,
        scales: Vector,
        z: Vector,
        *,
        rho: float = 1.0,
        keep_solvers: bool = True,
    ) -> None:
        self._sources, self._keep_solvers = sources, keep_solvers
        self._specification, self._scales = specification, scales
        self._free = len(z) - len(scales)
        self._states = sources.map(local.begin, z).keep()
        self.metric: Vector = self._states.map(_metric).reduce(operator.add)
        self.z, self.rho = z, rho

    def _concur(self, alpha: float, force: Vector) -> Vector:
        curvatures, free = self.rho * self.metric, self._free
        z = self.z + force / np.where(curvatures > 0, curvatures, np.inf)
        model = LeastSquares.diagonal(
            curvatures[free:], z[free:], self._specification, self._scales
        )
        z[free:] = model.minimize(alpha, 0.0, self.z[free:]).x
        return z

    def _balance(self, report: local.Report, movement: float) -> float:
        """Return the factor on rho that would make the two relative residuals equal."""
        size = self.metric[self._free :] @ self.z[self._free :] ** 2
        if not (size and movement and report.dual_size and report.disagreement):
            return 4.0 if report.disagreement > movement else 1.0
        ratio = (report.disagreement / size) / (self.rho**2 * movement / report.dual_size)
        return float(np.clip(ratio**0.25, 0.1, 10.0))

    def run(
        self,
        alpha: float,
        *,
        tol: float,
        max_iter: int,
        null_loss: float,
        find_gap: Gap | None,
        adaptive: bool = True,
    ) -> Outcome:
        """Iterate to a gap of tol * null_loss, or with no gap until the residual falls by `tol`."""
        convex = self._specification.penalty.convex
        reference = 2 * null_loss
        movement, gap, marked, least, halved_at = 0.0, math.nan, math.inf, math.inf, 0
        checkpoints, next_check, adaptations = [self.z], 0, 0 if adaptive else _MOST_ADAPTATIONS
        for n_iter in range(1, max_iter + 1):
            arguments = self._states, self.z, self.rho, self._keep_solvers
            self._states = self._sources.map(local.advance, *arguments).keep()
            report = self._states.map(_report).reduce(local.merge_reports)
            if not np.isfinite(report.force).all():
                return Outcome(self.z, gap, n_iter - 1, status.NOT_FINITE)
            # These are the residuals of the point in hand, which the last round made.
            residual = report.disagreement + self.rho**2 * movement if n_iter > 1 else math.inf
            if n_iter == 2 and not reference > 0:
                reference = residual
            if residual < least / 2:
                least, halved_at = residual, n_iter
            floor = _FAINT if n_iter - halved_at > _PATIENCE else _ROUNDING
            stalled = residual <= floor * (self.metric @ self.z**2 + report.dual_size)
            due = n_iter >= next_check and residual <= tol * reference
            if find_gap is not None and (due or stalled):
                gap = find_gap(self.z, [self.z - earlier for earlier in checkpoints[-4:]])
                find_gap = None if math.isnan(gap) else find_gap
                next_check = n_iter + _ROUNDS_PER_CHECK
            if residual <= tol**2 * reference if find_gap is None else gap <= tol * null_loss:
                return Outcome(self.z, gap, n_iter, status.CONVERGED)
            if stalled:
                return Outcome(self.z, gap, n_iter, status.STALLED)

            adapting = n_iter % _ROUNDS_PER_ADAPTATION == 0 and adaptations < _MOST_ADAPTATIONS
            factor = self._balance(report, movement) if adapting else 1.0
            previous, self.z = self.z, self._concur(alpha, report.force)
            movement = float(self.metric @ (self.z - previous) ** 2)
            if n_iter % _ROUNDS_PER_CHECK == 0:
                checkpoints = [*checkpoints[-3:], previous]
            if adapting and not convex:
                # A non-convex penalty makes z jump about until rho is large enough.
                factor, marked = 2.0 if residual > marked else 1.0, residual
            if not 0.5 < factor < 2:
                self.rho = float(np.clip(self.rho * factor, *_RHO_RANGE))
                adaptations += 1
        gap = math.nan if find_gap is None else find_gap(self.z, [])
        met = gap <= tol * null_loss
        return Outcome(self.z, gap, max_iter, status.CONVERGED if met else status.ITERATION_LIMIT)
