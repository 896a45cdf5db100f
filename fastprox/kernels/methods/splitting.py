"""Methods that alternate between the loss and the penalty."""

import numpy as np

from fastprox.jit import Compiled, Interface, Matrix, Vector
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill
from fastprox.kernels.methods.arithmetic import combine, interpolate, squared_distance
from fastprox.kernels.methods.base import Subproblem
from fastprox.kernels.methods.iteration import Balanced

# Each solve starts from the last, so its error falls with the method's own moves.
WARM_REDUCTION = 1e-4


class Splitting(Balanced):
    """A method that minimises over the loss with a `Subproblem`."""

    subproblem: Subproblem

    def start(self) -> None:
        self.subproblem.invalidate()

    def prox_loss(self, v: Vector, step: float) -> None:
        """Set x to the loss's prox at v."""
        self.subproblem.weigh(1 / step, 0.0)
        self.subproblem.minimize(v, v[:0], v[:0], self.x, WARM_REDUCTION)


class Admm(Splitting):
    """The alternating direction method of multipliers."""

    def advance(self) -> None:
        rows = np.empty(len(self.w))
        combine(self.w, 1.0, self.offset, rows)
        self.subproblem.weigh(0.0, self.rho)
        self.subproblem.minimize(self.x, rows, self.z, self.x, WARM_REDUCTION)
        self.image_into(self.x, rows)
        self.split(rows, 1 / self.rho, self.z, 1 / self.rho)
        self.rebalance(self.w, self.z, 1.0)


class DouglasRachford(Splitting):
    """In the order that carries w and the multiplier z, so that the step may change."""

    def advance(self) -> None:
        step, governing = 1 / self.rho, np.empty(len(self.x))
        combine(self.w, -step, self.z, governing)
        self.prox_loss(governing, step)
        self.split(self.x, step, self.z, step)
        self.rebalance(self.w, self.z, 1.0)


class LinearizedAdmm(Splitting):
    """ADMM with a prox of the loss for its x step."""

    norm: float  # of B
    product: float  # step * rho

    def advance(self) -> None:
        step = self.product / self.rho
        rows, point = np.empty(len(self.w)), np.empty(len(self.x))
        self.image_into(self.x, rows)
        for i in range(len(rows)):
            rows[i] = self.z[i] + self.rho * (rows[i] - self.w[i])
        self.coupling.multiply_transposed(rows, point)
        combine(self.x, -step, point, point)
        self.prox_loss(point, step)
        self.image_into(self.x, rows)
        self.split(rows, 1 / self.rho, self.z, 1 / self.rho)
        self.rebalance(self.x, self.z, self.norm)


class PrimalDual(LinearizedAdmm):
    """The method of Chambolle and Pock; rho is its dual step."""

    def advance(self) -> None:
        step = self.product / self.rho
        rows, point, before = np.empty(len(self.w)), np.empty(len(self.x)), np.empty(len(self.x))
        assign(before, self.x)
        self.coupling.multiply_transposed(self.z, point)
        combine(self.x, -step, point, point)
        self.prox_loss(point, step)
        interpolate(before, self.x, 2.0, point)
        self.image_into(point, rows)
        self.split(rows, 1 / self.rho, self.z, 1 / self.rho)
        self.rebalance(self.x, self.z, self.norm)


class PrimalDualFixedPoint(Balanced):
    """The method of Chen, Huang and Zhang; rho is its dual step, 1 / (step |B|^2)."""

    norm: float
    backtrack: bool
    trial: Vector
    multiplier: Vector

    def accepts(self, step: float) -> bool:
        size, rows = len(self.x), np.empty(len(self.w))
        descended, pulled = np.empty(size), np.empty(size)
        self.loss.gradient_into(self.x, descended)
        combine(self.x, -step, descended, descended)
        self.coupling.multiply_transposed(self.multiplier, pulled)
        combine(descended, -step, pulled, self.trial)
        self.image_into(self.trial, rows)
        dual_step = step * self.norm**2
        self.split(rows, dual_step, self.multiplier, dual_step)
        self.coupling.multiply_transposed(self.z, pulled)
        combine(descended, -step, pulled, self.trial)
        if not self.backtrack:
            return True
        moved = squared_distance(self.trial, self.x)
        return step * self.loss.divergence(self.trial, self.x) <= 0.75 * moved < np.inf

    def advance(self) -> None:
        assign(self.multiplier, self.z)
        step = self.search(1 / (self.rho * self.norm**2), 0.0)
        if step > 0:
            assign(self.x, self.trial)
            self.rho = 1 / (step * self.norm**2)
            self.rebalance(self.x, self.z, self.norm)


class Team(Interface):
    """Some losses, each of which owns a row of the matrices."""

    def prox_each(self, points: Matrix, step: float, out: Matrix) -> None:
        """Move each loss's row of `out` to its prox at its row of `points`."""


class Member(Compiled):
    subproblem: Subproblem
    row: int

    def prox_each(self, points: Matrix, step: float, out: Matrix) -> None:
        v = points[self.row]
        self.subproblem.weigh(1 / step, 0.0)
        self.subproblem.minimize(v, v[:0], v[:0], out[self.row], WARM_REDUCTION)


class Pair(Compiled):
    first: Team
    second: Team

    def prox_each(self, points: Matrix, step: float, out: Matrix) -> None:
        self.first.prox_each(points, step, out)
        self.second.prox_each(points, step, out)


class DivideAndConcur(Balanced):
    """Consensus ADMM; x is the consensus, and the penalty owns the last row of each matrix."""

    team: Team
    points: Matrix
    opinions: Matrix
    multipliers: Matrix
    all_multipliers: Vector  # the same memory

    def advance(self) -> None:
        step, count = 1 / self.rho, len(self.opinions)
        for row in range(count):
            combine(self.x, -step, self.multipliers[row], self.points[row])
        self.team.prox_each(self.points, step, self.opinions)
        self.split(self.x, -step, self.multipliers[count - 1], step)
        assign(self.opinions[count - 1], self.w)
        # The multipliers sum to zero but for rounding, which including them corrects.
        fill(self.x, 0.0)
        for row in range(count):
            add_scaled(self.x, 1 / count, self.opinions[row])
            add_scaled(self.x, step / count, self.multipliers[row])
        for row in range(count):
            for j in range(len(self.x)):
                self.multipliers[row, j] += self.rho * (self.opinions[row, j] - self.x[j])
        self.rebalance(self.x, self.all_multipliers, count**0.5)
