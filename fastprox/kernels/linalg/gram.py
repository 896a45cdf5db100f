"""Weighted Gram matrices, built from tiles of rows that fit in the cache.

Columns are centred as they are gathered, and the work runs on the package's own
threads. BLAS could do neither, and its pool would spin against ours.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Compiled,
    Indices,
    Interface,
    Matrix,
    Vector,
    add_block,
    chunk_count,
    chunk_range,
    interrupted,
    kernel,
    parallel,
    routine,
    transpose_block,
    vectorized,
    zero_matrix,
)
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, assign

# A panel is a block's width of new columns. This many of its rows fit in the nearest cache.
_TILE_ROWS = 256
# The rows of a slab are gathered together: enough for the hardware's prefetching.
_SLAB_ROWS = 1024
# Multiply-adds that take as long as reading one number from memory.
_FLOPS_PER_READ = 10
# Up to this many entries, each thread can sum into a Gram matrix of its own.
SMALL_GRAM = 150_000


@routine
def _padded(height: int) -> int:
    # An odd number of cache lines to a row keeps the rows from colliding in the cache.
    return height // 32 * 32 + 48


@routine
def _panel(panels: NDArray[Any], index: int, height: int) -> NDArray[Any]:
    return panels[index * ((height + BLOCK_ROWS - 1) // BLOCK_ROWS * BLOCK_ROWS) :]


@parallel
@vectorized
def _pack(
    chunk: int,
    chunks: int,
    design: Columns,
    columns: Indices,
    weights: Vector,
    roots: Vector,
    top: int,
    panels: NDArray[Any],
    sums: Vector,
) -> None:
    """Write a slab of the new columns as panels, one below the other."""
    height, width = len(roots), panels.shape[1]
    gathered = zero_matrix(width, _padded(height), roots)
    start, stop = chunk_range(chunk, chunks, (len(columns) + width - 1) // width)
    for index in range(start, stop):
        batch, panel = columns[index * width : (index + 1) * width], _panel(panels, index, height)
        design.gather(batch, top, top + height, gathered)
        for k in range(len(batch)):
            line, weighted_sum = gathered[k], 0.0
            for i in range(height):
                weighted_sum += weights[i] * line[i]
                line[i] *= roots[i]
            sums[index * width + k] += weighted_sum
        for i in range(0, height, BLOCK_ROWS):
            for k in range(0, len(batch), BLOCK_ROWS):
                transpose_block(panel[i:, k:], gathered[k:, i:])


@parallel
def _multiply(
    chunk: int,
    chunks: int,
    design: Columns,
    columns: Indices,
    first: int,
    roots: Vector,
    top: int,
    panels: NDArray[Any],
    out: Matrix,
) -> None:
    """Multiply a slab of all columns by the panels, on and above the diagonal."""
    height, width = len(roots), panels.shape[1]
    gathered = np.empty((width, _padded(height)))
    tile = zero_matrix(width if first else 0, _padded(height), panels)
    for row in range(chunk * width, len(columns), chunks * width):
        batch, lines = columns[row : row + width], _panel(panels, row // width, height).T
        if first:  # the panels do not hold these columns
            design.gather(batch, top, top + height, gathered)
            for k in range(len(batch)):
                source, target = gathered[k], tile[k]
                for i in range(height):
                    target[i] = roots[i] * source[i]
            lines = tile
        for left in range(max(row - first, 0) // width * width, len(columns) - first, width):
            for start in range(0, height, _TILE_ROWS):
                panel, stop = _panel(panels, left // width, height)[start:], start + _TILE_ROWS
                for k in range(0, len(batch), BLOCK_ROWS):
                    add_block(
                        out[row + k :, left:], 1.0, lines[k:, start : min(stop, height)], panel
                    )


@parallel
def _add_rows(
    chunk: int,
    chunks: int,
    builder: "GramBuilder",
    columns: Indices,
    weights: Vector,
    first: int,
    parts: Matrix,
) -> None:
    start, stop = chunk_range(chunk, chunks, len(weights))
    size, width = len(parts) // chunks, BLOCK_BYTES // builder.precision.itemsize
    out, new = parts[chunk * size : (chunk + 1) * size], columns[first:]
    count = (len(new) + width - 1) // width
    panels = zero_matrix(
        count * min(_SLAB_ROWS, stop - start + BLOCK_ROWS), width, builder.precision
    )
    for top in range(start, stop, _SLAB_ROWS):
        slab = weights[top : min(top + _SLAB_ROWS, stop)]
        roots = np.empty(len(slab))
        for i in range(len(roots)):
            roots[i] = math.sqrt(slab[i])
        tasks = chunk_count(4 * len(new) * len(roots), min(count, 8))
        _pack(tasks, builder.design, new, slab, roots, top, panels, out[size - 1])
        work = len(roots) * len(columns) * (2 + count * width / _FLOPS_PER_READ)
        tasks = chunk_count(work, min(len(columns) // width, 8))
        _multiply(tasks, builder.design, columns, first, roots, top, panels, out)
        if interrupted():
            break


class GramColumns(Interface):
    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        """Return the upper part of Z'WZ's columns from `first` on, in a padded array.

        Its last row holds the weighted sums of those columns of Z.
        """


class GramBuilder(Compiled):
    design: Columns
    precision: NDArray[Any]  # its dtype is that of the products within a tile

    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        height, width = len(columns) + BLOCK_ROWS, (len(columns) - first + 31) // 32 * 32
        work = len(weights) * len(columns) * (2 + width / _FLOPS_PER_READ)
        most = min(len(weights) // (2 * _SLAB_ROWS), 8) if height * width <= SMALL_GRAM else 1
        chunks = chunk_count(work, most)
        parts = zero_matrix(chunks * height, width, weights)
        _add_rows(chunks, self, columns, weights, first, parts)
        for row in range(height, len(parts)):
            add_scaled(parts[row % height], 1.0, parts[row])
        return parts[:height]


@kernel
def upper_gram(builder: GramColumns, columns: Indices, weights: Vector, out: Matrix) -> None:
    products = builder.new_columns(columns, weights, 0)
    for row in range(len(out)):
        assign(out[row, row:], products[row, row:])
