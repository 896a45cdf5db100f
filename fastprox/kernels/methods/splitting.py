"""Methods that alternate between the loss and the penalty.

ADMM and consensus (Boyd and others, 2011), Douglas-Rachford (Lions and Mercier, 1979), and the
primal-dual methods of Chambolle and Pock (2011) and of Chen, Huang and Zhang (2013).
"""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastprox.jit import Compiled, Vector
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill
from fastprox.kernels.methods.arithmetic import combine, interpolate, squared_distance
from fastprox.kernels.methods.base import (
    Iteration,
    LikeX,
    LikeZ,
    LossProx,
    Subproblem,
)

# Each solve starts from the last, so its error falls with the method's own moves.
WARM_REDUCTION = 1e-4
_SHORTEST_EPOCH, _EPOCH_DIVISOR = 5, 5  # an epoch adds a fifth to the iterations so far
_LEAST_CHANGE = 1.5  # a smaller change of rho is not worth a new factorisation
_GREATEST_CHANGE = 10.0  # one epoch's estimate is not trusted further
_ROUNDING = 1e-13  # relative moves this small say nothing of the distances left
_STEP_TIMES_CURVATURE = 1.5  # the fixed-point method converges below 2


class Balanced(Iteration):
    """A method whose speed depends on the ratio rho of dual to primal steps.

    The bounds on such methods are least where rho is the ratio of the distances left
    to go, which the moves of the last epoch estimate (Applegate and others, 2021).
    Epochs lengthen, so rho changes ever more rarely.
    """

    rho: float
    lowest_rho: float
    highest_rho: float
    primal_mark: Vector
    dual_mark: Vector
    _: KW_ONLY
    count: int = 0
    epoch_end: int = 0

    mutable_fields = ("rho", "count", "epoch_end")

    def rebalance(self, primal: Vector, dual: Vector, norm: float) -> None:
        """Adapt rho; `norm` converts a move of `primal` to a move of w."""
        self.count += 1
        if self.count < self.epoch_end:
            return
        move = norm * math.sqrt(squared_distance(primal, self.primal_mark))
        dual_move = math.sqrt(squared_distance(dual, self.dual_mark))
        size, dual_size = norm * math.sqrt(dot(primal, primal)), math.sqrt(dot(dual, dual))
        if dual_move + self.rho * move <= _ROUNDING * (dual_size + self.rho * size):
            # Only rounding is left, which is least where neither variable swamps the other.
            move, dual_move = (size, dual_size) if size * dual_size > 0 else (1.0, self.rho)
        change = math.sqrt(dual_move / (self.rho * move))
        if self.epoch_end > 0 and (change > _LEAST_CHANGE or change < 1 / _LEAST_CHANGE):
            change = min(max(change, 1 / _GREATEST_CHANGE), _GREATEST_CHANGE)
            self.rho = min(max(self.rho * change, self.lowest_rho), self.highest_rho)
        assign(self.primal_mark, primal)
        assign(self.dual_mark, dual)
        self.epoch_end = self.count + max(_SHORTEST_EPOCH, self.count // _EPOCH_DIVISOR)


class Splitting(Balanced):
    """A method that minimises over the loss with a `Subproblem`."""

    subproblem: Subproblem
    rows: LikeZ

    def start(self) -> None:
        self.subproblem.invalidate()

    def ascend(self, x: Vector) -> None:
        """Update w by the penalty's prox, and z by rho times what is left of Bx - b - w."""
        self.image_into(x, self.rows)
        self.split(self.rows, 1 / self.rho, self.z, 1 / self.rho)


class Admm(Splitting):
    """The alternating direction method of multipliers."""

    def advance(self) -> None:
        combine(self.w, 1.0, self.offset, self.rows)
        self.subproblem.weigh(0.0, self.rho)
        self.subproblem.minimize(self.x, self.rows, self.z, self.x, WARM_REDUCTION)
        self.ascend(self.x)
        self.rebalance(self.w, self.z, 1.0)


class DouglasRachford(Splitting):
    """In the order that carries w and the multiplier z, so that the step may change."""

    def advance(self) -> None:
        combine(self.w, -1 / self.rho, self.z, self.rows)
        self.subproblem.prox(self.rows, 1 / self.rho, self.x, WARM_REDUCTION)
        self.split(self.x, 1 / self.rho, self.z, 1 / self.rho)
        self.rebalance(self.w, self.z, 1.0)


class LinearizedAdmm(Splitting):
    """ADMM with a prox of the loss for its x step."""

    norm: float  # of B
    product: float  # step * rho

    def descend(self, multiplier: Vector) -> None:
        """Take a proximal step on the loss plus multiplier'Bx."""
        step, point = self.product / self.rho, np.empty(len(self.x))
        self.coupling.multiply_transposed(multiplier, point)
        combine(self.x, -step, point, point)
        self.subproblem.prox(point, step, self.x, WARM_REDUCTION)

    def advance(self) -> None:
        self.image_into(self.x, self.rows)
        for i in range(len(self.rows)):
            self.rows[i] = self.z[i] + self.rho * (self.rows[i] - self.w[i])
        self.descend(self.rows)
        self.ascend(self.x)
        self.rebalance(self.x, self.z, self.norm)


class PrimalDual(LinearizedAdmm):
    """The method of Chambolle and Pock; rho is its dual step."""

    extrapolated: LikeX

    def advance(self) -> None:
        assign(self.extrapolated, self.x)
        self.descend(self.z)
        interpolate(self.extrapolated, self.x, 2.0, self.extrapolated)
        self.ascend(self.extrapolated)
        self.rebalance(self.x, self.z, self.norm)


class PrimalDualFixedPoint(Balanced):
    """The method of Chen, Huang and Zhang; rho is its dual step, 1 / (step |B|^2)."""

    norm: float
    backtrack: bool
    trial: LikeX
    multiplier: LikeZ

    def descend(self, gradient: Vector, multiplier: Vector, step: float) -> None:
        self.coupling.multiply_transposed(multiplier, self.trial)
        for j in range(len(gradient)):
            self.trial[j] = self.x[j] - step * gradient[j] - step * self.trial[j]

    def accepts(self, step: float) -> bool:
        gradient, rows = np.empty(len(self.x)), np.empty(len(self.w))
        self.loss.gradient_into(self.x, gradient)
        self.descend(gradient, self.multiplier, step)
        self.image_into(self.trial, rows)
        self.split(rows, step * self.norm**2, self.multiplier, step * self.norm**2)
        self.descend(gradient, self.z, step)
        if not self.backtrack:
            return True
        bound = _STEP_TIMES_CURVATURE * squared_distance(self.trial, self.x) / 2
        return step * self.loss.divergence(self.trial, self.x) <= bound < math.inf

    def advance(self) -> None:
        assign(self.multiplier, self.z)
        step = self.search(1 / (self.rho * self.norm**2), 0.0)
        if step > 0:
            assign(self.x, self.trial)
            self.rho = 1 / (step * self.norm**2)
            self.rebalance(self.x, self.z, self.norm)


class SeparableSum(Compiled):
    """A `LossProx` of two losses, of the entries before `cut` and of the rest."""

    first: LossProx
    second: LossProx
    cut: int

    def prox(self, v: Vector, step: float, x: Vector, reduction: float) -> None:
        self.first.prox(v[: self.cut], step, x[: self.cut], reduction)
        self.second.prox(v[self.cut :], step, x[self.cut :], reduction)


class DivideAndConcur(Balanced):
    """Consensus ADMM. Each loss in turn has a copy of x, the consensus, and last the penalty."""

    losses: LossProx
    copies: Vector
    multipliers: Vector

    def advance(self) -> None:
        x, copies, multipliers, step = self.x, self.copies, self.multipliers, 1 / self.rho
        size, last, count = len(x), len(copies) - len(x), len(copies) / len(x)
        points = np.empty(last)
        for first in range(0, last, size):
            combine(x, -step, multipliers[first:], points[first : first + size])
        self.losses.prox(points, step, copies[:last], WARM_REDUCTION)
        self.split(x, -step, multipliers[last:], step)
        assign(copies[last:], self.w)
        # The multipliers sum to zero but for rounding, which including them corrects.
        fill(x, 0.0)
        for first in range(0, len(copies), size):
            add_scaled(x, 1 / count, copies[first:])
            add_scaled(x, step / count, multipliers[first:])
        for first in range(0, len(copies), size):
            for j in range(size):
                multipliers[first + j] += self.rho * (copies[first + j] - x[j])
        self.rebalance(x, multipliers, count**0.5)
