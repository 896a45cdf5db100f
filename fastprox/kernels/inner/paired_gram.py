"""A softmax's Gram matrix as one weighted Gram matrix of the features for each pair of classes.

A row's Hessian is the sum over pairs k < l of u_k u_l (e_k - e_l)(e_k - e_l)'. Where features
enter with all their classes, that takes under half the products of the stacked columns.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Indices,
    Matrix,
    Vector,
    add_block,
    chunk_count,
    chunk_range,
    interrupted,
    parallel,
    zero_matrix,
)
from fastprox.kernels.inner.coupled_models import InterceptFreeGram
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.vectors import fill

# A tile of a panel stays in the nearest cache, and a slab's rows are gathered together.
_TILE_ROWS, _SLAB_ROWS = 256, 1024
# This many weighted lines are multiplied by each tile while it is there.
_LINES = 6 * BLOCK_ROWS
# The pairs' weights on a slab are at most this many numbers.
_MOST_WEIGHTS = 2**21
_MOST_CHUNKS, _PADDING = 8, 16


@parallel
def _pack(
    chunk: int,
    chunks: int,
    source: Columns,
    features: Indices,
    top: int,
    stop: int,
    panels: NDArray[Any],
) -> None:
    """Write a slab of the features as panels, one below the other. The first feature is ones."""
    height, width = stop - top, panels.shape[1]
    gathered = np.empty((width, height + _PADDING))
    first, last = chunk_range(chunk, chunks, (len(features) + width - 1) // width)
    for index in range(first, last):
        batch, ones = features[index * width : (index + 1) * width], int(index == 0)
        fill(gathered[0], 1.0)
        source.gather(batch[ones:], top, stop, gathered[ones:])
        for i in range(height):
            line = panels[index * height + i]
            for k in range(len(batch)):
                line[k] = gathered[k, i]


@parallel
def _multiply(
    chunk: int,
    chunks: int,
    new: Indices,
    reach: Indices,
    height: int,
    weights: NDArray[Any],
    panels: NDArray[Any],
    out: Matrix,
) -> None:
    """For each new feature and pair, add its products with the first features to `out`."""
    width, n_pairs, count = panels.shape[1], len(weights), len(new) * len(weights)
    lines, entries = (
        zero_matrix(_LINES, height + _PADDING, panels),
        zero_matrix(1, height, panels)[0],
    )
    for top in range(chunk * _LINES, count, chunks * _LINES):
        used, extent = min(_LINES, count - top), 0
        for row in range(used):
            index, pair = divmod(top + row, n_pairs)
            if row == 0 or pair == 0:
                panel, column = divmod(new[index], width)
                extent = max(extent, reach[new[index]])
                for i in range(height):
                    entries[i] = panels[panel * height + i, column]
            line, weight = lines[row], weights[pair]
            for i in range(height):
                line[i] = entries[i] * weight[i]
        for left in range(0, extent, width):
            for start in range(0, height, _TILE_ROWS):
                tile, stop = (
                    panels[left // width * height + start :],
                    min(start + _TILE_ROWS, height),
                )
                for row in range(0, used, BLOCK_ROWS):
                    add_block(out[top + row :, left:], 1.0, lines[row:, start:stop], tile)


class PairedGramBuilder(InterceptFreeGram):
    features: Columns
    precision: NDArray[Any]  # its dtype is that of the products within a tile
    positions: Indices  # scratch by feature, 0 between calls

    def pair_products(
        self, features: Indices, new: Indices, reach: Indices, curvature: Vector
    ) -> Matrix:
        n_outputs, width = self.sums.shape[1], BLOCK_BYTES // self.precision.itemsize
        n_pairs, count = n_outputs * (n_outputs - 1) // 2, (len(features) + width - 1) // width
        u = curvature.reshape(2 * n_outputs, len(curvature) // (2 * n_outputs))[n_outputs:]
        slab = min(_SLAB_ROWS, u.shape[1], _MOST_WEIGHTS // n_pairs + 1)
        out = zero_matrix(len(new) * n_pairs + BLOCK_ROWS, count * width, curvature)
        panels = zero_matrix(count * slab, width, self.precision)
        weights = zero_matrix(n_pairs, slab, self.precision)
        for top in range(0, u.shape[1], slab):
            height, pair = min(slab, u.shape[1] - top), 0
            for k in range(n_outputs):
                for other in range(k):
                    line, first, second = weights[pair], u[k, top:], u[other, top:]
                    for i in range(height):
                        line[i] = first[i] * second[i]
                    pair += 1
            chunks = chunk_count(4 * height * len(features), min(count, _MOST_CHUNKS))
            _pack(chunks, self.features, features, top, top + height, panels)
            chunks = chunk_count(height * out.size / width, min(len(out) // _LINES, _MOST_CHUNKS))
            _multiply(chunks, new, reach, height, weights, panels, out)
            if interrupted():
                break
        return out

    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        n_outputs, size = self.sums.shape[1], len(columns) + 1
        features, reach, new = (
            np.empty(size, np.int64),
            np.empty(size, np.int64),
            np.empty(size, np.int64),
        )
        # The intercepts come first, as a feature of ones.
        places, outputs = np.empty(n_outputs + size, np.int64), np.empty(n_outputs + size, np.int64)
        for k in range(n_outputs):
            places[k], outputs[k] = 0, k
        count, n_new, numbers = 1, 0, np.empty(size, np.int64)
        for slot in range(len(columns)):
            feature, outputs[n_outputs + slot] = divmod(columns[slot], n_outputs)
            if self.positions[feature] == 0:
                self.positions[feature], features[count], numbers[count] = count, feature, -1
                count += 1
            place = places[n_outputs + slot] = self.positions[feature]
            reach[place] = count
            if slot >= first and numbers[place] < 0:
                numbers[place], new[n_new], n_new = n_new, place, n_new + 1
        for feature in features[1:count]:
            self.positions[feature] = 0
        products = self.pair_products(features[:count], new[:n_new], reach, weights)
        n_pairs, whole = (
            n_outputs * (n_outputs - 1) // 2,
            zero_matrix(n_outputs + size, size - first, weights),
        )
        # The block of one column's feature and class, by place and by the other class.
        blocks = np.empty((_PADDING, count, n_outputs))
        for left in range(first, len(columns), _PADDING):
            strip = min(_PADDING, len(columns) - left)
            for j in range(strip):
                place, k = places[n_outputs + left + j], outputs[n_outputs + left + j]
                own, block = products[numbers[place] * n_pairs :], blocks[j]
                fill(block.reshape(block.size), 0.0)
                for other in range(n_outputs):
                    high = max(k, other)
                    for b in range(reach[place] if other != k else 0):
                        value = own[high * (high - 1) // 2 + min(k, other), b]
                        block[b, other] = -value
                        block[b, k] += value
            for row in range(n_outputs + left + strip):
                line = whole[row, left - first :]
                for j in range(strip):
                    line[j] = blocks[j, places[row], outputs[row]]
        return self.without_intercepts(columns, first, whole)


class SparsePairedGramBuilder(PairedGramBuilder):
    """Each pair's matrix is summed over the rows of a sparse X."""

    within: GramColumns

    def pair_products(
        self, features: Indices, new: Indices, reach: Indices, curvature: Vector
    ) -> Matrix:
        n_outputs, first, pair = self.sums.shape[1], len(features), 0
        n_pairs = n_outputs * (n_outputs - 1) // 2
        u = curvature.reshape(2 * n_outputs, len(curvature) // (2 * n_outputs))[n_outputs:]
        out, weights = (
            zero_matrix(len(new) * n_pairs, len(features), curvature),
            np.empty(u.shape[1]),
        )
        for place in new:
            first = min(first, place)
        for k in range(n_outputs):
            for other in range(k):
                for i in range(len(weights)):
                    weights[i] = u[k, i] * u[other, i]
                upper = self.within.new_columns(features[1:], weights, first - 1)
                for index in range(len(new)):
                    line, a = out[index * n_pairs + pair], new[index]
                    line[0] = upper[len(upper) - 1, a - first]
                    for b in range(1, reach[a]):
                        line[b] = upper[min(a, b) - 1, max(a, b) - first]
                pair += 1
        return out
