"""Amounts whose variance is a power of their mean, such as claims with many zeros."""

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_number
from fastprox.families.base import LogLinkFamily
from fastprox.jit import Vector
from fastprox.kernels.linalg.elementary import exp, x_log_x

# Below this, (1 + x) ln(1 + x) - x is mostly rounding, and x^2 bounds it.
_SMALL_CHANGE = 1e-6
# This near a power of 1 or 2, the limit's loss has more digits than a division by the distance.
NEAR_LIMIT = 1e-8


def least_tweedie_loss(p: float, y: Vector, weights: Vector) -> float:
    """Return the loss at ``mean = y``, for any power."""
    if min(abs(p - 1), abs(2 - p)) <= NEAR_LIMIT:
        logs = np.log(np.where(y > 0, y, 1.0))
        return float((weights * (y * (1 - logs) if round(p) == 1 else 1 + logs)).sum())
    return float((weights * y ** (2 - p)).sum() / ((2 - p) * (p - 1)))


class Tweedie(LogLinkFamily):
    """``mean^(2 - p) / (2 - p) - y mean^(1 - p) / (1 - p)``, less its value at ``mean = y``.

    This is half the deviance, with ``mean = exp(eta)``. Powers 1 and 2 are its limits, the
    Poisson and the Gamma loss.

    Parameters
    ----------
    power : float, default 1.5
        p, at least 1. Below 2, y may be zero. Above 2 the loss is not convex in eta, so a
        fit is a local minimum and has no duality gap.
    """

    power: float = 1.5

    def __post_init__(self) -> None:
        as_number("power", self.power, at_least=1)

    @property
    def _has_gap(self) -> bool:
        return self.power <= 2

    @property
    def _well_curved(self) -> bool:  # type: ignore[override]
        return self.power <= 2

    def _slopes_at(self, y: float, eta: float) -> tuple[float, float]:
        """Return the slopes of the loss's rising term and of its falling term."""
        return exp((2 - self.power) * eta), y * exp((1 - self.power) * eta)

    def value_at(self, y: float, eta: float) -> float:
        rising, falling = self._slopes_at(y, eta)
        first = rising / (2 - self.power) if abs(2 - self.power) > NEAR_LIMIT else eta
        return first + (falling / (self.power - 1) if self.power - 1 > NEAR_LIMIT else -y * eta)

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        rising, falling = self._slopes_at(y, eta)
        return rising - falling, (2 - self.power) * rising + (self.power - 1) * falling

    def _term_gap_at(self, slope: float, rate: float, move: float) -> float:
        """Return the gap of an exponential term, whose slope changes by `rate * move` of itself."""
        change = rate * move
        exact = (x_log_x(1 + change, 1.0) - change) / rate
        share = change * move if abs(change) < _SMALL_CHANGE else exact
        return slope * share if slope > 0 else 0.0

    def _gap_at(self, y: float, eta: float, u: float) -> float:
        # The conjugate has no closed form. Any split of u between the two terms bounds it,
        # and the split of a Newton step is tight to second order.
        (rising, falling), (first, second) = self._slopes_at(y, eta), self.derivatives_at(y, eta)
        move = (u - first) / second
        gap = self._term_gap_at(rising, 2 - self.power, move)
        return gap + self._term_gap_at(falling, self.power - 1, -move)

    def check_y(self, y: NDArray[np.float64]) -> None:
        super().check_y(y)
        if 2 - self.power <= NEAR_LIMIT and not y.all():
            raise ValueError(f"y must be positive for a tweedie power of {self.power}, got 0")

    def _least_loss(self, y: Vector, weights: Vector) -> float:
        return least_tweedie_loss(self.power, y, weights)
