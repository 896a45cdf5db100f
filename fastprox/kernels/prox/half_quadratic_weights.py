"""What the half-quadratic iterations ask of a penalty."""

from fastprox.jit import Vector, kernel
from fastprox.kernels.interfaces import ScalarFunction


class HalfQuadraticFunction(ScalarFunction):
    """An even function h of one number for which h(sqrt(.)) is concave."""

    def multiplicative_weight_at(self, t: float) -> float:
        """Return h'(t) / t, or its limit at t = 0, which may be inf."""

    def slope_at(self, t: float) -> float:
        """Return h'(t), and 0 at t = 0."""


@kernel
def multiplicative_weights(function: HalfQuadraticFunction, t: Vector, out: Vector) -> None:
    for j in range(len(t)):
        out[j] = function.multiplicative_weight_at(t[j])


@kernel
def slopes(function: HalfQuadraticFunction, t: Vector, out: Vector) -> None:
    for j in range(len(t)):
        out[j] = function.slope_at(t[j])
