"""Convex penalties that are quadratic near zero and grow linearly. All are half-quadratic."""

import math

from fastprox.kernels.prox.roots import LAST_DIGIT, MAX_ROOT_STEPS, quadratic_root
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.penalties.parameters import number

_SERIES_BELOW = 1e-3  # five terms of the series of x - log(1 + x) then have every digit
_STRAIGHT_BEYOND = 20.0  # log(cosh(x)) is then x - log(2), to rounding
_LARGEST_ROOT, _LARGEST_EXPONENT = 1e150, 300.0  # the squares of x and of cosh(x) stay finite


class Huber(HalfQuadratic):
    """The sum of ``tau z^2`` up to ``|z| = omega / sqrt(2 tau)``, continued along its tangent.

    Beyond that point it is ``omega sqrt(2 tau) |z| - omega^2 / 2``. With the default
    `tau` this is the usual Huber function, with its knot at `omega`.

    Parameters
    ----------
    omega : float, default 1.0
        Positive.
    tau : float, default 0.5
        Positive.
    """

    omega: float = number(1.0, above=0)
    tau: float = number(0.5, above=0)
    slope_at_zero = 0.0

    @property
    def curvature_bound(self) -> float:
        return 2.0 * self.tau

    def _steepest(self) -> float:
        return self.omega * math.sqrt(2 * self.tau)

    def value_at(self, z: float) -> float:
        if 2 * self.tau * abs(z) <= self._steepest():
            return self.tau * z * z
        return self._steepest() * abs(z) - self.omega * self.omega / 2

    def prox_at(self, v: float, step: float) -> float:
        inner = v / (1 + 2 * step * self.tau)
        if 2 * self.tau * abs(inner) <= self._steepest():
            return inner
        return v - math.copysign(step * self._steepest(), v)

    def slope_range(self) -> tuple[float, float]:
        return -self._steepest(), self._steepest()

    def conjugate_at(self, u: float) -> float:
        return u * u / (4 * self.tau)

    def multiplicative_weight_at(self, t: float) -> float:
        return min(2 * self.tau, self._steepest() / abs(t))


class SmoothedLaplace(HalfQuadratic):
    """``sum(omega |z| - log(1 + omega |z|))``, also known as the Fair function.

    Parameters
    ----------
    omega : float, default 1.0
        Positive.
    """

    omega: float = number(1.0, above=0)
    slope_at_zero = 0.0

    @property
    def curvature_bound(self) -> float:
        return float(self.omega) ** 2

    def _excess(self, x: float) -> float:
        """Return x - log(1 + x), which cancels near zero."""
        if abs(x) < _SERIES_BELOW:
            return x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
        return x - math.log1p(x)

    def value_at(self, z: float) -> float:
        return self._excess(self.omega * abs(z))

    def prox_at(self, v: float, step: float) -> float:
        middle = abs(v) - step * self.omega - 1 / self.omega
        return math.copysign(quadratic_root(middle, abs(v) / self.omega), v)

    def slope_range(self) -> tuple[float, float]:
        return -self.omega, self.omega

    def conjugate_at(self, u: float) -> float:
        return self._excess(-abs(u) / self.omega)

    def multiplicative_weight_at(self, t: float) -> float:
        return self.omega / (1 / self.omega + abs(t))


class SaturatingPenalty(HalfQuadratic):
    """A smooth penalty whose slope is concave for t > 0, with its prox by Newton's method."""

    weight: float = number(1.0, above=0)
    alpha: float = number(1.0, above=0)
    slope_at_zero = 0.0

    def _curvature_at(self, t: float) -> float:
        raise NotImplementedError

    def prox_at(self, v: float, step: float) -> float:
        size = abs(v)
        # Both are lower bounds, and the iteration rises monotonically from below.
        z = max(size / (1 + step * self._curvature_at(0.0)), size - step * self.slope_range()[1])
        for _ in range(MAX_ROOT_STEPS):
            move = (size - z - step * self.slope_at(z)) / (1 + step * self._curvature_at(z))
            if not move > LAST_DIGIT * z:
                break
            z += move
        return math.copysign(z, v)


class Charbonnier(SaturatingPenalty):
    """``weight * sum(sqrt(alpha + z^2))``: a hyperbola, or smoothed absolute value.

    Parameters
    ----------
    weight : float, default 1.0
        Positive.
    alpha : float, default 1.0
        Positive. The smaller it is, the closer to `L1`.
    """

    @property
    def curvature_bound(self) -> float:
        return self.weight / math.sqrt(self.alpha)

    def _length(self, t: float) -> float:
        return math.sqrt(self.alpha + t * t) if abs(t) < _LARGEST_ROOT else abs(t)

    def value_at(self, z: float) -> float:
        return self.weight * self._length(z)

    def slope_range(self) -> tuple[float, float]:
        return -self.weight, self.weight

    def conjugate_at(self, u: float) -> float:
        return -math.sqrt(self.alpha * (self.weight - u)) * math.sqrt(self.weight + u)

    def multiplicative_weight_at(self, t: float) -> float:
        return self.weight / self._length(t)

    def _curvature_at(self, t: float) -> float:
        return self.multiplicative_weight_at(t) * self.alpha / (self.alpha + t * t)


class LogCosh(SaturatingPenalty):
    """``weight * sum(log(cosh(alpha z)))``.

    Parameters
    ----------
    weight : float, default 1.0
        Positive.
    alpha : float, default 1.0
        Positive.
    """

    @property
    def curvature_bound(self) -> float:
        return float(self.weight * self.alpha**2)

    def value_at(self, z: float) -> float:
        x = self.alpha * abs(z)
        if x > _STRAIGHT_BEYOND:
            return self.weight * (x - math.log(2.0))
        return self.weight * math.log1p(2 * math.sinh(x / 2) ** 2)

    def slope_range(self) -> tuple[float, float]:
        return -self.weight * self.alpha, self.weight * self.alpha

    def conjugate_at(self, u: float) -> float:
        r = abs(u) / (self.weight * self.alpha)
        if r >= 1:
            return self.weight * math.log(2.0)
        return self.weight * ((1 + r) * math.log1p(r) + (1 - r) * math.log1p(-r)) / 2

    def multiplicative_weight_at(self, t: float) -> float:
        x = self.alpha * abs(t)
        return self.weight * self.alpha * self.alpha * (math.tanh(x) / x if x > 0 else 1.0)

    def _curvature_at(self, t: float) -> float:
        return (
            self.weight * (self.alpha / math.cosh(min(self.alpha * abs(t), _LARGEST_EXPONENT))) ** 2
        )
