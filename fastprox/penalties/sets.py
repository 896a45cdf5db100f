"""Indicators of balls and of the simplex. Each prox is a projection, whatever the step."""

import math

from fastprox.jit import Vector
from fastprox.kernels.linalg.vectors import fill
from fastprox.kernels.prox.projections import (
    MARGIN,
    l1_norm,
    l2_norm,
    largest_magnitude,
    project_l1_ball,
    project_simplex,
)
from fastprox.penalties.base import Penalty
from fastprox.penalties.parameters import number


class Ball(Penalty):
    """The indicator of a norm's ball around zero."""

    radius: float = number(1.0, at_least=0)
    even = True
    compact = True

    @property
    def _finite_around_zero(self) -> bool:
        return bool(self.radius > 0)


class L1Ball(Ball):
    """0 where ``sum(|z|) <= radius``, and inf elsewhere.

    Parameters
    ----------
    radius : float, default 1.0
        Not negative.
    """

    def evaluate(self, z: Vector) -> float:
        return 0.0 if l1_norm(z) <= self.radius * (1 + MARGIN) else math.inf

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        project_l1_ball(v, self.radius, out)

    def conjugate(self, u: Vector) -> float:
        return self.radius * largest_magnitude(u)

    def minimize_linear(self, gradient: Vector, out: Vector) -> None:
        """Write a point of the ball with the least ``gradient'out``. Compiled."""
        best, steepest = 0, 0.0
        for j in range(len(gradient)):
            if abs(gradient[j]) > abs(steepest):
                best, steepest = j, gradient[j]
        fill(out, 0.0)
        if steepest != 0:
            out[best] = math.copysign(self.radius, -steepest)


class L2Ball(Ball):
    """0 where ``||z|| <= radius``, and inf elsewhere.

    Parameters
    ----------
    radius : float, default 1.0
        Not negative.
    """

    def evaluate(self, z: Vector) -> float:
        return 0.0 if l2_norm(z) <= self.radius * (1 + MARGIN) else math.inf

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        norm = l2_norm(v)
        scale = self.radius / norm if norm > self.radius else 1.0
        for j in range(len(v)):
            out[j] = scale * v[j]

    def conjugate(self, u: Vector) -> float:
        return self.radius * l2_norm(u)

    def minimize_linear(self, gradient: Vector, out: Vector) -> None:
        """Write a point of the ball with the least ``gradient'out``. Compiled."""
        norm = l2_norm(gradient)
        for j in range(len(gradient)):
            out[j] = -self.radius * (gradient[j] / norm) if norm > 0 else 0.0


class Simplex(Penalty):
    """0 where ``z >= 0`` and ``sum(z) = 1``, and inf elsewhere."""

    compact = True

    def check_size(self, size: int) -> None:
        if size == 0:
            raise ValueError("Simplex needs at least one value")

    def evaluate(self, z: Vector) -> float:
        total = 0.0
        for j in range(len(z)):
            if z[j] < -MARGIN:
                return math.inf
            total += z[j]
        return 0.0 if abs(total - 1) <= MARGIN else math.inf

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        project_simplex(v, 1.0, out)

    def conjugate(self, u: Vector) -> float:
        return float(u.max())

    def minimize_linear(self, gradient: Vector, out: Vector) -> None:
        """Write a vertex with the least ``gradient'out``. Compiled."""
        best = gradient.argmin()
        fill(out, 0.0)
        out[best] = 1.0
