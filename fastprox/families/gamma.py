"""Positive amounts whose spread grows in proportion to their mean."""

import numpy as np
from numpy.typing import NDArray

from fastprox.families.base import LogLinkFamily
from fastprox.jit import Vector
from fastprox.kernels.linalg.elementary import exp, log, x_log_x


class Gamma(LogLinkFamily):
    """``y / mean - 1 - log(y / mean)``, with ``mean = exp(eta)``, for y > 0."""

    def value_at(self, y: float, eta: float) -> float:
        return y * exp(-eta) + eta

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        ratio = y * exp(-eta)
        return 1 - ratio, ratio

    def conjugate_at(self, y: float, u: float) -> float:
        return x_log_x(1 - u, 1.0) - (1 - u) * (1 + log(y, 0.0))

    def check_y(self, y: NDArray[np.float64]) -> None:
        if y.min(initial=1.0) <= 0:
            raise ValueError(
                f"y must be positive for the gamma family, got {y.min():g}; "
                "the tweedie family allows zeros"
            )

    def _least_loss(self, y: Vector, weights: Vector) -> float:
        return float((weights * (1 + np.log(y))).sum())
