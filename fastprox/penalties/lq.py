"""Powers of the absolute value."""

import dataclasses
import math
from typing import Any, ClassVar

from fastprox.checks import as_flag
from fastprox.kernels.prox.lq_thresholds import lq_threshold, threshold_constant
from fastprox.kernels.prox.roots import power_root
from fastprox.kernels.prox.scalar import soft_threshold
from fastprox.penalties.base import EvenPenalty
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.penalties.parameters import number


class PowerLaw(EvenPenalty):
    """weight |z|^exponent, for any exponent >= 0."""

    weight: float = number(1.0, at_least=0)

    @property
    def exponent(self) -> float:
        """The power of ``|z|``."""
        raise NotImplementedError

    def compiled_fields(self) -> dict[str, float]:
        exponent = float(self.exponent)
        constant = threshold_constant(exponent) if exponent < 1 else 0.0
        return {"weight": float(self.weight), "exponent": exponent, "constant": constant}

    @property
    def convex(self) -> bool:
        return bool(self.exponent >= 1 or self.weight == 0)

    @property
    def concave(self) -> bool:
        return not self.convex

    @property
    def elastic_weights(self) -> tuple[float, float] | None:
        weight = float(self.weight)
        if self.exponent == 1 or weight == 0:
            return weight, 0.0
        return (0.0, 2 * weight) if self.exponent == 2 else None

    @property
    def _coercive(self) -> bool:
        return bool(self.weight > 0)

    @property
    def slope_at_zero(self) -> float:
        return math.inf if self.concave else float(self.weight * (self.exponent == 1))

    def value_at(self, z: float) -> float:
        if z == 0 or self.weight == 0:
            return 0.0
        return self.weight * (
            math.sqrt(abs(z)) if self.exponent == 0.5 else abs(z) ** self.exponent
        )

    def prox_at(self, v: float, step: float) -> float:
        t = step * self.weight
        if self.exponent == 1 or t == 0:
            return soft_threshold(v, t)
        if self.exponent > 1:
            return math.copysign(power_root(abs(v), t, self.exponent), v)
        size = lq_threshold(abs(v), t, self.exponent, self.constant)  # type: ignore[attr-defined]
        return 0.0 if size == 0 else math.copysign(size, v)

    def _derivatives_at(self, z: float) -> tuple[float, float]:
        slope = self.exponent * self.value_at(z) / z
        return slope, (self.exponent - 1) * slope / z

    def slope_range(self) -> tuple[float, float]:
        if self.exponent < 1 or self.weight == 0:
            return 0.0, 0.0
        limit = self.weight if self.exponent == 1 else math.inf
        return -limit, limit

    def conjugate_at(self, u: float) -> float:
        if self.exponent <= 1 or u == 0:
            return 0.0
        size = (abs(u) / (self.exponent * self.weight)) ** (1 / (self.exponent - 1))
        return (1 - 1 / self.exponent) * abs(u) * size


class Lq(PowerLaw):
    """``weight * sum(|z|^q)``, with ``|0|^0 = 0``: the bridge penalty.

    Below q = 1 it is not convex and its prox jumps from zero; a tie gives zero.
    The prox has closed forms at q = 0, 1/2, 2/3, 1, 4/3, 3/2 and 2.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    q : float, default 0.5
        From 0 (the count of non-zeros) to 2 (ridge).
    local_search : bool, default True
        Below q = 1, estimators and paths go on from where coordinate descent stops: they add,
        drop and swap coefficients, with the rest refitted, for as long as that lowers the
        objective. False saves that time, and ends in a higher local minimum.
    """

    q: float = number(0.5, at_least=0, at_most=2)
    local_search: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        as_flag("local_search", self.local_search)

    @property
    def _searches(self) -> bool:
        return bool(self.local_search)

    @property
    def exponent(self) -> float:
        return self.q


class Power(PowerLaw):
    """``weight * sum(|z|^p)``, for p > 1.

    Up to p = 2 it is also a `HalfQuadratic` penalty.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    p : float, default 1.5
        Greater than 1.
    """

    p: float = number(1.5, above=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._use_variant(HalfQuadraticPower, self.p <= 2)

    @property
    def exponent(self) -> float:
        return self.p


class HalfQuadraticPower(Power, HalfQuadratic):
    """`Power` with p <= 2."""

    _variant_of: ClassVar[Any] = Power

    @property
    def curvature_bound(self) -> float:
        return 2.0 * self.weight if self.p == 2 else math.inf

    def multiplicative_weight_at(self, t: float) -> float:
        if self.weight == 0:
            return 0.0
        return self.weight * self.exponent * abs(t) ** (self.exponent - 2)
