"""Solves with I + step * M, whose factorisation is kept until the step changes."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from fastprox.jit import Matrix, Vector

# The side of the largest dense matrix that a loss factorises for its prox: 72 MB.
LARGEST_SIDE = 3000


def resolvent(matrix: Matrix) -> Callable[[Vector, float], Vector | None]:
    """Return a solver for (I + step * matrix) x = right; it gives None if that is singular."""

    @functools.lru_cache(maxsize=1)
    def factor(step: float) -> tuple[Matrix, bool] | None:
        shifted = step * matrix + np.eye(len(matrix))
        try:
            return scipy.linalg.cho_factor(shifted, overwrite_a=True)
        except (ValueError, scipy.linalg.LinAlgError):
            return None

    def solve(right: Vector, step: float) -> Vector | None:
        kept = factor(step)
        return None if kept is None else scipy.linalg.cho_solve(kept, right, check_finite=False)

    return solve
