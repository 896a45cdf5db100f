"""The simplex method for a hinge loss with a weighted lasso (Barrodale and Roberts 1973).

A vertex has as many constraints as unknowns: *held* rows, whose residual is zero, and *pinned*
columns, which stay at zero or a bound. A pivot releases the constraint whose edge is steepest, and
follows the edge past every kink at which the objective still falls, to the one that it then holds.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, routine
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import add_scaled, counting, dot, fill, zeros

# Slopes along an edge of unit length: the first is rounding, and the second may be.
FLAT, _DOUBTFUL = 1e-14, 1e-9
# A row or column that moves less than this along such an edge depends on the constraints.
_DEPENDENT = 1e-11
# Kinks are first sought within so many of the last step, and then so many times further.
_REACH, _FURTHER, _LOOKS = 4.0, 16.0, 4
# Rounding builds up in the edges, so they are made anew after this many pivots for each unknown.
_PIVOTS = 20
# The metric has so many rows for each column, and a ridge for the directions that they miss.
_METRIC_ROWS, _RIDGE = 4, 1e-4
_CANCELLED = 1e-8  # an updated square keeps this share, below which it may be all rounding


@routine
def select(keys: Vector, amounts: Vector, names: Indices, need: float) -> int:
    """Return where the amounts, in the order of their keys, first add up to `need`.

    All three arrays are rearranged so that the smaller keys come before that place (Hoare 1961).
    """
    start, stop = 0, len(keys) - 1
    while start < stop:
        middle, i, j, below = keys[(start + stop) // 2], start, stop, 0.0
        while i <= j:
            while keys[i] < middle:
                i += 1
            while keys[j] > middle:
                j -= 1
            if i <= j:
                keys[i], keys[j], names[i], names[j] = keys[j], keys[i], names[j], names[i]
                amounts[i], amounts[j], i, j = amounts[j], amounts[i], i + 1, j - 1
        for k in range(start, j + 1):
            below += amounts[k]
        if below >= need and j >= start:
            stop = j
        elif i - j == 2 and below + amounts[j + 1] >= need:
            return j + 1
        else:
            start, need = min(i, stop), need - below - (amounts[j + 1] if i - j == 2 else 0.0)
    return start


@routine
def pinned_costs(value: float, level: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the penalty's slope as a pinned column rises, and as it falls."""
    rising = math.inf if value >= upper else level if value >= 0 else -level
    return rising, math.inf if value <= lower else level if value <= 0 else -level


