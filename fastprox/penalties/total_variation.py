"""Total variation along a vector."""

from typing import Any, ClassVar

import numpy as np

from fastprox.checks import as_number, as_weights
from fastprox.jit import Vector
from fastprox.kernels.prox.chain import chain_prox
from fastprox.kernels.prox.uniform import entry
from fastprox.penalties.base import Penalty, Structure

# A running sum counts as zero below this share of the sum of its terms' sizes.
_BALANCE = 1e-12


class TotalVariation(Penalty):
    """``sum(weight * |z[i + 1] - z[i]|)``: the fused lasso.

    The prox is exact, takes linear time, and makes fused values exactly equal.

    Parameters
    ----------
    weight : float or array of shape (n - 1,), default 1.0
        Not negative: one for all neighbouring pairs, or one for each.
    """

    weight: Any = 1.0
    structure: ClassVar[Structure] = "differences"

    def __post_init__(self) -> None:
        if not isinstance(self.weight, list | tuple) and np.ndim(self.weight) == 0:
            as_number("weight", self.weight, at_least=0)
        else:
            self._set("weight", as_weights("weight", self.weight, len(self.weight)))

    def compiled_fields(self) -> dict[str, Any]:
        return {"weight": self.weight if np.ndim(self.weight) else float(self.weight)}

    def check_size(self, size: int) -> None:
        if np.ndim(self.weight) and len(self.weight) != size - 1:
            raise ValueError(
                f"weight must have one entry for each of the {size - 1} neighbouring pairs, "
                f"got {len(self.weight)}"
            )

    def default_factors(self, size: int) -> Vector:
        return np.ones(max(size - 1, 0))

    def evaluate(self, z: Vector) -> float:
        total = 0.0
        for i in range(len(z) - 1):
            total += entry(self.weight, i) * abs(z[i + 1] - z[i])
        return total

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        chain_prox(v, 1 / step, self.weight, out)

    def dual_scale(self, u: Vector) -> float:
        # The conjugate is finite where the running sums stay within the weights and end at zero.
        scale, running, size = 1.0, 0.0, 0.0
        for i in range(len(u)):
            running += u[i]
            size += abs(u[i])
            limit = entry(self.weight, i) if i < len(u) - 1 else 0.0
            if scale * abs(running) > limit and (limit > 0 or abs(running) > _BALANCE * size):
                scale = limit / abs(running)
        return scale

    def conjugate(self, u: Vector) -> float:
        return 0.0
