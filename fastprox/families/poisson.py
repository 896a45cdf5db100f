"""Counts."""

from typing import ClassVar

import numpy as np

from fastprox.families.base import LogLinkFamily
from fastprox.jit import Vector
from fastprox.kernels.linalg.elementary import exp, x_log_x


class Poisson(LogLinkFamily):
    """``mean - y - y * log(mean / y)``, with ``mean = exp(eta)``, for y >= 0."""

    _canonical: ClassVar[bool] = True

    def value_at(self, y: float, eta: float) -> float:
        return exp(eta) - y * eta

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        mean = exp(eta)
        return mean - y, mean

    def conjugate_at(self, y: float, u: float) -> float:
        return x_log_x(y + u, y) - (y + u)

    def _least_loss(self, y: Vector, weights: Vector) -> float:
        return float((weights * y * (1 - np.log(np.where(y > 0, y, 1.0)))).sum())
