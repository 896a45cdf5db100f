"""Gram matrices Z'HZ, for a Hessian H that is known only through its product with a column."""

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
    interrupted,
    parallel,
    zero_matrix,
)
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, dot

_WIDTH = BLOCK_BYTES // 8
# Rows that are gathered together, and the length of their lines, which do not collide in the cache.
_SLAB_ROWS, _SLAB_LINE = 512, 520
# The products in hand take at most this many numbers, or an eighth of the columns' own room.
_LEAST_ROOM, _LEAST_BATCH = 2**21, 4
# A product takes about as long as reading this many numbers for each of its curvatures.
_PRODUCT_READS, _MOST_CHUNKS = 4, 4
# A curvature below this share of the terms that cancel in it is rounding error.
_LEAST_CURVATURE = 1e-14


@parallel
def _multiply_columns(
    chunk: int,
    chunks: int,
    builder: "ProductGramBuilder",
    batch: Indices,
    curvature: Vector,
    products: Matrix,
    floors: Vector,
) -> None:
    column = np.empty((1, builder.n_rows))
    for k in range(chunk, len(batch), chunks):
        builder.design.gather(batch[k : k + 1], 0, builder.n_rows, column)
        values = column[0]
        builder.likelihood.hessian_product(curvature, values, products[k])
        for i in range(len(values)):
            values[i] *= values[i]
        floors[k] = _LEAST_CURVATURE * dot(values, curvature)


@parallel
def _correlate(
    chunk: int, chunks: int, design: Columns, columns: Indices, products: Matrix, out: Matrix
) -> None:
    """Add up the columns times the products. Each chunk takes its own blocks of the columns."""
    slab, tile = zero_matrix(_WIDTH, _SLAB_LINE, out), zero_matrix(_SLAB_ROWS, _WIDTH, out)
    for top in range(0, products.shape[1], _SLAB_ROWS):
        height = min(_SLAB_ROWS, products.shape[1] - top)
        for first in range(0, height, BLOCK_ROWS):
            for k in range(len(products)):
                line = products[k, top:]
                for i in range(first, min(first + BLOCK_ROWS, height)):
                    tile[i, k] = line[i]
        for row in range(chunk * _WIDTH, len(columns), chunks * _WIDTH):
            batch = columns[row : row + _WIDTH]
            design.gather(batch, top, top + height, slab)
            for k in range(0, len(batch), BLOCK_ROWS):
                add_block(out[row + k :], 1.0, slab[k:, :height], tile)


class ProductGramBuilder(Compiled):
    """`GramColumns` whose weights are a likelihood's curvatures. It leaves the sums at zero."""

    likelihood: Likelihood
    design: Columns  # only its `gather` is used
    n_rows: int

    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        size, n = len(columns), self.n_rows
        width = min(max(_LEAST_ROOM // n, size // 8, _LEAST_BATCH), _WIDTH, max(size - first, 1))
        out, products = zero_matrix(size + 1, size - first, weights), np.empty((width, n))
        floors = np.empty(width)
        for left in range(first, size, width):
            if interrupted():
                break
            count = min(width, size - left)
            stop, part = left + count, zero_matrix(left + count + BLOCK_ROWS, _WIDTH, weights)
            chunks = chunk_count(_PRODUCT_READS * count * len(weights), min(count, _MOST_CHUNKS))
            _multiply_columns(chunks, self, columns[left:stop], weights, products, floors)
            chunks = chunk_count(2 * n * stop, min(stop // (2 * _WIDTH), _MOST_CHUNKS))
            _correlate(chunks, self.design, columns[:stop], products[:count], part)
            for k in range(count):
                part[left + k, k] *= part[left + k, k] > floors[k]
            for row in range(stop):
                add_scaled(out[row, left - first : stop - first], 1.0, part[row])
        return out
