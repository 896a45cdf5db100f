"""The convex conjugate of a penalty, with its prox by Moreau's decomposition."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from fastprox.jit import Vector, handle
from fastprox.kernels.prox.projections import MARGIN
from fastprox.penalties.base import Penalty, SeparablePenalty, require_penalty
from fastprox.penalties.box import within
from fastprox.penalties.transformed import HALVINGS

_LEAST_ROUNDED_SCALE = 0.5  # a point further outside its domain is not there through rounding
_UNKNOWN = "Conjugate has a prox but no value: its penalty defines no conjugate or conjugate_at"


class Conjugate(Penalty):
    """``max over x of z'x - penalty(x)``: the convex conjugate.

    ``Conjugate(L1Ball(r))`` is r times the max-norm, and ``Conjugate(Simplex())``
    is the largest entry. The conjugate of a separable penalty is separable.

    Parameters
    ----------
    penalty : Penalty
        A convex one.
    """

    penalty: Penalty

    if TYPE_CHECKING:  # the entries of `compiled_fields`

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        require_penalty("penalty", self.penalty)
        if not self.penalty.convex:
            raise ValueError(f"penalty must be convex to have a Conjugate, got {self.penalty!r}")
        self._use_variant(SeparableConjugate, isinstance(self.penalty, SeparablePenalty))

    def compiled_fields(self) -> dict[str, Any]:
        inner = handle(self.penalty, self._interface)
        return {"inner": inner, "known": self.penalty._conjugate_known}

    def check_size(self, size: int) -> None:
        self.penalty.check_size(size)

    @property
    def even(self) -> bool:
        return self.penalty.even

    @property
    def _coercive(self) -> bool:
        return self.penalty._finite_around_zero

    @property
    def _finite_around_zero(self) -> bool:
        return self.penalty._coercive

    def evaluate(self, z: Vector) -> float:
        if not self.known:
            raise ValueError(_UNKNOWN)
        return (
            float(self.inner.conjugate(z)) if self.inner.dual_scale(z) >= 1 - MARGIN else math.inf
        )

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        nearest = np.empty(len(v))
        for j in range(len(v)):
            out[j] = v[j] / step
        self.inner.prox_into(out, 1 / step, nearest)
        for j in range(len(v)):
            out[j] = step * (out[j] - nearest[j])
        # The subtraction loses digits when v is large, which must not cost the answer its domain.
        scale = self.inner.dual_scale(out)
        if _LEAST_ROUNDED_SCALE < scale < 1:
            for j in range(len(v)):
                out[j] *= scale

    def dual_scale(self, u: Vector) -> float:
        if self.inner.evaluate(u) < math.inf:
            return 1.0
        low, high, shrunk = 0.0, 1.0, np.empty(len(u))
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            for j in range(len(u)):
                shrunk[j] = middle * u[j]
            if self.inner.evaluate(shrunk) < math.inf:
                low = middle
            else:
                high = middle
        return low * (1 - MARGIN)  # back from the edge of the margin to the edge of the set

    def conjugate(self, u: Vector) -> float:
        return float(self.inner.evaluate(u))


class SeparableConjugate(SeparablePenalty, Conjugate):
    """`Conjugate` of a separable penalty."""

    _variant_of: ClassVar[Any] = Conjugate

    def compiled_fields(self) -> dict[str, Any]:
        lo, hi = cast(SeparablePenalty, self.penalty).domain
        return super().compiled_fields() | {"lo": float(lo), "hi": float(hi)}

    @property
    def domain(self) -> tuple[float, float]:
        return cast(SeparablePenalty, self.penalty)._slopes

    def value_at(self, z: float) -> float:
        if not self.known:
            raise ValueError(_UNKNOWN)
        lowest, highest = self.inner.slope_range()
        if not within(z, lowest, highest):
            return math.inf
        return float(self.inner.conjugate_at(min(max(z, lowest), highest)))

    def prox_at(self, v: float, step: float) -> float:
        lowest, highest = self.inner.slope_range()
        z = step * (v / step - self.inner.prox_at(v / step, 1 / step))
        return float(min(max(z, lowest), highest))

    def slope_range(self) -> tuple[float, float]:
        return self.lo, self.hi

    def conjugate_at(self, u: float) -> float:
        return float(self.inner.value_at(u))
