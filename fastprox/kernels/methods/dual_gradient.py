"""Proximal gradient on the dual of a strongly convex problem (Beck and Teboulle, 2014)."""

import math

import numpy as np

from fastprox.jit import Vector, kernel
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.methods.arithmetic import (
    combine,
    interpolate,
    points_uphill,
    slope_along,
    squared_distance,
)
from fastprox.kernels.methods.base import (
    SHORTEST_STEP,
    Iteration,
    LikeX,
    LikeZ,
    Subproblem,
)

_MEMORY = 0.99  # how slowly the non-monotone test forgets past gains
# Step times curvature, which is stable below 4/3 with momentum and below 2 without.
_BOUND_WITH_MOMENTUM, _BOUND = 1.3, 1.96
_GREATEST_GROWTH = 1e6  # of the step, after a move along which the dual was flat
_ACCURACY = 1e-8  # of the solves behind the dual's Hessian, which must look symmetric


class DualAscent(Iteration):
    """Dual forward-backward with `momentum`, and Picard-Opial with `averaging`.

    x always minimises the Lagrangian at the multiplier `base`, and `image` is Bx - b.
    """

    subproblem: Subproblem
    base: LikeZ
    next_base: LikeZ
    previous: LikeZ
    image: LikeZ
    next_image: LikeZ
    trial: LikeX
    step: float
    reduction: float
    averaging: float
    momentum: bool
    restart: bool
    safe_step: float  # no step up to this one needs testing
    grows: bool
    age: int = 0
    allowed: float = 0.0  # the inverse of the dual's curvature along the last move
    reserve: float = 0.0  # recent gains of the dual, which a long step may spend
    gain: float = 0.0

    mutable_fields = ("step", "age", "allowed", "reserve", "gain")

    def minimize_lagrangian(self) -> None:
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
        self.minimize_lagrangian()
        self.commit()

    def accepts(self, step: float) -> bool:
        self.split(self.image, 1 / step, self.base, 1 / step)
        if self.momentum:
            if self.restart and points_uphill(self.previous, self.base, self.z):
                self.age = 0
            interpolate(self.previous, self.z, 1 + self.age / (self.age + 3), self.next_base)
        else:
            interpolate(self.base, self.z, 1 - self.averaging, self.next_base)
        self.minimize_lagrangian()
        change = np.empty(len(self.z))
        combine(self.image, -1.0, self.next_image, change)
        moved = squared_distance(self.base, self.next_base)
        curvature = slope_along(change, self.base, self.next_base)
        self.allowed = math.inf if curvature <= 0 else moved / curvature
        bound = _BOUND_WITH_MOMENTUM if self.momentum else _BOUND
        self.gain = (bound * moved / (step * (1 - self.averaging)) - curvature) / 2
        return step <= self.safe_step or 0 <= self.gain + self.reserve < math.inf

    def advance(self) -> None:
        step = self.search(self.step, SHORTEST_STEP * self.step)
        if step > 0:
            if self.grows and self.allowed < math.inf:
                # Barzilai and Borwein's step, under the non-monotone test of Zhang and Hager.
                step = min(self.allowed / (1 - self.averaging), _GREATEST_GROWTH * step)
                step = max(step, self.safe_step / 4)
                self.reserve = _MEMORY * max(self.reserve + self.gain, 0.0)
            self.step = step
            self.age += 1
            self.commit()


@kernel
def solve_with_hessian(subproblem: Subproblem, x: Vector, right: Vector, out: Vector) -> None:
    subproblem.weigh(0.0, 0.0)
    subproblem.solve(x, right, out, _ACCURACY)
