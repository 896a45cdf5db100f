"""Two variations on the families, which only the toolbox uses."""

import math
from typing import ClassVar

import numpy as np

from fastprox.families.base import Family
from fastprox.families.binomial import Binomial
from fastprox.jit import Vector

# Below this, tanh(eta / 2) / (2 eta) is its limit to all digits.
_NEAR_ZERO = 1e-8


class IdentityPoisson(Family):
    """Half the Poisson deviance of the mean itself.

    A zero count's term stays linear below zero, which keeps it smooth; the
    solvers keep the mean non-negative through x >= 0.
    """

    _well_curved: ClassVar[bool] = True

    def value_at(self, y: float, eta: float) -> float:
        if y == 0:
            return eta
        return eta - y - y * math.log(eta / y) if eta > 0 else math.inf

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        return (1 - y / eta, y / eta**2) if y > 0 else (1.0, 0.0)

    def _gap_at(self, y: float, eta: float, u: float) -> float:
        return math.inf if u > 1 or eta < 0 else self.value_at(y, (1 - u) * eta)

    def prox(self, y: Vector, v: Vector, steps: Vector) -> Vector:
        """Return each row's prox over eta >= 0: the larger root of a quadratic."""
        shifted = v - steps
        larger = (np.abs(shifted) + np.hypot(shifted, 2 * np.sqrt(steps * y))) / 2
        return np.divide(steps * y, larger, out=larger, where=shifted < 0)


class BoundedBinomial(Binomial):
    """The binomial loss, with the curvature of its tightest quadratic upper bound."""

    _exact_derivatives_at = Binomial.derivatives_at

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        bound = math.tanh(eta / 2) / (2 * eta) if abs(eta) > _NEAR_ZERO else 0.25
        return self._exact_derivatives_at(y, eta)[0], bound
