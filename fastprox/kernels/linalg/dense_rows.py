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
    vectorized,
)
from fastprox.kernels.linalg.vectors import fill, sum_rows

_MOST_CHUNKS = 64
# Each chunk sums into a vector of its own, which must stay small beside its rows.
_LEAST_ROWS_PER_CHUNK = 128


@parallel
def _scan(
    chunk: int, chunks: int, design: "DenseRows", weights: Vector, r: Vector, parts: Matrix
) -> None:
    values, centers, width = design.values, design.centers, len(design.centers)
    part = parts[chunk]
    fill(part, 0.0)
    first, second, product = part[:width], part[width : 2 * width], part[2 * width :]
    start, stop = chunk_range(chunk, chunks, len(r))
    # Two rows at a time halve the stores; an odd last row pairs with itself at no weight.
    for a in range(start, stop, 2):
        b = min(a + 1, stop - 1)
        row_a, weight_a, r_a = values[a], weights[a], r[a]
        row_b, weight_b, r_b = values[b], weights[b] * (b > a), r[b] * (b > a)
        for j in range(width):
            at_a, at_b = row_a[j] - centers[j], row_b[j] - centers[j]
            first[j] += weight_a * at_a + weight_b * at_b
            second[j] += weight_a * at_a * at_a + weight_b * at_b * at_b
            product[j] += r_a * at_a + r_b * at_b


@parallel
def _sum_scaled_rows(
    chunk: int, chunks: int, design: "DenseRows", r: Vector, parts: Matrix
) -> None:
    values, centers, part = design.values, design.centers, parts[chunk]
    fill(part, 0.0)
    start, stop = chunk_range(chunk, chunks, len(r))
    for a in range(start, stop, 4):
        b, c, d = min(a + 1, stop - 1), min(a + 2, stop - 1), min(a + 3, stop - 1)
        row_a, row_b, row_c, row_d = values[a], values[b], values[c], values[d]
        r_a, r_b, r_c, r_d = r[a], r[b] * (b > a), r[c] * (c > b), r[d] * (d > c)
        for j in range(len(part)):
            center = centers[j]
            part[j] += (r_a * (row_a[j] - center) + r_b * (row_b[j] - center)) + (
                r_c * (row_c[j] - center) + r_d * (row_d[j] - center)
            )


@parallel
@vectorized
def _row_products(
    chunk: int, chunks: int, design: "DenseRows", first: int, coefs: Vector, out: Vector
) -> None:
    """Multiply by the run of columns that begins at `first`."""
    last = first + len(coefs)
    centers = design.centers[first:last]
    start, stop = chunk_range(chunk, chunks, len(out))
    for i in range(start, stop):
        row, product = design.values[i, first:last], 0.0
        for j in range(len(coefs)):
            product += (row[j] - centers[j]) * coefs[j]
        out[i] = product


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
    # Eight rows fill a cache line of each copy.
    for top in range(start, stop, 8):
        height = min(8, stop - top)
        rows = design.values[first_row + top :]
        for k in range(len(columns)):
            j = np.uint64(columns[k])
            center, multiplier, copy = design.centers[j], design.multipliers[j], out[k, top:]
            for i in range(height):
                copy[i] = (rows[i, j] - center) * multiplier


class DenseRows(Compiled):
    """Picking columns here costs about a whole pass, so `CachedColumns` keeps those in use."""

    values: NDArray[Any]
    centers: Vector
    multipliers: Vector

    def chunks(self, work: int) -> int:
        return chunk_count(work, min(len(self.values) // _LEAST_ROWS_PER_CHUNK, _MOST_CHUNKS))

    def scan(self, weights: Vector, r: Vector, moments: Matrix) -> None:
        parts = np.empty((self.chunks(self.values.size), moments.size))
        _scan(len(parts), self, weights, r, parts)
        sum_rows(parts, moments.ravel())

    def multiply_run(self, first: int, x: Vector, out: Vector) -> None:
        coefs = np.empty(len(x))
        for k in range(len(x)):
            coefs[k] = x[k] * self.multipliers[first + k]
        _row_products(self.chunks(len(x) * len(out)), self, first, coefs, out)

    def multiply(self, x: Vector, out: Vector) -> None:
        self.multiply_run(0, x, out)

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        parts = np.empty((self.chunks(self.values.size), len(out)))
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
        spread = np.empty(max(last - first, 0))
        fill(spread, 0.0)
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
