"""The exact prox of total variation on a chain, in linear time.

The dual of edge i is the running sum u[i] of weights * (x - y). It stays within the
edge's limit, and sits at +limit where x steps up and at -limit where it steps down.
A segment's value follows from the duals at its two ends, so fused values are equal.
`weights` (positive) and `limits` (0 and inf allowed) are each a number or an array.
"""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, routine
from fastprox.kernels.prox.uniform import Weights, entry

_ROUNDING = 2e-15
# The direct scan may read each point this often before the taut string takes over.
_RESCANS = 10


@routine
def _write_segment(
    out: Vector, start: int, stop: int, base: float, rise: float, previous: float, left: float
) -> float:
    """Write and return base + rise, or `previous` where the step from it is only rounding."""
    value = base + rise
    step = value - previous if left > 0 else previous - value
    if left != 0 and step <= _ROUNDING * (abs(base) + abs(rise)):
        value = previous
    for i in range(start, stop):
        out[np.uint64(i)] = value
    return value


@routine
def _running_sums(y: Vector, weights: Weights, start: int, stop: int) -> Matrix:
    """Return the sums of weights and of weights * (y - y[start]), each with its rounding error."""
    sums = np.empty((stop - start + 1, 4))
    for column in range(4):
        sums[0, column] = 0.0
    for k in range(stop - start):
        term = entry(weights, start + k)
        for column in (0, 2):
            before = sums[k, column]
            after = before + term
            added = after - before
            sums[k + 1, column] = after
            sums[k + 1, column + 1] = sums[k, column + 1] + (
                (before - (after - added)) + (term - added)
            )
            term *= y[start + k] - y[start]
    return sums


@routine
def _slope(sums: Matrix, a: int, b: int, change: float) -> float:
    """Return the value of points a to b - 1, when the dual grows by `change` across them."""
    weight = (sums[b, 0] - sums[a, 0]) + (sums[b, 1] - sums[a, 1])
    return float(((sums[b, 2] - sums[a, 2]) + (sums[b, 3] - sums[a, 3]) + change) / weight)


@routine
def _taut_string(
    y: Vector,
    weights: Weights,
    limits: Weights,
    start: int,
    stop: int,
    left: float,
    right: float,
    previous: float,
    out: Vector,
) -> None:
    """Pull a string through the tube around the running sums, keeping a hull for each wall."""
    size, base = stop - start, y[start]
    sums = _running_sums(y, weights, start, stop)
    corners, slopes = np.empty((2, size + 1), np.int64), np.empty((2, size + 1))
    heads, tails = np.empty(2, np.int64), np.empty(2, np.int64)
    heads[0] = heads[1] = tails[0] = tails[1] = 0
    anchor = 0
    for k in range(1, size + 1):
        limit = entry(limits, start + k - 1) if k < size else 0.0
        if limit == math.inf:
            continue
        for wall in range(2):
            other, sign = 1 - wall, 1.0 - 2 * wall
            dual = sign * limit if k < size else right
            tail, slope = tails[wall], 0.0
            while tail > heads[wall]:
                corner = corners[wall, tail - 1]
                slope = _slope(sums, corner, k, dual - sign * entry(limits, start + corner - 1))
                if sign * slope > sign * slopes[wall, tail - 1]:
                    break
                tail -= 1
            while tail == heads[wall]:
                slope, head = _slope(sums, anchor, k, dual - left), heads[other]
                if head == tails[other] or corners[other, head] == k:
                    break
                if sign * slope >= sign * slopes[other, head]:
                    break
                corner = corners[other, head]
                previous = _write_segment(
                    out, start + anchor, start + corner, base, slopes[other, head], previous, left
                )
                anchor, left = corner, -sign * entry(limits, start + corner - 1)
                heads[other] += 1
            corners[wall, tail], slopes[wall, tail], tails[wall] = k, slope, tail + 1
    rise = _slope(sums, anchor, size, right - left)
    _write_segment(out, start + anchor, stop, base, rise, previous, left)


@routine
def solve_stretch(
    y: Vector,
    weights: Weights,
    limits: Weights,
    start: int,
    stop: int,
    left: float,
    right: float,
    out: Vector,
) -> None:
    """Solve for the points from `start` to `stop`, given the duals just outside them.

    Each segment is extended until no one value keeps all its duals within their
    limits. That reads points again, so a budget hands smooth signals to the taut string.
    """
    budget, previous = 2 * (stop - start), math.nan
    while start < stop:
        if budget < 0:
            _taut_string(y, weights, limits, start, stop, left, right, previous, out)
            return
        base, total, weight = y[start], -left, 0.0
        low, high, low_end, high_end = -math.inf, math.inf, start, start
        lower, upper, k = low, high, start
        while k < stop - 1:
            weight += entry(weights, k)
            total += entry(weights, k) * (y[np.uint64(k)] - base)
            share, limit = 1 / weight, entry(limits, k)
            lower, upper = (total - limit) * share, (total + limit) * share
            if (lower > high) | (upper < low):
                break
            low_end = k if lower >= low else low_end
            high_end = k if upper <= high else high_end
            low = lower if lower > low else low
            high = upper if upper < high else high
            k += 1
        if k == stop - 1:
            total += entry(weights, k) * (y[k] - base) + right
            lower = upper = total / (weight + entry(weights, k))
            if not (lower > high or upper < low):
                _write_segment(out, start, stop, base, lower, previous, left)
                return
        rises = lower > high
        end = high_end if rises else low_end
        previous = _write_segment(out, start, end + 1, base, high if rises else low, previous, left)
        budget += _RESCANS * (end + 1 - start) - (k - start)
        start, left = end + 1, entry(limits, end) if rises else -entry(limits, end)


@routine
def chain_prox(y: Vector, weights: Weights, limits: Weights, out: Vector) -> None:
    """Set out, which may be y, to argmin sum weights (x - y)^2 / 2 + sum limits |diff(x)|."""
    solve_stretch(y, weights, limits, 0, len(y), 0.0, 0.0, out)
