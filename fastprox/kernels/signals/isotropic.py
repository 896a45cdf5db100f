"""Isotropic total variation, by the relaxed primal-dual method (Chambolle and Pock, 2016).

It minimises sum weights (x - y)^2 / 2 + alpha * sum over cells of the length of the cell's
forward differences, in all axes and channels. The primal step falls as c / k, like that of
the accelerated method, and c rises while the loss holds more of the gap than the penalty.
So weights may be uneven or zero.

Vectors hold one channel after another. The dual has a copy of that for each axis, and lies
in the unit ball at each cell. `strengths` has a row of cells for each axis, and is zero
where a cell has no next neighbour. Indices are unsigned, so that loops use SIMD lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from fastprox.jit import (
    Indices,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    interrupted,
    kernel,
    parallel,
    routine,
    vectorized,
)
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import fill, total

_RELAXATION = 1.9  # the method converges below 2
LEAST_PACE = 3.5  # a smaller c damps wide regions too slowly
# After each round c is multiplied by a power of the ratio of the gap's parts, within limits.
_BALANCE, _BALANCE_POWER, _LEAST_CHANGE, _MOST_CHANGE = 3.0, 0.3, 0.7, 2.0
_FLAT_PACE = 20.0  # a flat fit waits only for its dual, which this c suits
# A round has an eighth as many steps as came before it, within these limits.
_GROWTH, _LEAST_STEPS, _MOST_STEPS = 8, 8, 1000
_BLOCK = 512  # cells whose scratch space stays in the first cache
_CHUNKS = 16  # enough to balance the threads
_READS = 6.0  # a step costs about as much as this many plain reads
_PENALTY, _PENALTY_GAP, _LOSS, _LOSS_GAP, _UNHELD = range(5)


class Problem(NamedTuple):
    """`y` is centred in each channel, so that the flat fit is zero."""

    y: Vector
    weights: Vector
    strengths: NDArray[Any]
    strides: Indices
    alpha: float
    least_weight: float  # below this, a residual counts in the gap by its size, not its square


@routine
def _forces(problem: Problem, dual: Vector, start: int, count: int, out: Vector) -> None:
    """Write D'dual for `count` values from `start` on, all in one channel."""
    strengths, cell = problem.strengths, start % problem.strengths.shape[1]
    for i in range(count):
        out[i] = 0.0
    for axis in range(len(strengths)):
        own, stride = axis * len(problem.y) + start, problem.strides[axis]
        for i in range(count):
            out[i] -= strengths[axis, uint64(cell + i)] * dual[uint64(own + i)]
        for i in range(max(stride - cell, 0), count):
            out[uint64(i)] += (
                strengths[axis, uint64(cell + i - stride)] * dual[uint64(own + i - stride)]
            )


@routine
def _differences(problem: Problem, x: Vector, cell: int, count: int, out: Matrix) -> None:
    """Write the forward differences of `count` cells, in a row for each axis and channel."""
    strengths, cells = problem.strengths, problem.strengths.shape[1]
    channels = len(x) // cells
    for row in range(len(out)):
        axis, start = row // channels, row % channels * cells + cell
        stride = problem.strides[axis]
        inside = max(min(count, cells - stride - cell), 0)
        for i in range(inside):
            step = x[uint64(start + i + stride)] - x[uint64(start + i)]
            out[row, i] = strengths[axis, uint64(cell + i)] * step
        for i in range(inside, count):
            out[row, uint64(i)] = 0.0


@parallel
def _primal_step(
    chunk: int,
    chunks: int,
    problem: Problem,
    step: float,
    relaxation: float,
    dual: Vector,
    x: Vector,
    ahead: Vector,
) -> None:
    y, weights, alpha, cells = problem.y, problem.weights, problem.alpha, problem.strengths.shape[1]
    forces = np.empty(_BLOCK)
    first, last = chunk_range(chunk, chunks, cells)
    for cell in range(first, last, _BLOCK):
        count = min(_BLOCK, last - cell)
        for start in range(cell, len(x), cells):
            _forces(problem, dual, start, count, forces)
            for i in range(count):
                k = uint64(start + i)
                slope = alpha * forces[i] + weights[k] * (x[k] - y[k])
                forces[i] = step * slope / (1 + step * weights[k])
            for i in range(count):
                k = uint64(start + i)
                ahead[k], x[k] = x[k] - 2 * forces[i], x[k] - relaxation * forces[i]


