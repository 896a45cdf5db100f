"""The sorted L1 norm of Bogdan, van den Berg, Sabatti, Su and Candes (2015), and its prox."""

import math

import numpy as np

from fastprox.jit import Indices, Vector, routine

_SHORT_RUN = 32
_MOST_NEWTON_STEPS, _LAST_NEWTON_STEP = 100, 1e-8


@routine
def descending(values: Vector) -> Indices:
    """Return the order of falling values, none of them NaN, by a stable merge sort."""
    size, width = len(values), _SHORT_RUN
    order, keys = np.empty(size, np.int64), np.empty(size)
    for k in range(size):  # a short run is sorted by counting, which has no branches to mispredict
        low = k // width * width
        rank = low
        for j in range(low, min(low + width, size)):
            rank += (values[j] > values[k]) | ((values[j] == values[k]) & (j < k))
        order[rank], keys[rank] = k, values[k]
    if size <= width:
        return order
    merged, merged_keys = np.empty(size, np.int64), np.empty(size)
    while width < size:
        for low in range(0, size, 2 * width):
            middle, high = min(low + width, size), min(low + 2 * width, size)
            a, b, k = low, middle, low
            while a < middle and b < high:
                second = keys[b] > keys[a]
                taken = b if second else a
                merged[k], merged_keys[k] = order[taken], keys[taken]
                a, b, k = a + 1 - second, b + second, k + 1
            rest = a if a < middle else b
            for j in range(high - k):
                merged[k + j], merged_keys[k + j] = order[rest + j], keys[rest + j]
        order, merged, keys, merged_keys, width = merged, order, merged_keys, keys, 2 * width
    return order


@routine
def rank_above(values: Vector, floor: float) -> Indices:
    """Return the positions of the values above a floor, largest first."""
    places, chosen, count = np.empty(len(values), np.int64), np.empty(len(values)), 0
    for j in range(len(values)):
        places[count], chosen[count] = j, values[j]
        count += values[j] > floor
    order = descending(chosen[:count])
    for k in range(count):
        order[k] = places[order[k]]
    return order


@routine
def magnitudes(values: Vector) -> Vector:
    sizes = np.empty(len(values))
    for j in range(len(values)):
        sizes[j] = abs(values[j])
    return sizes


@routine
def pool(values: Vector, ends: Indices) -> int:
    """Fit a falling sequence by pooling adjacent violators, and return the number of blocks.

    Block k ends at `ends[k]`, and its mean replaces `values[k]`.
    """
    count = 0
    for j in range(len(values)):
        mean, start = values[j], j
        while count > 0 and values[count - 1] <= mean:
            count -= 1
            before = ends[count - 1] if count > 0 else 0
            mean += (values[count] - mean) * (start - before) / (j + 1 - before)
            start = before
        values[count], ends[count], count = mean, j + 1, count + 1
    return count


@routine
def sorted_norm(z: Vector, weights: Vector) -> float:
    sizes, norm = magnitudes(z), 0.0
    order = rank_above(sizes, 0.0)
    for k in range(len(order)):
        norm += weights[k] * sizes[order[k]]
    return norm


@routine
def sorted_prox(v: Vector, step: float, weights: Vector, out: Vector) -> None:
    sizes = magnitudes(v)
    order = rank_above(sizes, step * weights[len(v) - 1])
    levels, ends, start = np.empty(len(order)), np.empty(len(order), np.int64), 0
    for k in range(len(order)):
        levels[k] = sizes[order[k]] - step * weights[k]
    for j in range(len(v)):
        sizes[j], out[j] = v[j], 0.0
    for block in range(pool(levels, ends)):
        if levels[block] > 0:
            for j in order[start : ends[block]]:
                out[j] = math.copysign(levels[block], sizes[j])
        start = ends[block]


@routine
def sorted_dual_norm(sizes: Vector, weights: Vector) -> float:
    """Return the largest ratio of the k largest sizes to the k first weights."""
    order, ratio, above, below = rank_above(sizes, 0.0), 0.0, 0.0, 0.0
    for k in range(len(order)):
        above, below = above + sizes[order[k]], below + weights[k]
        ratio = max(ratio, above / below)
    return ratio


@routine
def benjamini_hochberg(fdr: float, size: int) -> Vector:
    """Return the normal quantiles at 1 - fdr k / (2 size), by Newton's method on the log tail."""
    weights, z = np.empty(size), math.sqrt(-2 * math.log(fdr / max(size, 1)))
    for k in range(size):
        for _ in range(_MOST_NEWTON_STEPS):
            tails = math.erfc(z / math.sqrt(2))
            density = math.sqrt(2 / math.pi) * math.exp(-z * z / 2)
            change = math.log(tails * size / (fdr * (k + 1))) * tails / density
            z += change
            if abs(change) < _LAST_NEWTON_STEP:
                break
        weights[k] = max(z, 0.0)
    return weights
