"""The lasso on a spline's jumps: an interior-point method, then an active set for exact zeros."""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, interrupted, routine
from fastprox.kernels.linalg.vectors import zeros
from fastprox.kernels.signals.riccati import Spline, factorize, solve

_MOST_STEPS = 100
_MOST_EXCHANGES = 12
_TO_BOUNDARY = 0.995
# The give of a knot, relative to jump / alpha. It is finite for the sake of gaps in the data,
# where knots can trade places at no cost.
_FREE = 1e10
NOISE = 2e-13  # a dual is over alpha only if by more than this share


@routine
def _newton_step(
    spline: Spline,
    parts: Matrix,
    rooms: Matrix,
    give: Vector,
    aims: Matrix,
    part_steps: Matrix,
    change: Vector,
) -> float:
    """Find the step towards parts * rooms = aims, and return how far it can be taken.

    A jump is parts[0] - parts[1], and its dual is alpha - rooms[0] = rooms[1] - alpha.
    """
    center, price = zeros(len(give)), zeros(len(give))
    for j in range(1, len(give)):
        center[j] = aims[0, j] / rooms[0, j] - aims[1, j] / rooms[1, j]
        price[j] = (rooms[1, j] - rooms[0, j]) / 2
    solve(spline, give, center, price, change)
    fastest = 1e-3
    for side in range(2):
        for j in range(1, len(give)):
            shrink = (1 - 2 * side) * change[j] / rooms[side, j]
            step = aims[side, j] / rooms[side, j] + parts[side, j] * (shrink - 1)
            part_steps[side, j] = step
            fastest = max(fastest, shrink, -step / parts[side, j])
    return 1 / fastest


@routine
def _follow_path(
    spline: Spline, alpha: float, distance: float, target: float, jumps: Vector, signs: Vector
) -> None:
    """Run Mehrotra's method from `jumps`, thought to be `distance` above the optimum.

    Leave the jumps and their signs, 0 for one that is vanishing.
    """
    count = len(jumps)
    parts, rooms = np.empty((2, count)), np.empty((2, count))
    aims, part_steps = np.empty((2, count)), np.empty((2, count))
    give, change, pairs = zeros(count), zeros(count), 2 * (count - 1)
    level, infeasible = distance / pairs, 1.0
    for j in range(1, count):
        cost = alpha * abs(jumps[j])
        smaller = level * (1 + level / (math.hypot(level, cost) + cost)) / (2 * alpha)
        for side in range(2):
            parts[side, j] = smaller + max((1 - 2 * side) * jumps[j], 0.0)
            rooms[side, j] = level / parts[side, j]
    for _ in range(_MOST_STEPS):
        if not max(level * pairs, infeasible * distance) > target or interrupted():
            return
        for j in range(1, count):
            give[j] = parts[0, j] / rooms[0, j] + parts[1, j] / rooms[1, j]
            aims[0, j] = aims[1, j] = 0.0
        factorize(spline, give)
        length = min(_newton_step(spline, parts, rooms, give, aims, part_steps, change), 1.0)
        curving = 0.0
        for j in range(1, count):
            curving += (part_steps[1, j] - part_steps[0, j]) * change[j]
        reached = max(1 - length + length * length * curving / (level * pairs), 0.0)
        for j in range(1, count):
            aims[0, j] = level * reached**3 + length * part_steps[0, j] * change[j]
            aims[1, j] = level * reached**3 - length * part_steps[1, j] * change[j]
        length = _newton_step(spline, parts, rooms, give, aims, part_steps, change)
        length, level = min(_TO_BOUNDARY * length, 1.0), 0.0
        for j in range(1, count):
            signs[j] = 0.0
            for side in range(2):
                sign = 1 - 2 * side
                # At a knot the room shrinks faster than the part does (Tapia's indicator).
                if part_steps[side, j] * rooms[side, j] > -sign * change[j] * parts[side, j]:
                    signs[j] += sign * (rooms[side, j] < alpha / 2)
                parts[side, j] += length * part_steps[side, j]
                rooms[side, j] -= length * sign * change[j]
                level += parts[side, j] * rooms[side, j] / pairs
            jumps[j] = parts[0, j] - parts[1, j]
        infeasible *= 1 - length


@routine
def _settle(spline: Spline, alpha: float, jumps: Vector, signs: Vector, base: Vector) -> None:
    """Solve with the signs fixed, and exchange the few that prove wrong.

    The spline's data are the residuals of a fit whose jumps are `base`.
    """
    count = len(jumps)
    give, price, change, typical = zeros(count), zeros(count), zeros(count), 0.0
    center = zeros(count)
    for j in range(1, count):
        typical += abs(jumps[j]) / count
    for _ in range(_MOST_EXCHANGES):
        for j in range(1, count):
            jumps[j] *= abs(signs[j])
            give[j] = _FREE * (abs(jumps[j]) + typical) / alpha if signs[j] else 0.0
            center[j], price[j] = jumps[j] - base[j], alpha * signs[j]
        factorize(spline, give)
        solve(spline, give, center, price, change)
        settled = True
        for j in range(1, count):
            jumps[j] += give[j] * change[j]
            if signs[j] == 0 and abs(change[j]) > alpha * (1 + NOISE):
                signs[j], settled = math.copysign(1.0, change[j]), False
            elif signs[j] * jumps[j] < 0:
                signs[j], settled = 0.0, False
            elif signs[j] != 0 and abs(change[j]) > alpha * NOISE:
                settled = False
        if settled or interrupted():
            return


@routine
def fit_jumps(spline: Spline, alpha: float, distance: float, target: float, jumps: Vector) -> None:
    """Minimise the loss + alpha sum |jumps| to within `target`, and fill in the states."""
    signs = zeros(len(jumps))
    _follow_path(spline, alpha, max(distance, 100 * target), target, jumps, signs)
    _settle(spline, alpha, jumps, signs, zeros(len(jumps)))


@routine
def refine_jumps(spline: Spline, alpha: float, jumps: Vector) -> None:
    """Correct the jumps of a fit, given a spline of its residuals, whose states get the change."""
    signs = zeros(len(jumps))
    for j in range(1, len(jumps)):
        signs[j] = np.sign(jumps[j])
    _settle(spline, alpha, jumps, signs, jumps.copy())
