"""Weighted Gram matrices, built from tiles of rows that fit in the cache.

Columns are centred as they are gathered, and the work runs on the package's own
threads. BLAS is no faster here, and its pool would spin against ours.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import (
    Compiled,
    Indices,
    Interface,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    interrupted,
    parallel,
    routine,
    vectorized,
)
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, fill

_TILE_ROW_BYTES = 3968
_GATHERED_COLUMNS = 32
_LEAST_ROWS_PER_CHUNK = 496
_PANEL = 16
# Multiply-adds that take as long as reading one number from memory.
_FLOPS_PER_READ = 6
# Up to this many entries, each thread can sum into a Gram matrix of its own.
_SMALL_GRAM = 300_000


@routine
@vectorized
def block_products(
    rows: NDArray[Any], i: int, j: int, limit: int, length: int, out: Vector
) -> None:
    """Set out[4 a + b] = rows[i + a, :length] . rows[j + b, :length] for a, b < 4.

    Rows from `limit` on are not read, and their products are meaningless.
    """
    last = limit - 1
    a0, a1, a2, a3 = rows[i], rows[min(i + 1, last)], rows[min(i + 2, last)], rows[min(i + 3, last)]
    b0, b1, b2, b3 = rows[j], rows[min(j + 1, last)], rows[min(j + 2, last)], rows[min(j + 3, last)]
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = rows.dtype.type(0)
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = rows.dtype.type(0)
    for t in range(length):
        u0, u1, u2, u3, v0, v1, v2, v3 = a0[t], a1[t], a2[t], a3[t], b0[t], b1[t], b2[t], b3[t]
        s00, s01, s02, s03 = s00 + u0 * v0, s01 + u0 * v1, s02 + u0 * v2, s03 + u0 * v3
        s10, s11, s12, s13 = s10 + u1 * v0, s11 + u1 * v1, s12 + u1 * v2, s13 + u1 * v3
        s20, s21, s22, s23 = s20 + u2 * v0, s21 + u2 * v1, s22 + u2 * v2, s23 + u2 * v3
        s30, s31, s32, s33 = s30 + u3 * v0, s31 + u3 * v1, s32 + u3 * v2, s33 + u3 * v3
    out[0], out[1], out[2], out[3] = s00, s01, s02, s03
    out[4], out[5], out[6], out[7] = s10, s11, s12, s13
    out[8], out[9], out[10], out[11] = s20, s21, s22, s23
    out[12], out[13], out[14], out[15] = s30, s31, s32, s33


@parallel
def _add_tile(chunk: int, chunks: int, tile: NDArray[Any], first: int, out: Matrix) -> None:
    size, block = len(tile), np.empty(16)
    panels = (size - first + _PANEL - 1) // _PANEL
    # The longest panels go first, so that the threads finish together.
    for panel in range(panels - 1 - chunk, -1, -chunks):
        top = first + panel * _PANEL
        bottom = min(top + _PANEL, size)
        for j in range(0, bottom, 4):
            for i in range(top, bottom, 4):
                if j < i + 4:
                    block_products(tile, i, j, size, tile.shape[1], block)
                    for a in range(min(4, bottom - i)):
                        for b in range(min(4, size - j)):
                            out[i + a - first, j + b] += block[4 * a + b]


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
    """Sum products over a range of rows. Row 0 of the tile is the column of ones."""
    start, stop = chunk_range(chunk, chunks, len(weights))
    size = len(columns) + 1
    tiles = 1 + (stop - start - 1) * builder.precision.itemsize // _TILE_ROW_BYTES
    # Padding with zeros spares the vector loops their remainders.
    width = ((stop - start - 1) // tiles + 16) // 16 * 16
    tile = np.empty((size, width), builder.precision.dtype)
    gathered, roots = np.empty((_GATHERED_COLUMNS, width)), np.empty(width)
    fill(parts[chunk], 0.0)
    out = parts[chunk].reshape(-1, size)
    work = len(out) * size * width / (2 * _FLOPS_PER_READ)
    for top in range(start, stop, width):
        height = min(width, stop - top)
        for i in range(width):
            tile[0, i] = roots[i] = math.sqrt(weights[top + i]) if i < height else 0.0
        for left in range(0, len(columns), _GATHERED_COLUMNS):
            batch = columns[left : left + _GATHERED_COLUMNS]
            builder.design.gather(batch, top, top + height, gathered)
            for k in range(len(batch)):
                source, target = gathered[k], tile[1 + left + k]
                for i in range(width):
                    target[i] = source[i] * roots[i] if i < height else 0.0
        _add_tile(chunk_count(work, (len(out) + _PANEL - 1) // _PANEL), tile, first + 1, out)
        if interrupted():
            break


class GramRows(Interface):
    def new_rows(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        """Return the lower rows of Z'WZ from `first` on, each led by its column's weighted sum."""


class GramBuilder(Compiled):
    design: Columns
    precision: NDArray[Any]  # its dtype is that of the products within a tile

    def new_rows(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        entries = (len(columns) - first) * (len(columns) + 1)
        work = len(weights) * (entries / (2 * _FLOPS_PER_READ) + 2 * len(columns))
        most = min(len(weights) // _LEAST_ROWS_PER_CHUNK, 16) if entries <= _SMALL_GRAM else 1
        parts = np.empty((chunk_count(work, most), entries))
        _add_rows(len(parts), self, columns, weights, first, parts)
        for part in range(1, len(parts)):
            add_scaled(parts[0], 1.0, parts[part])
        return parts[0].reshape(-1, len(columns) + 1)