@parallel
def _dual_step(
    chunk: int,
    chunks: int,
    problem: Problem,
    step: float,
    relaxation: float,
    ahead: Vector,
    dual: Vector,
) -> None:
    cells = problem.strengths.shape[1]
    trial, shrink = np.empty((len(dual) // cells, _BLOCK)), np.empty(_BLOCK)
    first, last = chunk_range(chunk, chunks, cells)
    for cell in range(first, last, _BLOCK):
        count = min(_BLOCK, last - cell)
        _differences(problem, ahead, cell, count, trial)
        for i in range(count):
            shrink[i] = 0.0
        for row in range(len(trial)):
            for i in range(count):
                trial[row, i] = moved = dual[uint64(row * cells + cell + i)] + step * trial[row, i]
                shrink[i] += moved * moved
        for i in range(count):
            shrink[i] = relaxation / math.sqrt(shrink[i] if shrink[i] > 1 else 1.0)
        for row in range(len(trial)):
            for i in range(count):
                k = uint64(row * cells + cell + i)
                dual[k] = (1 - relaxation) * dual[k] + shrink[i] * trial[row, i]


@parallel
@vectorized
def _measure(
    chunk: int,
    chunks: int,
    problem: Problem,
    dual: Vector,
    x: Vector,
    scale: float,
    pull: Vector,
    sums: Matrix,
) -> None:
    """Write alpha D'dual to `pull`, and a chunk's share of the objective and gap at scale x."""
    y, weights, alpha, cells = problem.y, problem.weights, problem.alpha, problem.strengths.shape[1]
    steps, scratch = np.empty((len(dual) // cells, _BLOCK)), np.empty(_BLOCK)
    variation = alignment = loss = loss_gap = unheld = 0.0
    first, last = chunk_range(chunk, chunks, cells)
    for cell in range(first, last, _BLOCK):
        count = min(_BLOCK, last - cell)
        _differences(problem, x, cell, count, steps)
        for i in range(count):
            scratch[i] = 0.0
        for row in range(len(steps)):
            for i in range(count):
                scratch[i] += steps[row, i] * steps[row, i]
                alignment += steps[row, i] * dual[uint64(row * cells + cell + i)]
        for i in range(count):
            variation += math.sqrt(scratch[i])
        for start in range(cell, len(x), cells):
            _forces(problem, dual, start, count, scratch)
            for i in range(count):
                k = uint64(start + i)
                weight, error = weights[k], scale * x[k] - y[k]
                pull[k] = alpha * scratch[i]
                slope, held = pull[k] + weight * error, weight >= problem.least_weight
                loss += weight * error * error
                loss_gap += slope * slope / weight if held else 0.0
                unheld += 0.0 if held else abs(slope)
    sums[_PENALTY, chunk] = scale * alpha * variation
    sums[_PENALTY_GAP, chunk] = scale * alpha * max(variation - alignment, 0.0)
    sums[_LOSS, chunk], sums[_LOSS_GAP, chunk], sums[_UNHELD, chunk] = loss, loss_gap, unheld


@routine
def _reach(x: Vector) -> float:
    """Return how far a value may be from the optimum: the fit's range, and at least y's spread."""
    low = high = 0.0
    for value in x:
        low, high = min(low, value), max(high, value)
    return max(high - low, 1.0)


@kernel
def denoise_isotropic(
    problem: Problem,
    flat_loss: float,
    aim: float,
    max_rounds: int,
    steps: int,
    pace: float,
    dual: Vector,
    x: Vector,
    pull: Vector,
) -> tuple[int, int, int, float, float, float]:
    """Improve `x` and `dual` until the gap is within `aim`, and write alpha D'dual to `pull`.

    The weights have a mean of about 1, and y a spread of about 1. `steps` and `pace`, which
    are k and c, say where to take up the schedule. Return the status, the rounds, k, c, the
    penalty, and the gap less the share of the weighted values' residuals.
    """
    alpha, chunks = problem.alpha, chunk_count(_READS * len(x), _CHUNKS)
    sums, squared_norm = np.empty((5, chunks)), 4.0 * len(problem.strides)
    outcome, rounds, penalty, rest, is_flat = status.ITERATION_LIMIT, 0, 0.0, 0.0, False
    while rounds < max_rounds and outcome == status.ITERATION_LIMIT and not interrupted():
        count = min(max(steps // _GROWTH, _LEAST_STEPS), _MOST_STEPS)
        primal = pace / (steps + count / 2)
        for left in range(count - 1, -1, -1):
            relaxation = _RELAXATION if left else 1.0  # only a plain step ends in the ball
            _primal_step(chunks, problem, primal, relaxation, dual, x, pull)
            _dual_step(chunks, problem, 1 / (squared_norm * primal * alpha), relaxation, pull, dual)
            if interrupted():
                break
        rounds, steps = rounds + 1, steps + count
        _measure(chunks, problem, dual, x, 1.0, pull, sums)
        reach = _reach(x) if total(sums[_UNHELD]) > 0 else 0.0
        lag, penalty_gap = total(sums[_LOSS_GAP]) / 2, total(sums[_PENALTY_GAP])
        lag += reach * total(sums[_UNHELD])
        ratio = _BALANCE * lag / penalty_gap if penalty_gap > 0 else math.inf
        # The last ripples of a flat fit die slowly, and the dual can certify it long before.
        is_flat = total(sums[_LOSS]) / 2 + total(sums[_PENALTY]) > flat_loss
        if is_flat:
            _measure(chunks, problem, dual, x, 0.0, pull, sums)
            ratio = _FLAT_PACE / pace
        penalty = total(sums[_PENALTY])
        rest = total(sums[_PENALTY_GAP]) + reach * total(sums[_UNHELD])
        if rest + total(sums[_LOSS_GAP]) / 2 <= aim:
            outcome = status.CONVERGED
        pace *= min(max(ratio**_BALANCE_POWER, _LEAST_CHANGE), _MOST_CHANGE)
        pace = max(pace, LEAST_PACE)
    if is_flat:
        fill(x, 0.0)
    return outcome, rounds, steps, pace, penalty, rest
