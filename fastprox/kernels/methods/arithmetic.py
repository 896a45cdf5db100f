"""Vector arithmetic that the loops share."""

from fastprox.jit import Compiled, Vector, routine, vectorized
from fastprox.kernels.linalg.vectors import assign


@routine
def is_equal(a: Vector, b: Vector) -> bool:
    for i in range(len(a)):  # noqa: SIM110
        if a[i] != b[i]:
            return False
    return True


@routine
def combine(a: Vector, scale: float, b: Vector, out: Vector) -> None:
    """Set out = a + scale * b; `out` may be either."""
    for i in range(len(out)):
        out[i] = a[i] + scale * b[i]


@routine
def multiply(a: Vector, b: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = a[i] * b[i]


@routine
def interpolate(a: Vector, b: Vector, t: float, out: Vector) -> None:
    """Set out = a + t (b - a), which is exactly b at t = 1; `out` may be either."""
    for i in range(len(out)):
        out[i] = b[i] + (t - 1) * (b[i] - a[i])


@routine
@vectorized
def slope_along(gradient: Vector, start: Vector, end: Vector) -> float:
    total = 0.0
    for i in range(len(gradient)):
        total += gradient[i] * (end[i] - start[i])
    return total


@routine
@vectorized
def points_uphill(previous: Vector, base: Vector, new: Vector) -> bool:
    """The restart test: whether the step from `base` opposes the move from `previous`."""
    total = 0.0
    for i in range(len(new)):
        total += (base[i] - new[i]) * (new[i] - previous[i])
    return total > 0


@routine
@vectorized
def squared_distance(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += (a[i] - b[i]) ** 2
    return total


@routine
@vectorized
def dual_square(v: Vector, diagonal: Vector) -> float:
    """Return sum(v^2 / diagonal): the size of a gradient, in the units of the objective."""
    total = 0.0
    for i in range(len(v)):
        total += v[i] * (v[i] / diagonal[i])
    return total


class Identity(Compiled):
    """The identity, as an `Operator`."""

    def multiply(self, x: Vector, out: Vector) -> None:
        assign(out, x)

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        assign(out, r)
