"""Sparse designs, by columns (CSC) or by rows (CSR). Centring is implicit.

Index arrays are unsigned, which spares every access a test for a negative index.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import (
    Compiled,
    Indices,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    interrupted,
    parallel,
    routine,
    vectorized,
)
from fastprox.kernels.linalg.vectors import fill, sum_rows, total, zeros

# A stored entry, with its index and a scattered access, takes as long as this many dense ones.
ENTRY_COST = 4
_MOST_CHUNKS, _RUN = 64, 16
# A product by rows reads every column, so it needs this share of them to be in use.
_LEAST_USED = 0.6
_ABSENT = -1


@routine
def _first_at_least(ascending: NDArray[Any], target: int) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        if np.int64(ascending[middle]) < target:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def _balanced_range(chunk: int, chunks: int, indptr: NDArray[Any]) -> tuple[int, int]:
    """Share out the lines so that chunks hold about as many entries each."""
    start, stop = chunk_range(chunk, chunks, int(np.int64(indptr[-1])))
    last = len(indptr) - 1 if chunk == chunks - 1 else _first_at_least(indptr, stop)
    return _first_at_least(indptr, start), last


@routine
@vectorized
def _sparse_dot(indices: NDArray[Any], data: NDArray[Any], vector: Vector) -> float:
    product = 0.0
    for k in range(len(data)):
        product += data[k] * vector[indices[k]]
    return product


@parallel
def _line_products(chunk: int, chunks: int, design: "_Compressed", v: Vector, out: Vector) -> None:
    start, stop = _balanced_range(chunk, chunks, design.indptr)
    for line in range(start, stop):
        indices, data = design.stored_line(line)
        out[line] = _sparse_dot(indices, data, v)


@parallel
def _sum_lines(chunk: int, chunks: int, design: "_Compressed", v: Vector, parts: Matrix) -> None:
    part = parts[chunk]
    fill(part, 0.0)
    start, stop = _balanced_range(chunk, chunks, design.indptr)
    for line in range(start, stop):
        scale = v[line]
        if scale != 0:
            indices, data = design.stored_line(line)
            for k in range(len(data)):
                part[indices[k]] += scale * data[k]


@parallel
def _correlate(
    chunk: int, chunks: int, design: "_Compressed", columns: Indices, r: Vector, out: Vector
) -> None:
    # Runs of a cache line keep the threads from writing to the same one.
    for first in range(chunk * _RUN, len(columns), chunks * _RUN):
        for k in range(first, min(first + _RUN, len(columns))):
            out[k] = design.dot(columns[k], r)


@parallel
@vectorized
def _scan_columns(
    chunk: int, chunks: int, design: "SparseColumns", weights: Vector, r: Vector, moments: Matrix
) -> None:
    start, stop = _balanced_range(chunk, chunks, design.indptr)
    for j in range(start, stop):
        rows, data = design.stored_line(j)
        first = second = product = 0.0
        for k in range(len(data)):
            weighted = weights[rows[k]] * data[k]
            first += weighted
            second += weighted * data[k]
            product += r[rows[k]] * data[k]
        moments[0, j], moments[1, j], moments[2, j] = first, second, product


@parallel
def _scan_rows(
    chunk: int, chunks: int, design: "SparseRows", weights: Vector, r: Vector, parts: Matrix
) -> None:
    part = parts[chunk]
    fill(part, 0.0)
    # A column's four sums lie side by side, in one cache line.
    sums = part.reshape(-1, 4)
    start, stop = _balanced_range(chunk, chunks, design.indptr)
    for i in range(start, stop):
        columns, data = design.stored_line(i)
        weight, residual = weights[i], r[i]
        for k in range(len(data)):
            j, entry = columns[k], data[k]
            sums[j, 0] += weight * entry
            sums[j, 1] += weight * entry * entry
            sums[j, 2] += residual * entry
            sums[j, 3] += 1.0
    for j in range(len(sums)):
        design.counts[chunk, j] = sums[j, 3]


@parallel
def _copy_columns(chunk: int, chunks: int, design: "SparseRows", cursors: NDArray[Any]) -> None:
    cursor, rows, values = cursors[chunk], design.copied_rows, design.copied_values
    wanted = np.empty(len(cursor), np.uint64)
    start, stop = _balanced_range(chunk, chunks, design.indptr)
    for i in range(start, stop):
        columns, data = design.stored_line(i)
        # Listing the wanted entries first takes no branch, which could not be predicted.
        count = 0
        for k in range(len(data)):
            wanted[np.uint64(count)] = k
            count += cursor[columns[k]] != _ABSENT
        for k in wanted[:count]:
            place = cursor[columns[k]]
            rows[np.uint64(place)], values[np.uint64(place)] = i, data[k]
            cursor[columns[k]] = place + 1


class _Compressed(Compiled):
    """What both formats share. A subclass gives `column`, a column's rows and values."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    data: NDArray[Any]
    centers: Vector
    multipliers: Vector
    scatter_chunks: int  # few, since each sums into a vector of its own

    def stored_line(self, line: int) -> tuple[NDArray[Any], NDArray[Any]]:
        start, stop = self.indptr[line], self.indptr[line + 1]
        return self.indices[start:stop], self.data[start:stop]

    column = stored_line

    def line_products(self, v: Vector, out: Vector) -> None:
        _line_products(chunk_count(ENTRY_COST * len(self.data), _MOST_CHUNKS), self, v, out)

    def sum_lines(self, v: Vector, out: Vector) -> None:
        parts = np.empty((self.scatter_chunks, len(out)))
        _sum_lines(len(parts), self, v, parts)
        sum_rows(parts, out)

    raw_product = sum_lines
    raw_transposed_product = line_products

    def multiply(self, x: Vector, out: Vector) -> None:
        coefs, shift = np.empty(len(x)), 0.0
        for j in range(len(x)):
            coefs[j] = x[j] * self.multipliers[j]
            shift += coefs[j] * self.centers[j]
        self.raw_product(coefs, out)
        for i in range(len(out)):
            out[i] -= shift

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        self.raw_transposed_product(r, out)
        r_total = total(r)
        for j in range(len(out)):
            out[j] = (out[j] - r_total * self.centers[j]) * self.multipliers[j]

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        shift = 0.0
        for k in range(len(columns)):
            shift += coefs[k] * self.multipliers[columns[k]] * self.centers[columns[k]]
        fill(out, -shift)
        for k in range(len(columns)):
            if coefs[k] != 0:
                rows, data = self.column(columns[k])
                coef = coefs[k] * self.multipliers[columns[k]]
                for entry in range(len(data)):
                    out[rows[entry]] += coef * data[entry]

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        entries = 0
        for j in columns:
            entries += len(self.column(j)[1])
        _correlate(chunk_count(ENTRY_COST * entries, 8), self, columns, r, out)
        r_total = total(r)
        for k in range(len(columns)):
            out[k] -= r_total * self.centers[columns[k]] * self.multipliers[columns[k]]

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        for k in range(len(columns)):
            rows, data = self.column(columns[k])
            center, multiplier = self.centers[columns[k]], self.multipliers[columns[k]]
            fill(out[k, : stop - start], -center * multiplier)
            for entry in range(_first_at_least(rows, start), _first_at_least(rows, stop)):
                out[k, np.int64(rows[entry]) - start] = (data[entry] - center) * multiplier

    def dot(self, column: int, r: Vector) -> float:
        rows, data = self.column(column)
        return _sparse_dot(rows, data, r) * self.multipliers[column]

    @vectorized
    def weighted_dot(self, column: int, weights: Vector, r: Vector) -> float:
        (rows, data), product = self.column(column), 0.0
        for k in range(len(data)):
            product += data[k] * weights[rows[k]] * r[rows[k]]
        return product * self.multipliers[column]

    @vectorized
    def add_to(self, column: int, scale: float, weights: Vector, r: Vector) -> None:
        rows, data = self.column(column)
        coef = scale * self.multipliers[column]
        for k in range(len(data)):
            r[rows[k]] += coef * data[k] * weights[rows[k]]

    @vectorized
    def weighted_moments(self, column: int, weights: Vector) -> tuple[float, float]:
        rows, data = self.column(column)
        first = second = 0.0
        for k in range(len(data)):
            weighted = weights[rows[k]] * data[k]
            first += weighted
            second += weighted * data[k]
        return first * self.multipliers[column], second * self.multipliers[column] ** 2


