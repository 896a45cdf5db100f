"""The points at which Bregman envelopes are attained: argmin_z g(z) + phi(z) / step.

phi is D(z, x) on the left and D(x, z) on the right, for the entropy's or Burg's divergence D.
"""

import math

import numpy as np

from fastprox.jit import Vector, interrupted, kernel, routine
from fastprox.kernels import status
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.prox.roots import MAX_ROOT_STEPS, quadratic_root

LEFT_ENTROPY, RIGHT_ENTROPY, LEFT_BURG, RIGHT_BURG = range(4)

# The search covers ln(z / x) = sinh(t) for |t| up to this: a factor of 1e60 each way.
_REACH = math.asinh(60 * math.log(10))
_CELLS, _CONVEX_CELLS = 2000, 64
_MAX_SHORTENINGS = 10
_MAX_SPLITTING_STEPS = 200_000
# Values this close tie. The split copies agree, and have stopped moving, within these shares.
_TIE, _AGREED, _STILL, _ULPS = 1e-14, 1e-13, 1e-10, 1e-15
# ADMM's weight is rebalanced this often, and then left alone so that it converges.
_BALANCE_EVERY, _LAST_BALANCE = 20, 2000


@routine
def _coupling(kind: int, z: float, x: float) -> float:
    if z <= 0:
        return x if z == 0 and kind == LEFT_ENTROPY else math.inf
    first, second = (z, x) if kind in (LEFT_ENTROPY, LEFT_BURG) else (x, z)
    change = (first - second) / second
    logarithm = math.log1p(change) if change > -0.5 else math.log(first / second)
    return first * logarithm - (first - second) if kind <= RIGHT_ENTROPY else change - logarithm


@routine
def _derivatives(kind: int, z: float, x: float) -> tuple[float, float]:
    """Return phi'(z) and a bound on |phi''(z)|."""
    if kind == LEFT_ENTROPY:
        return math.log(z / x), 1 / z
    if kind == RIGHT_ENTROPY:
        return 1 - x / z, x / z / z
    if kind == LEFT_BURG:
        return 1 / x - 1 / z, 1 / z / z
    return (1 - x / z) / z, max(2 * x / z - 1, 1.0) / z / z


@routine
def _descend(g: ScalarFunction, convex: bool, kind: int, z: float, x: float, step: float) -> float:
    """Take a proximal Newton step, which moves towards lower values."""
    slope, curvature = _derivatives(kind, z, x)
    share = 1.0 if convex else 0.25
    for _ in range(_MAX_SHORTENINGS):
        landing = g.prox_at(z - share * slope / curvature, share * step / curvature)
        # Without convexity, a leap beyond where the curvature bound holds could leave a valley.
        if convex or abs(landing - z) < 0.2 * z:
            break
        share /= 8
    return landing


@routine
def _search(g: ScalarFunction, convex: bool, kind: int, x: float, step: float) -> float:
    """Return the lowest of one coordinate's valleys; inf if it runs away, NaN if there is none."""
    cells = _CONVEX_CELLS if convex else _CELLS
    best, least = math.nan, math.inf
    start, falling = 0.0, False
    for cell in range(cells + 1):
        stop = x * math.exp(math.sinh(_REACH * (2 * cell / cells - 1)))
        was_falling, falling = falling, _descend(g, convex, kind, stop, x, step) > stop
        if was_falling and not falling:
            low, high = start, stop
            for _ in range(MAX_ROOT_STEPS):
                middle = math.sqrt(low) * math.sqrt(high)
                if not low < middle < high:
                    break
                if _descend(g, convex, kind, middle, x, step) > middle:
                    low = middle
                else:
                    high = middle
            z = _descend(g, convex, kind, high, x, step)
            value = g.value_at(z) + _coupling(kind, z, x) / step
            if value < least:
                best, least = z, value
        start = stop
    # No cell holds zero, and a notch beside x may be narrower than a cell.
    for z in (0.0, _descend(g, True, kind, x, x, step)):
        value = g.value_at(z) + _coupling(kind, z, x) / step
        if value + _TIE * abs(value) < least:
            best, least = z, value
    return math.inf if falling else best


@kernel
def separable_minimizer(
    g: ScalarFunction, convex: bool, kind: int, x: Vector, step: float, out: Vector
) -> None:
    for j in range(len(x)):
        if interrupted():
            return
        out[j] = _search(g, convex and kind != RIGHT_BURG, kind, x[j], step)


@routine
def _coupling_prox(kind: int, v: float, x: float, t: float) -> float:
    if kind == RIGHT_ENTROPY:
        return quadratic_root(v - t, t * x)
    if kind == LEFT_BURG:
        return quadratic_root(v - t / x, t)
    # y = ln(z / t) solves exp(y) + y = target, and Newton's method falls to it monotonically.
    target = v / t + math.log(x / t)
    y = target if target < 1 else math.log(target)
    for _ in range(MAX_ROOT_STEPS):
        lower = y - (math.exp(y) + y - target) / (math.exp(y) + 1)
        if not lower < y:
            break
        y = lower
    return t * math.exp(y)


@kernel
def joint_minimizer(
    g: Proximable, kind: int, x: Vector, step: float, positive: Vector, feasible: Vector
) -> int:
    """Run ADMM on the two convex terms, whose own copies of z it returns, and give its status."""
    size = len(x)
    multiplier, previous = np.empty(size), np.empty(size)
    t = 0.0
    for j in range(size):
        multiplier[j], feasible[j] = 0.0, x[j]
        t += 1 / (size * _derivatives(kind, x[j], x[j])[1])
    for iteration in range(_MAX_SPLITTING_STEPS):
        if interrupted():
            return status.INTERRUPTED
        for j in range(size):
            positive[j] = _coupling_prox(kind, feasible[j] - t * multiplier[j], x[j], t)
            previous[j], feasible[j] = feasible[j], positive[j] + t * multiplier[j]
        g.prox_into(feasible, t * step, feasible)
        apart = moved = length = force = 0.0
        for j in range(size):
            multiplier[j] += (positive[j] - feasible[j]) / t
            apart += abs(positive[j] - feasible[j])
            moved += abs(feasible[j] - previous[j])
            length += positive[j]
            force += t * abs(multiplier[j])
        if not length + force < math.inf:
            return status.NOT_FINITE
        if max(apart, moved) <= _AGREED * length and moved <= _STILL * force + _ULPS * length:
            return status.CONVERGED
        if (iteration + 1) % _BALANCE_EVERY == 0 and iteration < _LAST_BALANCE:
            if apart * force > 10 * moved * length:
                t /= 2
            elif moved * length > 10 * apart * force:
                t *= 2
    return status.ITERATION_LIMIT


@kernel
def divergence(kind: int, z: Vector, x: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        total += _coupling(kind, z[j], x[j])
    return total
