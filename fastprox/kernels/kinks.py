"""Curvatures for a loss with straight sides: the primal-dual Newton method of Chan, Golub and
Mulet (1999). With the loss's own, each step on one that is nearly all straight ends at a kink.
"""

from fastprox.jit import Vector, kernel, routine


@routine
def anticipate_kinks(
    kinks: Vector, eta: Vector, slopes: Vector, expected: Vector, curvature: Vector
) -> None:
    """Curve each row towards its kink, by as much as the last model missed its slope.

    `kinks` is empty for a loss that has no straight sides.
    """
    for i in range(len(kinks)):
        size, distance = abs(slopes[i]), abs(eta[i] - kinks[i])
        missed = min(abs(slopes[i] - min(max(expected[i], -size), size)), size)
        curvature[i] = max(curvature[i], missed / distance if distance > 0 else 0.0)


@kernel
def curve_towards_kinks(
    kinks: Vector, eta: Vector, slopes: Vector, expected: Vector, curvature: Vector
) -> None:
    anticipate_kinks(kinks, eta, slopes, expected, curvature)
