"""Trend filtering of orders 1 to 3, on a working set of knots.

A round sums up the data between the candidate knots, solves that small problem
exactly, and makes one more pass for the dual. Where the dual passes alpha,
there are the next candidates.
"""

import math

import numpy as np

from fastprox.jit import Indices, Vector, interrupted, kernel, routine
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import add_scaled, assign, zeros
from fastprox.kernels.signals.jump_lasso import NOISE, fit_jumps, refine_jumps
from fastprox.kernels.signals.pieces import expand
from fastprox.kernels.signals.riccati import Spline, build_spline, find_costates, shift_first

_INNER_ACCURACY = 1e-13  # of the objective; the active set needs the signs nearly right
_PROGRESS = 1 - 1e-14  # a smaller fall in the objective is rounding
_PATIENCE = 6  # rounds without progress, before rounding is blamed
TIED = 1e-12  # of objectives this close, the one with the smaller gap is the better


@routine
def _choose_starts(jumps: Vector, dual: Vector, alpha: float, order: int, starts: Indices) -> int:
    """List the first point of each piece, then the end of the data; return how many pieces.

    The knots stay. Each run of duals beyond alpha adds its peak, and a point on either side.
    """
    count, point, end, bound = 1, 1, len(jumps) - order, alpha * (1 + NOISE)
    starts[0] = 0
    while point < end:
        if jumps[point] != 0:
            starts[count] = point
            count += 1
        elif abs(dual[point]) > bound:
            first, peak, sign = point, point, math.copysign(1.0, dual[point])
            while point + 1 < end and jumps[point + 1] == 0 and sign * dual[point + 1] > bound:
                point += 1
                peak = point if sign * dual[point] > sign * dual[peak] else peak
            for candidate in ((first + peak) // 2, peak, (peak + point + 1) // 2):
                if candidate > starts[count - 1]:
                    starts[count] = candidate
                    count += 1
        point += 1
    starts[count] = len(jumps)
    return count


@routine
def _certify(
    spline: Spline, leftover: Vector, starts: Indices, jumps: Vector, dual: Vector, alpha: float
) -> tuple[float, float, float, float]:
    """Return the penalty, the largest dual, the scale that makes it feasible, and its gap."""
    largest = other = 0.0  # two running maxima, so that neither waits for the other
    for point in range(1, len(dual) - spline.order):
        largest, other = other, max(largest, abs(dual[np.uint64(point)]))
    largest = max(largest, other)
    scale = alpha / largest if largest > alpha else 1.0
    penalty, penalty_gap = 0.0, shift_first(spline, leftover, np.empty(len(leftover)))
    for point in starts[1:-1]:
        penalty += alpha * abs(jumps[point])
        penalty_gap += abs(alpha * abs(jumps[point]) - scale * dual[point] * jumps[point])
    return penalty, largest, scale, penalty_gap


@kernel
def filter_trend(
    x: Vector,
    y: Vector,
    weights: Vector,
    order: int,
    alpha: float,
    share: float,
    floor: float,
    max_iter: int,
    jumps: Vector,
    out: Vector,
) -> tuple[int, int, float, float, float, float]:
    """Minimise sum weights (out - y)^2 / 2 + alpha sum |jumps| to within share * objective + floor.

    jumps[i] is the change in the highest divided difference from point i - 1 to point i,
    and comes in as a guess. Return the status, the rounds, and what `_certify` does.
    """
    size = len(y)
    trial, values, dual = np.empty(size), np.empty(size), zeros(size)
    assign(trial, jumps)
    slots = np.empty(size + 1, np.int64)
    gap = 0.0
    for i in range(size):
        gap += weights[i] * y[i] * y[i] / 2
    objective, lowest, least_gap, idle = gap, math.inf, math.inf, 0
    best = (0.0, 0.0, 0.0, math.inf)
    outcome, rounds, refining = status.ITERATION_LIMIT, 0, False
    while rounds < max_iter and not interrupted():
        rounds += 1
        count = _choose_starts(trial, dual, alpha, order, slots)
        starts, chosen = slots[: count + 1], np.empty(count)
        for piece in range(count):
            chosen[piece] = trial[starts[piece]]
        spline = build_spline(x, y, weights, starts, order)
        target = _INNER_ACCURACY * min(objective, lowest) if count > 1 else math.inf
        fit_jumps(spline, alpha, gap, target, chosen)
        costates = find_costates(spline)
        loss = expand(x, y, weights, starts, order, spline.states, costates, values, dual) / 2
        refining |= idle > 0
        if refining:
            # Wide gaps in x magnify the rounding of the fit into the dual. Its residuals have less.
            rest, change = y.copy(), np.empty(size)
            add_scaled(rest, -1.0, values)
            spline = build_spline(x, rest, weights, starts, order)
            refine_jumps(spline, alpha, chosen)
            costates = find_costates(spline)
            loss = (
                expand(x, rest, weights, starts, order, spline.states, costates, change, dual) / 2
            )
            add_scaled(values, 1.0, change)
        for piece in range(count):
            trial[starts[piece]] = chosen[piece]
        found = _certify(spline, costates[0], starts, trial, dual, alpha)
        penalty, _, scale, penalty_gap = found
        recovering = loss + penalty < objective / 2  # from a round that rounding spoilt
        objective, gap = loss + penalty, (1 - scale) ** 2 * loss + penalty_gap
        idle = 0 if objective < lowest * _PROGRESS or gap < least_gap / 2 else idle + 1
        idle -= recovering and idle > 1
        close = gap <= share * objective + floor < math.inf
        margin = TIED * objective if gap < least_gap else -TIED * objective
        if close or objective < lowest + margin or rounds == 1:
            least_gap, best = gap, found
            assign(out, values)
            assign(jumps, trial)
        lowest = min(lowest, objective)
        if close or idle == _PATIENCE or not math.isfinite(gap):
            outcome = status.CONVERGED if close else status.STALLED
            break
    return outcome, rounds, best[0], best[1], best[2], best[3]
