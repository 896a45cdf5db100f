"""The fused lasso on a chain or a graph, by a working set of clusters.

As in cut pursuit (Landrieu and Obozinski 2017), the exact prox splits the clusters that the
gradient pulls apart, and Newton steps on the clusters merge them and place them exactly. Where
clusters are too many for that to be cheap, the proximal steps between get as much work as a
Newton step.
"""

import math

import numpy as np

from fastprox.jit import Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.linalg.cholesky import solve_in_place
from fastprox.kernels.linalg.vectors import (
    assign,
    counting,
    dot,
    rescale,
    total,
    zeros,
)
from fastprox.kernels.structured.cluster_moves import ClusterMoves
from fastprox.kernels.structured.composite import ROUNDING, copied, moved
from fastprox.kernels.structured.duality_gap import CORRECTIONS, NEGLIGIBLE
from fastprox.kernels.structured.faces import are_zero, label_clusters, snap

_MOST_CLUSTERS = 3000  # 72 MB for their Hessian
_LONGEST_RUN, _PATIENCE = 200, 8
_SLOW_ROUNDS = 4  # every so many rounds, the proximal steps between them get one more
# Against a multiplication by an entry of X: one in a blocked product, and a merge's work on an
# entry of the factor.
_BLOCKED, _MERGE = 0.1, 2.0
_LEAST_SCREENED_COST = 0.25  # as a share of a whole step, since its prox is still of all columns


class FusedClusters(ClusterMoves):
    """A `Method`."""

    screens: bool  # picking columns costs less than a pass
    step_cost: float
    gram_rows: int  # the rows that a Gram matrix costs for each of its entries
    most_rounds: int  # after which another method is faster

    def free_clusters(self) -> tuple[Indices, int]:
        """Label the clusters that can move at a cost in penalty which is lost in rounding."""
        held = np.empty(len(self.low), np.bool_)
        for row in range(len(held)):
            held[row] = self.low[row] < 0 < self.high[row] and self.relative_cost(row) > NEGLIGIBLE
        return label_clusters(self, held)

    def correct(self, force: Vector) -> tuple[Vector, Vector]:
        """Move the free clusters. A prox of the small force that remains routes it to the rows."""
        (labels, count), none = self.free_clusters(), zeros(len(self.low))
        curvature = self.differentiate(self.predictors[2])[2]
        factor = self.factorize(labels, count, curvature)
        sums = self.sum_clusters(labels, count, force)
        solve_in_place(factor, sums[: count if len(factor) else 0])
        dx, flows, fused = self.spread(labels, sums), zeros(len(self.flows)), zeros(self.n_features)
        rest = moved(force, 1.0, self.descent(self.theta_change(curvature, dx), none))
        rescale(rest, self.step)
        end = self.prox(rest, self.step, flows, fused)
        return dx, self.prox_multipliers(flows, fused, end, none)

    def certify(self, point: Vector, end: Vector, goal: float, hopeful: bool) -> None:
        """Offer the start of the last proximal step, with the dual point that the step gives.

        `hopeful` says that another round is likely to cost less than correcting that point.
        """
        eta, t = self.predict(point), self.residuals(point)
        theta, force, curvature = self.predictors[1], self.points[1], self.differentiate(eta)[2]
        z = self.prox_multipliers(self.flows, self.fused, end, self.residuals(end))
        # Absolute values can take up what is left, which costs no pass over A.
        absorbed, rest = copied(z), moved(zeros(len(end)), -1.0, force)
        self.add_transposed_rows(rest, z)
        for row in range(len(z)):
            if not self.ties[row] and self.low[row] < 0 < self.high[row]:
                _, j, entry = self.ends(row)
                absorbed[row], rest[j] = z[row] - rest[j] / entry, 0.0
        self.offer(point, eta, t, self.rebalance(theta, force, curvature, absorbed, 0))
        if self.best_gap > goal and not (hopeful and total(self.sparsity) > 0):
            self.offer(point, eta, t, self.rebalance(theta, force, curvature, z, CORRECTIONS))

    def solve(self, start: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
        self.reset(start)
        if self.free_clusters()[1] > _MOST_CLUSTERS:
            return self.conclude(start, tol, 0, status.STALLED)
        width = self.n_features
        self.sparsity, self.step = zeros(width), 1 / np.max(self.metric[:width])
        for row in range(len(self.low)):
            _, j, entry = self.ends(row)
            if self.ties[row]:
                self.capacities[self.edges[row]] = self.high[row] * abs(entry)
            elif self.low[row] == -self.high[row]:
                self.sparsity[j] += self.high[row] * abs(entry)
        x, eta, goal = copied(start), self.predict(start), tol * self.scale
        steps, work, lowest, idle, iteration = 1, 0.0, math.inf, 0, 0
        whole, merges = counting(0, width), width * self.is_null(start)
        self.accelerate(x, eta, 1, whole)
        while iteration < max_iter:
            iteration += 1
            columns = self.support(x) if self.screens else whole
            self.accelerate(x, eta, steps - 1, columns)
            t = self.residuals(x)
            labels, count = label_clusters(self, are_zero(t))
            # The cost of a Newton step, in proximal steps; `work` counts those since the last.
            surplus = max(count - len(eta), 0)  # clusters that must merge
            merging = max(surplus / 2, _MERGE * min(merges, count / 2))
            cost = count**2 * (_BLOCKED * (self.gram_rows + count) + merging) / self.step_cost
            cost /= max(len(columns) / width, _LEAST_SCREENED_COST)
            work += steps
            steps = int(min(1 + cost + iteration // _SLOW_ROUNDS, _LONGEST_RUN, 2 * steps))
            if 0 < count <= _MOST_CLUSTERS and cost <= 2 * work:
                assign(x, snap(self, x, are_zero(t)))
                self.move_clusters(x, eta, labels, count)
                work, merges = 0.0, self.merges
            t, point = self.residuals(x), copied(x)
            value = self.likelihood.evaluate(eta) + self.penalty(t)
            idle = 0 if value < lowest - ROUNDING * self.scale else idle + 1
            lowest = min(lowest, value)
            self.accelerate(x, eta, 1, whole)
            # This step's square bounds the gap below, and costs far less to find. Just after a
            # Newton step, another round is cheaper than a gap that is likely to fall short.
            change = moved(x[:width], -1.0, point)
            near = dot(change, change) / self.step <= goal * (1.0 if work or idle else tol)
            last = iteration in (max_iter, self.most_rounds) or interrupted()
            if near or last or idle >= _PATIENCE:
                before = self.best_gap
                self.certify(snap(self, point, are_zero(t)), x, goal, not (work or idle or last))
                idle = 0 if self.best_gap < before / 2 else idle
                if self.best_gap <= goal or last or idle >= _PATIENCE:
                    break
        ending = status.ITERATION_LIMIT if iteration == max_iter else status.STALLED
        return self.conclude(start, tol, iteration, ending)
