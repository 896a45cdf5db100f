"""Proximal gradient (Beck and Teboulle, 2009), with restarts (O'Donoghue and Candes, 2015)."""

import math

from fastprox.jit import Vector
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.methods.arithmetic import points_uphill, squared_distance
from fastprox.kernels.methods.base import BELOW_ONE, ROUNDED_ONE, Iteration, LikeX

_GROWTH_WITH_MOMENTUM, _GREATEST_GROWTH = 1.05, 1e3  # momentum needs a steady step
_STEP_SHARE = 0.98  # of the step just allowed, so that the next search seldom halves it
_LONGEST_STEP = 1e300  # a linear loss allows any step, which must stay finite


class ProximalGradient(Iteration):
    """ISTA and FISTA."""

    base: LikeX
    previous: LikeX
    step: float
    momentum: bool
    restart: bool
    backtrack: bool
    grows: bool
    convex: bool
    age: int = 0
    allowed: float = 0.0  # the step that the curvature along the last move would have permitted

    mutable_fields = ("step", "age", "allowed")

    def start(self) -> None:
        self.age = 0

    def accepts(self, step: float) -> bool:
        self.forward_backward(self.base, step)
        if not self.backtrack:
            return True
        moved = squared_distance(self.w, self.base)
        if moved == 0:
            self.allowed = step
            return True
        divergence = self.loss.divergence(self.w, self.base)
        self.allowed = math.inf if divergence <= 0 else moved / (2 * divergence)
        # Without convexity only a step strictly inside the bound is sure to descend.
        return moved < math.inf and step <= self.allowed * (
            ROUNDED_ONE if self.convex else BELOW_ONE
        )

    def objective(self, x: Vector) -> float:
        return self.loss.evaluate(x) + self.penalty.evaluate(x)

    def extrapolate(self) -> bool:
        """Choose the base point, and say whether it is ahead of x."""
        if self.momentum and self.age > 1:
            self.loss.blend(self.previous, self.x, 1 + (self.age - 1) / (self.age + 2), self.base)
            if self.loss.evaluate(self.base) < math.inf:
                return True
            self.age = 0
        assign(self.base, self.x)
        return False

    def advance(self) -> None:
        ceiling = math.inf if self.convex else self.objective(self.x)
        ahead = self.extrapolate()
        step = self.search(self.step, 0.0)
        if ahead and (step == 0 or not (self.convex or self.objective(self.w) <= ceiling)):
            self.age = 0
            assign(self.base, self.x)
            step = self.search(self.step, 0.0)
        if step == 0:
            return
        assign(self.previous, self.x)
        assign(self.x, self.w)
        self.age += 1
        if self.momentum and self.restart and points_uphill(self.previous, self.base, self.x):
            self.age = 0
        if self.grows:
            # Without momentum this is the step of Barzilai and Borwein, kept monotone.
            growth = _GROWTH_WITH_MOMENTUM if self.momentum else _GREATEST_GROWTH
            step = min(_STEP_SHARE * self.allowed, growth * step, _LONGEST_STEP)
        self.step = step
