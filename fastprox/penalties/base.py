"""What every penalty is made of."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_number
from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.prox import apply
from fastprox.penalties.labeled import Labeled
from fastprox.penalties.parameters import unwritten

Structure = Literal["separable", "grouped", "differences", "sorted", "spectral", "whole"]
# A grid of sizes on which a penalty that does not say so shows whether it is concave.
_SIZES = np.concatenate([[0.0], np.geomspace(1e-8, 1e8, 200)])
# The relative step of the differences that give derivatives, and their relative rounding error.
_DIFFERENCE_STEP, _DIFFERENCE_NOISE = 1e-3, 4e-15
# Third differences this many times the other side's show a knot.
_ROUGHER = 4.0
# A slope from zero that changes by these factors, as its step shrinks, tends to 0 or to inf.
_VANISHING, _EXPLODING = 0.9, 1.001
# Pairs of steps from zero, whose secants show a slope there.
_CORNER_STEPS, _TINY_STEPS, _SMALL_STEPS = (1e-30, 1e-40), (1e-60, 1e-120), (1e-7, 1e-9)


class Penalty(Labeled):
    """A function g(z) with a proximal operator.

    A subclass declares its parameters as annotated fields, checks them in
    ``__post_init__``, and writes `evaluate` and `prox_into` in the Python that
    Numba compiles. With `conjugate` and `dual_scale` it also gets duality gaps.
    """

    # True where alpha moves a threshold, alpha^2 g(z / alpha), and not the height, alpha g(z).
    alpha_scales_threshold: ClassVar[bool] = False

    _interface: ClassVar[Any] = Proximable

    def _term_names(self, names: Any) -> Any:
        """Return the names of the penalised terms, if they have any, from the coordinates'."""
        one_each = names is not None and len(self.default_factors(len(names))) == len(names)
        return names if one_each else None

    def _vet(self) -> None:
        counts = {name: len(entry.args) for name, entry in self._interface.signatures.items()}
        self._vet_methods(counts, lambda: handle(self, self._interface))

    @property
    def structure(self) -> Structure:
        """How g splits into terms, which decides the solver that takes it."""
        return "whole"

    @property
    def _joins_outputs(self) -> bool:
        """Whether g is one norm of all of a fit's coefficients, however many outputs it has."""
        return self.structure in ("sorted", "spectral")

    @property
    def elastic_weights(self) -> tuple[float, float] | None:
        """(l1, l2) if g is the sum of ``l1 |z| + l2 z^2 / 2``, which has faster code."""
        return None

    @property
    def convex(self) -> bool:
        """Whether g is convex."""
        return True

    @property
    def even(self) -> bool:
        """Whether g(-z) = g(z) is known to hold."""
        return False

    @property
    def compact(self) -> bool:
        """Whether g is the indicator of a bounded set, and has `minimize_linear`."""
        return False

    @property
    def has_conjugate(self) -> bool:
        """Whether a solve can stop on a duality gap: g* is known, and finite around zero."""
        return self.convex and self._conjugate_known and self._coercive

    @property
    def _conjugate_known(self) -> bool:
        return type(self).conjugate is not Penalty.conjugate

    @property
    def _coercive(self) -> bool:
        """Whether g grows in every direction. If not, no shrinking makes a dual point feasible."""
        return True

    @property
    def _finite_around_zero(self) -> bool:
        """Whether g is known to be so, which makes its conjugate coercive."""
        return False

    @property
    def _box(self) -> tuple[Any, Any] | None:
        """The lower and upper bounds, if g is the indicator of a box."""
        return None

    @property
    def _orthant_slope(self) -> float | None:
        """The positive c, if g is ``c * sum(z)`` for z >= 0 and inf elsewhere."""
        return None

    def _slope_along(self, direction: Vector) -> float:
        """Return how fast g rises from zero along a direction, or 0 if it has no corner there."""
        base = self(0 * direction)
        outer, inner = ((self(step * direction) - base) / step for step in _CORNER_STEPS)
        return inner if inner > _VANISHING * outer else 0.0

    def check_size(self, size: int) -> None:
        """Raise a ValueError unless g takes vectors of this length."""

    def default_factors(self, size: int) -> Vector:
        """Return the estimators' default `penalty_factor`: one entry for each penalised term."""
        return np.ones(size)

    @unwritten
    def evaluate(self, z: Vector) -> float:
        """Return g(z). Compiled."""
        raise NotImplementedError

    @unwritten
    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        """Write the prox at `v` into `out`, which may be `v`. Compiled."""
        raise NotImplementedError

    def dual_scale(self, u: Vector) -> float:
        """Return the largest t in [0, 1] at which g*(t u) is finite. Compiled."""
        return 1.0

    def conjugate(self, u: Vector) -> float:
        """Return g*(u) for a `u` already shrunk by `dual_scale`. Compiled."""
        return math.inf

    def __call__(self, x: ArrayLike) -> float:
        """Return g(x)."""
        z = as_array("x", x).ravel()
        self.check_size(z.size)
        return apply.evaluate(handle(self, Proximable), z)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Any:
        """Return argmin_z g(z) + ||z - v||^2 / (2 step), in the shape of `v`."""
        point = as_array("v", v)
        self.check_size(point.size)
        out = np.empty(point.size)
        step = as_number("step", step, above=0)
        apply.prox_into(handle(self, Proximable), point.ravel(), step, out)
        return out.reshape(point.shape)[()]

    def envelope(self, v: ArrayLike, step: float = 1.0) -> float:
        """Return the Moreau envelope, min_z g(z) + ||z - v||^2 / (2 step)."""
        nearest, coupling = self._prox_and_coupling(v, step)
        return self(nearest) + float(np.sum(coupling))

    def envelope_gradient(self, v: ArrayLike, step: float = 1.0) -> Any:
        """Return (v - prox(v)) / step, the envelope's gradient wherever the prox is unique."""
        point = as_array("v", v)
        return (point - self.prox(point, step)) / float(step)

    def _prox_and_coupling(self, v: ArrayLike, step: float) -> tuple[Any, Any]:
        point = as_array("v", v)
        nearest = self.prox(point, step)
        return nearest, (point - nearest) / (2 * float(step)) * (point - nearest)


