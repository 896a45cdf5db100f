"""A good guess at total variation on a grid, by ADMM over exact chain solves.

The last axis carries the data, and each other axis has a copy of the fit (Barbero and
Sra, 2018). The penalty parameter rho rises with every sweep: a small one settles the
small features and a large one the large. Minimum cuts then make the guess exact.
"""

import math

import numpy as np

from fastprox.jit import (
    Indices,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    interrupted,
    kernel,
    parallel,
)
from fastprox.kernels.linalg.vectors import assign, fill, total
from fastprox.kernels.prox.chain import chain_prox
from fastprox.kernels.signals.duals import chain_dual

_RELAXATION = 1.6  # the usual over-relaxation
# Sweeps pay up to this many, and so many more for each unit of `breadth`. Found by timing.
_LEAST_SWEEPS, _SWEEPS_PER_BREADTH = 3, 5.5
_TILE = 16  # lines gathered together, so that whole cache lines are used
_PADDING = 8  # keeps the lines of a tile out of each other's cache sets
_CHUNKS = 16  # enough to balance the threads
_READS = 30.0  # a chain solve costs about as much as this many plain reads


@parallel
def _sweep_rows(
    chunk: int,
    chunks: int,
    y: Vector,
    weights: Vector,
    limit: float,
    rho: float,
    length: int,
    copies: Matrix,
    multipliers: Matrix,
    x: Vector,
    steps: Vector,
    dual: Vector,
) -> None:
    """Solve along the last axis and count the steps. An empty `dual` is not wanted."""
    target, weight, count = np.empty(length), np.empty(length), 0
    first, last = chunk_range(chunk, chunks, len(y) // length)
    for row in range(first, last):
        start, stop = row * length, (row + 1) * length
        data, own, line = y[start:stop], weights[start:stop], x[start:stop]
        for i in range(length):
            target[i], weight[i] = own[i] * data[i], own[i] + len(copies) * rho
        for axis in range(len(copies)):
            copy, multiplier = copies[axis][start:stop], multipliers[axis][start:stop]
            for i in range(length):
                target[i] += rho * copy[i] - multiplier[i]
        for i in range(length):
            target[i] /= weight[i]
        chain_prox(target, weight, limit, line)
        later = line[1:]
        for i in range(length - 1):
            count += later[i] != line[i]
        if len(dual):
            chain_dual(target, weight, limit, line, dual[start - row : stop - row - 1])
    steps[chunk] = count


@parallel
def _sweep_columns(
    chunk: int,
    chunks: int,
    x: Vector,
    limit: float,
    rho: float,
    length: int,
    stride: int,
    copy: Vector,
    multiplier: Vector,
    dual: Vector,
) -> None:
    """Solve along an axis whose neighbours lie `stride` apart. An empty `dual` is not wanted."""
    targets, solved = np.empty((_TILE, length + _PADDING)), np.empty((_TILE, length + _PADDING))
    duals, tiles, inverse = np.empty(length), -(-stride // _TILE), 1 / rho
    first, last = chunk_range(chunk, chunks, len(x) // (length * stride) * tiles)
    for tile in range(first, last):
        slab, column = tile // tiles, tile % tiles * _TILE
        corner, width = slab * length * stride + column, min(_TILE, stride - column)
        for i in range(length):
            for j in range(width):
                cell = np.uint64(corner + i * stride + j)
                relaxed = copy[cell] + _RELAXATION * (x[cell] - copy[cell])
                targets[j, i] = relaxed + inverse * multiplier[cell]
        for j in range(width):
            chain_prox(targets[j][:length], rho, limit, solved[j][:length])
            if len(dual):
                chain_dual(targets[j][:length], rho, limit, solved[j][:length], duals)
                for i in range(length - 1):
                    dual[corner + (i - slab) * stride + j] = duals[i]
        for i in range(length):
            for j in range(width):
                cell = np.uint64(corner + i * stride + j)
                copy[cell], multiplier[cell] = solved[j, i], rho * (targets[j, i] - solved[j, i])


@kernel
def sweep_grid(
    y: Vector, weights: Vector, limit: float, shape: Indices, most: int, dual: Vector, x: Vector
) -> int:
    """Write a guess and its duals, in the order of the grid's edges; return how many sweeps."""
    size, others, length = len(y), len(shape) - 1, shape[-1]
    copies, multipliers = np.empty((others, size)), np.empty((others, size))
    for axis in range(others):
        assign(copies[axis], y)
        fill(multipliers[axis], 0.0)
    chunks = chunk_count(_READS * size, _CHUNKS)
    steps, typical = np.empty(chunks), total(weights) / size
    breadth = 1.0  # the root of the mean length of a flat run
    for sweep in range(1, most + 1):
        last = sweep >= min(most, _LEAST_SWEEPS + _SWEEPS_PER_BREADTH * breadth)
        rho = typical * sweep * breadth / (3 * others)
        wanted = dual if last else dual[:0]
        row_duals = wanted[len(dual) - (size - size // length) :]
        _sweep_rows(
            chunks, y, weights, limit, rho, length, copies, multipliers, x, steps, row_duals
        )
        stride, offset = size, 0
        for axis in range(others):
            stride //= shape[axis]
            copy, multiplier = copies[axis], multipliers[axis]
            _sweep_columns(
                chunks, x, limit, rho, shape[axis], stride, copy, multiplier, wanted[offset:]
            )
            offset += size - size // shape[axis]
        if last or interrupted():
            return sweep
        breadth = math.sqrt(size / (total(steps) + size // length))
    return 0
