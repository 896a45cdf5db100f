"""Singular value thresholding (Cai, Candes and Shen, 2010), on LAPACK's decomposition."""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, routine
from fastprox.kernels.linalg.vectors import add_scaled, fill, total, zeros


@routine
def decompose(matrix: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """Return the left singular vectors as rows, the values, and the right vectors as rows.

    LAPACK refuses a matrix that is not finite; here its values are NaN.
    """
    rows, columns = matrix.shape
    rank = min(rows, columns)
    left, right = (
        zeros(rank * rows).reshape(rank, rows),
        zeros(rank * columns).reshape(rank, columns),
    )
    values = zeros(rank)
    if not math.isfinite(total(matrix.reshape(matrix.size))):
        fill(values, math.nan)
    elif rank:
        u, values, vt = np.linalg.svd(matrix, False)
        for k in range(rank):
            for i in range(rows):
                left[k, i] = u[i, k]
            for j in range(columns):
                right[k, j] = vt[k, j]
    return left, values, right


@routine
def shrink_singular_values(matrix: Matrix, level: float, out: Matrix) -> float:
    """Write the prox of `level` times the nuclear norm, and return its nuclear norm."""
    left, values, right = decompose(matrix)
    norm = 0.0
    fill(out.reshape(out.size), 0.0)
    for k in range(len(values)):
        if not values[k] <= level:
            norm += values[k] - level
            for i in range(len(out)):
                add_scaled(out[i], (values[k] - level) * left[k, i], right[k])
    return norm
