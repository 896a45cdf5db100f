"""Quantile regression (Koenker and Bassett 1978)."""

import math
from typing import ClassVar

from fastprox.checks import as_number
from fastprox.families.base import Family
from fastprox.jit import Vector


class Quantile(Family):
    """``r * (tau - [r < 0])``, with ``r = y - eta``: the pinball loss, exact and not smoothed.

    The prediction is the `tau` quantile of y given X. The minimiser need not be unique.

    Parameters
    ----------
    tau : float, default 0.5
        Between 0 and 1. At 0.5 the loss is half the absolute error.

    Examples
    --------
    >>> import fastprox as fp
    >>> X, y = [[0], [1], [2], [3], [4]], [0, 1, 2, 3, 40]
    >>> fp.Lasso(0.01, family=Quantile(0.5)).fit(X, y).coef_.round(6)
    array([1.])
    """

    tau: float = 0.5

    _well_curved: ClassVar[bool] = True  # no solver reads its curvature, so it needs no guard

    def __post_init__(self) -> None:
        if not 0 < as_number("tau", self.tau) < 1:
            raise ValueError(f"tau must be strictly between 0 and 1, got {self.tau!r}")

    @property
    def _hinge(self) -> tuple[float, float]:
        return -float(self.tau), 1 - float(self.tau)

    def value_at(self, y: float, eta: float) -> float:
        return (y - eta) * (self.tau - (y < eta))

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        return 0.0 if y == eta else (y < eta) - self.tau, 0.0

    def conjugate_at(self, y: float, u: float) -> float:
        return u * y if -self.tau <= u <= 1 - self.tau else math.inf

    def _link(self, y: Vector) -> Vector:
        return y
