"""Proximal gradient on the dual of a problem whose loss is strongly convex."""

import math

import numpy as np

from fastprox.jit import Vector, kernel
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.methods.arithmetic import combine, interpolate, slope_along, squared_distance
from fastprox.kernels.methods.base import Subproblem
from fastprox.kernels.methods.iteration import Iteration

_MEMORY = 0.99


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
    safe_step: float  # no step up to this one needs testing
    grows: bool
    age: int = 0
    allowed: float = 0.0  # the inverse of the dual's curvature along the last move
    credit: float = 0.0  # recent gains of the dual, which a long step may spend
    gain: float = 0.0

    mutable_fields = ("step", "age", "allowed", "credit", "gain")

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
        combine(self.image, -1.0, self.next_image, change)
        moved = squared_distance(self.base, self.next_base)
        bend = slope_along(change, self.base, self.next_base)
        self.allowed = math.inf if bend <= 0 else moved / bend
        self.gain = (0.65 if self.momentum else 0.98) * moved / (step * (1 - self.averaging))
        self.gain -= bend / 2
        return step <= self.safe_step or 0 <= self.gain + self.credit < math.inf

    def advance(self) -> None:
        step = self.search(self.step, 1e-30 * self.step)
        if step > 0:
            if self.grows and self.allowed < math.inf:
                # Barzilai and Borwein's step, under the non-monotone test of Zhang and Hager.
                step = max(min(self.allowed / (1 - self.averaging), 1e6 * step), self.safe_step / 4)
                self.credit = _MEMORY * max(self.credit + self.gain, 0.0)
            self.step = step
            self.age += 1
            self.commit()


@kernel
def solve_with_hessian(subproblem: Subproblem, x: Vector, right: Vector, out: Vector) -> None:
    subproblem.weigh(0.0, 0.0)
    subproblem.solve(x, right, out, 1e-8)
