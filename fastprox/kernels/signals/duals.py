"""The duals of a total variation fit, and the share of the duality gap that they leave."""

import numpy as np

from fastprox.jit import Indices, Vector, inlined, kernel, routine
from fastprox.kernels.linalg.vectors import fill
from fastprox.kernels.prox.network import limit_of
from fastprox.kernels.prox.uniform import Weights, entry


@routine
def chain_dual(y: Vector, weights: Weights, limits: Weights, x: Vector, dual: Vector) -> None:
    """Write the duals of a chain's solution `x`: running sums, exactly at the limit on a step."""
    start, running = 0, 0.0
    while start < len(y):
        stop, drift, weight = start, running, 0.0
        while stop == start or (stop < len(y) and x[stop] == x[start]):
            drift += entry(weights, stop) * (x[stop] - y[stop])
            weight += entry(weights, stop)
            stop += 1
        right = 0.0
        if stop < len(y):
            right = entry(limits, stop - 1) if x[stop] > x[start] else -entry(limits, stop - 1)
            dual[stop - 1] = right
        # The rounding of the segment's value would pile up at its end.
        rounding = (drift - right) / weight if weight > 0 else 0.0
        for i in range(start, stop - 1):
            running += entry(weights, i) * ((x[i] - y[i]) - rounding)
            dual[i] = running
        start, running = stop, right


@kernel
def find_chain_dual(y: Vector, weights: Vector, limits: Vector, x: Vector, dual: Vector) -> None:
    chain_dual(y, weights, limits, x, dual)


@routine
@inlined
def _measure_edge(
    first: int, second: int, limit: float, dual: float, x: Vector, subgradient: Vector
) -> tuple[float, float]:
    i, j = np.uint64(first), np.uint64(second)
    step, force = x[j] - x[i], min(max(dual, -limit), limit)
    subgradient[i] -= force
    subgradient[j] += force
    cost = limit * abs(step) if step != 0 else 0.0
    return cost, cost - force * step


@kernel
def measure_edges(
    ends: Indices, limits: Vector, dual: Vector, x: Vector, subgradient: Vector
) -> tuple[float, float]:
    """Write D'u, for u the dual within its limits; return the penalty and its lead on u'Dx."""
    fill(subgradient, 0.0)
    penalty = penalty_gap = 0.0
    for edge in range(len(dual)):
        first, second = ends[2 * edge], ends[2 * edge + 1]
        cost, lead = _measure_edge(first, second, limits[edge], dual[edge], x, subgradient)
        penalty += cost
        penalty_gap += lead
    return penalty, penalty_gap


@kernel
def measure_grid(
    shape: Indices, limits: Vector, dual: Vector, x: Vector, subgradient: Vector
) -> tuple[float, float]:
    """Do as `measure_edges` on a grid, whose edges need not be stored."""
    fill(subgradient, 0.0)
    penalty = penalty_gap = 0.0
    edge, slab = 0, len(x)
    for length in shape:
        stride = slab // length
        for corner in range(0, len(x), slab):
            for cell in range(corner, corner + slab - stride):
                limit = limit_of(limits, edge)
                cost, lead = _measure_edge(cell, cell + stride, limit, dual[edge], x, subgradient)
                penalty += cost
                penalty_gap += lead
                edge += 1
        slab = stride
    return penalty, penalty_gap
