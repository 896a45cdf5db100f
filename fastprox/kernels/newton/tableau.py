"""Moves that add, drop or swap a coefficient of a quadratic model, with the others refitted.

The moves are those of Hazimeh and Mazumder (2020). The members' rows of the swept Gram matrix
(Goodnight, 1979) price each of them in a few operations. The penalty of the refitted members is
taken at its tangent, which lies above a concave penalty, so a gain is never overstated.
"""

import math

import numpy as np

from fastprox.jit import (
    Compiled,
    Indices,
    Interface,
    Matrix,
    Vector,
    interrupted,
    vectorized,
    zero_matrix,
)
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill, rescale, zeros
from fastprox.kernels.newton.parts import FACE_ROWS, SLOPE, QuadraticModel, Terms

NOWHERE = -1
# A column depends on the members if they leave less than this share of its square.
_DEPENDENT = 1e-9
# A member is refitted only if that gains this share of the least penalty among the members.
_WORTH_REFITTING = 1e-3
_MOST_REFITS = 8
# Each descent may make this many moves for each slot.
_MOVES_PER_SLOT = 4
# A call to the penalty costs as much as this many entries, and a move's own loops the second.
_WORK_PER_CALL, _WORK_PER_SLOT = 80, 40
# A model of another loss may misjudge a move by this share of its coefficient's penalty.
_MISJUDGED = 0.75


class Moves(Interface):
    """A search among the slots of a `QuadraticModel`. Work is counted in entries of the table."""

    def load(self, columns: Indices, x: Vector, gradient: Vector, most: int) -> None:
        """Take the point at which the model was built, and allow `most` members."""

    def go_to(self, point: Vector) -> None:
        """Make a point the current one."""

    def descend(self, swaps: bool, most_work: float) -> None:
        """Make the best move again and again, while it gains."""

    def do_without(self, slot: int, most_work: float) -> None:
        """Drop a member, and descend with it kept out."""

    def rank(self, swaps: bool, gains: Vector) -> None:
        """Give each slot the gain of its best move, or -inf if no loss would make that one."""

    def make_move(self, slot: int) -> None:
        """Make a slot's move, as last ranked."""

    def read(self, point: Vector) -> float:
        """Write the current point, and return its objective less the loaded one's."""

    def work_done(self) -> float:
        """Return all the work so far."""


