"""The fused lasso on a chain or a graph, by a working set of clusters.

As in cut pursuit (Landrieu and Obozinski 2017), the exact prox splits the clusters that the
gradient pulls apart, and Newton steps on the clusters merge them and place them exactly. Where
clusters are too many for that to be cheap, the proximal steps between are accelerated (Beck and
Teboulle 2009) and get as much work as a Newton step.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, zero_matrix
from fastprox.kernels import status
from fastprox.kernels.linalg.cholesky import PADDING, append_columns, invert, solve_in_place
from fastprox.kernels.linalg.columns import Columns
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
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.prox.chain import chain_prox
from fastprox.kernels.prox.graph import GraphProx
from fastprox.kernels.prox.scalar import soft_threshold
from fastprox.kernels.structured.cluster_gram import ClusterGram
from fastprox.kernels.structured.composite import ROUNDING, copied, moved
from fastprox.kernels.structured.duality_gap import CORRECTIONS, NEGLIGIBLE, Certified
from fastprox.kernels.structured.faces import are_zero, label_clusters, snap
from fastprox.kernels.structured.loss_search import StepFinder

_MOST_CLUSTERS = 3000  # 72 MB for their Hessian
_RIDGE = 1e-10  # makes a step along a flat direction finite; it then ends at a merge
_NEWTON_STEPS, _LONGEST_RUN, _PATIENCE = 6, 200, 8
_SLOW_ROUNDS = 4  # every so many rounds, the proximal steps between them get one more
# The curvature that matters falls as the clusters form, so the step keeps trying to grow.
_GROWTH = 1.05
# The curvature along a failed step rules out the next few, but an exponential's can mislead.
_MOST_SHRINKAGE = 32
# Against a multiplication by an entry of X: one in a blocked product, and a merge's work on an
# entry of the factor.
_BLOCKED, _MERGE = 0.1, 2.0
# After this many merges, and one more for so many clusters, an inverse is cheaper than solves.
_FIRST_MERGES, _MERGES_PER_INVERSE = 8, 16
# Steps between Newton's renew the gradient only on the support, if that is below this share.
_SCREENED = 0.7


class ChainProx(Compiled):
    """A `GraphProx` whose edge i joins nodes i and i + 1."""

    def solve(self, y: Vector, weights: Vector, limits: Vector, dual: Vector, out: Vector) -> None:
        chain_prox(y, weights[0], limits, out)
        flow = 0.0
        for i in range(len(dual)):
            flow += weights[0] * (out[i] - y[i])
            if out[i + 1] != out[i]:
                flow = math.copysign(limits[i], out[i + 1] - out[i])
            dual[i] = flow


class FusedClusters(Certified, Backtracking):
    """Each row of K is a tie, an absolute value or a bound.

    Shrinking and clipping after fusion gives the prox only if all coefficients get the same.
    """

    fusion: GraphProx
    gram: ClusterGram
    cluster_columns: Matrix  # where `gram` leaves them, unless the clusters are more than its rows
    columns: Columns
    screens: bool  # picking columns costs less than a pass
    null_products: Vector  # A'theta at the null fit
    line_search: StepFinder
    edges: Indices  # for each tie, its edge of `fusion`
    capacities: Vector
    flows: Vector
    lower: Vector
    upper: Vector
    step_cost: float
    gram_rows: int  # the rows that a Gram matrix costs for each of its entries
    most_rounds: int  # after which another method is faster
    sparsity: Vector
    fused: Vector  # the last prox, before shrinking and clipping
    points: Matrix  # where a proximal step starts, the descent direction there, and its end
    predictors: Matrix  # eta at the start, theta there, and eta at the end
    step: float
    longest: float  # the step that the last trial's curvature allows
    merges: int  # in the last Newton step
    mutable_fields = (*Certified.mutable_fields, "sparsity", "step", "longest", "merges")

    def ends(self, row: int) -> tuple[int, int, float]:
        """Return i, j and c for a row c (x[j] - x[i]), or for c x[j] with i = j."""
        last = self.indptr[row + 1] - 1
        return self.indices[self.indptr[row]], self.indices[last], self.entries[last]

    def prox(self, target: Vector, step: float, flows: Vector, fused: Vector) -> Vector:
        """Fuse and shrink, but do not clip. `flows` and `fused` come in as a guess."""
        out = np.empty(self.n_features)
        fill(out, 1 / step)
        self.fusion.solve(target[: len(out)], out, self.capacities, flows, fused)
        for j in range(len(out)):
            out[j] = soft_threshold(fused[j], step * self.sparsity[j])
        return out

    def accepts(self, step: float) -> bool:
        """Take a proximal gradient step, and say whether the curvature allows it."""
        if step > self.longest:
            return False
        width, start, force, end = self.n_features, self.points[0], self.points[1], self.points[2]
        shrunk = self.prox(moved(start, step, force), step, self.flows, self.fused)
        for j in range(width):
            end[j] = min(max(shrunk[j], self.lower[j]), self.upper[j])
        change = moved(end[:width], -1.0, start)
        square = dot(change, change)
        if len(end) > width:  # the intercept moves as a typical column would
            ratio = np.mean(self.metric[:width]) / self.null_curvature
            end[width] = start[width] + step * ratio * force[width]
            square += ratio * (step * force[width]) ** 2
        before, theta, eta = self.predictors[0], self.predictors[1], self.predictors[2]
        assign(eta, self.predict(end))
        # Gradients still tell the curvature where differences of the loss are all rounding.
        rise = dot(moved(self.differentiate(eta)[1], -1.0, theta), moved(eta, -1.0, before))
        self.longest = max(square / rise, step / _MOST_SHRINKAGE)
        return rise * step <= square or square <= ROUNDING**2 * dot(start[:width], start)

    def support(self, x: Vector) -> Indices:
        columns, used = counting(0, self.n_features), 0
        for j in range(len(columns)):
            columns[used] = j
            used += x[j] != 0
        return columns[:used]

    def renew_force(self, theta: Vector, columns: Indices) -> None:
        """Set the descent direction on these columns. Elsewhere the last one stays."""
        force, products = self.points[1], np.empty(len(columns))
        if len(columns) > _SCREENED * self.n_features:
            return assign(force, self.descent(theta, theta[:0]))
        self.columns.correlate(columns, theta, products)
        for k in range(len(columns)):
            force[columns[k]] = -products[k]
        return fill(force[self.n_features :], -total(theta))

    def accelerate(self, x: Vector, eta: Vector, steps: int, columns: Indices) -> None:
        """Move x and its predictor by FISTA steps, restarted whenever they go uphill."""
        start, force, end, streak = self.points[0], self.points[1], self.points[2], 0
        before, theta, after = self.predictors[0], self.predictors[1], self.predictors[2]
        assign(start, x)
        assign(before, eta)
        for _ in range(steps):
            assign(theta, self.differentiate(before)[1])
            if dot(start, start) == 0:
                assign(force, start)
                add_scaled(force[: self.n_features], -1.0, self.null_products)
                fill(force[self.n_features :], -total(theta))
            else:
                self.renew_force(theta, columns)
            self.longest = math.inf
            step = self.search(_GROWTH * self.step, 0.0)
            if step == 0 or interrupted():
                break
            change, self.step = moved(end, -1.0, x), step
            uphill = dot(moved(start[: self.n_features], -1.0, end), change) > 0
            streak = 0 if uphill else streak + 1
            momentum = max(streak - 1, 0) / (streak + 2)
            assign(start, moved(end, momentum, change))
            assign(before, moved(after, momentum, moved(after, -1.0, eta)))
            assign(x, end)
            assign(eta, after)

    def prox_multipliers(self, flows: Vector, fused: Vector, end: Vector, t: Vector) -> Vector:
        """Return the z of a prox that went from `fused` to `end`, where the rows are t."""
        z, pull = zeros(len(t)), moved(fused, -1.0, end)
        for row in range(len(z)):
            _, j, entry = self.ends(row)
            if self.ties[row]:
                z[row] = flows[self.edges[row]] / entry
            elif self.low[row] < self.high[row]:  # the sparsity comes before the bounds
                inside = min(max(pull[j] / self.step / entry, self.low[row]), self.high[row])
                z[row] = self.slope(row, t[row]) if t[row] else inside
                pull[j] -= self.step * entry * z[row]
        return z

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
        """Offer the start of the last proximal step, with the dual point that the step gives."""
        eta, t, theta, force = (
            self.predict(point),
            self.residuals(point),
            self.predictors[1],
            self.points[1],
        )
        z = self.prox_multipliers(self.flows, self.fused, end, self.residuals(end))
        curvature, absorbed, rest = (
            self.differentiate(eta)[2],
            copied(z),
            moved(zeros(len(end)), -1.0, force),
        )
        # Absolute values can take up what is left, which costs no pass over A.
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
        whole, merges = counting(0, width), width * (dot(start, start) == 0)
        self.accelerate(x, eta, 1, whole)
        while iteration < max_iter:
            iteration += 1
            self.accelerate(x, eta, steps - 1, self.support(x) if self.screens else whole)
            t = self.residuals(x)
            labels, count = label_clusters(self, are_zero(t))
            # The cost of a Newton step, in proximal steps; `work` counts those since the last.
            surplus = max(count - len(eta), 0)  # clusters that must merge
            merging = max(surplus / 2, _MERGE * min(merges, count / 2))
            cost = count**2 * (_BLOCKED * (self.gram_rows + count) + merging) / self.step_cost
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
