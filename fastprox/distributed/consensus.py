"""Consensus ADMM (Boyd, Parikh, Chu, Peleato and Eckstein, 2011, section 7).

Each block fits its own copy of x, and the penalty acts on their mean. Distances are measured
in each block's Hessian diagonal, so rho has no units and a block has no say in a column that
it lacks. A block's state is a Dask task that depends on its last state, so what a dead worker
held is replayed.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

from fastprox.distributed import local
from fastprox.distributed.small_fit import INNER_SHARE, ScaledPenalty, Solution
from fastprox.distributed.subspace_gap import SubspaceGap
from fastprox.fitting.blocks.shards import Shards, add_fields
from fastprox.jit import Vector
from fastprox.kernels import status

# A gap costs two rounds, so it is found this seldom, along the moves since so many such checks.
_ROUNDS_PER_CHECK, _CHECKPOINTS = 10, 4
# ADMM is sure to converge only if rho settles, so it changes seldom, and within limits.
_ROUNDS_PER_ADAPTATION, _MOST_ADAPTATIONS = 5, 30
_RHO_RANGE, _FACTOR_RANGE = (1e-8, 1e8), (0.1, 10.0)
# While z stands at zero the residuals have no ratio, and rho grows by this factor.
_BLIND_FACTOR = 4.0
# A squared residual this far below the size of z is rounding. So is the larger, once it has
# not halved for so many rounds.
_ROUNDING, _SLOW_ROUNDING, _PATIENCE = 1e-28, 1e-14, 30


class Consensus:
    """The iteration. z starts with intercepts if it is longer than the penalty takes."""

    def __init__(
        self, sources: Shards, penalty: ScaledPenalty, z: Vector, rho: float, keep_solvers: bool
    ) -> None:
        self._sources, self._penalty, self._keep_solvers = sources, penalty, keep_solvers
        self._free, self.z, self.rho = len(z) - len(penalty.scales), z, rho
        self._states = sources.map(local.begin, z).keep()
        self._metric: Vector = self._states.map(getattr, "metric").reduce(operator.add)

    def _concur(self, alpha: float, gradient: Vector) -> Vector:
        curvatures, free = self.rho * self._metric, self._free
        z = self.z - gradient / np.where(curvatures > 0, curvatures, np.inf)
        model = self._penalty.diagonal(curvatures[free:], z[free:])
        z[free:] = model.minimize(alpha, 0.0, self.z[free:]).x
        return z

    def _balance(self, report: local.Report, movement: float) -> float:
        """Return the factor on rho that would make the two relative residuals equal."""
        size = self._metric[self._free :] @ self.z[self._free :] ** 2
        if not (size and movement and report.dual_size and report.disagreement):
            return _BLIND_FACTOR if report.disagreement > movement else 1.0
        ratio = (report.disagreement / size) / (self.rho**2 * movement / report.dual_size)
        return float(np.clip(ratio**0.25, *_FACTOR_RANGE))

    def run(
        self,
        alpha: float,
        tol: float,
        max_iter: int,
        null_loss: float,
        find_gap: SubspaceGap | None,
        separates: Callable[[Vector], bool] = lambda z: False,
    ) -> Solution:
        """Iterate to a gap of tol * null_loss, or with no gap until the residual falls by `tol`."""
        reference, target = 2 * null_loss, tol * null_loss
        movement, gap, marked, least, halved_at = 0.0, math.nan, math.inf, math.inf, 0
        checkpoints, next_check, adaptations = [self.z], 0, 0
        for n_iter in range(1, max_iter + 1):
            arguments = self._states, self.z, self.rho, self._keep_solvers
            self._states = self._sources.map(local.advance, *arguments).keep()
            report = self._states.map(getattr, "report").reduce(add_fields)
            if not np.isfinite(report.gradient).all():
                return Solution(self.z, gap, status.NOT_FINITE, n_iter - 1)
            # These are the residuals of the point in hand, which the last round made.
            residual = report.disagreement + self.rho**2 * movement if n_iter > 1 else math.inf
            if n_iter == 2 and not reference > 0:
                reference = residual
            if residual < least / 2:
                least, halved_at = residual, n_iter
            floor = _SLOW_ROUNDING if n_iter - halved_at > _PATIENCE else _ROUNDING
            stalled = residual <= floor * (self._metric @ self.z**2 + report.dual_size)
            due = n_iter >= next_check and residual <= tol * reference
            if find_gap is not None and (due or stalled):
                moves = [self.z - earlier for earlier in checkpoints[-_CHECKPOINTS:]]
                gap = find_gap(alpha, INNER_SHARE * target, self.z, moves)
                find_gap = None if math.isnan(gap) else find_gap
                next_check = n_iter + _ROUNDS_PER_CHECK
            met = residual <= tol**2 * reference if find_gap is None else gap <= target
            # This test costs a round, so it is made each time that the count has doubled.
            doubled = n_iter > _ROUNDS_PER_CHECK and n_iter.bit_count() == 1
            if (met or stalled or doubled or n_iter == max_iter) and separates(self.z):
                return Solution(self.z, math.inf, status.UNBOUNDED, n_iter)
            if met or stalled:
                return Solution(self.z, gap, status.CONVERGED if met else status.STALLED, n_iter)

            adapting = n_iter % _ROUNDS_PER_ADAPTATION == 0 and adaptations < _MOST_ADAPTATIONS
            factor = self._balance(report, movement) if adapting else 1.0
            previous, self.z = self.z, self._concur(alpha, report.gradient)
            movement = float(self._metric @ (self.z - previous) ** 2)
            if n_iter % _ROUNDS_PER_CHECK == 0:
                checkpoints = [*checkpoints[-_CHECKPOINTS:], previous]
            if adapting and not self._penalty.specification.penalty.convex:
                # A non-convex penalty makes z jump about until rho is large enough.
                factor, marked = 2.0 if residual > marked else 1.0, residual
            if not 0.5 < factor < 2:
                self.rho = float(np.clip(self.rho * factor, *_RHO_RANGE))
                adaptations += 1
        gap = math.nan if find_gap is None else find_gap(alpha, INNER_SHARE * target, self.z, [])
        outcome = status.CONVERGED if gap <= target else status.ITERATION_LIMIT
        return Solution(self.z, gap, outcome, max_iter)
