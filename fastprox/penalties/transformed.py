"""G(z) = weight g(a z + b) + c'z + mu ||z||^2 / 2, whose prox is one prox of g."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np

from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.prox import apply
from fastprox.kernels.prox.projections import MARGIN
from fastprox.kernels.prox.uniform import entry
from fastprox.penalties.base import Penalty, SeparablePenalty, require_penalty
from fastprox.penalties.parameters import as_number_or_array, require_entries

# The rounding error of a z + b, relative to the sizes of its terms.
_ROUNDING = 1e-15
HALVINGS = 60  # of the unit interval, down to rounding
_PROJECTING_STEP = 1e-300  # so short that a prox only projects onto the domain
_JUST_BEYOND = 1 + 1e-6  # a point inside a set stays inside when stretched by this


class Terms(NamedTuple):
    """The coefficients of G; `b` and `c` are numbers or arrays."""

    weight: float = 1.0
    a: float = 1.0
    b: Any = 0.0
    c: Any = 0.0
    mu: float = 0.0


class Transformed(Penalty):
    """G, for the g in `penalty` and the coefficients in `_terms`."""

    penalty: Penalty

    _inner_interface: ClassVar[Any] = Proximable
    _separable: ClassVar[Any]  # the variant for a separable g and coefficients that are numbers

    if TYPE_CHECKING:  # the entries of `compiled_fields`

        def __getattr__(self, name: str) -> Any: ...

    @property
    def _coefficients(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self._separable)[1:]]

    @property
    def _terms(self) -> Terms:
        return Terms(**{name: getattr(self, name) for name in self._coefficients})

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in sorted({"b", "c"} & {*self._coefficients}):
            self._set(name, as_number_or_array(name, getattr(self, name)))
        require_penalty("penalty", self.penalty)
        uniform = np.ndim(self._terms.b) == np.ndim(self._terms.c) == 0
        self._use_variant(self._separable, uniform and isinstance(self.penalty, SeparablePenalty))

    def compiled_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {
            name: value.ravel() if np.ndim(value) else float(value)
            for name, value in self._terms._asdict().items()
        }
        fields["tilted"] = bool(np.any(self._terms.c))
        return fields | {"inner": handle(self.penalty, self._inner_interface)}

    def check_size(self, size: int) -> None:
        self.penalty.check_size(size)
        require_entries("b", self._terms.b, size)
        require_entries("c", self._terms.c, size)

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    @property
    def even(self) -> bool:
        return self.penalty.even and not (np.any(self._terms.b) or np.any(self._terms.c))

    @property
    def _conjugate_known(self) -> bool:
        return self._terms.mu > 0 or self.penalty._conjugate_known

    @property
    def _coercive(self) -> bool:
        terms, inner = self._terms, self.penalty
        if terms.mu > 0 or inner.compact:
            return True
        if not (inner._coercive and np.any(terms.c)):
            return inner._coercive
        if np.ndim(terms.c) == 0:  # the answer would depend on the length of z
            return False
        beyond = -terms.c.ravel() * _JUST_BEYOND / (terms.a * terms.weight)
        inner.check_size(len(beyond))
        return apply.dual_scale(handle(inner, Proximable), beyond) == 1

    @property
    def _finite_around_zero(self) -> bool:
        return self.penalty._finite_around_zero and not np.any(self._terms.b)

    def evaluate(self, z: Vector) -> float:
        argument = np.empty(len(z))
        added = size = 0.0
        for j in range(len(z)):
            argument[j] = self.a * z[j] + entry(self.b, j)
            added += (entry(self.c, j) + 0.5 * self.mu * z[j]) * z[j]
            size = max(size, abs(self.a * z[j]) + abs(entry(self.b, j)))
        value = self.inner.evaluate(argument)
        if value == math.inf:  # rounding may have carried the prox's own answer off the domain
            nearest = np.empty(len(z))
            self.inner.prox_into(argument, _PROJECTING_STEP, nearest)
            for j in range(len(z)):
                if abs(nearest[j] - argument[j]) > 4 * _ROUNDING * size * math.sqrt(len(z)):
                    return math.inf
            value = self.inner.evaluate(nearest)
        return float(self.weight * value + added)

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        damping = 1 + step * self.mu
        for j in range(len(v)):
            out[j] = self.a * (v[j] - step * entry(self.c, j)) / damping + entry(self.b, j)
        self.inner.prox_into(out, self.a * self.a * self.weight * step / damping, out)
        for j in range(len(v)):
            out[j] = (out[j] - entry(self.b, j)) / self.a

    def _inner_slopes(self, u: Vector, scale: float) -> Vector:
        slopes = np.empty(len(u))
        for j in range(len(u)):
            slopes[j] = (scale * u[j] - entry(self.c, j)) / (self.a * self.weight)
        return slopes

    def dual_scale(self, u: Vector) -> float:
        if self.mu > 0:
            return 1.0
        scale: float = self.inner.dual_scale(self._inner_slopes(u, 1.0))
        if not self.tilted:
            return scale
        if scale >= 1 - MARGIN:
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            if self.inner.dual_scale(self._inner_slopes(u, middle)) == 1:
                low = middle
            else:
                high = middle
        return low

    def conjugate(self, u: Vector) -> float:
        total = 0.0
        if self.mu > 0:  # the supremum is reached at a prox; this rule has a = 1 and b = c = 0
            z = np.empty(len(u))
            for j in range(len(u)):
                z[j] = u[j] / self.mu
            self.inner.prox_into(z, 1 / self.mu, z)
            for j in range(len(u)):
                total += (u[j] - 0.5 * self.mu * z[j]) * z[j]
            return float(total - self.inner.evaluate(z))
        slopes = self._inner_slopes(u, 1.0)
        for j in range(len(u)):
            total += entry(self.b, j) * slopes[j]
        return float(self.weight * (self.inner.conjugate(slopes) - total))


class SeparableTransformed(SeparablePenalty, Transformed):
    """G for a separable g and coefficients that are numbers."""

    _inner_interface: ClassVar[Any] = ScalarFunction

    def compiled_fields(self) -> dict[str, Any]:
        lo, hi = self._inner_domain
        return super().compiled_fields() | {"lo": float(lo), "hi": float(hi)}

    @property
    def _inner_domain(self) -> tuple[float, float]:
        return cast(SeparablePenalty, self.penalty).domain

    @property
    def domain(self) -> tuple[float, float]:
        first, last = ((end - self._terms.b) / self._terms.a for end in self._inner_domain)
        return min(first, last), max(first, last)

    @property
    def _conjugate_known(self) -> bool:
        return self._terms.mu > 0 or self.penalty._conjugate_known

    def value_at(self, z: float) -> float:
        argument = self.a * z + self.b
        # Rounding may have carried the prox's own answer off the domain.
        nearest = min(max(argument, self.lo), self.hi)
        if abs(nearest - argument) > _ROUNDING * (abs(self.a * z) + abs(self.b)):
            return math.inf
        return float(self.weight * self.inner.value_at(nearest) + (self.c + 0.5 * self.mu * z) * z)

    def prox_at(self, v: float, step: float) -> float:
        damping = 1 + step * self.mu
        argument = self.a * (v - step * self.c) / damping + self.b
        inner_step = self.a * self.a * self.weight * step / damping
        return float((self.inner.prox_at(argument, inner_step) - self.b) / self.a)

    def slope_range(self) -> tuple[float, float]:
        if self.mu > 0:
            return -math.inf, math.inf
        lowest, highest = self.inner.slope_range()
        first, last = self.a * self.weight * lowest, self.a * self.weight * highest
        return self.c + min(first, last), self.c + max(first, last)

    def conjugate_at(self, u: float) -> float:
        if self.mu > 0:
            z = self.inner.prox_at(u / self.mu, 1 / self.mu)
            return float((u - 0.5 * self.mu * z) * z - self.inner.value_at(z))
        lowest, highest = self.inner.slope_range()
        slope = min(max((u - self.c) / (self.a * self.weight), lowest), highest)
        return float(self.weight * (self.inner.conjugate_at(slope) - self.b * slope))
