"""One copy of a design for each of K outputs, never formed: column j * K + k is Z_j in output k."""

import numpy as np

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Compiled,
    Indices,
    Matrix,
    Vector,
    add_block,
    chunk_count,
    chunk_range,
    parallel,
    routine,
    zero_matrix,
)
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import assign, counting, fill

_BLOCK_WIDTH = BLOCK_BYTES // 8
# A tile of this many features and rows stays in the second cache while it is multiplied.
_TILE_FEATURES, _TILE_ROWS = 64, 256
# Each chunk of rows sums into a block of its own.
_MOST_CHUNKS = 4


@routine
def _round_up(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple


@parallel
def _by_output(
    k: int, _: int, stack: "StackedColumns", columns: Indices, x: Vector, v: Vector, combine: bool
) -> None:
    size, count = min(len(columns), len(stack.positions) + 1), 0
    slots, features, part = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    rows, inverse = v[k * stack.n_rows : (k + 1) * stack.n_rows], 1 / stack.n_outputs
    for slot in range(len(columns)):
        feature = int((columns[slot] + 0.5) * inverse)  # far faster than an integer division
        slots[count], features[count], part[count] = slot, feature, x[slot]
        count += feature * stack.n_outputs + k == columns[slot]
    if combine:
        stack.source.combine(features[:count], part[:count], rows)
    else:
        stack.source.correlate(features[:count], rows, part[:count])
        for index in range(count):
            x[slots[index]] = part[index]


class StackedColumns(Compiled):
    """`Columns` that take one output at a time, which suits a sparse design."""

    source: Columns
    n_rows: int
    n_outputs: int
    row_scales: Vector  # of what `gather` returns
    positions: Indices  # scratch by feature, -1 between calls

    def distinct_features(self, columns: Indices) -> tuple[Indices, Indices]:
        """Return the features of some columns, and each column's place among them."""
        features, places, count = np.empty(len(columns), np.int64), columns.copy(), 0
        for slot in range(len(columns)):
            feature = columns[slot] // self.n_outputs
            if self.positions[feature] < 0:
                self.positions[feature], features[count], count = count, feature, count + 1
            places[slot] = self.positions[feature]
        for feature in features[:count]:
            self.positions[feature] = -1
        return features[:count], places

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        part = np.empty(len(self.positions))
        for k in range(self.n_outputs):
            self.source.multiply_transposed(r[k * self.n_rows : (k + 1) * self.n_rows], part)
            for j in range(len(part)):
                out[j * self.n_outputs + k] = part[j]

    def prepare(self, columns: Indices) -> None:
        self.source.prepare(self.distinct_features(columns)[0])

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        _by_output(self.n_outputs, self, columns, coefs, out, True)

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        _by_output(self.n_outputs, self, columns, out, r, False)

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        """Copy each column's rows in its own output, scaled. Leading negative columns are ones."""
        features, ones = columns.copy(), 0
        for slot in range(len(columns)):
            features[slot], ones = columns[slot] // self.n_outputs, ones + (columns[slot] < 0)
        self.source.gather(features[ones:], start, stop, out[ones:])
        for slot in range(len(columns)):
            line = out[slot, : stop - start]
            scales = self.row_scales[columns[slot] % self.n_outputs * self.n_rows + start :]
            if slot < ones:
                fill(line, 1.0)
            for i in range(len(line)):
                line[i] *= scales[i]


@parallel
def _combine_tiles(
    chunk: int, chunks: int, stack: "TiledColumns", features: Indices, coefs: Matrix, out: Vector
) -> None:
    start, stop = chunk_range(chunk, chunks, stack.n_rows)
    tile = zero_matrix(_TILE_FEATURES, _TILE_ROWS + _BLOCK_WIDTH // 2, out)
    sums = zero_matrix(len(coefs), _TILE_ROWS, out)
    for top in range(start, stop, _TILE_ROWS):
        height = min(_TILE_ROWS, stop - top)
        fill(sums.reshape(sums.size), 0.0)
        for left in range(0, len(features), _TILE_FEATURES):
            batch = features[left : left + _TILE_FEATURES]
            stack.source.gather(batch, top, top + height, tile)
            for i in range(0, height, _BLOCK_WIDTH):
                for k in range(0, len(coefs), BLOCK_ROWS):
                    add_block(sums[k:, i:], 1.0, coefs[k:, left : left + len(batch)], tile[:, i:])
        for k in range(stack.n_outputs):
            assign(out[k * stack.n_rows + top :][:height], sums[k])


@parallel
def _correlate_tiles(
    chunk: int, chunks: int, source: Columns, n_rows: int, features: Indices, r: Vector, out: Matrix
) -> None:
    start, stop = chunk_range(chunk, chunks, n_rows)
    tile = zero_matrix(_TILE_FEATURES, _TILE_ROWS + _BLOCK_WIDTH // 2, r)
    rows, sums = zero_matrix(_TILE_ROWS, out.shape[1], r), out[chunk * (len(out) // chunks) :]
    for top in range(start, stop, _TILE_ROWS):
        height = min(_TILE_ROWS, stop - top)
        for k in range(len(r) // n_rows):
            for i in range(height):
                rows[i, k] = r[k * n_rows + top + i]
        for left in range(0, len(features), _TILE_FEATURES):
            batch = features[left : left + _TILE_FEATURES]
            source.gather(batch, top, top + height, tile)
            for j in range(0, len(batch), BLOCK_ROWS):
                for k in range(0, out.shape[1], _BLOCK_WIDTH):
                    add_block(sums[left + j :, k:], 1.0, tile[j:, :height], rows[:, k:])


class TiledColumns(StackedColumns):
    """Reads a dense design once for all outputs, in tiles."""

    whole: Columns  # the same matrix, whose columns need no preparing

    def chunks(self, features: Indices) -> int:
        work = len(features) * self.n_rows * (1 + self.n_outputs / BLOCK_ROWS)
        return chunk_count(work, min(2 * self.n_rows // _TILE_ROWS, _MOST_CHUNKS))

    def products(self, source: Columns, features: Indices, r: Vector) -> Matrix:
        chunks, height = self.chunks(features), _round_up(len(features), BLOCK_ROWS)
        parts = zero_matrix(chunks * height, _round_up(self.n_outputs, _BLOCK_WIDTH), r)
        _correlate_tiles(chunks, source, self.n_rows, features, r, parts)
        for row in range(height, len(parts)):
            for k in range(self.n_outputs):
                parts[row % height, k] += parts[row, k]
        return parts

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        products = self.products(self.whole, counting(0, len(self.positions)), r)
        for j in range(len(self.positions)):
            assign(out[j * self.n_outputs : (j + 1) * self.n_outputs], products[j])

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        features, places = self.distinct_features(columns)
        block = zero_matrix(_round_up(self.n_outputs, BLOCK_ROWS), len(features), out)
        for slot in range(len(columns)):
            block[columns[slot] % self.n_outputs, places[slot]] = coefs[slot]
        _combine_tiles(self.chunks(features), self, features, block, out)

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        features, places = self.distinct_features(columns)
        products = self.products(self.source, features, r)
        for slot in range(len(columns)):
            out[slot] = products[places[slot], columns[slot] % self.n_outputs]
