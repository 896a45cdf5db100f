"""Products of a centred and scaled design with a block of vectors, one for each class.

A pass over X costs little more for ten classes than for one, so the single
products of an `Operator` would waste most of the memory traffic.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import (
    Compiled,
    Interface,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    parallel,
    routine,
    vectorized,
)
from fastprox.kernels.linalg.vectors import add_scaled, fill, zeros

_TILE_LINES = 64
# A tile's product stays in cache, and below the size at which BLAS starts its own threads.
_TILE_BLOCK = 4000
_TILE_WIDTH = 256
# Each chunk of a scatter needs its own copy of the result.
_MOST_SCATTER_CHUNKS = 4


class Lines(Interface):
    """A matrix S of stored lines: the rows of X or its columns. Entries are (x - shift) * gain."""

    def accumulate(
        self, first: int, last: int, scatter: bool, squared: bool, block: Matrix, out: Matrix
    ) -> None:
        """Add some lines' share of S block, or of S' block if `scatter`, to `out`."""


class DenseLines(Compiled):
    """Tiles are centred and widened to float64 before BLAS sees them."""

    values: NDArray[Any]
    lines_are_rows: bool
    shifts: Vector
    gains: Vector

    def accumulate(
        self, first: int, last: int, scatter: bool, squared: bool, block: Matrix, out: Matrix
    ) -> None:
        length, classes = self.values.shape[1], block.shape[1]
        width = max(16, min(_TILE_WIDTH, _TILE_BLOCK // classes))
        entries = np.empty(_TILE_LINES * width)
        products = np.empty((max(_TILE_LINES, width), classes))
        for top in range(first, last, _TILE_LINES):
            bottom = min(top + _TILE_LINES, last)
            for left in range(0, length, width):
                right = min(left + width, length)
                used = entries[: (bottom - top) * (right - left)]
                tile = used.reshape(bottom - top, right - left)
                self._load(top, left, tile)
                if squared:
                    for i in range(len(used)):
                        used[i] *= used[i]
                if scatter:
                    target, product = out[left:right], products[: right - left]
                    np.dot(tile.T, block[top:bottom], product)
                else:
                    target, product = out[top:bottom], products[: bottom - top]
                    np.dot(tile, block[left:right], product)
                add_scaled(target.reshape(target.size), 1.0, product.reshape(product.size))

    def _load(self, top: int, left: int, tile: Matrix) -> None:
        shifts, gains = self.shifts[left:], self.gains[left:]
        for line in range(len(tile)):
            source, target = self.values[top + line, left:], tile[line]
            if self.lines_are_rows:
                for i in range(len(target)):
                    target[i] = (source[i] - shifts[i]) * gains[i]
            else:
                shift, gain = self.shifts[top + line], self.gains[top + line]
                for i in range(len(target)):
                    target[i] = (source[i] - shift) * gain


class SparseLines(Compiled):
    """Only stored entries are shifted; `remainders` is what all entries still owe to centring."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    values: NDArray[Any]
    lines_are_rows: bool
    shifts: Vector
    gains: Vector
    remainders: Vector

    @vectorized
    def accumulate(
        self, first: int, last: int, scatter: bool, squared: bool, block: Matrix, out: Matrix
    ) -> None:
        for line in range(first, last):
            for position in range(self.indptr[line], self.indptr[line + 1]):
                index = np.int64(self.indices[position])
                column = index if self.lines_are_rows else line
                entry = (self.values[position] - self.shifts[column]) * self.gains[column]
                if squared:
                    entry *= entry - 2 * self.remainders[column]
                source = np.uint64(line if scatter else index)
                target = np.uint64(index if scatter else line)
                for k in range(block.shape[1]):
                    out[target, k] += entry * block[source, k]


@parallel
def _accumulate_chunk(
    chunk: int,
    chunks: int,
    lines: Lines,
    scatter: bool,
    squared: bool,
    block: Matrix,
    out: Matrix,
    copies: Matrix,
) -> None:
    first, last = chunk_range(chunk, chunks, len(block) if scatter else len(out))
    target = copies[chunk - 1].reshape(out.shape) if scatter and chunk else out
    lines.accumulate(first, last, scatter, squared, block, target)


@routine
def _accumulate(
    lines: Lines, entries: int, scatter: bool, squared: bool, block: Matrix, out: Matrix
) -> None:
    most = _MOST_SCATTER_CHUNKS if scatter else 1 + len(out) // _TILE_LINES
    chunks = chunk_count(entries * (1 + block.shape[1] / 2), most)
    spare = chunks - 1 if scatter else 0
    copies = zeros(spare * out.size).reshape(spare, out.size)
    _accumulate_chunk(chunks, lines, scatter, squared, block, out, copies)
    for copy in range(spare):
        add_scaled(out.reshape(out.size), 1.0, copies[copy])


class BlockOperator(Interface):
    """The map A = [centred and scaled X, 1]. Without `columns`, X counts as zero."""

    def multiply(self, coefs: Matrix, columns: bool, out: Matrix) -> None:
        """Set out = A coefs."""

    def multiply_transposed(self, block: Matrix, columns: bool, squared: bool, out: Matrix) -> None:
        """Set out = A' block, with A's entries squared if asked."""


class BlockDesign(Compiled):
    """A `BlockOperator` over stored lines, with the rest of the centring as a rank-one term."""

    lines: Lines
    lines_are_rows: bool
    entries: int
    remainders: Vector

    @vectorized
    def multiply(self, coefs: Matrix, columns: bool, out: Matrix) -> None:
        size, classes = len(self.remainders), coefs.shape[1]
        constant = np.empty(classes)
        for k in range(classes):
            constant[k] = coefs[size, k]
        for j in range(size if columns else 0):
            for k in range(classes):
                constant[k] -= self.remainders[j] * coefs[j, k]
        for i in range(len(out)):
            for k in range(classes):
                out[i, k] = constant[k]
        if columns:
            _accumulate(self.lines, self.entries, not self.lines_are_rows, False, coefs[:size], out)

    @vectorized
    def multiply_transposed(self, block: Matrix, columns: bool, squared: bool, out: Matrix) -> None:
        size, classes = len(self.remainders), block.shape[1]
        fill(out.reshape(out.size), 0.0)
        sums = out[size]
        for i in range(len(block)):
            for k in range(classes):
                sums[k] += block[i, k]
        if columns:
            for j in range(size):
                share = self.remainders[j] ** 2 if squared else -self.remainders[j]
                for k in range(classes):
                    out[j, k] = share * sums[k]
            _accumulate(self.lines, self.entries, self.lines_are_rows, squared, block, out[:size])
