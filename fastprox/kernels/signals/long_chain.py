"""The chain prox on all cores: stretches are solved apart, and their seams repaired exactly."""

import numpy as np

from fastprox.jit import (
    Vector,
    chunk_count,
    chunk_range,
    interrupted,
    kernel,
    parallel,
    routine,
)
from fastprox.kernels.linalg.vectors import dot
from fastprox.kernels.prox.chain import solve_stretch
from fastprox.kernels.prox.uniform import Weights, entry

_POINTS_PER_CHUNK = 50_000  # fewer would not repay a seam
_FIRST_REACH = 64  # points on each side of a seam; most repairs end within them


@parallel
def _solve_apart(
    chunk: int, chunks: int, y: Vector, weights: Weights, limits: Weights, out: Vector
) -> None:
    start, stop = chunk_range(chunk, chunks, len(y))
    solve_stretch(y, weights, limits, start, stop, 0.0, 0.0, out)


@routine
def _dual_before(x: Vector, limits: Weights, point: int) -> float:
    """Return the dual just before `point`, where x steps or ends."""
    if point == 0 or point == len(x):
        return 0.0
    return entry(limits, point - 1) if x[point] > x[point - 1] else -entry(limits, point - 1)


@routine
def _next_step(x: Vector, point: int, chunks: int) -> int:
    """Return the first point from `point` on at which x steps, other than at a seam."""
    size = len(x)
    while point < size:
        if (
            x[point] != x[point - 1]
            and size * ((point * chunks - 1) // size + 1) // chunks != point
        ):
            break
        point += 1
    return min(point, size)


@routine
def _repair(
    y: Vector, weights: Weights, limits: Weights, seam: int, chunks: int, out: Vector
) -> tuple[int, int]:
    """Solve again between a step on each side of a seam, and return that stretch.

    If both steps keep their direction, the optimality conditions hold across
    the seam. If not, the stretch grows, at the last to the whole chain.
    """
    size, start, stop, reach = len(y), seam, seam, _FIRST_REACH
    while True:
        start, stop = max(start - reach, 0), _next_step(out, stop + reach, chunks)
        while start > 0 and out[start] == out[start - 1]:
            start -= 1
        left, right = _dual_before(out, limits, start), _dual_before(out, limits, stop)
        solve_stretch(y, weights, limits, start, stop, left, right, out)
        holds = left == 0 or (out[start] - out[start - 1]) * np.sign(left) > 0
        holds &= right == 0 or (out[stop] - out[stop - 1]) * np.sign(right) > 0
        if holds or stop - start == size:
            return start, stop
        reach = stop - start


@kernel
def denoise_chain(y: Vector, weights: Weights, limits: Weights, out: Vector) -> None:
    """Like `chain_prox`, but `out` must not be `y`."""
    size = len(y)
    chunks = chunk_count(8.0 * size, size // _POINTS_PER_CHUNK)
    _solve_apart(chunks, y, weights, limits, out)
    repaired = work = 0
    for chunk in range(1, chunks):
        seam = chunk_range(chunk, chunks, size)[0]
        if interrupted():
            return
        if work > size:  # long segments, solved over and over: keep the time linear
            solve_stretch(y, weights, limits, 0, size, 0.0, 0.0, out)
            return
        if seam > repaired:
            start, repaired = _repair(y, weights, limits, seam, chunks, out)
            work += repaired - start


@kernel
def sum_of_squares(y: Vector) -> float:
    """Return y'y, which is finite only if `y` has no NaN, no inf and nothing near overflow."""
    return dot(y, y)
