"""The families one row at a time: their proxes."""

import math

from fastprox.jit import routine

GAUSSIAN, BINOMIAL, POISSON, POISSON_IDENTITY = range(4)
_NEWTON_STEPS = 100


@routine
def _above_poisson_prox(v: float, strength: float, y: float) -> float:
    """Return a close upper bound on the root of z - v + strength (e^z - y)."""
    level = v + strength * y + math.log(strength)
    return math.log(level) - math.log(strength) if level > 1 else v + strength * y


@routine
def _descend(z: float, v: float, strength: float, y: float, logistic: bool) -> float:
    """Run Newton's method down a convex, increasing optimality condition."""
    for _ in range(_NEWTON_STEPS):
        mean = slope = math.exp(z)
        if logistic:
            mean, slope = mean / (1 + mean), mean / (1 + mean) ** 2
        lower = z - (z - v + strength * (mean - y)) / (1 + strength * slope)
        if not lower < z:
            return lower if lower < math.inf else z
        z = lower
    return z


@routine
def row_prox(family: int, v: float, strength: float, y: float) -> float:
    """Return argmin_z strength * loss(z; y) + (z - v)^2 / 2."""
    if strength == 0:
        return v
    if family == GAUSSIAN:
        return (v + strength * y) / (1 + strength)
    if family == POISSON_IDENTITY:
        b, c = v - strength, strength * y
        root = math.hypot(b, 2 * math.sqrt(c))
        return (b + root) / 2 if b >= 0 else 2 * c / (root - b)
    if family == POISSON:
        return _descend(_above_poisson_prox(v, strength, y), v, strength, y, False)
    # The sigmoid is convex, and at least e^z / 2, on the left: reflect the root to that side.
    side = 1.0
    if strength * (0.5 - y) < v:
        side, v, y = -1.0, -v, 1 - y
    start = min(_above_poisson_prox(v, strength / 2, 2 * y), 0.0)
    return side * _descend(start, v, strength, y, True)
