"""An upper Cholesky factor U, in either precision, that gains and loses variables.

LAPACK has no such updates, and refuses the semi-definite matrices that wide data give.
"""

import math
from typing import Any

from numpy.typing import NDArray

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Vector,
    add_block,
    interrupted,
    routine,
    zero_matrix,
)
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, rescale

# Rows and columns that the factor's array needs beyond those in use.
PADDING = 32
# A pivot this far below zero, beyond the damping, is no rounding error.
_INDEFINITE = 1e-6


@routine
def append_columns(
    factor: NDArray[Any], diagonal: Vector, first: int, size: int, damping: float
) -> bool:
    """Factorise columns `first` to `size`, which hold the matrix; False means it is indefinite.

    The `diagonal` grows by the share `damping`, so a step along a flat direction is finite.
    """
    width = BLOCK_BYTES // factor.itemsize
    for top in range(0, size if first < size else 0, BLOCK_ROWS):
        # Blocks may spill below the diagonal, which is never read, to start on a cache line.
        for left in range(first if top < first else top // width * width, size, width):
            add_block(factor[top:, left:], -1.0, factor[:top, top:].T, factor[:top, left:])
        for row in range(top, min(top + BLOCK_ROWS, size)):
            start = max(row, first)
            line = factor[row, start:size]
            for above in range(top, row):
                add_scaled(line, -factor[above, row], factor[above, start:])
            pivot = factor[row, row]
            if row >= first:
                entry = diagonal[row]
                if not (entry > 0 and pivot > -(_INDEFINITE + 100 * damping) * entry):
                    return False
                pivot = math.sqrt(max(pivot, 0.0) + damping * entry)
            rescale(line, 1 / pivot)
            factor[row, row] = pivot
        if top % 64 == 0 and interrupted():
            return False
    return True


@routine
def remove_variable(factor: NDArray[Any], position: int, size: int) -> None:
    """Take one variable out, and restore the triangle with Givens rotations."""
    for row in range(position):
        line = factor[row, position:size]
        for j in range(len(line) - 1):
            line[j] = line[j + 1]
    carried = factor[size]
    assign(carried[position:size], factor[position, position:])
    for row in range(position + 1, size):
        old, new, rest = factor[row, row:size], factor[row - 1, row - 1 :], carried[row:]
        length = math.sqrt(old[0] * old[0] + rest[0] * rest[0])
        cosine, sine = old[0] / length, rest[0] / length
        for j in range(len(old)):
            own, other = old[j], rest[j]
            new[j], rest[j] = cosine * own + sine * other, cosine * other - sine * own


@routine
def invert(factor: NDArray[Any], size: int) -> NDArray[Any]:
    """Return the inverse of U'U, in a padded array."""
    width, padded = BLOCK_BYTES // factor.itemsize, size // PADDING * PADDING + PADDING
    root = zero_matrix(padded, padded + BLOCK_ROWS, factor)  # the inverse of U'
    for top in range(0, size, BLOCK_ROWS):
        for left in range(0, 0 if interrupted() else top, width):
            add_block(root[top:, left:], -1.0, factor[left:top, top:].T, root[left:top, left:])
        for row in range(top, min(top + BLOCK_ROWS, size)):
            line, root[row, row] = root[row, : row + 1], 1.0
            for above in range(top, row):
                add_scaled(line, -factor[above, row], root[above])
            rescale(line, 1 / factor[row, row])
    inverse = zero_matrix(padded, padded + BLOCK_ROWS, factor)
    for top in range(0, size, BLOCK_ROWS):
        for left in range(0, 0 if interrupted() else size, width):
            rows = root[max(top, left) : size]
            add_block(inverse[top:, left:], 1.0, rows[:, top:].T, rows[:, left:])
    return inverse


@routine
def solve_in_place(factor: NDArray[Any], x: Vector) -> None:
    """Overwrite x with the solution of U'U z = x."""
    for i in range(len(x)):
        x[i] /= factor[i, i]
        if x[i] != 0:
            add_scaled(x[i + 1 :], -x[i], factor[i, i + 1 :])
    for i in range(len(x) - 1, -1, -1):
        x[i] = (x[i] - dot(x[i + 1 :], factor[i, i + 1 :])) / factor[i, i]
