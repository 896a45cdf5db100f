"""Negative logarithms of log-concave densities. Each is inf outside its stated domain."""

import math

from fastprox.kernels.prox.roots import (
    inverse_gaussian_root,
    power_root,
    quadratic_root,
    weibull_root,
)
from fastprox.penalties.base import EvenPenalty, SeparablePenalty
from fastprox.penalties.parameters import number

# Where a prox would underflow onto a barrier at zero, it stops here.
_TINIEST = math.ulp(0.0)
# A product with this is the next float towards zero.
_JUST_BELOW_ONE = math.nextafter(1.0, 0.0)


class MaxEntropy(EvenPenalty):
    """``sum(omega |z| + tau z^2 + kappa |z|^p)``.

    Parameters
    ----------
    omega, tau, kappa : float, default 1.0
        Positive.
    p : float, default 3.0
        Greater than 1.
    """

    omega: float = number(1.0, above=0)
    tau: float = number(1.0, above=0)
    kappa: float = number(1.0, above=0)
    p: float = number(3.0, above=1)

    @property
    def slope_at_zero(self) -> float:
        return float(self.omega)

    def value_at(self, z: float) -> float:
        return self.omega * abs(z) + self.tau * z * z + self.kappa * abs(z) ** self.p

    def prox_at(self, v: float, step: float) -> float:
        excess, damping = abs(v) - step * self.omega, 1 + 2 * step * self.tau
        if excess <= 0:
            return 0.0
        return math.copysign(power_root(excess / damping, step * self.kappa / damping, self.p), v)

    def conjugate_at(self, u: float) -> float:
        excess = max(abs(u) - self.omega, 0.0)
        z = power_root(excess / (2 * self.tau), self.kappa / (2 * self.tau), self.p)
        return self.tau * z * z + (self.p - 1) * self.kappa * z**self.p


class PositivePrior(SeparablePenalty):
    """A prior on the positive half line, all of whose parameters are positive."""

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, math.inf


class Exponential(PositivePrior):
    """``omega * sum(z)`` for ``z >= 0``: the non-negative lasso.

    Parameters
    ----------
    omega : float, default 1.0
        Positive.
    """

    omega: float = number(1.0, above=0)

    @property
    def _orthant_slope(self) -> float:
        return float(self.omega)

    def value_at(self, z: float) -> float:
        return self.omega * z if z >= 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        return max(v - step * self.omega, 0.0)

    def slope_range(self) -> tuple[float, float]:
        return -math.inf, self.omega

    def conjugate_at(self, u: float) -> float:
        return 0.0


class Gamma(PositivePrior):
    """``sum(omega z - kappa log(z))`` for ``z > 0``.

    Parameters
    ----------
    kappa, omega : float, default 1.0
        Positive.
    """

    kappa: float = number(1.0, above=0)
    omega: float = number(1.0, above=0)

    def value_at(self, z: float) -> float:
        return self.omega * z - self.kappa * math.log(z) if z > 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        return max(quadratic_root(v - step * self.omega, step * self.kappa), _TINIEST)

    def slope_range(self) -> tuple[float, float]:
        return -math.inf, self.omega

    def conjugate_at(self, u: float) -> float:
        return self.kappa * (math.log(self.kappa / (self.omega - u)) - 1)


class Chi(PositivePrior):
    """``sum(z^2 / 2 - kappa log(z))`` for ``z > 0``.

    Parameters
    ----------
    kappa : float, default 1.0
        Positive.
    """

    kappa: float = number(1.0, above=0)

    def value_at(self, z: float) -> float:
        return z * z / 2 - self.kappa * math.log(z) if z > 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        return max(quadratic_root(v / (1 + step), self.kappa * (step / (1 + step))), _TINIEST)

    def conjugate_at(self, u: float) -> float:
        z = quadratic_root(u, self.kappa)
        return z * z / 2 + self.kappa * (math.log(z) - 1)


class Weibull(PositivePrior):
    """``sum(omega z^p - kappa log(z))`` for ``z > 0``.

    Parameters
    ----------
    kappa, omega : float, default 1.0
        Positive.
    p : float, default 2.0
        Greater than 1.
    """

    kappa: float = number(1.0, above=0)
    omega: float = number(1.0, above=0)
    p: float = number(2.0, above=1)

    def value_at(self, z: float) -> float:
        return self.omega * z**self.p - self.kappa * math.log(z) if z > 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        root = weibull_root(1.0, step * self.p * self.omega, self.p, step * self.kappa, v)
        return max(root, _TINIEST)

    def conjugate_at(self, u: float) -> float:
        z = weibull_root(0.0, self.p * self.omega, self.p, self.kappa, u)
        return (self.p - 1) * self.omega * z**self.p + self.kappa * (math.log(z) - 1)


class GeneralizedInverseGaussian(PositivePrior):
    """``sum(omega z + rho / z - kappa log(z))`` for ``z > 0``.

    Parameters
    ----------
    kappa, omega, rho : float, default 1.0
        Positive.
    """

    kappa: float = number(1.0, above=0)
    omega: float = number(1.0, above=0)
    rho: float = number(1.0, above=0)

    def value_at(self, z: float) -> float:
        return self.omega * z + self.rho / z - self.kappa * math.log(z) if z > 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        return inverse_gaussian_root(v - step * self.omega, step * self.kappa, step * self.rho)

    def slope_range(self) -> tuple[float, float]:
        return -math.inf, self.omega

    def conjugate_at(self, u: float) -> float:
        if u >= self.omega:
            return math.inf
        z = quadratic_root(self.kappa / (self.omega - u), self.rho / (self.omega - u))
        return self.kappa * (math.log(z) - 1) - 2 * self.rho / z


class Triangular(SeparablePenalty):
    """The sum of ``-log(1 - z / lo)`` on ``(lo, 0]`` and ``-log(1 - z / hi)`` on ``[0, hi)``.

    Parameters
    ----------
    lo : float, default -1.0
        Negative.
    hi : float, default 1.0
        Positive.
    """

    lo: float = number(-1.0, below=0)
    hi: float = number(1.0, above=0)

    @property
    def even(self) -> bool:
        return bool(self.lo == -self.hi)

    @property
    def domain(self) -> tuple[float, float]:
        return self.lo, self.hi

    def _reach(self, direction: float) -> float:
        return self.hi if direction > 0 else -self.lo

    def value_at(self, z: float) -> float:
        reach = self._reach(z)
        return math.log1p(abs(z) / (reach - abs(z))) if abs(z) < reach else math.inf

    def prox_at(self, v: float, step: float) -> float:
        size, reach = abs(v), self._reach(v)
        if size * reach <= step:
            return 0.0
        spread = math.hypot(size - reach, 2 * math.sqrt(step))
        root = (size * reach - step) / (size + reach + spread) * 2
        return math.copysign(min(root, reach * _JUST_BELOW_ONE), v)

    def conjugate_at(self, u: float) -> float:
        excess = max(abs(u) * self._reach(u) - 1, 0.0)
        return excess - math.log1p(excess)
