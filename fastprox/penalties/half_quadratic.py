"""Penalties that are a minimum of quadratics, and so can be fitted by reweighted least squares."""

import math
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_number
from fastprox.kernels.prox.half_quadratic_weights import (
    HalfQuadraticFunction,
    multiplicative_weights,
    slopes,
)
from fastprox.penalties.base import EvenPenalty
from fastprox.penalties.parameters import unwritten

_ROUNDING = 1e-14  # a c that equals the bound may be computed a little below it


class HalfQuadratic(EvenPenalty):
    """A sum of an even h for which ``h(sqrt(.))`` is concave.

    Then ``h(t) = min_w w t^2 / 2 + psi(w)``, the multiplicative form of Geman and
    Reynolds, at ``w = h'(t) / t``. If ``h'' <= c`` there is also the additive form of
    Geman and Yang, ``h(t) = min_w (c t - w)^2 / (2 c) + psi(w)``, at ``w = c t - h'(t)``.

    A subclass writes `multiplicative_weight_at` beside `value_at` and `prox_at`.
    """

    _interface: ClassVar[Any] = HalfQuadraticFunction

    @property
    def curvature_bound(self) -> float:
        """The least valid c of the additive form, or inf where there is no such form."""
        return math.inf

    @unwritten
    def multiplicative_weight_at(self, t: float) -> float:
        """Return h'(t) / t, or its limit at t = 0, which may be inf. Compiled."""
        raise NotImplementedError

    def slope_at(self, t: float) -> float:
        """Return h'(t), and 0 at t = 0. Compiled."""
        return t * self.multiplicative_weight_at(t) if t != 0 else 0.0

    def multiplicative_weight(self, t: ArrayLike) -> Any:
        """Return ``h'(t) / t`` at each entry of `t`."""
        return self._map(multiplicative_weights, HalfQuadraticFunction, "t", t)

    def slope(self, t: ArrayLike) -> Any:
        """Return ``h'(t)`` at each entry of `t`, and 0 at a corner."""
        return self._map(slopes, HalfQuadraticFunction, "t", t)

    def additive_weight(self, t: ArrayLike, c: float | None = None) -> Any:
        """Return ``c t - h'(t)`` at each entry of `t`; `c` defaults to `curvature_bound`."""
        return additive_curvature(self, c) * as_array("t", t) - self.slope(t)


def additive_curvature(penalty: HalfQuadratic, c: float | None) -> float:
    """Return a valid c for the additive form: the one given, or else the tightest."""
    bound = penalty.curvature_bound
    if math.isinf(bound):
        raise ValueError(
            f"{penalty!r} has no additive form, because its curvature at 0 is unbounded; "
            "use the multiplicative form"
        )
    return bound if c is None else as_number("c", c, at_least=bound * (1 - _ROUNDING))
