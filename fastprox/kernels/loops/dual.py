"""Proximal gradient on the dual of a problem whose loss is strongly convex."""

import math

import numpy as np

from fastprox.jit import Vector, kernel
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.loops.arithmetic import combine, interpolate, slope_along, squared_distance
from fastprox.kernels.loops.interfaces import Subproblem
from fastprox.kernels.loops.iteration import Iteration


class DualAscent(Iteration):
    """Dual forward-backward with `momentum`, and Picard-Opial with `averaging`.

    x always minimises the Lagrangian at the multiplier `base`, and `image` is Bx - b.
    """

    subproblem: Subproblem
    base: Vector
    next_base: Vector
    previous: Vector
    image: Vector
    next_image: Vector
    trial: Vector
    step: float
    reduction: float
    averaging: float
    momentum: bool
    restart: bool
    backtrack: bool
    age: int = 0

    mutable_fields = ("step", "age")

    def respond(self) -> None:
        assign(self.trial, self.x)
        self.subproblem.minimize(self.x, self.offset, self.next_base, self.trial, self.reduction)
        self.image_into(self.trial, self.next_image)

    def commit(self) -> None:
        assign(self.previous, self.z)
        assign(self.base, self.next_base)
        assign(self.image, self.next_image)
        assign(self.x, self.trial)

    def start(self) -> None:
        self.subproblem.weigh(0.0, 0.0)
        assign(self.next_base, self.z)
        self.respond()
        self.commit()

    def accepts(self, step: float) -> bool:
        self.split(self.image, 1 / step, self.base, 1 / step)
        change = np.empty(len(self.z))
        if self.momentum:
            combine(self.base, -1.0, self.z, change)
            if self.restart and slope_along(change, self.previous, self.z) > 0:
                self.age = 0
            interpolate(self.previous, self.z, 1 + self.age / (self.age + 3), self.next_base)
        else:
            interpolate(self.base, self.z, 1 - self.averaging, self.next_base)
        self.respond()
        if not self.backtrack:
            return True
        combine(self.image, -1.0, self.next_image, change)
        moved = squared_distance(self.base, self.next_base)
        bend = slope_along(change, self.base, self.next_base)
        return step * bend <= (1.3 if self.momentum else 1.95) * moved < math.inf

    def advance(self) -> None:
        step = self.search(self.step, 1e-30 * self.step)
        if step > 0:
            self.step = step
            self.age += 1
            self.commit()


@kernel
def solve_with_hessian(subproblem: Subproblem, x: Vector, right: Vector, out: Vector) -> None:
    subproblem.weigh(0.0, 0.0)
    subproblem.solve(x, right, out, 1e-8)
