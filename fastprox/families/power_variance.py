"""The Tweedie deviance at any power, with the log or the identity link (Jorgensen, 1987)."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_choice, as_number
from fastprox.families.base import Family
from fastprox.families.compiled import GuardedRowSums, mix
from fastprox.families.gamma import Gamma
from fastprox.families.gaussian import Gaussian
from fastprox.families.poisson import Poisson
from fastprox.families.tweedie import NEAR_LIMIT, Tweedie, least_tweedie_loss
from fastprox.jit import Vector
from fastprox.kernels.linalg.elementary import exp


class _PowerVariance(Family):
    """A loss that need not be convex in eta, so a fit is a local minimum with no duality gap."""

    power: float
    name: ClassVar[str] = "tweedie"

    def check_y(self, y: NDArray[np.float64]) -> None:
        least = y.min(initial=1.0)
        if (self.power > 0 and least < 0) or (self.power >= 2 and least == 0):
            rule = "be positive" if self.power >= 2 else "not be negative"
            raise ValueError(f"y must {rule} for a tweedie power of {self.power}, got {least:g}")

    def _bind(self, y: Vector, weights: Vector) -> Any:
        # At power 0 the deviance is the squared error, even of a y that no mean can reach.
        sizes = np.maximum(y, 0.0) if self.power else y
        least = least_tweedie_loss(self.power, sizes, weights)
        rows = {"_y": y, "_weights": weights, "_least": least, "_best": self._link(y)}
        return mix(GuardedRowSums, self, **rows, _certifies=False)


class LogLinkTweedie(_PowerVariance):
    """For a power below 1, with ``mean = exp(eta)``."""

    _has_log_link: ClassVar[bool] = True

    def value_at(self, y: float, eta: float) -> float:
        p = self.power
        return exp((1 - p) * eta) * (exp(eta) / (2 - p) - y / (1 - p))

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        mean, scale = exp(eta), exp((1 - self.power) * eta)
        return scale * (mean - y), scale * (mean + (1 - self.power) * (mean - y))

    def mean_at(self, eta: float) -> float:
        return math.exp(eta)

    def mean(self, eta: ArrayLike) -> NDArray[Any]:
        return np.asarray(np.exp(eta))

    def _link(self, y: Vector) -> Vector:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y, 0.0))


class IdentityLinkTweedie(_PowerVariance):
    """For a power other than 0, with ``mean = eta``, which must be positive."""

    def value_at(self, y: float, eta: float) -> float:
        p = self.power
        if not eta > 0:
            return math.inf
        rising = eta ** (2 - p) / (2 - p) if abs(2 - p) > NEAR_LIMIT else math.log(eta)
        falling = eta ** (1 - p) / (1 - p) if abs(1 - p) > NEAR_LIMIT else math.log(eta)
        return rising - y * falling

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        scale = eta**-self.power if eta > 0 else 0.0
        return scale * (eta - y), scale * (1 - self.power * (eta - y) / eta) if eta > 0 else 0.0

    def _link(self, y: Vector) -> Vector:
        return np.maximum(y, 0.0)


def tweedie_family(power: float, link: str) -> Family:
    """Return the simplest family that has this deviance and link."""
    power = as_number("power", power)
    link = as_choice("link", link, ("auto", "identity", "log"))
    if link == "identity" or (link == "auto" and power <= 0):
        return IdentityLinkTweedie(power) if power else Gaussian()
    if power in (1, 2):
        return Poisson() if power == 1 else Gamma()
    return Tweedie(power) if power > 1 else LogLinkTweedie(power)
