"""The lasso, the ridge and their blend."""

import math

from fastprox.kernels.prox.scalar import soft_threshold
from fastprox.penalties.base import EvenPenalty
from fastprox.penalties.parameters import number


class ElasticPenalty(EvenPenalty):
    """l1 |z| + l2 z^2 / 2."""

    def compiled_fields(self) -> dict[str, float]:
        return {"l1": float(self.l1), "l2": float(self.l2)}

    @property
    def l1(self) -> float:
        """The weight of ``|z|``."""
        return 0.0

    @property
    def l2(self) -> float:
        """The weight of ``z^2 / 2``."""
        return 0.0

    @property
    def elastic_weights(self) -> tuple[float, float]:
        return float(self.l1), float(self.l2)

    @property
    def slope_at_zero(self) -> float:
        return float(self.l1)

    @property
    def _coercive(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    def value_at(self, z: float) -> float:
        return self.l1 * abs(z) + 0.5 * self.l2 * z * z

    def prox_at(self, v: float, step: float) -> float:
        return soft_threshold(v, step * self.l1) / (1 + step * self.l2)

    def _derivatives_at(self, z: float) -> tuple[float, float]:
        return math.copysign(self.l1, z) + self.l2 * z, self.l2

    def slope_range(self) -> tuple[float, float]:
        limit = math.inf if self.l2 > 0 else self.l1
        return -limit, limit

    def conjugate_at(self, u: float) -> float:
        return soft_threshold(u, self.l1) ** 2 / (2 * self.l2) if self.l2 > 0 else 0.0


class L1(ElasticPenalty):
    """``weight * sum(|z|)``: the lasso.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    """

    weight: float = number(1.0, at_least=0)

    @property
    def l1(self) -> float:
        return self.weight


class SquaredL2(ElasticPenalty):
    """``weight * sum(z^2)``: the ridge.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    """

    weight: float = number(1.0, at_least=0)

    @property
    def l2(self) -> float:
        return 2 * self.weight


class ElasticNet(ElasticPenalty):
    """``weight * sum(l1_ratio * |z| + (1 - l1_ratio) * z^2 / 2)``.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    l1_ratio : float, default 0.5
        From 0 (ridge) to 1 (lasso).
    """

    weight: float = number(1.0, at_least=0)
    l1_ratio: float = number(0.5, at_least=0, at_most=1)

    @property
    def l1(self) -> float:
        return self.weight * self.l1_ratio

    @property
    def l2(self) -> float:
        return self.weight * (1 - self.l1_ratio)
