"""Sparse penalties that flatten out, so that large values are hardly shrunk."""

import dataclasses
import math
from typing import Any, ClassVar

from fastprox.checks import as_flag
from fastprox.kernels.prox.roots import quadratic_root
from fastprox.penalties.base import EvenPenalty, Penalty
from fastprox.penalties.parameters import number


class ConcavePenalty(EvenPenalty):
    """An even penalty that is concave on each side of zero."""

    weight: float = number(1.0, at_least=0)
    convex, concave = False, True

    @property
    def slope_at_zero(self) -> float:
        return float(self.weight)


class FoldedPenalty(ConcavePenalty):
    """A concave penalty that is flat beyond ``|z| = gamma weight``."""

    alpha_scales_threshold: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        as_flag("rescale", self._follows_curvature)

    @property
    def _follows_curvature(self) -> Any:
        return self.rescale  # type: ignore[attr-defined]


class MCP(FoldedPenalty):
    """The sum of ``weight |z| - z^2 / (2 gamma)``, constant beyond ``|z| = gamma weight``.

    This is the minimax concave penalty of Zhang (2010). Its prox is the firm
    threshold for steps below `gamma`, and a hard threshold from there on.

    Parameters
    ----------
    weight : float, default 1.0
        The slope at zero; not negative. An estimator's `alpha` multiplies it.
    gamma : float, default 3.0
        Greater than 1. The larger it is, the closer to the lasso.
    rescale : bool, default False
        Whether estimators and paths divide `gamma`, for each coefficient, by the loss's
        curvature along its column at the fit. That is what ncvreg does (Breheny and Huang, 2011).
    """

    gamma: float = number(3.0, above=1)
    rescale: bool = dataclasses.field(default=False, kw_only=True)

    def value_at(self, z: float) -> float:
        size = min(abs(z), self.gamma * self.weight)
        return size * (self.weight - size / (2 * self.gamma))

    def prox_at(self, v: float, step: float) -> float:
        size = abs(v)
        if step >= self.gamma:
            return 0.0 if size <= self.weight * math.sqrt(step * self.gamma) else v
        if size <= step * self.weight:
            return 0.0
        firm = (size - step * self.weight) * (self.gamma / (self.gamma - step))
        return math.copysign(min(size, firm), v)


class SCAD(FoldedPenalty):
    """The sum of the smoothly clipped absolute deviation of Fan and Li (2001).

    It is ``weight |z|`` up to ``|z| = weight``. Its slope then falls linearly, to
    zero at ``|z| = gamma weight``, where it stays at ``(gamma + 1) weight^2 / 2``.

    Parameters
    ----------
    weight : float, default 1.0
        The slope at zero; not negative. An estimator's `alpha` multiplies it.
    gamma : float, default 3.7
        Greater than 2. The larger it is, the closer to the lasso.
    rescale : bool, default False
        Whether estimators and paths divide `gamma`, for each coefficient, by the loss's
        curvature along its column at the fit. That is what ncvreg does (Breheny and Huang, 2011).
    """

    gamma: float = number(3.7, above=2)
    rescale: bool = dataclasses.field(default=False, kw_only=True)

    def value_at(self, z: float) -> float:
        size = min(abs(z), self.gamma * self.weight)
        excess = max(size - self.weight, 0.0)
        return self.weight * size - excess * excess / (2 * (self.gamma - 1))

    def prox_at(self, v: float, step: float) -> float:
        size, weight = abs(v), self.weight
        shrunk = max(size - step * weight, 0.0)
        if step < self.gamma - 1:
            if shrunk > weight:
                stretch = (self.gamma - 1) / (self.gamma - 1 - step)
                shrunk = min(size, weight + (shrunk - weight) * stretch)
        elif size > self.gamma * weight:
            # The middle piece is concave, so the minimum is on the first piece or the flat one.
            near = min(shrunk, weight)
            saving = weight * ((self.gamma + 1) * weight / 2 - near)
            shrunk = size if (size - near) / (2 * step) * (size - near) > saving else near
        return 0.0 if shrunk == 0 else math.copysign(shrunk, v)


class DoublePareto(ConcavePenalty):
    """``weight * sum(log(1 + |z| / a))``: the generalised double Pareto prior.

    Its prox is continuous while ``step * weight <= a^2``, and jumps from zero beyond.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    a : float, default 1.0
        The scale; positive.
    """

    a: float = number(1.0, above=0)

    @property
    def slope_at_zero(self) -> float:
        return self.weight / self.a

    def value_at(self, z: float) -> float:
        return self.weight * math.log1p(abs(z) / self.a)

    def prox_at(self, v: float, step: float) -> float:
        size, height, a = abs(v), step * self.weight, self.a
        if a * size > height:
            return math.copysign(quadratic_root(size - a, a * size - height), v)
        reach = 2 * math.sqrt(height)
        if height <= a * a or size + a <= reach:
            return 0.0
        root = (size - a + math.sqrt(size + a - reach) * math.sqrt(size + a + reach)) / 2
        if root > 0 and height * math.log1p(root / a) < root * (size - root / 2):
            return math.copysign(root, v)
        return 0.0


def refuse_rescaling(penalty: Penalty, setting: str) -> None:
    """Refuse a penalty that is, or holds, one with ``rescale=True``."""
    parts = penalty, *penalty.get_params().values()
    if any(isinstance(part, FoldedPenalty) and part._follows_curvature for part in parts):
        raise ValueError(
            f"{penalty!r} cannot be used {setting}: rescale=True is for an estimator or a path "
            "in memory, with the penalty itself on the coefficients and bounds that allow zero"
        )
