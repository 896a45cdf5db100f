"""Weighted Gram matrices of a sparse design, summed row by row over the stored pairs."""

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
    zero_matrix,
)
from fastprox.kernels.linalg.gram import SMALL_GRAM
from fastprox.kernels.linalg.sparse import ENTRY_COST
from fastprox.kernels.linalg.vectors import add_scaled, total

_MOST_CHUNKS = 4


@parallel
def _add_pairs(
    chunk: int, chunks: int, gram: "SparseGramBuilder", weights: Vector, first: int, parts: Matrix
) -> None:
    """Add each pair to the row of its earlier column in X. A last row takes the weighted sums."""
    size = len(parts) // chunks - 1
    out, slots, values = (
        parts[chunk * (size + 1) :],
        np.empty(size + 1, np.int64),
        np.empty(size + 1),
    )
    start, stop = chunk_range(chunk, chunks, len(weights))
    for i in range(start, stop):
        count, newest = 0, -1
        for entry in range(gram.indptr[i], gram.indptr[i + 1]):
            slots[count], values[count] = gram.slots[gram.indices[entry]], gram.data[entry]
            count, newest = count + (slots[count] >= 0), max(newest, slots[count])
        for a in range(count):
            weighted, row = weights[i] * values[a], np.uint64(slots[a])
            out[size, row] += weighted
            for b in range(a, count if newest >= first else a):
                out[row, np.uint64(slots[b])] += weighted * values[b]


class SparseGramBuilder(Compiled):
    """`GramColumns` of a CSR matrix."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    data: NDArray[Any]
    centers: Vector
    multipliers: Vector
    slots: Indices  # scratch by column, -1 between calls

    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        size, total_weight = len(columns), total(weights)
        for slot in range(size):
            self.slots[columns[slot]] = slot
        chunks = chunk_count(
            ENTRY_COST * len(self.data), _MOST_CHUNKS if size**2 < SMALL_GRAM else 1
        )
        parts, out = (
            zero_matrix(chunks * (size + 1), size, weights),
            np.empty((size + 1, size - first)),
        )
        _add_pairs(chunks, self, weights, first, parts)
        for row in range(size + 1, len(parts)):
            add_scaled(parts[row % (size + 1)], 1.0, parts[row])
        for a in range(size):
            self.slots[columns[a]], center = -1, self.centers[columns[a]]
            scale, centered = self.multipliers[columns[a]], parts[size, a] - total_weight * center
            if a >= first:
                out[size, a - first] = scale * centered
            for b in range(max(a, first), size):
                raw = parts[a, b] + parts[b, a] * (a != b) - center * parts[size, b]
                raw -= centered * self.centers[columns[b]]
                out[a, b - first] = scale * self.multipliers[columns[b]] * raw
        return out
