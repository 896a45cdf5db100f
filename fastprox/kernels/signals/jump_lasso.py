"""The lasso on a spline's jumps: an interior point (Mehrotra, 1992), then an active set."""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, interrupted, routine
from fastprox.kernels.linalg.vectors import zeros
from fastprox.kernels.signals.riccati import Spline, factorize, solve

_MOST_STEPS = 100  # about 20 are usual
_MOST_EXCHANGES = 12  # more would be cycling, which the next working set ends
_TO_BOUNDARY = 0.995  # of the longest step, so that the iterate stays inside
_LEAST_REDUCTION = 100  # of the gap, so that the last step shows which jumps vanish
# The variance of a knot, relative to jump / alpha. It is finite for the sake of gaps in the data,
# where knots can trade places at no cost.
_FREE = 1e10
NOISE = 2e-13  # a dual is over alpha only if by more than this share


@routine
def _newton_step(
    spline: Spline, parts: Matrix, inverses: Matrix, aims: Matrix, steps: Matrix, model: Matrix
) -> float:
    """Find the step towards parts * slacks = aims, and return how far it can be taken.

    A jump is parts[0] - parts[1], and its dual is alpha - slacks[0] = slacks[1] - alpha.
    `inverses` are those of the slacks, and `model` holds the arguments of `solve`.
    """
    variance, center, slope, change = model[0], model[1], model[2], model[3]
    for j in range(1, len(variance)):
        center[j] = aims[0, j] * inverses[0, j] - aims[1, j] * inverses[1, j]
    solve(spline, variance, center, slope, change)
    fastest = _TO_BOUNDARY
    for side in range(2):
        for j in range(1, len(variance)):
            shrink = (1 - 2 * side) * change[j] * inverses[side, j]
            steps[side, j] = aims[side, j] * inverses[side, j] + parts[side, j] * (shrink - 1)
            if shrink > fastest or -steps[side, j] > fastest * parts[side, j]:
                fastest = max(shrink, -steps[side, j] / parts[side, j])
    return 1 / fastest


@routine
def _follow_path(
    spline: Spline, alpha: float, distance: float, target: float, jumps: Vector, signs: Vector
) -> None:
    """Run Mehrotra's method from `jumps`, thought to be `distance` above the optimum.

    Leave the jumps and their signs, 0 for one that is vanishing.
    """
    count = len(jumps)
    parts, slacks, inverses = np.empty((2, count)), np.empty((2, count)), np.empty((2, count))
    aims, steps, pairs = np.empty((2, count)), np.empty((2, count)), 2 * (count - 1)
    model = zeros(4 * count).reshape(4, count)
    variance, slope, change = model[0], model[2], model[3]
    mu, infeasible = distance / pairs, 1.0
    for j in range(1, count):
        cost = alpha * abs(jumps[j])
        smaller = mu * (1 + mu / (math.hypot(mu, cost) + cost)) / (2 * alpha)
        for side in range(2):
            parts[side, j] = smaller + max((1 - 2 * side) * jumps[j], 0.0)
            slacks[side, j] = mu / parts[side, j]
    for _ in range(_MOST_STEPS):
        if not max(mu * pairs, infeasible * distance) > target or interrupted():
            return
        for j in range(1, count):
            inverses[0, j], inverses[1, j] = 1 / slacks[0, j], 1 / slacks[1, j]
            variance[j] = parts[0, j] * inverses[0, j] + parts[1, j] * inverses[1, j]
            slope[j] = (slacks[1, j] - slacks[0, j]) / 2
            aims[0, j] = aims[1, j] = 0.0
        factorize(spline, variance)
        length = min(_newton_step(spline, parts, inverses, aims, steps, model), 1.0)
        second_order = 0.0
        for j in range(1, count):
            second_order += (steps[1, j] - steps[0, j]) * change[j]
        reached = max(1 - length + length * length * second_order / (mu * pairs), 0.0)
        for j in range(1, count):
            aims[0, j] = mu * reached**3 + length * steps[0, j] * change[j]
            aims[1, j] = mu * reached**3 - length * steps[1, j] * change[j]
        length = _newton_step(spline, parts, inverses, aims, steps, model)
        length, mu = min(_TO_BOUNDARY * length, 1.0), 0.0
        for j in range(1, count):
            signs[j] = 0.0
            for side in range(2):
                sign = 1 - 2 * side
                # At a knot the slack shrinks faster than the part does (Tapia's indicator).
                if steps[side, j] * slacks[side, j] > -sign * change[j] * parts[side, j]:
                    signs[j] += sign * (slacks[side, j] < alpha / 2)
                parts[side, j] += length * steps[side, j]
                slacks[side, j] -= length * sign * change[j]
                mu += parts[side, j] * slacks[side, j]
            jumps[j] = parts[0, j] - parts[1, j]
        mu, infeasible = mu / pairs, infeasible * (1 - length)


@routine
def _settle(spline: Spline, alpha: float, jumps: Vector, signs: Vector, base: Vector) -> None:
    """Solve with the signs fixed, and exchange the few that prove wrong.

    The spline's data are the residuals of a fit whose jumps are `base`.
    """
    count = len(jumps)
    variance, slope, change, typical = zeros(count), zeros(count), zeros(count), 0.0
    center = zeros(count)
    for j in range(1, count):
        typical += abs(jumps[j]) / count
    for _ in range(_MOST_EXCHANGES):
        for j in range(1, count):
            jumps[j] *= abs(signs[j])
            variance[j] = _FREE * (abs(jumps[j]) + typical) / alpha if signs[j] else 0.0
            center[j], slope[j] = jumps[j] - base[j], alpha * signs[j]
        factorize(spline, variance)
        solve(spline, variance, center, slope, change)
        settled = True
        for j in range(1, count):
            jumps[j] += variance[j] * change[j]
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
    _follow_path(spline, alpha, max(distance, _LEAST_REDUCTION * target), target, jumps, signs)
    _settle(spline, alpha, jumps, signs, zeros(len(jumps)))


@routine
def refine_jumps(spline: Spline, alpha: float, jumps: Vector) -> None:
    """Correct the jumps of a fit, given a spline of its residuals, whose states get the change."""
    signs = zeros(len(jumps))
    for j in range(1, len(jumps)):
        signs[j] = np.sign(jumps[j])
    _settle(spline, alpha, jumps, signs, jumps.copy())
