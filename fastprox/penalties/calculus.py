"""New penalties from old: scaling, shifts, and added linear or quadratic terms.

A rule with numbers for parameters keeps a separable penalty separable.
"""

from typing import Any, ClassVar, cast

from fastprox.checks import as_number
from fastprox.kernels.prox.half_quadratic_weights import HalfQuadraticFunction
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.penalties.parameters import number
from fastprox.penalties.transformed import SeparableTransformed, Terms, Transformed


class Scaled(Transformed):
    """``weight * penalty(z)``.

    Parameters
    ----------
    penalty : Penalty
    weight : float
        Positive.
    """

    weight: float = number(above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.penalty, HalfQuadratic):
            self._use_variant(HalfQuadraticScaled, True)


class Shifted(Transformed):
    """``penalty(z - b)``: the same penalty, centred at `b`.

    Parameters
    ----------
    penalty : Penalty
    b : float or array
        An array has an entry for each coordinate.
    """

    b: Any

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
        super().__post_init__()


class PlusLinear(Transformed):
    """``penalty(z) + sum(c * z)``.

    Parameters
    ----------
    penalty : Penalty
    c : float or array
        An array has an entry for each coordinate.
    """

    c: Any


class PlusQuadratic(Transformed):
    """``penalty(z) + mu * sum(z^2) / 2``.

    Parameters
    ----------
    penalty : Penalty
    mu : float
        Not negative.
    """

    mu: float = number(at_least=0)


for _rule in (Scaled, Shifted, Precomposed, PlusLinear, PlusQuadratic):
    _body = {"_variant_of": _rule, "__module__": __name__, "__doc__": _rule.__doc__}
    _rule._separable = type(f"Separable{_rule.__name__}", (SeparableTransformed, _rule), _body)


class HalfQuadraticScaled(SeparableTransformed, HalfQuadratic, Scaled):
    """`Scaled` of a half-quadratic penalty."""

    _variant_of: ClassVar[Any] = Scaled
    _inner_interface: ClassVar[Any] = HalfQuadraticFunction

    @property
    def curvature_bound(self) -> float:
        return self.weight * cast(HalfQuadratic, self.penalty).curvature_bound

    def multiplicative_weight_at(self, t: float) -> float:
        return float(self.weight * self.inner.multiplicative_weight_at(t))
