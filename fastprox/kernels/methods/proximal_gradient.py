"""Proximal gradient, with or without Nesterov's momentum."""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.methods.arithmetic import slope_along, squared_distance
from fastprox.kernels.methods.iteration import Iteration

_GROWTH_WITH_MOMENTUM = 1.05
_GREATEST_GROWTH = 1e3


class ProximalGradient(Iteration):
    """ISTA and FISTA."""

    base: Vector
    previous: Vector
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
        return moved < math.inf and step <= self.allowed * (1 + 1e-7 if self.convex else 0.99)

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
        if self.momentum and self.restart:
            retreat = np.empty(len(self.x))
            for j in range(len(retreat)):
                retreat[j] = self.base[j] - self.x[j]
            if slope_along(retreat, self.previous, self.x) > 0:
                self.age = 0
        if self.grows:
            # Without momentum this is the step of Barzilai and Borwein, kept monotone.
            growth = _GROWTH_WITH_MOMENTUM if self.momentum else _GREATEST_GROWTH
            step = min(0.98 * self.allowed, growth * step, 1e300)
        self.step = step
