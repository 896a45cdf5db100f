"""Newton steps on the sizes of SLOPE's clusters, in which the penalty is linear.

Neighbours that a step brings together are merged, and the step is solved again for the rest, as
in the active-set method of Osborne, Presnell and Turlach (2000).
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, zero_matrix
from fastprox.kernels.inner.cluster_descent import find_clusters
from fastprox.kernels.inner.face_newton import try_point
from fastprox.kernels.linalg.cholesky import (
    PADDING,
    append_columns,
    remove_variable,
    solve_in_place,
)
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, dot, fill, zeros
from fastprox.kernels.newton.norm_terms import Norm
from fastprox.kernels.newton.parts import QuadraticModel, Terms
from fastprox.kernels.prox.sorted_l1 import pool

# Costs in sweeps: of gathering the Hessian and testing the step, and of a solve by conjugate
# gradients at least. A factorisation's flops are this many times cheaper than a sweep's.
_OVERHEAD, _LEAST_ITERATIVE_COST, _BLOCKED_SPEEDUP = 5.0, 30.0, 5.0
_MOST_GRADIENT_STEPS, _MOST_HALVINGS = 300, 12
# A step that ignores the order of the clusters is kept if it gains this share of its promise.
_KEPT_PROMISE = 0.5


class ClusterNewton(Compiled):
    """A `FaceStep`. Its variables are the free columns, and then the clusters by falling size."""

    model: QuadraticModel
    terms: Terms
    norm: Norm  # the same object
    factors: Vector
    sums: Vector  # of the first k weights
    damping: float  # of the factor; 0 asks for conjugate gradients instead
    # Of the step in hand:
    members: Indices  # slots, in the order of their variables
    starts: Indices  # of each variable's members
    directions: Vector  # by slot: the change in x as its variable grows
    diagonal: Vector
    free: int
    last_steps: int
    cut_short: int  # walks since the last full step that ran out of budget; each doubles the next
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *("members", "starts", "directions", "diagonal", "free", "last_steps", "cut_short"),
    )

    def describe(self, columns: Indices, x: Vector) -> Vector:
        """Find the variables, and return their values."""
        order, ends, ladder = find_clusters(columns, x, self.factors)
        members, free, directions = np.empty(len(x), np.int64), 0, zeros(len(x))
        for slot in range(len(x)):
            moves = x[slot] != 0 and self.model.step_curvature(slot, 1) > 0
            if self.factors[columns[slot]] == 0 and moves:
                members[free], directions[slot], free = slot, 1.0, free + 1
        for k in range(len(order)):
            members[free + k] = slot = order[k]
            directions[slot] = math.copysign(1 / self.factors[columns[slot]], x[slot])
        starts, values = counting(0, free + len(ends) + 1), np.empty(free + len(ends))
        for k in range(len(values)):
            starts[k + 1] = k + 1 if k < free else free + ends[k - free]
            values[k] = x[members[k]] if k < free else ladder[starts[k] - free]
        self.members, self.starts, self.directions, self.free = members, starts, directions, free
        return values

    def spread(self, values: Vector, out: Vector) -> None:
        for k in range(len(values)):
            for slot in self.members[self.starts[k] : self.starts[k + 1]]:
                out[slot] = self.directions[slot] * values[k] + 0.0

    def collect(self, by_slot: Vector, first: int, out: Vector) -> None:
        members, starts, directions = self.members, self.starts, self.directions
        for k in range(first, len(out)):
            part = 0.0
            for place in range(starts[k], starts[k + 1]):
                part += directions[members[place]] * by_slot[members[place]]
            out[k] = part

    def apply(self, v: Vector, out: Vector) -> None:
        move, product = zeros(len(self.directions)), np.empty(len(self.directions))
        self.spread(v, move)
        self.model.multiply(move, product)
        self.collect(product, 0, out)

    def precondition(self, residual: Vector, out: Vector) -> None:
        for k in range(len(out)):
            out[k] = residual[k] / self.diagonal[k]

    def factorize(self) -> tuple[Matrix, bool]:
        count, size = len(self.diagonal), len(self.directions)
        side = count // PADDING * PADDING + 2 * PADDING + PADDING // 4
        factor, move, product = zero_matrix(side, side, self.diagonal), zeros(size), np.empty(size)
        for k in range(count):
            members = self.members[self.starts[k] : self.starts[k + 1]]
            for slot in members:
                move[slot] = self.directions[slot]
            self.model.multiply(move, product)
            self.collect(product, k, factor[k, :count])
            for slot in members:
                move[slot] = 0.0
        return factor, append_columns(factor, self.diagonal, 0, count, self.damping)

    def point(self, columns: Indices, x: Vector, values: Vector) -> Vector:
        trial = x.copy()
        for k in range(self.free, len(values)):
            values[k] = max(values[k], 0.0)
        self.spread(values, trial)
        for slot in self.members[: self.free]:
            trial[slot] = self.terms.prox_one(columns[slot], trial[slot], 1.0)
        return trial

    def walk(self, factor: Matrix, values: Vector, descent: Vector, most: int) -> tuple[int, int]:
        """Follow Newton steps up to each merger; return the variables left, and the solves."""
        count, free, starts, step = len(values), self.free, self.starts, np.empty(len(values))
        solves = 0
        while solves < most:
            solves += 1
            assign(step[:count], descent)
            solve_in_place(factor, step[:count])
            length, first = 1.0, -1
            for k in range(free, count):
                room = values[k] - (values[k + 1] if k + 1 < count else 0.0)
                closing = (step[k + 1] if k + 1 < count else 0.0) - step[k]
                if closing > 0 and room < length * closing:
                    length, first = max(room, 0.0) / closing, k
            for k in range(count):
                values[k], descent[k] = values[k] + length * step[k], (1 - length) * descent[k]
            if first < 0:
                break
            count -= 1
            if first < count:  # else the smallest cluster has reached zero
                for row in range(first + 1):
                    factor[row, first + 1] += factor[row, first]
                remove_variable(factor, first, count + 1)
                descent[first + 1] += descent[first]
                for k in range(first, count):
                    values[k], descent[k], starts[k + 1] = (
                        values[k + 1],
                        descent[k + 1],
                        starts[k + 2],
                    )
            if count == 0 or interrupted():
                break
        return count, solves

    def in_order(self, values: Vector) -> None:
        """Merge the clusters that have changed places."""
        sizes, free = np.empty(self.starts[len(values)] - self.free), self.free
        for k in range(free, len(values)):
            fill(sizes[self.starts[k] - free : self.starts[k + 1] - free], values[k])
        ends, block = np.empty(len(sizes), np.int64), 0
        pool(sizes, ends)
        for k in range(free, len(values)):
            while ends[block] <= self.starts[k] - free:
                block += 1
            values[k] = sizes[block]

    def attempt(
        self, columns: Indices, x: Vector, budget: float, accuracy: float
    ) -> tuple[float, float]:
        model, direct = self.model, self.damping > 0
        cost = _OVERHEAD if direct else max(_LEAST_ITERATIVE_COST, self.last_steps)
        if not cost < budget:
            return 0.0, 0.0
        values = self.describe(columns, x)
        count, sweep = len(values), self.starts[len(values)] * len(x) + 1.0
        cost += direct * count**3 / (3 * _BLOCKED_SPEEDUP * sweep)
        if not (count and cost < budget):
            return 0.0, 0.0
        gradient, descent, self.diagonal = np.empty(len(x)), np.empty(count), zeros(count)
        model.gradient_into(gradient)
        self.collect(gradient, 0, descent)
        for k in range(count):
            low, high = max(self.starts[k] - self.free, 0), max(self.starts[k + 1] - self.free, 0)
            descent[k] = -descent[k] - self.norm.strength() * (self.sums[high] - self.sums[low])
            for slot in self.members[self.starts[k] : self.starts[k + 1]]:
                self.diagonal[k] += self.directions[slot] ** 2 * model.step_curvature(slot, 1)
            if not self.diagonal[k] > 0:
                return cost, 0.0
        step, factor = zeros(count), np.empty((0, 0))
        if direct:
            factor, definite = self.factorize()
            if not definite:
                return cost, 0.0
            assign(step, descent)
            solve_in_place(factor, step)
        else:
            rest = descent.copy()
            self.last_steps = conjugate_gradients(self, rest, step, accuracy, _MOST_GRADIENT_STEPS)
        moved = values.copy()
        add_scaled(moved, 1.0, step)
        trial = self.point(columns, x, moved)
        move = trial.copy()
        add_scaled(move, -1.0, x)
        rise, error = self.terms.change(columns, x, trial)
        decrease = -(model.probe(move) + rise)
        if decrease + error >= _KEPT_PROMISE * dot(step, descent) / 2 and decrease + error >= 0:
            self.cut_short = 0
            model.advance()
            assign(x, trial)
            return cost, max(decrease, 0.0)
        if direct:
            per_solve = 2 * count * count / sweep
            most = 1 + int(min(2.0**self.cut_short * budget / per_solve, count))
            left, solves = self.walk(factor, values, descent, most)
            self.cut_short += solves == most
            for slot in self.members[self.starts[left] : self.starts[count]]:
                trial[slot] = 0.0
            trial = self.point(columns, trial, values[:left])
            decrease = try_point(model, self.terms, columns, x, trial, True)
            return cost + solves * per_solve, max(decrease, 0.0)
        for halvings in range(_MOST_HALVINGS):
            assign(moved, values)
            add_scaled(moved, 0.5**halvings, step)
            self.in_order(moved)
            decrease = try_point(model, self.terms, columns, x, self.point(columns, x, moved), True)
            if decrease >= 0:
                break
        return cost + halvings, max(decrease, 0.0)
