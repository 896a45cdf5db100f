"""A ridge at alpha = 0 on dependent columns: of all its minimisers, the limit of the ridge."""

import numpy as np
import scipy.linalg

from fastprox.fitting.problem import Problem
from fastprox.jit import Matrix, blas_limit
from fastprox.kernels import calls

# Beyond this, the Gram matrix and its null space could cost more than the fit.
MOST_COLUMNS = 1000
# A pivot of unit columns that rounding hides.
_LEAST_PIVOT = 1e-14
# A move that changes the predictor by this share of its scale leaves the gap as it was.
_UNSEEN = 1e-10


def _null_space(problem: Problem, used: np.ndarray) -> Matrix:
    design, norms = problem.design, problem.design.norms[used]
    gram = design.upper_gram(problem.null.response.weights)[np.ix_(used, used)]
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(
        gram / (norms * norms[:, None]), tol=_LEAST_PIVOT
    )
    lead = scipy.linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return np.vstack([-lead, np.eye(len(used) - rank)])[np.argsort(order)] / norms[:, None]


def shorten(problem: Problem, coefs: Matrix) -> None:
    """Take from each column of `coefs`, which has a row for each feature, what X cannot see."""
    design, null = problem.design, problem.null
    used = np.flatnonzero(design.norms)
    if len(used) < 2 or not (np.isfinite(coefs).all() and null.total_curvature > 0):
        return
    with blas_limit(1):
        basis = _null_space(problem, used)
        if not basis.size:
            return
        moves = basis @ scipy.linalg.lstsq(basis, coefs[used], lapack_driver="gelsy")[0]
    move, change, operator = np.zeros(len(coefs)), np.empty(design.shape[0]), design.operator()
    for k in range(coefs.shape[1]):
        move[used] = moves[:, k]
        calls.multiply(operator, move, change)
        square = (null.response.weights * change**2).sum()
        if square * null.total_curvature <= _UNSEEN**2 * null.loss_scale:
            coefs[:, k] -= move
