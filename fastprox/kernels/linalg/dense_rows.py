"""A dense design whose rows are contiguous, as in C order."""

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
    parallel,
    prefetch,
    routine,
    vectorized,
    zero_matrix,
)
from fastprox.kernels.linalg.vectors import assign, sum_rows, zeros

_MOST_CHUNKS = 64
# Each chunk sums into a vector of its own, which must stay small beside its rows.
_LEAST_ROWS_PER_CHUNK = 128
_ENTRIES_AHEAD = 512
# Gathering this many rows together fills a cache line of each copy.
_ROWS_TOGETHER = 8

_Rows = tuple[int, int, int, int]


@routine
def _four_rows(step: int, start: int, stop: int) -> _Rows:
    """Return a row from each quarter of a range; rows past its end count for nothing.

    Four long streams of memory arrive faster than one, or than many short ones.
    """
    quarter = (stop - start + 3) // 4
    return (
        start + step,
        start + step + quarter,
        start + step + 2 * quarter,
        start + step + 3 * quarter,
    )


@routine
def _entries(values: Vector, rows: _Rows, stop: int) -> tuple[float, float, float, float]:
    a, b, c, d = rows
    at_b, at_c = values[b] if b < stop else 0.0, values[c] if c < stop else 0.0
    return values[a], at_b, at_c, values[d] if d < stop else 0.0


@parallel
@vectorized
def _scan(
    chunk: int, chunks: int, design: "DenseRows", weights: Vector, r: Vector, parts: Matrix
) -> None:
    centers, width = design.centers, len(design.centers)
    first, second, product = parts[chunk], parts[chunk, width:], parts[chunk, 2 * width :]
    start, stop = chunk_range(chunk, chunks, len(r))
    for step in range((stop - start + 3) // 4):
        rows = _four_rows(step, start, stop)
        a, b, c, d = design.rows(rows, stop)
        w_a, w_b, w_c, w_d = _entries(weights, rows, stop)
        r_a, r_b, r_c, r_d = _entries(r, rows, stop)
        for j in range(width):
            center = centers[j]
            at_a, at_b, at_c, at_d = a[j] - center, b[j] - center, c[j] - center, d[j] - center
            by_a, by_b, by_c, by_d = w_a * at_a, w_b * at_b, w_c * at_c, w_d * at_d
            first[j] += by_a + by_b + by_c + by_d
            second[j] += by_a * at_a + by_b * at_b + by_c * at_c + by_d * at_d
            product[j] += r_a * at_a + r_b * at_b + r_c * at_c + r_d * at_d


@parallel
def _sum_scaled_rows(
    chunk: int, chunks: int, design: "DenseRows", r: Vector, parts: Matrix
) -> None:
    centers, part = design.centers, parts[chunk]
    start, stop = chunk_range(chunk, chunks, len(r))
    for step in range((stop - start + 3) // 4):
        rows = _four_rows(step, start, stop)
        a, b, c, d = design.rows(rows, stop)
        r_a, r_b, r_c, r_d = _entries(r, rows, stop)
        for j in range(len(part)):
            center = centers[j]
            near = r_a * (a[j] - center) + r_b * (b[j] - center)
            part[j] += near + (r_c * (c[j] - center) + r_d * (d[j] - center))


@parallel
@vectorized
def _row_products(
    chunk: int, chunks: int, design: "DenseRows", first: int, coefs: Vector, out: Vector
) -> None:
    """Multiply by the run of columns that begins at `first`."""
    start, stop = chunk_range(chunk, chunks, len(out))
    for step in range((stop - start + 3) // 4):
        rows = _four_rows(step, start, stop)
        a, b, c, d = design.rows(rows, stop)
        sum_a = sum_b = sum_c = sum_d = 0.0
        for k in range(len(coefs)):
            j = np.uint64(first + k)
            center, coef = design.centers[j], coefs[k]
            sum_a, sum_b = sum_a + (a[j] - center) * coef, sum_b + (b[j] - center) * coef
            sum_c, sum_d = sum_c + (c[j] - center) * coef, sum_d + (d[j] - center) * coef
        last = stop - 1
        out[rows[0]], out[min(rows[1], last)] = sum_a, sum_b
        out[min(rows[2], last)], out[min(rows[3], last)] = sum_c, sum_d


@parallel
def _gather(
    chunk: int,
    chunks: int,
    design: "DenseRows",
    columns: Indices,
    first_row: int,
    count: int,
    out: Matrix,
) -> None:
    start, stop = chunk_range(chunk, chunks, count)
    values, centers, multipliers = design.values, design.centers, design.multipliers
    # The hardware cannot guess which entries come next.
    ahead = _ROWS_TOGETHER + _ENTRIES_AHEAD // (len(columns) + 1)
    for top in range(start, stop, _ROWS_TOGETHER):
        rows, height = values[first_row + top :], min(_ROWS_TOGETHER, stop - top)
        for k in range(len(columns)):
            j, copy = np.uint64(columns[k]), out[k, top:]
            center, multiplier = centers[j], multipliers[j]
            if k % _ROWS_TOGETHER == 0 or columns[k] != columns[k - 1] + 1:
                for i in range(_ROWS_TOGETHER):
                    prefetch(rows, i + ahead, columns[k])
            for i in range(_ROWS_TOGETHER):
                if i < height:
                    copy[i] = (rows[i, j] - center) * multiplier


class DenseRows(Compiled):
    """Picking columns here costs about a whole pass, so `CachedColumns` keeps those in use."""

    values: NDArray[Any]
    centers: Vector
    multipliers: Vector

    def chunks(self, work: int) -> int:
        return chunk_count(work, min(len(self.values) // _LEAST_ROWS_PER_CHUNK, _MOST_CHUNKS))

    def rows(self, rows: _Rows, stop: int) -> tuple[NDArray[Any], ...]:
        values, last = self.values, stop - 1
        a, b, c, d = rows
        return values[a], values[min(b, last)], values[min(c, last)], values[min(d, last)]

    def scan(self, weights: Vector, r: Vector, moments: Matrix) -> None:
        parts = zero_matrix(self.chunks(self.values.size), moments.size, r)
        _scan(len(parts), self, weights, r, parts)
        sum_rows(parts, parts[0])
        for moment in range(3):
            assign(moments[moment], parts[0, moment * len(self.centers) :])

    def multiply_run(self, first: int, x: Vector, out: Vector) -> None:
        coefs = np.empty(len(x))
        for k in range(len(x)):
            coefs[k] = x[k] * self.multipliers[first + k]
        _row_products(self.chunks(len(x) * len(out)), self, first, coefs, out)

    def multiply(self, x: Vector, out: Vector) -> None:
        self.multiply_run(0, x, out)

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        parts = zero_matrix(self.chunks(self.values.size), len(out), r)
        _sum_scaled_rows(len(parts), self, r, parts)
        sum_rows(parts, out)
        for j in range(len(out)):
            out[j] *= self.multipliers[j]

    def prepare(self, columns: Indices) -> None:
        pass

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        first, last = len(self.centers), 0
        for j in columns:
            first, last = min(first, j), max(last, j + 1)
        spread = zeros(max(last - first, 0))
        for k in range(len(columns)):
            spread[columns[k] - first] = coefs[k]
        self.multiply_run(first, spread, out)

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        products = np.empty(len(self.centers))
        self.multiply_transposed(r, products)
        for k in range(len(columns)):
            out[k] = products[columns[k]]

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        # Each scattered entry costs a cache line.
        chunks = chunk_count(8 * len(columns) * (stop - start), (stop - start) // 64)
        _gather(chunks, self, columns, start, stop - start, out)
