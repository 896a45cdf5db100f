"""The prox of t |z|^q for 0 <= q < 1, at u >= 0 and t > 0. A tie gives zero.

Coordinate descent mostly asks below the threshold, so each form tests that first.
"""

import math

from fastprox.jit import routine
from fastprox.kernels.prox.roots import LAST_NEWTON_STEP, MAX_ROOT_STEPS

_UNSHRUNK = 1e52  # beyond this scaled size, the shrinkage is below rounding


def threshold_constant(q: float) -> float:
    """Return the C for which the prox is zero up to C t^(1 / (2 - q))."""
    return (2 * (1 - q)) ** (1 / (2 - q)) * (2 - q) / (2 * (1 - q))


@routine
def half_threshold(u: float, t: float) -> float:
    """Return the prox for q = 1/2."""
    ratio = u / t
    if ratio * ratio * u <= 3.375:
        return 0.0
    angle = math.acos(0.75 * math.sqrt(3 / u) / ratio)
    return u * min(2 / 3 * (1 + math.cos(2 / 3 * (math.pi - angle))), 1.0)


@routine
def two_thirds_threshold(u: float, t: float) -> float:
    """Return the prox for q = 2/3."""
    ratio = 1.5 * u / t
    strength = ratio * ratio * ratio * u
    if strength <= 16:
        return 0.0
    if strength > _UNSHRUNK:
        return u
    # The quartic in (r / u)^(1/3) has a resolvent cubic with a hyperbolic solution.
    x = math.sqrt(strength * (27 / 256))
    y = (x + math.sqrt(x * x - 1)) ** (1 / 3)
    w = (y + 1 / y) / (2 * x) ** (1 / 3)
    root = 0.5 * (math.sqrt(w) + math.sqrt(2 / math.sqrt(w) - w))
    return u * min(root * root * root, 1.0)


@routine
def lq_threshold(u: float, t: float, q: float, constant: float) -> float:
    """Return the prox for any q below 1; `constant` is from `threshold_constant`."""
    if q == 0.5:
        return half_threshold(u, t)
    if q == 0:
        return u if u / t * u > 2 else 0.0
    if q == 2 / 3:
        return two_thirds_threshold(u, t)
    # min(t, sqrt t) bounds the power from below, and is far cheaper.
    if u <= constant * min(t, math.sqrt(t)) or u <= constant * t ** (1 / (2 - q)):
        return 0.0
    r = u
    for _ in range(MAX_ROOT_STEPS):  # Newton's method falls monotonically
        shrinkage = t * q * r ** (q - 1)
        move = (r + shrinkage - u) / (1 - (1 - q) * shrinkage / r)
        if not 0 < move < r:
            break
        r -= move
        if move < LAST_NEWTON_STEP * r:
            break
    return r