class SeparablePenalty(Penalty):
    """A sum g(z) = sum_j h(z_j), given by `value_at` and `prox_at` for one number.

    With `conjugate_at` and `slope_range` it also gets duality gaps.
    """

    _interface: ClassVar[Any] = ScalarFunction
    structure: ClassVar[Structure] = "separable"
    # Of a concave h: whether fits look for a better support, and whether the loss's curvature
    # rescales it.
    _searches: ClassVar[Any] = True
    _follows_curvature: ClassVar[Any] = False

    def __init_subclass__(cls) -> None:
        parent: Any = super(cls, cls)
        if "value_at" in vars(cls) and not hasattr(parent.value_at, "unwritten"):
            # What a parent declared of its own h does not hold for this one.
            for name in {"slope_at_zero", "concave"} - vars(cls).keys():
                setattr(cls, name, vars(SeparablePenalty)[name])
        super().__init_subclass__()

    @property
    def slope_at_zero(self) -> float:
        """h'(0+): inf for Lq, and 0 where h is smooth. By default it is read from `values`."""
        base = float(self.values(0.0))
        # A height at zero would swallow the rise over the tiniest steps.
        points = np.array(_TINY_STEPS if base == 0 else _SMALL_STEPS)
        outer, inner = (self.values(points) - base) / points
        if not math.isfinite(base) or inner < _VANISHING * outer:
            return 0.0
        return math.inf if inner > _EXPLODING * outer else float(inner)

    @property
    def concave(self) -> bool:
        """Whether h is even, not convex, and rises ever more slowly to the right of zero."""
        if self.convex or not self.even:
            return False
        values, widths = self.values(_SIZES), np.diff(_SIZES)
        with np.errstate(invalid="ignore"):
            slopes, noise = (
                np.diff(values) / widths,
                _DIFFERENCE_NOISE * 4 * np.abs(values[1:]) / widths,
            )
            rising, slowing = slopes >= -noise, np.diff(slopes) <= noise[:-1] + noise[1:]
        return bool(rising.all() and slowing.all())

    @functools.cached_property
    def _resting_value(self) -> float:
        """A point of the domain that is 0 if h is least there."""
        return 0.0 if self.elastic_weights else float(self.prox(0.0))

    @property
    def domain(self) -> tuple[float, float]:
        """The ends of the interval on which h is finite."""
        return -math.inf, math.inf

    @property
    def _conjugate_known(self) -> bool:
        return type(self).conjugate_at is not SeparablePenalty.conjugate_at

    @property
    def _slopes(self) -> tuple[float, float]:
        return apply.slope_range(handle(self, ScalarFunction))

    @property
    def _coercive(self) -> bool:
        lowest, highest = self._slopes
        return lowest < 0 < highest

    @property
    def _finite_around_zero(self) -> bool:
        return self.domain[0] < 0 < self.domain[1]

    def values(self, x: ArrayLike) -> Any:
        """Return h at each entry of `x`, in its shape."""
        return self._map(apply.values, ScalarFunction, "x", x)

    def envelope_values(self, v: ArrayLike, step: float = 1.0) -> Any:
        """Return the Moreau envelope of h at each entry of `v`, in its shape."""
        nearest, coupling = self._prox_and_coupling(v, step)
        return self.values(nearest) + coupling

    def _map(self, kernel: Callable[..., None], interface: Any, name: str, x: ArrayLike) -> Any:
        points = as_array(name, x)
        out = np.empty(points.size)
        kernel(handle(self, interface), points.ravel(), out)
        return out.reshape(points.shape)[()]

    @unwritten
    def value_at(self, z: float) -> float:
        """Return h(z). Compiled."""
        raise NotImplementedError

    @unwritten
    def prox_at(self, v: float, step: float) -> float:
        """Return argmin_z h(z) + (z - v)^2 / (2 step). Compiled."""
        raise NotImplementedError

    def slope_range(self) -> tuple[float, float]:
        """Return the ends of the interval on which h* is finite. Compiled."""
        return -math.inf, math.inf

    def conjugate_at(self, u: float) -> float:
        """Return h*(u) for `u` within `slope_range`. Compiled."""
        return math.inf

    def _from_one_side(self, z: float, step: float) -> tuple[float, float, float]:
        """Return the first three differences that lead from z, and so avoid a knot behind it."""
        a, b = self.value_at(z), self.value_at(z + step)
        c, d = self.value_at(z + 2 * step), self.value_at(z + 3 * step)
        return b - a, c - 2 * b + a, d - 3 * c + 3 * b - a

    def _derivatives_at(self, z: float) -> tuple[float, float]:
        """Return h'(z) and h''(z) by differences, taken on the smoother side near a knot."""
        step, noise = _DIFFERENCE_STEP * z, _DIFFERENCE_NOISE * abs(self.value_at(z))
        ahead, behind = self._from_one_side(z, step), self._from_one_side(z, -step)
        slope = curvature = count = 0.0
        for (first, second, third), other, side in ((ahead, behind, 1), (behind, ahead, -1)):
            if abs(third) <= _ROUGHER * abs(other[2]) + noise or math.isnan(other[2]):
                slope += side * (first - second / 2 + third / 3)
                curvature, count = curvature + second - third, count + 1
        curvature = 0.0 if abs(curvature) < noise else curvature
        return slope / (count * step), curvature / (count * step * step)

    def evaluate(self, z: Vector) -> float:
        total = 0.0
        for j in range(len(z)):
            total += self.value_at(z[j])
        return total

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        for j in range(len(v)):
            out[j] = self.prox_at(v[j], step)

    def dual_scale(self, u: Vector) -> float:
        lowest, highest = self.slope_range()
        scale = 1.0
        for j in range(len(u)):
            if scale * u[j] > highest:
                scale = highest / u[j] if highest > 0 else 0.0
            elif scale * u[j] < lowest:
                scale = lowest / u[j] if lowest < 0 else 0.0
        return scale

    def conjugate(self, u: Vector) -> float:
        lowest, highest = self.slope_range()
        total = 0.0
        for j in range(len(u)):
            total += self.conjugate_at(min(max(u[j], lowest), highest))
        return total


class EvenPenalty(SeparablePenalty):
    """A separable penalty with h(-z) = h(z), which therefore has a group version."""

    even = True


def require_penalty(name: str, value: Any) -> None:
    """Refuse anything but a penalty object."""
    if not isinstance(value, Penalty):
        raise TypeError(f"{name} must be a penalty object, such as L1(), got {value!r}")