class SparseColumns(_Compressed):
    def scan(self, weights: Vector, r: Vector, moments: Matrix) -> None:
        chunks = chunk_count(ENTRY_COST * len(self.data), _MOST_CHUNKS)
        _scan_columns(chunks, self, weights, r, moments)

    def prepare(self, columns: Indices) -> None:
        pass


class SparseRows(_Compressed):
    """Copies out the columns that are asked for, so that X itself is never converted."""

    counts: NDArray[Any]  # each chunk's entries in each column, filled by `scan`
    starts: Indices  # where each column's copy begins, or _ABSENT
    stops: Indices
    copied_rows: NDArray[Any]
    copied_values: NDArray[Any]
    copied: int = 0
    mutable_fields = ("copied_rows", "copied_values", "copied")

    raw_product = _Compressed.line_products
    raw_transposed_product = _Compressed.sum_lines

    def column(self, line: int) -> tuple[NDArray[Any], NDArray[Any]]:
        start, stop = self.starts[line], self.stops[line]
        return self.copied_rows[start:stop], self.copied_values[start:stop]

    _combine_copies, _correlate_copies = _Compressed.combine, _Compressed.correlate

    def is_faster_by_rows(self, columns: Indices) -> bool:
        """Each line costs a mispredicted branch, and a wide X has fewer rows than columns."""
        return len(columns) > max(len(self.indptr), _LEAST_USED * len(self.centers))

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        if not self.is_faster_by_rows(columns):
            return self._combine_copies(columns, coefs, out)
        whole = zeros(len(self.centers))
        for k in range(len(columns)):
            whole[columns[k]] = coefs[k]
        return self.multiply(whole, out)

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        if not self.is_faster_by_rows(columns):
            return self._correlate_copies(columns, r, out)
        whole = np.empty(len(self.centers))
        self.multiply_transposed(r, whole)
        for k in range(len(columns)):
            out[k] = whole[columns[k]]

    def scan(self, weights: Vector, r: Vector, moments: Matrix) -> None:
        parts = np.empty((self.scatter_chunks, 4 * moments.shape[1]))
        _scan_rows(len(parts), self, weights, r, parts)
        sum_rows(parts, parts[0])
        for moment in range(3):
            for j in range(moments.shape[1]):
                moments[moment, j] = parts[0, 4 * j + moment]

    def entries_to_copy(self, columns: Indices) -> int:
        entries = 0
        for j in columns:
            if self.starts[j] == _ABSENT:
                for chunk in range(self.scatter_chunks):
                    entries += self.counts[chunk, j]
        return entries

    def prepare(self, columns: Indices) -> None:
        if self.copied + self.entries_to_copy(columns) > len(self.copied_values):
            # The pass below costs the same however many columns it copies, so start afresh.
            self.starts[:] = _ABSENT
            capacity = min(2 * self.entries_to_copy(columns), len(self.data))
            self.copied_rows = np.empty(capacity, self.indices.dtype)
            self.copied_values = np.empty(capacity, self.data.dtype)
            self.copied = 0
        cursors = np.empty(self.counts.shape, self.counts.dtype)
        cursors[:] = _ABSENT
        before = self.copied
        for j in columns:
            if self.starts[j] == _ABSENT:
                self.starts[j] = self.copied
                for chunk in range(self.scatter_chunks):
                    cursors[chunk, j] = self.copied
                    self.copied += self.counts[chunk, j]
                self.stops[j] = self.copied
        if self.copied > before:
            _copy_columns(self.scatter_chunks, self, cursors)
        if interrupted():  # half-written row numbers must never be read
            self.stops[:] = 0
