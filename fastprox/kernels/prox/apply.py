"""Entry points through which Python evaluates any penalty."""

from fastprox.jit import Vector, kernel
from fastprox.kernels.interfaces import Proximable


@kernel
def evaluate(function: Proximable, z: Vector) -> float:
    return function.evaluate(z)


@kernel
def prox_into(function: Proximable, v: Vector, step: float, out: Vector) -> None:
    function.prox_into(v, step, out)
