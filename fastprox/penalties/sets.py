"""Indicators of balls and of the simplex. Each prox is a projection, whatever the step."""

import math

from fastprox.checks import as_number
from fastprox.jit import Vector
from fastprox.kernels.linalg.vectors import fill
from fastprox.kernels.prox.sets import (
    SLACK,
    l1_norm,
    l2_norm,
    largest_magnitude,
    project_l1_ball,
    project_simplex,
)
from fastprox.penalties.base import Penalty


class Ball(Penalty):
    """The indicator of a norm's ball around zero."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        as_number("radius", self.radius, at_least=0)

    @property
    def even(self) -> bool:
        return True

    @property
    def compact(self) -> bool:
        return True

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
        return 0.0 if l1_norm(z) <= self.radius * (1 + SLACK) else math.inf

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
        return 0.0 if l2_norm(z) <= self.radius * (1 + SLACK) else math.inf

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

    @property
    def compact(self) -> bool:
        return True

    def check_size(self, size: int) -> None:
        if size == 0:
            raise ValueError("Simplex needs at least one value")

    def evaluate(self, z: Vector) -> float:
        total = 0.0
        for j in range(len(z)):
            if z[j] < -SLACK:
                return math.inf
            total += z[j]
        return 0.0 if abs(total - 1) <= SLACK else math.inf

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        project_simplex(v, 1.0, out)

    def conjugate(self, u: Vector) -> float:
        largest = -math.inf
        for j in range(len(u)):
            largest = max(largest, u[j])
        return largest

    def minimize_linear(self, gradient: Vector, out: Vector) -> None:
        """Write a vertex with the least ``gradient'out``. Compiled."""
        best = 0
        for j in range(len(gradient)):
            if gradient[j] < gradient[best]:
                best = j
        fill(out, 0.0)
        out[best] = 1.0
