"""The penalty of a problem whose loss keeps x >= 0."""

import math
from typing import Any

from fastprox.jit import handle
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.penalties.base import SeparablePenalty


class NonNegative(SeparablePenalty):
    """A separable penalty, restricted to z >= 0."""

    penalty: SeparablePenalty

    def compiled_fields(self) -> dict[str, Any]:
        return {"penalty": handle(self.penalty, ScalarFunction)}

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    @property
    def has_conjugate(self) -> bool:
        return self.penalty.has_conjugate and self.penalty.even

    def value_at(self, z: float) -> float:
        return self.penalty.value_at(z) if z >= 0 else math.inf

    def prox_at(self, v: float, step: float) -> float:
        return max(self.penalty.prox_at(v, step), 0.0)

    def slope_range(self) -> tuple[float, float]:
        return -math.inf, self.penalty.slope_range()[1]

    def conjugate_at(self, u: float) -> float:
        return self.penalty.conjugate_at(max(u, 0.0))
