"""Faces: the sets on which chosen rows are zero, and the clusters of unknowns that they tie."""

import math

import numpy as np

from fastprox.jit import Flags, Indices, Vector, routine
from fastprox.kernels.linalg.vectors import counting, zeros
from fastprox.kernels.structured.composite import ROUNDING, Composite, weighted_square


@routine
def _find_root(parents: Indices, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@routine
def are_zero(t: Vector) -> Flags:
    flags = np.empty(len(t), np.bool_)
    for row in range(len(t)):
        flags[row] = t[row] == 0
    return flags


@routine
def _tie(problem: Composite, zero: Flags) -> tuple[Indices, Vector]:
    """Return the first unknown of each one's cluster, and there its pinned value or inf."""
    roots, pins = counting(0, len(problem.units)), np.empty(len(problem.units))
    for row in range(len(zero)):
        if zero[row] and problem.ties[row]:
            first = _find_root(roots, problem.indices[problem.indptr[row]])
            second = _find_root(roots, problem.indices[problem.indptr[row] + 1])
            roots[max(first, second)] = min(first, second)
    for j in range(len(roots)):
        roots[j], pins[j] = roots[roots[j]], math.inf
    for row in range(len(zero)):
        k = problem.indptr[row]
        if zero[row] and problem.indptr[row + 1] == k + 1:
            pins[roots[problem.indices[k]]] = problem.shift[row] / problem.entries[k] + 0.0
    return roots, pins


@routine
def label_clusters(problem: Composite, zero: Flags) -> tuple[Indices, int]:
    """Number the clusters that the `zero` rows leave free to move, and count them.

    Pinned unknowns get the label -1.
    """
    (labels, pins), count = _tie(problem, zero), 0
    for j in range(len(labels)):
        if labels[j] < j:
            labels[j] = labels[labels[j]]
        else:
            labels[j] = count if pins[j] == math.inf else -1
            count += pins[j] == math.inf
    return labels, count


@routine
def snap(problem: Composite, start: Vector, chosen: Flags) -> Vector:
    """Return the point with tied unknowns exactly equal, and pinned ones exactly their pin.

    That goes for the `chosen` rows, for those within rounding of zero, and for broken bounds.
    """
    x, width = zeros(len(start)), problem.n_features
    # Rounding is judged against the largest coefficient, which fails if all are rounding.
    noise = weighted_square(problem.metric, start[:width]) <= ROUNDING**2 * problem.scale
    for j in range(width if noise else 0, len(x)):
        x[j] = start[j]
    t = problem.residuals(x)
    zero = are_zero(t)
    for row in range(len(t)):
        zero[row] |= chosen[row] or math.isinf(problem.slope(row, t[row]))
    (roots, pins), sums, totals = _tie(problem, zero), zeros(len(x)), zeros(len(x))
    for j in range(len(x)):  # averaging about a member leaves equal numbers as they are
        sums[roots[j]] += problem.metric[j] * (x[j] - x[roots[j]])
        totals[roots[j]] += problem.metric[j]
    for j in range(len(x)):
        level = x[j] + sums[j] / totals[j] if pins[j] == math.inf else pins[j]
        x[j] = level if roots[j] == j else x[roots[j]]
    return x
