"""Z' r from a copy of Z with one byte to an entry, and a bound on the error.

A pass over dense data waits on memory, so the copy is several times faster to read. It is
multiplied only by the change in r, and its error shrinks with that change.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import (
    Compiled,
    Indices,
    Interface,
    Vector,
    chunk_count,
    chunk_range,
    parallel,
    vectorized,
)
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import assign, counting, dot, fill

_LARGEST_CODE = 127
_BATCH = 16
_MOST_CHUNKS = 32
# With more than this share of the columns to correct, a whole pass is about as fast.
_MOST_CORRECTED = 0.3
_SINGLE_ROUNDING = 1e-7


@parallel
@vectorized
def _encode(chunk: int, chunks: int, sketch: "ByteSketch", r: Vector) -> None:
    """Fill in the codes, and the exact products while the columns are at hand."""
    start, stop = chunk_range(chunk, chunks, len(sketch.codes))
    gathered = np.empty((_BATCH, len(r)))
    for left in range(start, stop, _BATCH):
        batch = counting(left, min(left + _BATCH, stop))
        sketch.whole.gather(batch, 0, len(r), gathered)
        for j in batch:
            column, codes, largest = gathered[j - left], sketch.codes[j], np.int64(0)
            for i in range(len(r)):
                # The bits of magnitudes sort as they do, and an integer maximum vectorises.
                largest = max(largest, np.float64(abs(column[i])).view(np.int64))
            step = np.int64(largest).view(np.float64) / _LARGEST_CODE
            inverse, square = 1 / step if step > 0 else 0.0, 0.0
            for i in range(len(r)):
                code = np.rint(column[i] * inverse)
                error = column[i] * inverse - code
                codes[i], square = np.int32(code), square + error * error
            codes[len(r) :] = 0
            # The second part covers sums in single precision.
            rounding = _SINGLE_ROUNDING * (len(r) / 4 + 8) * math.sqrt(dot(column, column))
            sketch.steps[j], sketch.errors[j] = step, step * math.sqrt(square) + rounding
            sketch.products[j] = dot(column, r)


@parallel
@vectorized
def _add_products(
    chunk: int, chunks: int, sketch: "ByteSketch", direction: NDArray[Any], length: float
) -> None:
    start, stop = chunk_range(chunk, chunks, len(sketch.codes))
    for j in range(start, stop):
        codes, product = sketch.codes[j], np.float32(0)
        for i in range(len(direction)):
            product += np.float32(codes[i]) * direction[i]
        sketch.products[j] += length * sketch.steps[j] * product
        sketch.slack[j] += length * sketch.errors[j]


class Sketch(Interface):
    """Keeps a vector of products close to Z' r as r moves. The first ones are exact."""

    def follow(self, r: Vector) -> None:
        """Bring the products close to Z' r."""

    def bound(self, out: Vector) -> None:
        """Bound the sizes of the exact products."""

    def take(self, columns: Indices, exact: Vector) -> None:
        """Replace these products by exact ones."""

    def correct(self, columns: Indices) -> None:
        """Make these products exact. It may prepare the design for these columns."""


class ByteSketch(Compiled):
    design: Columns
    whole: Columns  # the same matrix, whose columns need no preparing
    codes: NDArray[Any]  # Z transposed, in multiples of `steps`, and padded with zeros
    # By column:
    products: Vector
    steps: Vector
    errors: Vector  # the length of a column less its sketch
    slack: Vector  # how far a product may be off
    # By row:
    r: Vector
    direction: NDArray[Any]  # in single precision, and padded like the codes
    encoded: bool = False
    mutable_fields = ("encoded",)

    def follow(self, r: Vector) -> None:
        chunks, change = chunk_count(self.codes.size, _MOST_CHUNKS), self.r
        if self.encoded:
            for i in range(len(r)):
                change[i] = r[i] - change[i]
            length = math.sqrt(dot(change, change))
            for i in range(len(r)):
                self.direction[i] = change[i] / length if length > 0 else 0.0
            _add_products(chunks, self, self.direction, length)
        else:
            _encode(chunks, self, r)
        self.encoded = True
        assign(self.r, r)

    def bound(self, out: Vector) -> None:
        for j in range(len(out)):
            out[j] = abs(self.products[j]) + self.slack[j]

    def take(self, columns: Indices, exact: Vector) -> None:
        for k in range(len(columns)):
            self.products[columns[k]], self.slack[columns[k]] = exact[k], 0.0

    def correct(self, columns: Indices) -> None:
        inexact, count = np.empty(len(columns), np.int64), 0
        for j in columns:
            inexact[count] = j
            count += self.slack[j] != 0
        if count > _MOST_CORRECTED * len(self.products):
            self.design.multiply_transposed(self.r, self.products)
            fill(self.slack, 0.0)
        elif count:
            exact = np.empty(count)
            self.design.prepare(columns)
            self.design.correlate(inexact[:count], self.r, exact)
            self.take(inexact[:count], exact)
