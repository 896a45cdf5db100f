"""Bounds on each coordinate."""

import math
from typing import Any, ClassVar

import numpy as np

from fastprox.jit import Vector, routine
from fastprox.kernels.prox.projections import MARGIN
from fastprox.kernels.prox.uniform import entry
from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.penalties.parameters import as_number_or_array, require_entries


@routine
def within(z: float, lo: float, hi: float) -> bool:
    return lo - MARGIN * abs(lo) <= z <= hi + MARGIN * abs(hi)


@routine
def _support(u: float, lo: float, hi: float) -> float:
    return 0.0 if u == 0 else u * (hi if u > 0 else lo)


class Box(Penalty):
    """0 where ``lo <= z <= hi``, and inf elsewhere: a uniform prior.

    With two numbers for bounds it is a `SeparablePenalty`.

    Parameters
    ----------
    lo, hi : float or array, default -1.0 and 1.0
        An array, Series or dict has an entry for each coordinate. A side may be infinite.
    """

    lo: Any = -1.0
    hi: Any = 1.0

    def __post_init__(self) -> None:
        lo = as_number_or_array("lo", self.lo, allow_inf=True)
        hi = as_number_or_array("hi", self.hi, allow_inf=True)
        if np.ndim(lo) and np.ndim(hi) and lo.shape != hi.shape:
            raise ValueError(f"lo and hi must have the same shape, got {lo.shape} and {hi.shape}")
        if np.any((lo > hi) | (lo == math.inf) | (hi == -math.inf)):
            raise ValueError("lo and hi leave the box empty: lo must not exceed hi")
        self._set("lo", lo)
        self._set("hi", hi)
        self._use_variant(SeparableBox, np.ndim(lo) == np.ndim(hi) == 0)

    def compiled_fields(self) -> dict[str, Any]:
        sides = {"lo": self.lo, "hi": self.hi}
        return {name: side.ravel() if np.ndim(side) else side for name, side in sides.items()}

    def check_size(self, size: int) -> None:
        require_entries("lo", self.lo, size)
        require_entries("hi", self.hi, size)

    @property
    def even(self) -> bool:
        return bool(np.all(self.lo == -self.hi))

    @property
    def compact(self) -> bool:
        return bool(np.all(np.isfinite(self.lo) & np.isfinite(self.hi)))

    @property
    def _box(self) -> tuple[Any, Any]:
        return self.lo, self.hi

    @property
    def _coercive(self) -> bool:
        return self.compact

    @property
    def _finite_around_zero(self) -> bool:
        return bool(np.all((self.lo < 0) & (self.hi > 0)))

    def evaluate(self, z: Vector) -> float:
        for j in range(len(z)):
            if not within(z[j], entry(self.lo, j), entry(self.hi, j)):
                return math.inf
        return 0.0

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        for j in range(len(v)):
            out[j] = min(max(v[j], entry(self.lo, j)), entry(self.hi, j))

    def dual_scale(self, u: Vector) -> float:
        return 1.0 if self.conjugate(u) < math.inf else 0.0

    def conjugate(self, u: Vector) -> float:
        total = 0.0
        for j in range(len(u)):
            total += _support(u[j], entry(self.lo, j), entry(self.hi, j))
        return total

    def minimize_linear(self, gradient: Vector, out: Vector) -> None:
        """Write a point of the box with the least ``gradient'out``. Compiled."""
        for j in range(len(gradient)):
            out[j] = entry(self.lo, j) if gradient[j] > 0 else entry(self.hi, j)


class SeparableBox(SeparablePenalty, Box):
    """`Box` with the same bounds for every coordinate."""

    _variant_of: ClassVar[Any] = Box

    @property
    def domain(self) -> tuple[float, float]:
        return self.lo, self.hi

    def value_at(self, z: float) -> float:
        return 0.0 if within(z, self.lo, self.hi) else math.inf

    def prox_at(self, v: float, step: float) -> float:
        return min(max(v, self.lo), self.hi)

    def slope_range(self) -> tuple[float, float]:
        return (-math.inf if self.lo > -math.inf else 0.0, math.inf if self.hi < math.inf else 0.0)

    def conjugate_at(self, u: float) -> float:
        return _support(u, self.lo, self.hi)
