"""Projections onto balls and the simplex, and what Frank-Wolfe asks of a set."""

import math

import numpy as np

from fastprox.jit import Interface, Vector, routine
from fastprox.kernels.linalg.vectors import dot

# A point this far outside a set, relative to the set's size, is there through rounding alone.
MARGIN = 1e-11
_SAFE_SQUARE = 1e280  # beyond it either way, a sum of squares may have lost digits


class CompactSet(Interface):
    """A closed, bounded and convex set."""

    def minimize_linear(self, gradient: Vector, out: Vector) -> None:
        """Set out to a point of the set with the least gradient'out; `out` may be `gradient`."""


@routine
def largest_magnitude(v: Vector) -> float:
    largest = 0.0
    for j in range(len(v)):
        largest = max(largest, abs(v[j]))
    return largest


@routine
def l1_norm(v: Vector) -> float:
    total = 0.0
    for j in range(len(v)):
        total += abs(v[j])
    return total


@routine
def l2_norm(v: Vector) -> float:
    """Return the Euclidean norm, even where its square overflows or underflows."""
    squares = dot(v, v)
    if 1 / _SAFE_SQUARE < squares < _SAFE_SQUARE or math.isnan(squares):
        return math.sqrt(squares)
    largest = largest_magnitude(v)
    if largest == 0:
        return 0.0
    squares = 0.0
    for j in range(len(v)):
        squares += (v[j] / largest) * (v[j] / largest)
    return largest * math.sqrt(squares)


@routine
def _water_level(depths: Vector, volume: float) -> float:
    """Return the level with sum((level - depths)+) = volume, reordering `depths`.

    The least depth is 0. This is Michelot's method: each pass drops the entries
    that stay dry, and a few passes over a fast-shrinking list are enough.
    """
    level, count = volume, len(depths)
    for _ in range(len(depths)):
        kept, total = 0, volume
        for j in range(count):
            if depths[j] <= level:
                total += depths[j]
                depths[kept] = depths[j]
                kept += 1
        if not total / kept < level:
            break
        level, count = total / kept, kept
    return level


@routine
def project_simplex(v: Vector, volume: float, out: Vector) -> None:
    """Project onto {z >= 0, sum(z) = volume}; `out` may be `v`."""
    # Measured down from the top entry, the answer keeps its digits however large v is.
    top = -math.inf
    for j in range(len(v)):
        top = max(top, v[j])
    depths = np.empty(len(v))
    for j in range(len(v)):
        depths[j] = top - v[j]
    level = _water_level(depths, volume)
    total = 0.0
    for j in range(len(v)):
        out[j] = max(level - (top - v[j]), 0.0)
        total += out[j]
    if total > 0:  # the level's rounding error counts once for each entry
        for j in range(len(v)):
            out[j] *= volume / total


@routine
def project_l1_ball(v: Vector, radius: float, out: Vector) -> None:
    """Project onto {sum(|z|) <= radius}; `out` may be `v`."""
    sizes = np.empty(len(v))
    for j in range(len(v)):
        sizes[j] = abs(v[j])
    if l1_norm(v) > radius:
        project_simplex(sizes, radius, sizes)
    for j in range(len(v)):
        out[j] = math.copysign(sizes[j], v[j]) + 0.0  # never a negative zero
