"""Least squares that outliers cannot drag far (Huber, 1964)."""

import math

from fastprox.checks import as_number
from fastprox.families.base import Family
from fastprox.jit import Vector

# A dual point this near the slope, as a share of delta, is the slope.
_ROUNDING = 1e-15
# One that leaves [-delta, delta] by up to this share pays for it in the gap, at the row's residual.
_STRAY = 1e-6


class Huber(Family):
    """``r^2 / 2`` up to ``|r| = delta``, then ``delta (|r| - delta / 2)``, with ``r = y - eta``.

    Parameters
    ----------
    delta : float, default 1.0
        Where the loss turns straight, in the units of y. It is given, not estimated.
    """

    delta: float = 1.0

    def __post_init__(self) -> None:
        as_number("delta", self.delta, above=0)

    def value_at(self, y: float, eta: float) -> float:
        inner = min(abs(eta - y), self.delta)
        return inner * (abs(eta - y) - inner / 2)

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        slope = min(max(eta - y, -self.delta), self.delta)
        return slope, 1.0 if abs(eta - y) <= self.delta else 0.0

    def conjugate_at(self, y: float, u: float) -> float:
        return u * (y + u / 2) if abs(u) <= self.delta else math.inf

    def _gap_at(self, y: float, eta: float, u: float) -> float:
        # Neither term cancels, however far out y lies.
        slope = self.derivatives_at(y, eta)[0]
        off = abs(u - slope) if abs(u - slope) > _ROUNDING * self.delta else 0.0
        gap = off * (off / 2 + abs(eta - y - slope))
        return gap if abs(u) <= (1 + _STRAY) * self.delta else math.inf

    def _link(self, y: Vector) -> Vector:
        return y
