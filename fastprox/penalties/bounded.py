"""Half-quadratic penalties that are bounded, with a corner at zero. They are not convex."""

import math

from fastprox.kernels.prox.roots import LAST_DIGIT, MAX_ROOT_STEPS
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.penalties.parameters import number


class BoundedPenalty(HalfQuadratic):
    """-weight / (1 + |z|^e), where `_power` raises to the e, for an e of at most 1."""

    weight: float = number(1.0, above=0)
    convex, concave = False, True

    def _power(self, size: float) -> float:
        raise NotImplementedError

    def _exponent(self) -> float:
        raise NotImplementedError

    @property
    def slope_at_zero(self) -> float:
        return float(self.weight) if self._exponent() == 1 else math.inf

    def value_at(self, z: float) -> float:
        return -self.weight / (1 + self._power(abs(z)))

    def slope_at(self, t: float) -> float:
        if t == 0:
            return 0.0
        power = self._power(abs(t))
        return self.weight * self._exponent() * (power / t) / (1 + power) / (1 + power)

    def multiplicative_weight_at(self, t: float) -> float:
        return self.slope_at(t) / t if t != 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        size, exponent = abs(v), self._exponent()
        if size == 0:
            return 0.0
        # The slope is convex, so Newton's method falls to the last stationary point, if any.
        z = size
        for _ in range(MAX_ROOT_STEPS):
            shrinkage, power = step * self.slope_at(z), self._power(z)
            rate = 1 - shrinkage / z * (1 - exponent + 2 * exponent * power / (1 + power))
            move = (z + shrinkage - size) / rate
            if rate <= 0 or move >= z:
                return 0.0
            if not move > LAST_DIGIT * z:
                break
            z -= move
        power = self._power(z)
        if step * self.weight * (power / z) / (1 + power) < size - z / 2:
            return math.copysign(z, v)
        return 0.0


class InverseAbs(BoundedPenalty):
    """``-weight * sum(1 / (1 + |z|))``, of Geman and Reynolds (1992).

    It has only the multiplicative half-quadratic form.

    Parameters
    ----------
    weight : float, default 1.0
        Positive.
    """

    def _power(self, size: float) -> float:
        return size

    def _exponent(self) -> float:
        return 1.0


class InverseRoot(BoundedPenalty):
    """``-weight * sum(1 / (1 + sqrt(|z|)))``.

    It has only the multiplicative half-quadratic form.

    Parameters
    ----------
    weight : float, default 1.0
        Positive.
    """

    def _power(self, size: float) -> float:
        return math.sqrt(size)

    def _exponent(self) -> float:
        return 0.5