class Simplex(Compiled):
    """Pivots on a block of rows and of columns, which have unit norm. A subclass reads it.

    A constraint or a kink is named by its row i, or by -1 - j for column j.
    """

    under: float  # the loss's slope where the predictor is under y, and over it
    over: float
    budget: float  # the multiplications that it may still spend
    residuals: Vector
    row_weights: Vector
    slopes: Vector  # of each row's weighted loss, and 0 if it is held
    values: Vector
    levels: Vector
    floors: Vector
    ceilings: Vector
    sides: Vector  # the sign of each column that is free, and 0 if it is pinned
    gradient: Vector  # of all but the constraints, rows outside the block included
    constraints: Indices
    edges: Matrix  # line c moves constraint c by 1, and no other
    metric: Matrix  # the Gram matrix of some rows, which measures an edge by how it moves them
    squares: Vector  # of the edges' lengths in that metric; if empty, plain lengths serve
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *("budget", "residuals", "row_weights", "slopes", "values", "levels"),
        *("floors", "ceilings", "sides", "gradient", "constraints", "edges", "metric", "squares"),
    )

    def read_row(self, row: int, out: Vector) -> None:
        raise NotImplementedError

    def combine(self, coefs: Vector, out: Vector) -> None:
        """Set out = block coefs, and charge the budget."""
        raise NotImplementedError

    def add_to_gradient(self, rows: Indices, changes: Vector) -> None:
        """Add some rows, times their changes."""
        raise NotImplementedError

    def normal(self, name: int) -> Vector:
        """Return the coefficients of a constraint."""
        out = zeros(len(self.values))
        if name >= 0:
            self.read_row(name, out)
        else:
            out[-1 - name] = 1.0
        return out

    def set_slope(self, row: int, slope: float) -> None:
        add_scaled(self.gradient, slope - self.slopes[row], self.normal(row))
        self.slopes[row] = slope

    def set_side(self, j: int, side: float) -> None:
        self.gradient[j] += (side - self.sides[j]) * self.levels[j]
        self.sides[j] = side

    def exchange(self, slot: int, name: int) -> None:
        """Put a new constraint in a slot."""
        edges, normal = self.edges, self.normal(name)
        edge, pivot = edges[slot], dot(edges[slot], normal)
        for j in range(len(edge)):
            edge[j] /= pivot  # a quotient, so that pinned columns get exact zeros below
        image, squares = zeros(len(edge)), self.squares
        for j in range(len(squares)):
            if edge[j] != 0:
                add_scaled(image, edge[j], self.metric[j])
        square = dot(edge, image)
        for c in range(len(edges)):
            move = dot(edges[c], normal) if name >= 0 else edges[c, -1 - name]
            if c == slot or move == 0:
                continue
            if len(squares):  # Goldfarb and Reid (1977)
                change = move * (move * square - 2 * dot(edges[c], image))
                squares[c] = max(squares[c] + change, _CANCELLED * squares[c])
            add_scaled(edges[c], -move, edge)
        fill(squares[slot : slot + 1], square)
        self.constraints[slot] = name

    def measure(self) -> None:
        """Find the metric from evenly spaced rows. A short block is faster without one."""
        size, height = len(self.values), len(self.slopes)
        size *= height > _METRIC_ROWS * size
        count = _METRIC_ROWS * size
        sample, metric, self.squares = np.empty((size, count)), np.empty((size, size)), zeros(size)
        for i in range(count):
            row = self.normal(i * height // count)
            for j in range(size):
                sample[j, i] = row[j]
        for j in range(size):
            for k in range(j + 1):
                metric[j, k] = metric[k, j] = dot(sample[j], sample[k]) / count
            self.squares[j] = metric[j, j] = metric[j, j] + _RIDGE
        self.metric = metric

    def restore(self, sides: Vector) -> None:
        """Make the edges of the held rows, with the columns that have a side as free ones."""
        size = len(sides)
        self.edges, self.constraints = zeros(size * size).reshape(size, size), counting(0, size)
        self.sides = zeros(size)
        self.measure()
        for j in range(size):
            self.edges[j, j], self.constraints[j] = 1.0, -1 - j
        for row in range(len(self.slopes)):
            if self.slopes[row] != 0 or interrupted():
                continue
            normal, slot, largest = self.normal(row), -1, _DEPENDENT
            for j in range(size):
                move = abs(dot(self.edges[j], normal)) if sides[j] and not self.sides[j] else 0.0
                if move > largest:
                    slot, largest = j, move
            if slot < 0:
                self.set_slope(row, self.row_weights[row] * self.over)
            else:
                self.set_side(slot, sides[slot])
                self.exchange(slot, row)
                self.budget -= 2 * size * size

    def steepest_edge(self, barred: Vector) -> tuple[int, float, float]:
        """Return the slot to release, or -1, with the sign of its move and the slope."""
        edges, gradient, slot, sign, slope, best = self.edges, self.gradient, -1, 0.0, 0.0, 0.0
        for c in range(len(edges)):
            name, rate = self.constraints[c], dot(edges[c], gradient)
            if name >= 0:
                up, down = self.row_weights[name] * self.over, -self.row_weights[name] * self.under
            else:
                j = -1 - name
                up, down = pinned_costs(
                    self.values[j], self.levels[j], self.floors[j], self.ceilings[j]
                )
            fall = min(up + rate, down - rate)
            if fall < 0 and not barred[c]:
                plain = dot(edges[c], edges[c])
                steepness = fall * fall / (self.squares[c] if len(self.squares) else plain)
                if steepness > best and fall * fall > FLAT**2 * plain:
                    slot, sign, slope, best = c, 1.0 if up + rate < 0 else -1.0, fall, steepness
        return slot, sign, slope

    def release(self, name: int, sign: float) -> None:
        if name >= 0:
            self.set_slope(name, self.row_weights[name] * (self.over if sign > 0 else self.under))
        else:
            value = self.values[-1 - name]
            self.set_side(-1 - name, math.copysign(1.0, value) if value != 0 else sign)

    def find_kinks(
        self, edge: Vector, moves: Vector, reach: float, kinks: Matrix, names: Indices
    ) -> tuple[int, float]:
        """List the step to each kink within reach, and its rise in slope; count and sum them."""
        steps, rises, count, total = kinks[0], kinks[1], 0, 0.0
        residuals, slopes, least = self.residuals, self.slopes, dot(edge, edge) ** 0.5 * _DEPENDENT
        for i in range(len(moves)):
            move = moves[i]
            if (
                (abs(residuals[i]) <= reach * abs(move))
                & (slopes[i] * move < 0)
                & (abs(move) > least)
            ):
                steps[count], names[count] = max(-residuals[i] / move, 0.0), i
                rises[count] = abs(move) * self.row_weights[i] * (self.over - self.under)
                count, total = count + 1, total + rises[count]
        for j in range(len(edge)):
            bound = self.ceilings[j] if edge[j] > 0 else self.floors[j]
            crosses = self.sides[j] * edge[j] < 0 < bound * edge[j] and self.levels[j] > 0
            for end, rise in (
                (0.0, 2 * self.levels[j] * abs(edge[j]) * crosses),
                (bound, math.inf),
            ):
                step = max((end - self.values[j]) / edge[j], 0.0)
                if abs(edge[j]) > least and rise > 0 and step < reach:
                    steps[count], rises[count], names[count] = step, rise, -1 - j
                    count, total = count + 1, total + rise
        return count, total

    def cross(self, names: Indices) -> None:
        """Take the slopes on the far side of these kinks."""
        rows, changes, count = counting(0, len(names)), zeros(len(names)), 0
        for name in names:
            if name < 0:
                self.set_side(-1 - name, -self.sides[-1 - name])
                continue
            slope = self.row_weights[name] * (self.under if self.slopes[name] > 0 else self.over)
            rows[count], changes[count] = name, slope - self.slopes[name]
            self.slopes[name], count = slope, count + 1
        self.add_to_gradient(rows[:count], changes[:count])

    def pivot_to_optimum(self, partial: bool) -> int:
        """Return a status, which is UNBOUNDED if the block lacks rows that would end an edge."""
        size, height = len(self.values), len(self.slopes)
        kinks, names = np.empty((2, height + 2 * size)), counting(0, height + 2 * size)
        edge, moves, barred, distance = zeros(size), zeros(height), zeros(size), math.inf
        for _ in range(_PIVOTS * size):
            slot, sign, slope = self.steepest_edge(barred)
            if slot < 0:
                return status.CONVERGED
            if self.budget < 0 or interrupted():
                return status.STALLED
            for j in range(size):
                edge[j] = sign * self.edges[slot, j]
            self.combine(edge, moves)
            self.budget -= 4 * size * size + 8 * height
            length, name, count, total = dot(edge, edge) ** 0.5, self.constraints[slot], 0, 0.0
            self.release(name, sign)
            need, reach = -slope - FLAT * length / 2, _REACH * distance / length
            for look in range(_LOOKS, -1, -1):
                count, total = self.find_kinks(edge, moves, reach if look else 1e300, kinks, names)
                reach *= _FURTHER
                if total >= need:
                    break
            if not total >= need:
                if name >= 0:
                    self.set_slope(name, 0.0)
                else:
                    self.set_side(-1 - name, 0.0)
                if partial and slope < -_DOUBTFUL * length:
                    return status.UNBOUNDED
                barred[slot] = 1.0
                continue
            last = select(kinks[0, :count], kinks[1, :count], names[:count], need)
            step, name = kinks[0, last], names[last]
            add_scaled(self.values, step, edge)
            add_scaled(self.residuals, step, moves)
            self.cross(names[:last])
            if name >= 0:
                self.residuals[name] = 0.0
                self.set_slope(name, 0.0)
            else:
                j = -1 - name
                bound = self.ceilings[j] if edge[j] > 0 else self.floors[j]
                self.values[j] = bound if kinks[1, last] == math.inf else 0.0
                self.set_side(j, 0.0)
            self.exchange(slot, name)
            distance = step * length if distance == math.inf else max(step * length, distance / 2)
        return status.ITERATION_LIMIT
