"""What every penalty is made of."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_number
from fastprox.jit import Frozen, Vector, handle
from fastprox.kernels.interfaces import Proximable
from fastprox.kernels.prox import apply


class Penalty(Frozen):
    """A function g(z) with a proximal operator.

    A subclass declares its parameters as annotated fields, checks them in
    ``__post_init__``, and writes `evaluate` and `prox_into` in the Python that
    Numba compiles. With `conjugate` and `dual_scale` it also gets duality gaps.
    """

    # True where alpha moves a threshold, alpha^2 g(z / alpha), and not the height, alpha g(z).
    alpha_scales_threshold: ClassVar[bool] = False

    @property
    def convex(self) -> bool:
        """Whether g is convex."""
        return True

    @property
    def has_conjugate(self) -> bool:
        """Whether `conjugate` is known, so that a solve can stop on a duality gap."""
        return self.convex and type(self).conjugate is not Penalty.conjugate

    def check_size(self, size: int) -> None:
        """Raise a ValueError unless g takes vectors of this length."""

    def default_factors(self, size: int) -> Vector:
        """Return the estimators' default `penalty_factor`: one entry for each penalised term."""
        return np.ones(size)

    def evaluate(self, z: Vector) -> float:
        """Return g(z). Compiled."""
        raise NotImplementedError("a penalty needs an evaluate method")

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        """Write the prox at `v` into `out`, which may be `v`. Compiled."""
        raise NotImplementedError("a penalty needs a prox_into method")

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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name, as scikit-learn's searches expect."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        parameters = ", ".join(
            f"{name}={value!r}" for name, value in self.get_params(False).items()
        )
        return f"{type(self).__name__}({parameters})"


class SeparablePenalty(Penalty):
    """A sum g(z) = sum_j h(z_j), given by `value_at` and `prox_at` for one number."""

    @property
    def has_conjugate(self) -> bool:
        """Whether `conjugate_at` is known, so that a solve can stop on a duality gap."""
        return self.convex and type(self).conjugate_at is not SeparablePenalty.conjugate_at

    def value_at(self, z: float) -> float:
        """Return h(z). Compiled."""
        raise NotImplementedError("a separable penalty needs a value_at method")

    def prox_at(self, v: float, step: float) -> float:
        """Return argmin_z h(z) + (z - v)^2 / (2 step). Compiled."""
        raise NotImplementedError("a separable penalty needs a prox_at method")

    def slope_range(self) -> tuple[float, float]:
        """Return the ends of the interval on which h* is finite. Compiled."""
        return -math.inf, math.inf

    def conjugate_at(self, u: float) -> float:
        """Return h*(u) for `u` within `slope_range`. Compiled."""
        return math.inf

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
