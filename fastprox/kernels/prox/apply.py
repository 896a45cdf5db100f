"""Entry points through which Python evaluates any penalty."""

from fastprox.jit import Vector, kernel
from fastprox.kernels.interfaces import Proximable, ScalarFunction


@kernel
def evaluate(function: Proximable, z: Vector) -> float:
    return function.evaluate(z)


@kernel
def prox_into(function: Proximable, v: Vector, step: float, out: Vector) -> None:
    function.prox_into(v, step, out)


@kernel
def dual_scale(function: Proximable, u: Vector) -> float:
    return function.dual_scale(u)


@kernel
def values(function: ScalarFunction, z: Vector, out: Vector) -> None:
    for j in range(len(z)):
        out[j] = function.value_at(z[j])


@kernel
def slope_range(function: ScalarFunction) -> tuple[float, float]:
    return function.slope_range()
