"""A penalty with a factor on each of its terms."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fastprox.checks import as_weights
from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.kernels.prox.group_norms import feasible_scale, thresholded_norm
from fastprox.kernels.prox.scalar import soft_threshold
from fastprox.penalties.base import Penalty


class Weighted(Penalty):
    """The sum of ``factors[k]`` times term k of a penalty. A factor of zero drops its term."""

    penalty: Any
    factors: Any

    if TYPE_CHECKING:  # the fields of `compiled_fields`

        def __getattr__(self, name: str) -> Any: ...

    @property
    def convex(self) -> bool:
        return bool(self.penalty.convex)

    @property
    def has_conjugate(self) -> bool:
        return bool(self.penalty.has_conjugate and self.factors.all())


class WeightedSeparable(Weighted):
    """`floor` bounds even the coordinates that have no term."""

    floor: float = -math.inf

    def compiled_fields(self) -> dict[str, Any]:
        function = handle(self.penalty, ScalarFunction)
        return {"penalty": function, "factors": np.array(self.factors), "floor": float(self.floor)}

    def evaluate(self, z: Vector) -> float:
        total = 0.0
        for j in range(len(z)):
            if self.factors[j] > 0:
                total += self.factors[j] * self.penalty.value_at(z[j])
            elif z[j] < self.floor:
                return math.inf
        return total

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        for j in range(len(v)):
            own = step * self.factors[j]
            out[j] = self.penalty.prox_at(v[j], own) if own > 0 else max(v[j], self.floor)

    def dual_scale(self, u: Vector) -> float:
        (lowest, highest), scale = self.penalty.slope_range(), 1.0
        for j in range(len(u)):
            slope = u[j] / self.factors[j]
            if not lowest <= scale * slope <= highest:
                scale = max((highest if slope > 0 else lowest) / slope, 0.0)
        return scale

    def conjugate(self, u: Vector) -> float:
        (lowest, highest), total = self.penalty.slope_range(), 0.0
        for j in range(len(u)):
            slope = min(max(u[j] / self.factors[j], lowest), highest)
            total += self.factors[j] * self.penalty.conjugate_at(slope)
        return total


class WeightedGroups(Weighted):
    """As in the estimators, the factors leave a sparse group's L1 part alone."""

    size: int

    def compiled_fields(self) -> dict[str, Any]:
        members, starts = self.penalty.partition(self.size)
        own = {"radial": handle(self.penalty.radial, ScalarFunction), "l1": float(self.penalty.l1)}
        return own | {"factors": np.array(self.factors), "members": members, "starts": starts}

    def norm(self, v: Vector, g: int, level: float) -> float:
        return thresholded_norm(v, self.members, self.starts[g], self.starts[g + 1], level)

    def evaluate(self, z: Vector) -> float:
        total = 0.0
        for j in range(len(z)):
            total += self.l1 * abs(z[j])
        for g in range(len(self.factors)):
            if self.factors[g] > 0:
                total += self.factors[g] * self.radial.value_at(self.norm(z, g, 0.0))
        return total

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        for g in range(len(self.factors)):
            norm, own = self.norm(v, g, step * self.l1), step * self.factors[g]
            kept = self.radial.prox_at(norm, own) / norm if norm > 0 and own > 0 else 1.0
            for j in self.members[self.starts[g] : self.starts[g + 1]]:
                out[j] = kept * soft_threshold(v[j], step * self.l1) + 0.0

    def dual_scale(self, u: Vector) -> float:
        radius, scale = self.radial.slope_range()[1], 1.0
        for g in range(len(self.factors) if radius < math.inf else 0):
            start, stop, own = self.starts[g], self.starts[g + 1], radius * self.factors[g]
            scale = feasible_scale(u, self.members, start, stop, self.l1, own, scale)
        return scale

    def conjugate(self, u: Vector) -> float:
        radius, total = self.radial.slope_range()[1], 0.0
        for g in range(len(self.factors)):
            slope = min(self.norm(u, g, self.l1) / self.factors[g], radius)
            total += self.factors[g] * self.radial.conjugate_at(slope)
        return total


def weigh(penalty: Any, penalty_factor: Any, size: int) -> Any:
    """Return a penalty of `size` values with its factors, which are checked."""
    if penalty.structure not in ("separable", "grouped", "differences"):
        raise ValueError(
            "penalty_factor needs a penalty that is a sum of terms: a separable or a group "
            f"penalty, or total variation; got {penalty!r}"
        )
    factors = as_weights("penalty_factor", penalty_factor, len(penalty.default_factors(size)))
    if penalty.structure == "differences":
        return penalty.with_params(weight=penalty.weight * factors)
    if (factors == 1).all():
        return penalty
    if penalty.structure == "grouped":
        return WeightedGroups(penalty, factors, size)
    return WeightedSeparable(penalty, factors)
