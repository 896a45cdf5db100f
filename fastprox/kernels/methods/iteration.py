"""The state that all methods share, and the automatic choice of rho."""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels.interfaces import Operator, Proximable
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.methods.arithmetic import combine, squared_distance
from fastprox.kernels.methods.base import Smooth

_SHORTEST_EPOCH = 5
# A smaller change of rho is not worth a new factorisation.
_LEAST_CHANGE = 1.5
_GREATEST_CHANGE = 10.0
_ROUNDING = 1e-13


class Iteration(Backtracking):
    """A `Method` for l(x) + g(Bx - b)."""

    loss: Smooth
    penalty: Proximable
    coupling: Operator
    offset: Vector
    x: Vector
    w: Vector
    z: Vector

    def start(self) -> None:
        """Nothing is carried from one iteration to the next."""

    def image_into(self, x: Vector, out: Vector) -> None:
        self.coupling.multiply(x, out)
        add_scaled(out, -1.0, self.offset)

    def split(self, point: Vector, pull: float, direction: Vector, step: float) -> None:
        """Set w to the prox at point + pull * direction, and z to its subgradient."""
        w, z = self.w, self.z
        combine(point, pull, direction, z)
        self.penalty.prox_into(z, step, w)
        for i in range(len(z)):
            z[i] = (z[i] - w[i]) / step

    def forward_backward(self, point: Vector, step: float) -> None:
        """Set w to a proximal gradient step from `point`."""
        gradient = np.empty(len(point))
        self.loss.gradient_into(point, gradient)
        self.split(point, -step, gradient, step)


class Balanced(Iteration):
    """A method whose speed depends on the ratio rho of dual to primal steps.

    The bounds on such methods are least where rho is the ratio of the distances left
    to go, which the moves of the last epoch estimate (Applegate et al. 2021).
    Epochs lengthen, so rho changes ever more rarely.
    """

    rho: float
    lowest_rho: float
    highest_rho: float
    primal_mark: Vector
    dual_mark: Vector
    count: int
    epoch_end: int

    mutable_fields = ("rho", "count", "epoch_end")

    def rebalance(self, primal: Vector, dual: Vector, reach: float) -> None:
        """Adapt rho; `reach` converts a move of `primal` to a move of w."""
        self.count += 1
        if self.count < self.epoch_end:
            return
        moved = reach * math.sqrt(squared_distance(primal, self.primal_mark))
        pulled = math.sqrt(squared_distance(dual, self.dual_mark))
        size, strength = reach * math.sqrt(dot(primal, primal)), math.sqrt(dot(dual, dual))
        if pulled + self.rho * moved <= _ROUNDING * (strength + self.rho * size):
            # Only rounding is left, which is least where neither variable swamps the other.
            moved, pulled = (size, strength) if size * strength > 0 else (1.0, self.rho)
        change = math.sqrt(pulled / (self.rho * moved))
        if self.epoch_end > 0 and (change > _LEAST_CHANGE or change < 1 / _LEAST_CHANGE):
            change = min(max(change, 1 / _GREATEST_CHANGE), _GREATEST_CHANGE)
            self.rho = min(max(self.rho * change, self.lowest_rho), self.highest_rho)
        assign(self.primal_mark, primal)
        assign(self.dual_mark, dual)
        self.epoch_end = self.count + max(_SHORTEST_EPOCH, self.count // 5)
