"""Contiguous copies of the columns in use, for designs that have none to offer."""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, interrupted, routine, zero_matrix
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.dense_columns import DenseColumns
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, dot, fill, zeros

_ABSENT = -1
# Columns fetched together when they do not all fit.
_BATCH = 64
# Columns gathered together for running sums.
_SUMMED = 8


@routine
def _filled(size: int, value: float) -> Vector:
    made = np.empty(size)
    fill(made, value)
    return made


class ColumnStore(DenseColumns):
    """Holds finished columns as the first `used` rows of `values`."""

    source: Columns
    lines: Indices  # for each column, its row of `values` or _ABSENT
    owners: Indices  # for each row of `values`, its column
    used: int
    mutable_fields: ClassVar[tuple[str, ...]] = ("values", "centers", "multipliers", "used")

    def line(self, column: int) -> int:
        return self.lines[column]

    def make_room(self, columns: Indices, most: int) -> Indices:
        """Return the columns that are absent, with room left for them after the rows in use."""
        missing, count = np.empty(len(columns), np.int64), 0
        for j in columns:
            missing[count] = j
            count += self.lines[j] == _ABSENT
        if self.used + count > len(self.values):
            capacity = max(len(columns), min(2 * len(columns), most))
            kept = np.empty((capacity, self.values.shape[1]))
            previous = np.empty(len(columns), np.int64)
            for k in range(len(columns)):
                previous[k] = self.lines[columns[k]]
            self.forget()
            for k in range(len(columns)):
                if previous[k] != _ABSENT:
                    assign(kept[self.claim(columns[k])], self.values[previous[k]])
            self.values, self.centers = kept, zeros(capacity)
            self.multipliers = _filled(capacity, 1.0)
        return missing[:count]

    def forget(self) -> None:
        for line in range(self.used):
            self.lines[self.owners[line]] = _ABSENT
        self.used = 0

    def claim(self, column: int) -> int:
        self.lines[column], self.owners[self.used] = self.used, column
        self.used += 1
        return self.used - 1

    stored_combine = DenseColumns.combine
    stored_correlate = DenseColumns.correlate
    stored_gather = DenseColumns.gather


class CachedColumns(ColumnStore):
    """Copies up to `budget` columns of `source`; a larger set is read from it as needed."""

    budget: int
    prepared: Indices
    holds_all: bool = True
    mutable_fields = (*ColumnStore.mutable_fields, "holds_all", "prepared")

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        self.source.multiply_transposed(r, out)

    def fetch(self, columns: Indices) -> None:
        missing = self.make_room(columns, self.budget)
        self.source.gather(missing, 0, self.values.shape[1], self.values[self.used :])
        for j in missing:
            self.claim(j)

    def prepare(self, columns: Indices) -> None:
        self.holds_all = len(columns) <= self.budget
        self.prepared = columns.copy()
        if self.holds_all:
            self.fetch(columns)

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        if self.holds_all:
            self.stored_combine(columns, coefs, out)
        else:
            self.source.combine(columns, coefs, out)

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        if self.holds_all:
            self.stored_correlate(columns, r, out)
        else:
            self.source.correlate(columns, r, out)

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        if self.holds_all:
            self.stored_gather(columns, start, stop, out)
        else:
            self.source.gather(columns, start, stop, out)

    def require(self, column: int) -> None:
        """Fetch an absent column along with those that a sweep visits after it."""
        if self.lines[column] == _ABSENT:
            for position in range(len(self.prepared)):
                if self.prepared[position] == column:
                    self.forget()
                    self.fetch(self.prepared[position : position + max(self.budget, _BATCH)])

    stored_dot = DenseColumns.dot
    stored_weighted_dot = DenseColumns.weighted_dot
    stored_add_to = DenseColumns.add_to
    stored_moments = DenseColumns.weighted_moments

    def dot(self, column: int, r: Vector) -> float:
        self.require(column)
        return self.stored_dot(column, r)

    def weighted_dot(self, column: int, weights: Vector, r: Vector) -> float:
        self.require(column)
        return self.stored_weighted_dot(column, weights, r)

    def add_to(self, column: int, scale: float, weights: Vector, r: Vector) -> None:
        self.require(column)
        self.stored_add_to(column, scale, weights, r)

    def weighted_moments(self, column: int, weights: Vector) -> tuple[float, float]:
        self.require(column)
        return self.stored_moments(column, weights)


class TailSums(ColumnStore):
    """Column j is the sum of the source's columns from j on.

    Its coefficient is the jump w[j] - w[j - 1], so a fused lasso becomes a lasso.
    """

    noise: float  # a column of smaller norm is rounding error

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        self.source.multiply_transposed(r, out)
        for j in range(len(out) - 2, -1, -1):
            out[j] += out[j + 1]

    def nearest_known(self, column: int) -> int:
        """Return the closest stored column; the one past the end is the empty sum."""
        size = len(self.lines)
        for distance in range(1, size - column):
            if self.lines[column + distance] != _ABSENT:
                return column + distance
            if distance <= column and self.lines[column - distance] != _ABSENT:
                return column - distance
        return size

    def prepare(self, columns: Indices) -> None:
        missing = self.make_room(columns, len(self.lines))
        # From the right, so that no column of the source is read twice.
        for j in missing[::-1]:
            known = self.nearest_known(j)
            between = counting(min(j, known), max(j, known))
            column = self.values[self.claim(j)]
            if interrupted():
                continue
            self.source.prepare(between)
            self.source.combine(between, _filled(len(between), np.sign(known - j)), column)
            if known < len(self.lines):
                add_scaled(column, 1.0, self.values[self.lines[known]])
            if math.sqrt(dot(column, column)) <= self.noise:
                fill(column, 0.0)


class RepeatedTailSums(ColumnStore):
    """Tail sums of tail sums, whose coefficients are higher differences. The source is dense."""

    depth: int

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        self.source.multiply_transposed(r, out)
        for _ in range(self.depth):
            for j in range(len(out) - 2, -1, -1):
                out[j] += out[j + 1]

    def prepare(self, columns: Indices) -> None:
        n_rows, first = self.values.shape[1], len(self.lines)
        missing = self.make_room(columns, len(self.lines))
        used = self.used
        for j in missing:
            self.claim(j)
            first = min(first, j)
        sums, batch = zero_matrix(self.depth, n_rows, self.centers), np.empty((_SUMMED, n_rows))
        for stop in range(len(self.lines), first, -_SUMMED):
            start = max(stop - _SUMMED, first)
            self.source.gather(counting(start, stop), 0, n_rows, batch)
            for j in range(stop - 1, start - 1, -1):
                for level in range(self.depth):
                    add_scaled(sums[level], 1.0, sums[level - 1] if level else batch[j - start])
                if self.lines[j] >= used:
                    assign(self.values[self.lines[j]], sums[self.depth - 1])
            if interrupted():
                break
