"""New penalties from old: scaling, shifts, and added linear or quadratic terms.

A rule with numbers for parameters keeps a separable penalty separable.
"""

from typing import Any, ClassVar, cast

from fastprox.checks import as_number
from fastprox.kernels.prox.half_quadratic import HalfQuadraticFunction
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.penalties.parameters import as_number_or_array
from fastprox.penalties.transformed import SeparableTransformed, Terms, Transformed


class Scaled(Transformed):
    """``weight * penalty(z)``.

    Parameters
    ----------
    penalty : Penalty
    weight : float
        Positive.
    """

    weight: float

    def __post_init__(self) -> None:
        as_number("weight", self.weight, above=0)
        self._settle(SeparableScaled)
        if isinstance(self.penalty, HalfQuadratic):
            self._use_variant(HalfQuadraticScaled, True)

    @property
    def _terms(self) -> Terms:
        return Terms(weight=self.weight)


class Shifted(Transformed):
    """``penalty(z - b)``: the same penalty, centred at `b`.

    Parameters
    ----------
    penalty : Penalty
    b : float or array
        An array has an entry for each coordinate.
    """

    b: Any

    def __post_init__(self) -> None:
        self._set("b", as_number_or_array("b", self.b))
        self._settle(SeparableShifted)

    @property
    def _terms(self) -> Terms:
        return Terms(b=-self.b)


class Precomposed(Transformed):
    """``penalty(a z + b)``.

    Parameters
    ----------
    penalty : Penalty
    a : float
        Not zero. For a matrix, pass `B` to `minimize` or to an estimator.
    b : float or array, default 0.0
        An array has an entry for each coordinate.
    """

    a: float
    b: Any = 0.0

    def __post_init__(self) -> None:
        if as_number("a", self.a) == 0:
            raise ValueError("a must not be zero")
        self._set("b", as_number_or_array("b", self.b))
        self._settle(SeparablePrecomposed)

    @property
    def _terms(self) -> Terms:
        return Terms(a=self.a, b=self.b)


class PlusLinear(Transformed):
    """``penalty(z) + sum(c * z)``.

    Parameters
    ----------
    penalty : Penalty
    c : float or array
        An array has an entry for each coordinate.
    """

    c: Any

    def __post_init__(self) -> None:
        self._set("c", as_number_or_array("c", self.c))
        self._settle(SeparablePlusLinear)

    @property
    def _terms(self) -> Terms:
        return Terms(c=self.c)


class PlusQuadratic(Transformed):
    """``penalty(z) + mu * sum(z^2) / 2``.

    Parameters
    ----------
    penalty : Penalty
    mu : float
        Not negative.
    """

    mu: float

    def __post_init__(self) -> None:
        as_number("mu", self.mu, at_least=0)
        self._settle(SeparablePlusQuadratic)

    @property
    def _terms(self) -> Terms:
        return Terms(mu=self.mu)


def _separable_variant(rule: type[Transformed]) -> Any:
    namespace = {"_variant_of": rule, "__module__": __name__, "__doc__": rule.__doc__}
    return type(f"Separable{rule.__name__}", (SeparableTransformed, rule), namespace)


SeparableScaled = _separable_variant(Scaled)
SeparableShifted = _separable_variant(Shifted)
SeparablePrecomposed = _separable_variant(Precomposed)
SeparablePlusLinear = _separable_variant(PlusLinear)
SeparablePlusQuadratic = _separable_variant(PlusQuadratic)


class HalfQuadraticScaled(SeparableTransformed, HalfQuadratic, Scaled):
    """`Scaled` of a half-quadratic penalty."""

    _variant_of: ClassVar[Any] = Scaled
    _inner_interface: ClassVar[Any] = HalfQuadraticFunction

    @property
    def curvature_bound(self) -> float:
        return self.weight * cast(HalfQuadratic, self.penalty).curvature_bound

    def multiplicative_weight_at(self, t: float) -> float:
        return float(self.weight * self.inner.multiplicative_weight_at(t))
