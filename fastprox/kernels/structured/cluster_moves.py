"""Newton steps on the clusters of a fused lasso, which merge the clusters that meet."""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, interrupted, zero_matrix
from fastprox.kernels.linalg.cholesky import PADDING, append_columns, invert, solve_in_place
from fastprox.kernels.linalg.vectors import (
    add_scaled,
    assign,
    counting,
    dot,
    fill,
    rescale,
    total,
    zeros,
)
from fastprox.kernels.structured.cluster_gram import ClusterGram
from fastprox.kernels.structured.composite import ROUNDING, copied, moved
from fastprox.kernels.structured.duality_gap import NEGLIGIBLE
from fastprox.kernels.structured.faces import are_zero, snap
from fastprox.kernels.structured.fused_steps import FusedSteps
from fastprox.kernels.structured.loss_search import StepFinder

_RIDGE = 1e-10  # makes a step along a flat direction finite; it then ends at a merge
_NEWTON_STEPS = 6
# After this many merges, and one more for so many clusters, an inverse is cheaper than solves.
_FIRST_MERGES, _MERGES_PER_INVERSE = 8, 16


class ClusterMoves(FusedSteps):
    gram: ClusterGram
    cluster_columns: Matrix  # where `gram` leaves them, unless the clusters are more than its rows
    line_search: StepFinder
    merges: int  # in the last Newton step
    mutable_fields: ClassVar[tuple[str, ...]] = (*FusedSteps.mutable_fields, "merges")

    def sum_clusters(self, labels: Indices, count: int, values: Vector) -> Vector:
        """Add up values by cluster. An extra entry of zero stands for the label -1."""
        sums = zeros(count + 1)
        for j in range(len(labels)):
            sums[labels[j]] += values[j]
        sums[count] = 0.0
        return sums

    def spread(self, labels: Indices, values: Vector) -> Vector:
        out = np.empty(len(labels))
        for j in range(len(labels)):
            out[j] = values[labels[j]]
        return out

    def factorize(self, labels: Indices, count: int, curvature: Vector) -> Matrix:
        """Return the Cholesky factor of the clusters' Hessian, or an empty matrix."""
        factor = zero_matrix(count + PADDING, (count // PADDING + 2) * PADDING, curvature)
        diagonal = self.sum_clusters(labels, count, self.metric)
        rescale(diagonal, self.curvature_ratio(curvature))
        self.gram.fill(labels, count, curvature, factor)
        return factor if append_columns(factor, diagonal, 0, count, _RIDGE) else factor[:0]

    def merge(self, factor: Matrix, direction: Vector, labels: Indices, t: Vector) -> Vector:
        """Follow a Newton direction, holding at zero each row of t that gets there.

        Each one turns the direction to the minimum of the same quadratic on the smaller face,
        by a rank-one change of the inverse Hessian. Return the whole move.
        """
        count, rows, used = len(direction) - 1, counting(0, len(t)), 0
        plus, minus, gaps = counting(0, len(t)), counting(0, len(t)), np.empty(len(t))
        for row in range(len(t)):
            if t[row] != 0 and self.low[row] < self.high[row]:
                i, j, entry = self.ends(row)
                rows[used], gaps[used], plus[used] = row, t[row] / entry, labels[j]
                minus[used] = labels[i] if self.ties[row] else -1
                same = used and plus[used] == plus[used - 1] and minus[used] == minus[used - 1]
                used += not (same and gaps[used] == gaps[used - 1])
        move, updates = zeros(count + 1), np.empty((count + 1, count + 1))
        inverse = factor[:0]
        for rank in range(count + 1):
            reach, blocker = 1.0, -1
            for k in range(used):
                rate = direction[minus[k]] - direction[plus[k]]
                if rate * gaps[k] > 0 and gaps[k] / rate < reach:
                    reach, blocker = gaps[k] / rate, k
            add_scaled(move, reach, direction)
            for k in range(used):
                gap = gaps[k] + reach * (direction[plus[k]] - direction[minus[k]])
                # Parallel rows arrive together, and one update serves them all.
                if k == blocker or gap * gaps[k] <= NEGLIGIBLE * gaps[k] ** 2:
                    gap = t[rows[k]] = 0.0
                gaps[k] = gap
            self.merges = rank
            if blocker < 0 or interrupted():
                break
            a, b, update = plus[blocker], minus[blocker], updates[rank]
            if rank == _FIRST_MERGES + count // _MERGES_PER_INVERSE:
                inverse = invert(factor, count)
            if len(inverse):  # its padding is zero, as the label -1 needs
                assign(update, inverse[a])
                add_scaled(update, -1.0, inverse[b])
            else:
                fill(update, 0.0)
                update[a], update[b] = 1.0, -1.0
                update[count] = 0.0
                solve_in_place(factor, update[:count])
            for earlier in range(rank):
                add_scaled(update, updates[earlier, b] - updates[earlier, a], updates[earlier])
            pivot = update[a] - update[b]
            if not pivot > 0:
                break
            add_scaled(direction, (direction[b] - direction[a]) / pivot, update)
            rescale(direction, 1 - reach)
            rescale(update, 1 / math.sqrt(pivot))
        return move

    def cluster_gradient(self, labels: Indices, count: int, theta: Vector) -> Vector:
        """Return the loss's gradient in the clusters' values, like `sum_clusters`."""
        if count <= len(self.cluster_columns):
            sums = zeros(count + 1)
            for cluster in range(count):
                sums[cluster] = dot(self.cluster_columns[cluster], theta)
            return sums
        support, used, gradient = counting(0, self.n_features), 0, zeros(len(labels))
        for j in range(len(support)):
            support[used] = j
            used += labels[j] >= 0
        products = np.empty(used)
        self.columns.prepare(support[:used])
        self.columns.correlate(support[:used], theta, products)
        fill(gradient[self.n_features :], total(theta))
        for k in range(used):
            gradient[support[k]] = products[k]
        return self.sum_clusters(labels, count, gradient)

    def multiply_clusters(self, values: Vector, dx: Vector) -> Vector:
        """Return A dx, where dx spreads these values of the clusters."""
        if len(values) > len(self.cluster_columns):
            return self.multiply_design(dx)
        out = zeros(len(self.offset))
        for cluster in range(len(values)):
            add_scaled(out, values[cluster], self.cluster_columns[cluster])
        return out

    def move_clusters(self, x: Vector, eta: Vector, labels: Indices, count: int) -> None:
        """Take Newton steps with one Hessian, until clusters merge or the steps stop gaining."""
        factor = self.factorize(labels, count, self.differentiate(eta)[2])
        t, z, last = self.residuals(x), zeros(len(self.low)), math.inf
        for row in range(len(z)):
            z[row] = self.slope(row, t[row])
        pull = zeros(len(x))
        self.add_transposed_rows(pull, z)
        pull = self.sum_clusters(labels, count, pull)
        for _ in range(_NEWTON_STEPS if len(factor) else 0):
            loss, theta, _curvature = self.differentiate(eta)
            force = moved(pull, 1.0, self.cluster_gradient(labels, count, theta))
            rescale(force, -1.0)
            direction, after = copied(force), copied(t)
            solve_in_place(factor, direction[:count])
            decrement = dot(force, direction)
            if not ROUNDING**2 * self.scale < decrement < last / 4:
                break
            move, last = self.merge(factor, direction, labels, after), decrement
            dx = self.spread(labels, move)
            change, moves = self.multiply_clusters(move[:count], dx), self.multiply_rows(dx)
            allowed, merged = loss + ROUNDING * max(loss, self.scale), False
            step = self.line_search.find(eta, change, 1.0, allowed, -dot(z, moves), 0.0)
            if step == 0:
                break
            add_scaled(x, step, dx)
            add_scaled(eta, step, change)
            for row in range(len(t)):
                merged |= after[row] == 0 and t[row] != 0
            add_scaled(t, step, moves)
            if merged and step == 1:
                assign(x, snap(self, x, are_zero(after)))
                break