class Tableau(Compiled):
    """With A the inverse of the members' Gram matrix, a member's row of `table` holds A under
    the members, and under any other slot the coefficient of its regression on them."""

    model: QuadraticModel
    terms: Terms
    lower: Vector
    upper: Vector
    least_gain: float
    table: Matrix
    members: Indices  # by row: its slot
    # By slot:
    columns: Indices
    rows: Indices
    partners: Indices  # the member that its move takes out
    targets: Vector  # where its move takes it
    origin: Vector
    origin_gradient: Vector
    x: Vector
    gradient: Vector
    slopes: Vector  # of the penalty
    floors: Vector  # of `left`
    left: Vector  # the curvature that is left when the members follow
    count: int = 0
    work: float = 0.0
    mutable_fields = (
        *("table", "members", "columns", "rows", "partners", "targets", "origin"),
        *("origin_gradient", "x", "gradient", "slopes", "floors", "left", "count", "work"),
    )

    def load(self, columns: Indices, x: Vector, gradient: Vector, most: int) -> None:
        size, self.count = len(columns), 0
        self.columns, self.rows, self.partners = columns.copy(), columns.copy(), columns.copy()
        self.origin, self.origin_gradient = x.copy(), gradient.copy()
        self.x, self.gradient, self.left = x.copy(), gradient.copy(), zeros(size)
        self.targets, self.slopes, self.floors = zeros(size), zeros(size), zeros(size)
        self.table = zero_matrix(most, size // 8 * 8 + 8, x)
        self.members = np.empty(most, np.int64)
        for slot in range(size):
            self.rows[slot], self.left[slot] = NOWHERE, self.model.step_curvature(slot, 1)
            self.floors[slot] = _DEPENDENT * abs(self.left[slot])
        self.go_to(x)

    def enter(self, slot: int) -> bool:
        size, count, table = len(self.x), self.count, self.table
        if count == len(table) or not self.left[slot] > self.floors[slot]:
            return False
        unit, new = zeros(size), table[count, :size]
        unit[slot] = 1.0
        self.model.multiply(unit, new)
        for row in range(count):
            unit[row], new[self.members[row]] = new[self.members[row]], 0.0
        for row in range(count):
            add_scaled(new, -unit[row], table[row])
        pivot = self.left[slot] = new[slot]
        if not pivot > self.floors[slot]:
            return False
        for other in range(size):
            self.left[other] -= new[other] * new[other] / pivot
        new[slot] = 1.0
        rescale(new, 1 / pivot)
        for row in range(count):
            share, table[row, slot] = table[row, slot], 0.0
            add_scaled(table[row, :size], -share, new)
        self.members[count], self.rows[slot], self.count = slot, count, count + 1
        self.slopes[slot], self.work = 0.0, self.work + 2 * count * size
        return True

    def leave(self, slot: int) -> None:
        size, table, own, last = len(self.x), self.table, self.rows[slot], self.count - 1
        old = table[own, :size].copy()
        inverse, old[slot] = 1 / old[slot], 1.0
        assign(table[own], table[last])
        self.members[own] = self.members[last]
        self.rows[self.members[own]] = own
        for row in range(last):
            share, table[row, slot] = table[row, slot] * inverse, 0.0
            add_scaled(table[row, :size], -share, old)
        for other in range(size):
            self.left[other] += old[other] * old[other] * inverse
        self.rows[slot], self.left[slot], self.count = NOWHERE, inverse, last
        self.work += last * size

    def push(self, slot: int, amount: float) -> None:
        """Raise one member's gradient by `amount`, and keep the other members' as they are."""
        line, x, gradient = self.table[self.rows[slot]], self.x, self.gradient
        for other in range(len(x)):
            change, inside = amount * line[other], self.rows[other] != NOWHERE
            x[other] += change if inside else 0.0
            gradient[other] += 0.0 if inside else change
        gradient[slot] += amount
        self.work += 2 * len(x)

    def place(self, slot: int, value: float) -> None:
        """Move a member, with the others following. At zero or on a bound it leaves."""
        self.push(slot, (value - self.x[slot]) / self.table[self.rows[slot], slot])
        self.x[slot], column = value, self.columns[slot]
        if value == 0 or value == self.lower[column] or value == self.upper[column]:
            self.leave(slot)

    def confine(self) -> None:
        """Take out the members that have passed a bound, or a corner of their penalty."""
        row = 0
        while row < self.count:
            slot, row = self.members[row], row + 1
            value, column = self.x[slot], self.columns[slot]
            allowed = min(max(value, self.lower[column]), self.upper[column])
            if value * self.slopes[slot] < 0 or (value != allowed and math.isfinite(value)):
                self.place(slot, 0.0 if value * self.slopes[slot] < 0 else allowed)
                row = 0

    def height(self, slot: int, value: float, pair: Vector) -> float:
        """Return a slot's penalty at a value. `pair` is scratch that starts with a zero."""
        pair[1] = value
        return self.terms.change(self.columns[slot : slot + 1], pair[:1], pair[1:])[0]

    def refit(self) -> None:
        face = np.empty((FACE_ROWS, self.count))
        columns, values = np.empty(self.count, np.int64), np.empty(self.count)
        for _ in range(_MOST_REFITS):
            self.confine()
            members, least, moved = self.members[: self.count], math.inf, False
            for row in range(len(members)):
                columns[row], values[row] = self.columns[members[row]], self.x[members[row]]
            self.terms.describe_face(columns[: len(members)], values, face)
            for row in range(len(members)):
                self.slopes[members[row]], part = face[SLOPE, row], face[SLOPE, row] * values[row]
                least = min(least, part) if part > 0 else least
            self.work += _WORK_PER_CALL * len(members)
            least = max(_WORTH_REFITTING * least if least < math.inf else 0.0, self.least_gain)
            for slot in members:
                excess = self.gradient[slot] + self.slopes[slot]
                if excess * excess * self.table[self.rows[slot], slot] > least:
                    self.push(slot, -excess)
                    moved = True
            if not moved:
                break
        self.confine()

    def go_to(self, point: Vector) -> None:
        step = point.copy()
        for slot in range(len(point)):
            if self.rows[slot] != NOWHERE and point[slot] == 0:
                self.leave(slot)
        for slot in range(len(point)):
            inside = point[slot] != 0 and (self.rows[slot] != NOWHERE or self.enter(slot))
            self.x[slot], self.slopes[slot] = point[slot] if inside else 0.0, 0.0
            step[slot] = self.x[slot] - self.origin[slot]
        self.model.multiply(step, self.gradient)
        add_scaled(self.gradient, 1.0, self.origin_gradient)
        self.refit()

    def read(self, point: Vector) -> float:
        columns, old, new, size = self.columns.copy(), self.origin.copy(), self.x.copy(), 0
        loss = 0.0
        for slot in range(len(point)):
            point[slot], step = self.x[slot], self.x[slot] - self.origin[slot]
            loss += step * (self.gradient[slot] + self.origin_gradient[slot]) / 2
            columns[size], old[size], new[size] = columns[slot], old[slot], new[slot]
            size += step != 0
        self.work += _WORK_PER_CALL * size
        return loss + self.terms.change(columns[:size], old, new)[0]

    def work_done(self) -> float:
        return self.work

    @vectorized
    def pair_with(self, slot: int, cost: float, best: Vector, partners: Indices) -> None:
        """Note the slots that gain more, before their own penalty, in place of this member."""
        line, gradient, left = self.table[self.rows[slot]], self.gradient, self.left
        inverse, floors = 1 / line[slot], self.floors
        amount = -self.x[slot] * inverse
        for other in range(len(best)):
            slope = gradient[other] + amount * line[other]
            curvature = max(left[other] + line[other] * line[other] * inverse, floors[other])
            gain = slope * slope / (2 * curvature) - cost
            partners[other] = slot if gain > best[other] else partners[other]
            best[other] = gain if gain > best[other] else best[other]

    def offer(
        self, slot: int, partner: int, gains: Vector, pair: Vector, model_error: float
    ) -> None:
        """Make it a slot's move, if it is the best so far, to come in for `partner` or nobody."""
        slope, curvature, old, gain = self.gradient[slot], self.left[slot], self.x[slot], 0.0
        if partner != NOWHERE:
            line, gain = self.table[self.rows[partner]], gains[partner]
            slope -= self.x[partner] * line[slot] / line[partner]
            curvature += line[slot] * line[slot] / line[partner]
        if not curvature > self.floors[slot]:
            return
        column, step = self.columns[slot], 1 / curvature
        self.work += 2 * _WORK_PER_CALL
        new = self.terms.prox_one(column, old - step * slope, step)
        if new == old and model_error:
            new = min(max(old - step * slope, self.lower[column]), self.upper[column])
        if new != old:
            height = self.height(slot, new, pair)
            gain -= (new - old) * (slope + (new - old) * curvature / 2) + height
            gain += self.height(slot, old, pair) if old != 0 else 0.0
            if gain > max(gains[slot], -model_error * height):
                gains[slot], self.targets[slot], self.partners[slot] = gain, new, partner

    def is_futile(self, slot: int, saving: float) -> bool:
        """Say whether this fall in the loss cannot pay for a coefficient, whatever the members.

        The coefficient is smallest, and so cheapest, if they leave its whole column.
        """
        step, column = _DEPENDENT / self.floors[slot], self.columns[slot]
        size = math.sqrt(2 * saving * step)
        self.work += 2 * _WORK_PER_CALL
        return self.terms.prox_one(column, size, step) == self.terms.prox_one(column, -size, step)

    def price(self, swaps: bool, gains: Vector, futile: Vector, model_error: float) -> None:
        """Find each slot's best move. `futile` remembers the savings known to be too small.

        A move is kept if it loses less than `model_error` times its coefficient's penalty.
        """
        pair, best, partners = zeros(2), zeros(len(gains)), self.rows.copy()
        fill(gains, -math.inf)
        fill(best, -math.inf if model_error else 0.0)
        for slot in self.members[: self.count]:
            value, curvature = self.x[slot], 1 / self.table[self.rows[slot], slot]
            rise = value * (value * curvature / 2 - self.gradient[slot])
            gains[slot], self.targets[slot] = self.height(slot, value, pair) - rise, 0.0
            if swaps:
                self.pair_with(slot, -gains[slot], best, partners)
        rows, x, gradient, left = self.rows, self.x, self.gradient, self.left
        for slot in range(len(gains)):
            if rows[slot] != NOWHERE:
                continue
            saving = gradient[slot] ** 2 / (2 * left[slot]) if x[slot] == 0 else math.inf
            if saving > futile[slot] and self.count < len(self.table):
                if model_error or x[slot] != 0 or not self.is_futile(slot, 2 * saving):
                    self.offer(slot, NOWHERE, gains, pair, model_error)
                else:
                    futile[slot] = 2 * saving
            if partners[slot] != NOWHERE and (model_error or best[slot] > futile[slot]):
                self.offer(slot, partners[slot], gains, pair, model_error / 2)
        for slot in self.members[: self.count if model_error else 0]:
            if gains[slot] < -2 * model_error * self.height(slot, self.x[slot], pair):
                gains[slot] = -math.inf
        self.work += (2 * swaps * len(gains) + _WORK_PER_CALL) * self.count + _WORK_PER_SLOT * len(
            gains
        )

    def rank(self, swaps: bool, gains: Vector) -> None:
        self.price(swaps, gains, zeros(len(gains)), _MISJUDGED)

    def make_move(self, slot: int) -> None:
        partner = self.partners[slot]
        if self.rows[slot] == NOWHERE and partner != NOWHERE and self.rows[partner] != NOWHERE:
            self.place(partner, 0.0)
        if self.rows[slot] != NOWHERE or self.enter(slot):
            self.place(slot, self.targets[slot])
        self.refit()

    def descend(self, swaps: bool, most_work: float) -> None:
        self.descend_among(zeros(len(self.x)), swaps, most_work)

    def do_without(self, slot: int, most_work: float) -> None:
        barred = zeros(len(self.x))
        barred[slot] = 1.0
        if self.rows[slot] != NOWHERE:
            self.place(slot, 0.0)
        self.descend_among(barred, True, most_work)

    def descend_among(self, barred: Vector, swaps: bool, most_work: float) -> None:
        size, swapping = len(self.x), False
        gains, point = zeros(size), zeros(size)
        self.refit()
        objective, trial, futile = self.read(point), zeros(size), zeros(size)
        for _ in range(_MOVES_PER_SLOT * size):
            self.price(swapping, gains, futile, 0.0)
            best, gain = NOWHERE, self.least_gain
            for slot in range(size):
                if gains[slot] > gain and not barred[slot]:
                    best, gain = slot, gains[slot]
            if (best == NOWHERE and swapping == swaps) or self.work > most_work or interrupted():
                break
            swapping = swapping or best == NOWHERE  # swaps cost more to price, so they come last
            if best != NOWHERE:
                self.make_move(best)
                found = self.read(trial)
                if found < objective - self.least_gain / 2:
                    objective, point, trial = found, trial, point
                else:  # a bound or a corner was in the way
                    barred[best] = 1.0
                    self.go_to(point)
