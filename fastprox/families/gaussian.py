"""Least squares."""

from typing import ClassVar

from fastprox.families.base import Family
from fastprox.jit import Vector


class Gaussian(Family):
    """``(y - eta)^2 / 2``, with the identity link."""

    quadratic: ClassVar[bool] = True
    _well_curved: ClassVar[bool] = True

    def value_at(self, y: float, eta: float) -> float:
        return (eta - y) * (eta - y) / 2

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        return eta - y, 1.0

    def conjugate_at(self, y: float, u: float) -> float:
        return u * (y + u / 2)

    def _gap_at(self, y: float, eta: float, u: float) -> float:
        # As a square it has no cancellation.
        return self.value_at(y + u, eta)

    def _link(self, y: Vector) -> Vector:
        return y
