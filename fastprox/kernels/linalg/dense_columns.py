"""A dense design whose columns are contiguous, as in Fortran order.

Entries are centred before they are multiplied, so a mean far above the spread costs no digits.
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
    parallel,
    vectorized,
)
from fastprox.kernels.linalg.vectors import counting, fill, zeros

_MOST_CHUNKS = 256
# Short runs of a column defeat the hardware's prefetching.
_ROWS_PER_CHUNK = 2048


@parallel
@vectorized
def _scan(
    chunk: int, chunks: int, design: "DenseColumns", weights: Vector, r: Vector, moments: Matrix
) -> None:
    start, stop = chunk_range(chunk, chunks, len(design.values))
    values, centers = design.values, design.centers
    # Two columns at a time share the loads of the weights and of r; at the end one repeats.
    for a in range(start, stop, 2):
        b = min(a + 1, stop - 1)
        center_a, center_b = centers[a], centers[b]
        first_a = second_a = product_a = first_b = second_b = product_b = 0.0
        for i in range(len(r)):
            at_a, at_b = values[a, i] - center_a, values[b, i] - center_b
            by_a, by_b = weights[i] * at_a, weights[i] * at_b
            first_a, first_b = first_a + by_a, first_b + by_b
            second_a, second_b = second_a + by_a * at_a, second_b + by_b * at_b
            product_a, product_b = product_a + r[i] * at_a, product_b + r[i] * at_b
        moments[0, a], moments[1, a], moments[2, a] = first_a, second_a, product_a
        moments[0, b], moments[1, b], moments[2, b] = first_b, second_b, product_b


@parallel
@vectorized
def _correlate(
    chunk: int, chunks: int, design: "DenseColumns", columns: Indices, r: Vector, out: Vector
) -> None:
    values, centers, multipliers = design.values, design.centers, design.multipliers
    start, stop = chunk_range(chunk, chunks, len(columns))
    # Four columns at a time share the loads of r; at the end the last one repeats.
    for k in range(start, stop, 4):
        k1, k2, k3 = min(k + 1, stop - 1), min(k + 2, stop - 1), min(k + 3, stop - 1)
        a, b = design.line(columns[k]), design.line(columns[k1])
        c, d = design.line(columns[k2]), design.line(columns[k3])
        sum_a = sum_b = sum_c = sum_d = 0.0
        center_a, center_b, center_c, center_d = centers[a], centers[b], centers[c], centers[d]
        for i in range(len(r)):
            sum_a += (values[a, i] - center_a) * r[i]
            sum_b += (values[b, i] - center_b) * r[i]
            sum_c += (values[c, i] - center_c) * r[i]
            sum_d += (values[d, i] - center_d) * r[i]
        out[k], out[k1] = sum_a * multipliers[a], sum_b * multipliers[b]
        out[k2], out[k3] = sum_c * multipliers[c], sum_d * multipliers[d]


@parallel
def _combine(
    chunk: int, chunks: int, design: "DenseColumns", lines: Indices, coefs: Vector, out: Vector
) -> None:
    start, stop = chunk_range(chunk, chunks, len(out))
    part = out[start:stop]
    fill(part, 0.0)
    values, centers = design.values, design.centers
    # Four columns at a time share the stores; at the end the last one repeats, at no weight.
    for k in range(0, len(lines), 4):
        last = len(lines) - 1
        a, b, c, d = (
            lines[k],
            lines[min(k + 1, last)],
            lines[min(k + 2, last)],
            lines[min(k + 3, last)],
        )
        coef_a, coef_b, coef_c, coef_d = coefs[k], coefs[k + 1], coefs[k + 2], coefs[k + 3]
        center_a, center_b, center_c, center_d = centers[a], centers[b], centers[c], centers[d]
        for i in range(len(part)):
            row = np.uint64(start + i)
            near = coef_a * (values[a, row] - center_a) + coef_b * (values[b, row] - center_b)
            far = coef_c * (values[c, row] - center_c) + coef_d * (values[d, row] - center_d)
            part[i] += near + far


class DenseColumns(Compiled):
    values: NDArray[Any]  # X transposed
    centers: Vector
    multipliers: Vector

    def line(self, column: int) -> int:
        """Return the row of `values` that holds a column."""
        return column

    def scan(self, weights: Vector, r: Vector, moments: Matrix) -> None:
        chunks = chunk_count(self.values.size, min(len(self.values) // 8 + 2, _MOST_CHUNKS))
        _scan(chunks, self, weights, r, moments)

    def multiply(self, x: Vector, out: Vector) -> None:
        self.combine(counting(0, len(x)), x, out)

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        self.correlate(counting(0, len(out)), r, out)

    def prepare(self, columns: Indices) -> None:
        pass

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        lines, scaled, used = np.empty(len(columns), np.int64), zeros(len(columns) + 3), 0
        for k in range(len(columns)):
            if coefs[k] != 0:
                lines[used] = self.line(columns[k])
                scaled[used] = coefs[k] * self.multipliers[lines[used]]
                used += 1
        chunks = chunk_count(used * len(out), 2 + len(out) // (2 * _ROWS_PER_CHUNK) * 2)
        _combine(chunks, self, lines[:used], scaled, out)

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        chunks = chunk_count(len(columns) * len(r), min(len(columns) // 4, _MOST_CHUNKS))
        _correlate(chunks, self, columns, r, out)

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        for k in range(len(columns)):
            j = self.line(columns[k])
            column, copy = self.values[j, start:stop], out[k]
            center, multiplier = self.centers[j], self.multipliers[j]
            for i in range(len(column)):
                copy[i] = (column[i] - center) * multiplier

    @vectorized
    def dot(self, column: int, r: Vector) -> float:
        j = self.line(column)
        entries, center, product = self.values[j], self.centers[j], 0.0
        for i in range(len(r)):
            product += (entries[i] - center) * r[i]
        return product * self.multipliers[j]

    @vectorized
    def weighted_dot(self, column: int, weights: Vector, r: Vector) -> float:
        j = self.line(column)
        entries, center, product = self.values[j], self.centers[j], 0.0
        for i in range(len(r)):
            product += (entries[i] - center) * weights[i] * r[i]
        return product * self.multipliers[j]

    def add_to(self, column: int, scale: float, weights: Vector, r: Vector) -> None:
        j = self.line(column)
        entries, center, coef = self.values[j], self.centers[j], scale * self.multipliers[j]
        for i in range(len(r)):
            r[i] += coef * weights[i] * (entries[i] - center)

    @vectorized
    def weighted_moments(self, column: int, weights: Vector) -> tuple[float, float]:
        j = self.line(column)
        entries, center, first, second = self.values[j], self.centers[j], 0.0, 0.0
        for i in range(len(weights)):
            first += weights[i] * (entries[i] - center)
            second += weights[i] * (entries[i] - center) ** 2
        return first * self.multipliers[j], second * self.multipliers[j] ** 2
