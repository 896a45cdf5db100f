"""Coordinate descent over the clusters of SLOPE (Larsson, Klopfenstein, Massias and Wallin, 2023).

A cluster is a set of coefficients of one size, which moves as one. Their method splits clusters by
a proximal gradient step. Here a cluster splits as under the shortest such step, and each part is
then minimised exactly, which needs no Lipschitz constant and so suits columns of any scale.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Indices, Vector, interrupted, routine
from fastprox.kernels.inner.coordinate_descent import FLAT_STEP, CoordinateDescent
from fastprox.kernels.linalg.vectors import fill, zeros
from fastprox.kernels.newton.norm_terms import Norm
from fastprox.kernels.prox.sorted_l1 import pool, rank_above

# Sizes this close are equal but for the rounding of their factors.
_TIED = 1 - 2e-15
# A cluster's curvature counts as at least this share of its members', since they may cancel.
_LEAST_CURVATURE = 1e-7
_MIXER = 0x2545F4914F6CDD1D
_CLUSTERS_BETWEEN_POLLS = 256


@routine
def find_clusters(columns: Indices, x: Vector, factors: Vector) -> tuple[Indices, Indices, Vector]:
    """Return the penalised support by falling size, where its clusters end, and its sizes."""
    sizes, ladder = np.empty(len(x)), zeros(len(x))
    for slot in range(len(x)):
        sizes[slot] = abs(x[slot]) * factors[columns[slot]]
    order, count = rank_above(sizes, 0.0), 0
    ends = np.empty(len(order), np.int64)
    for k in range(len(order)):
        tied = k > 0 and sizes[order[k]] >= _TIED * ladder[k - 1]
        ladder[k], count = ladder[k - 1] if tied else sizes[order[k]], count + (not tied)
        ends[count - 1] = k + 1
    return order, ends[:count], ladder


class ClusterDescent(CoordinateDescent):
    norm: Norm  # the same object as `terms`
    factors: Vector
    lower: Vector
    upper: Vector
    sums: Vector  # of the first k weights
    null_loss: float
    # A hash table of the curvatures of clusters:
    keys: Indices
    curvatures: Vector
    # Of the sweep in hand:
    ladder: Vector  # the sizes of the support, falling
    directions: Vector  # by slot: the change in x as its size grows
    steps: Vector
    support: int
    version: int
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *CoordinateDescent.mutable_fields,
        *("ladder", "directions", "steps", "support", "version"),
    )

    def curvature(self, columns: Indices, members: Indices, slope: float) -> float:
        """Return the model's curvature along a cluster, from its response to a move."""
        model, directions, diagonal, key = self.model, self.directions, 0.0, self.version * _MIXER
        for slot in members:
            diagonal += directions[slot] ** 2 / self.steps[slot]
            mixed = (
                2 * columns[slot] + 1 + (directions[slot] * directions[members[0]] > 0)
            ) * _MIXER
            key += (mixed ^ (mixed >> 29)) * _MIXER
        if len(members) == 1:
            return diagonal
        place = (key >> 20) % len(self.keys)
        if self.keys[place] != key:
            nudge, after = math.sqrt(self.null_loss / diagonal), 0.0
            for slot in members:
                model.move(slot, nudge * directions[slot])
            for slot in members:
                after += directions[slot] * model.gradient_at(slot)
            for slot in members:
                model.move(slot, -nudge * directions[slot])
            self.keys[place] = key
            self.curvatures[place] = max((after - slope) / nudge, _LEAST_CURVATURE * diagonal)
        return self.curvatures[place]

    def rank_of(self, size: float) -> int:
        """Return how many coefficients are larger."""
        low, high = 0, self.support
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.ladder[middle] > size else (low, middle)
        return low

    def price(self, rank: int, count: int) -> float:
        """Return the penalty's slope for `count` coefficients below `rank` others."""
        return self.norm.strength() * (self.sums[rank + count] - self.sums[rank])

    def threshold(self, size: float, count: int, pull: float, curvature: float) -> float:
        """Move coefficients of one size to the least of curvature z^2 / 2 - pull z + penalty."""
        ladder, rank = self.ladder, self.rank_of(size)
        others = self.support - count * (size > 0)
        new = (pull - self.price(rank, count)) / curvature
        while rank > 0 and new > ladder[rank - 1]:
            rank -= 1
            ladder[rank + count] = passed = ladder[rank]
            new = max((pull - self.price(rank, count)) / curvature, passed)
        while rank < others and new < ladder[rank + count]:
            ladder[rank] = passed = ladder[rank + count]
            rank += 1
            new = min((pull - self.price(rank, count)) / curvature, passed)
        new = max(new, 0.0)
        fill(ladder[rank : rank + count], new)
        self.support = others + count * (new > 0)
        return new

    def update(
        self, columns: Indices, x: Vector, members: Indices, size: float
    ) -> tuple[float, float]:
        """Minimise along some members of a cluster; return their new size and the decrease."""
        directions, slope, may_flip = self.directions, 0.0, True
        for slot in members:
            slope += (
                directions[slot] * self.model.gradient_at(slot) * (self.steps[slot] < FLAT_STEP)
            )
            may_flip = may_flip and self.lower[columns[slot]] < 0 < self.upper[columns[slot]]
        if size == 0 and -slope <= self.price(self.support, len(members)):
            return 0.0, 0.0
        curvature = self.curvature(columns, members, slope)
        pull = curvature * size - slope
        sign = -1.0 if pull < 0 and may_flip else 1.0
        new = self.threshold(size, len(members), sign * pull, curvature)
        for slot in members:
            directions[slot] *= sign
            value = directions[slot] * new + 0.0
            if value != x[slot]:
                self.model.move(slot, value - x[slot])
                x[slot] = value
        return new, curvature * (sign * new - size) ** 2 / 2

    def split(self, columns: Indices, x: Vector, members: Indices, size: float) -> float:
        """Update the parts into which a cluster wants to fall, and return the decrease."""
        pulls, rank, decrease = np.empty(len(members)), self.rank_of(size), 0.0
        for k in range(len(members)):
            slot, j = members[k], columns[members[k]]
            slope = self.model.gradient_at(slot) if self.steps[slot] < FLAT_STEP else 0.0
            if size == 0:
                room = self.upper[j] if slope < 0 else -self.lower[j]
                self.directions[slot] = -math.copysign(1 / self.factors[j], slope) * (room > 0)
            pulls[k] = -self.directions[slot] * slope
        least = self.price(rank + len(members) - 1, 1)
        order = rank_above(pulls, -math.inf if size > 0 else least)
        excess, ends, start = np.empty(len(order)), np.empty(len(order), np.int64), 0
        for k in range(len(order)):
            excess[k], order[k] = pulls[order[k]] - self.price(rank + k, 1), members[order[k]]
        count = pool(excess, ends)
        for part in range(count if size == 0 or count > 1 else 0):
            if size > 0 or excess[part] > 0:
                decrease += self.update(columns, x, order[start : ends[part]], size)[1]
            start = ends[part]
        return decrease

    def sweep(self, columns: Indices, x: Vector, steps: Vector) -> float:
        order, ends, sizes = find_clusters(columns, x, self.factors)
        self.ladder, self.directions, self.steps = sizes.copy(), np.empty(len(x)), steps.copy()
        self.support, self.version, decrease, start = len(order), self.model.settle(), 0.0, 0
        for slot in order:
            self.directions[slot] = math.copysign(1 / self.factors[columns[slot]], x[slot])
        for cluster in range(len(ends)):
            members = order[start : ends[cluster]]
            size, gain = self.update(columns, x, members, sizes[start])
            if len(members) > 1 and size > 0:
                gain += self.split(columns, x, members, size)
            decrease, start = decrease + gain, ends[cluster]
            if (cluster + 1) % _CLUSTERS_BETWEEN_POLLS == 0 and interrupted():
                return decrease
        idle, count = np.empty(len(x), np.int64), 0
        for slot in range(len(x)):
            old, step = x[slot], steps[slot]
            if self.factors[columns[slot]] > 0:
                idle[count] = slot
                count += old == 0
            elif step < FLAT_STEP:
                free = old - step * self.model.gradient_at(slot)
                x[slot] = self.terms.prox_one(columns[slot], free, step)
                self.model.move(slot, x[slot] - old)
                decrease += (x[slot] - old) ** 2 / (2 * step)
        return decrease + (self.split(columns, x, idle[:count], 0.0) if count else 0.0)
