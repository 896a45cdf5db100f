"""The sum over groups of l1 |z_g|_1 + h(|z_g|), one group at a time.

A group is the range from `start` to `stop` of `members`, or of the coordinates
themselves where `members` is empty.
"""

import math

from fastprox.jit import Indices, Vector, routine
from fastprox.kernels.prox.roots import MAX_ROOT_STEPS
from fastprox.kernels.prox.scalar import soft_threshold

_SQUARABLE = 1e140  # sums of larger squares could overflow


@routine
def member(members: Indices, k: int) -> int:
    return members[k] if len(members) else k


@routine
def thresholded_norm(v: Vector, members: Indices, start: int, stop: int, level: float) -> float:
    """Return the norm of a group after a soft threshold, even where its square overflows."""
    squares = largest = 0.0
    for k in range(start, stop):
        size = abs(soft_threshold(v[member(members, k)], level))
        squares += size * size
        largest = max(largest, size)
    if largest == 0 or 1 / _SQUARABLE < largest < _SQUARABLE:
        return math.sqrt(squares)
    squares = 0.0
    for k in range(start, stop):
        size = soft_threshold(v[member(members, k)], level) / largest
        squares += size * size
    return largest * math.sqrt(squares)


@routine
def feasible_scale(
    u: Vector, members: Indices, start: int, stop: int, l1: float, radius: float, scale: float
) -> float:
    """Return the largest t <= scale at which a group of t u, thresholded at l1, is in a ball."""
    # The thresholded norm is convex in t, so Newton's method falls monotonically.
    for _ in range(MAX_ROOT_STEPS):
        if scale == 0:
            break
        norm = thresholded_norm(u, members, start, stop, l1 / scale)
        if scale * norm <= radius:
            break
        spread = 0.0
        for k in range(start, stop):
            spread += max(abs(u[member(members, k)]) - l1 / scale, 0.0) / norm
        lower = (radius + l1 * spread) / (norm + l1 / scale * spread)
        if not lower < scale:
            break
        scale = lower
    return scale
