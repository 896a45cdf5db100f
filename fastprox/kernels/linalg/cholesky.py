"""A Cholesky factor L, stored by rows, that gains and loses variables.

LAPACK has no such updates, and refuses the semi-definite matrices that wide data give.
"""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, interrupted, routine, vectorized
from fastprox.kernels.linalg.gram import block_products
from fastprox.kernels.linalg.vectors import add_scaled, dot

# A pivot this far below zero, beyond the damping, is no rounding error.
_INDEFINITE = 1e-6


@routine
def append_rows(factor: Matrix, first: int, size: int, damping: float) -> bool:
    """Factorise rows `first` to `size`, which hold the matrix; False means it is indefinite.

    The diagonal grows by the share `damping`, so a step along a flat direction is long but finite.
    """
    block = np.empty(16)
    for i in range(first, size, 4):
        bottom = min(i + 4, size)
        for j in range(0, bottom, 4):
            block_products(factor, i, j, bottom, min(i, j), block)
            for row in range(i, bottom):
                for column in range(j, min(j + 4, row + 1)):
                    rest = factor[row, column] - block[4 * (row - i) + column - j]
                    for t in range(min(i, j), column):
                        rest -= factor[row, t] * factor[column, t]
                    if column < row:
                        factor[row, column] = rest / factor[column, column]
                        continue
                    diagonal = factor[row, row]
                    if not (diagonal > 0 and rest > -(_INDEFINITE + 100 * damping) * diagonal):
                        return False
                    factor[row, row] = math.sqrt(max(rest, 0.0) + damping * diagonal)
        if i % 64 < 4 and interrupted():
            return False
    return True


@routine
@vectorized
def remove_row(factor: Matrix, position: int, size: int) -> None:
    """Take one variable out, and restore the triangle with Givens rotations."""
    cosines, sines = np.empty(size - position), np.empty(size - position)
    for row in range(position, size - 1):
        source, target = factor[row + 1], factor[row]
        for j in range(position):
            target[j] = source[j]
        carried, old, new = source[position], source[position + 1 :], target[position:]
        for j in range(row - position):
            new[j] = cosines[j] * carried + sines[j] * old[j]
            carried = cosines[j] * old[j] - sines[j] * carried
        length = math.sqrt(carried * carried + source[row + 1] ** 2)
        cosines[row - position], sines[row - position] = carried / length, source[row + 1] / length
        target[row] = length


@routine
def solve_in_place(factor: Matrix, x: Vector) -> None:
    """Overwrite x with the solution of L L' z = x."""
    for i in range(len(x)):
        x[i] = (x[i] - dot(x[:i], factor[i])) / factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= factor[i, i]
        add_scaled(x[:i], -x[i], factor[i])
