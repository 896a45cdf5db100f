"""A `Backend` for several targets whose groups are on B W - b, as in the group fused lasso.

The targets become one long response (Bleakley and Vert, 2011). What is repeated for each is
not X but the root of its Gram matrix, which has at most about as many rows as columns.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.checks.memory import require_memory
from fastprox.families.response import Response
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.problem import Backend, Fits, Point, Problem, Specification
from fastprox.fitting.working_set.compression import compress, loss_errors
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.linear.design import Design


def _for_each(matrix: Any, count: int) -> Any:
    """Return the matrix that acts on each output of a vector whose outputs lie together."""
    matrix = matrix.to_sparse() if hasattr(matrix, "to_sparse") else matrix
    return scipy.sparse.kron(scipy.sparse.csr_array(matrix), scipy.sparse.eye_array(count), "csr")


def _widened(given: Specification, count: int) -> Specification:
    penalty: Any = given.penalty
    members, starts = penalty.partition(len(given.lower) if given.B is None else given.B.shape[0])
    labels = np.empty(len(members), np.int64)
    labels[members] = np.arange(len(starts) - 1).repeat(np.diff(starts))
    return dataclasses.replace(
        given,
        penalty=penalty.with_params(groups=labels.repeat(count)),
        lower=given.lower.repeat(count),
        upper=given.upper.repeat(count),
        B=None if given.B is None else _for_each(given.B, count),
        b=None if given.b is None else given.b.repeat(count),
    )


class Stacked:
    def __init__(self, problem: Problem, choose: Callable[[Problem], Backend]) -> None:
        self._problem, count = problem, problem.null.response.n_outputs
        (n_rows, width), work = problem.design.shape, "A group penalty with B, b or sparsity"
        size = 4 * width * (width + count * min(n_rows, width))
        require_memory(work, size, "use fewer features or targets, or a separable penalty")
        root, self._error = compress(problem, SolverColumns(problem).feature_gradient)
        # The mean is now over the outputs too, and the scale makes up for that.
        scale, short = np.sqrt(count), root.null.response
        y, X = scale * short.y.ravel(), _for_each(scale * root.design.X, count).tocsc()
        null = fit_null_model(Response(short.family, y, np.ones(len(y)), np.zeros(len(y))), False)
        design = Design(X, null.response.weights, probe=null.gradient)
        self._backend = choose(Problem(design, null, _widened(root.specification, count)))

    def alpha_max(self) -> float:
        return self._backend.alpha_max()

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        null = self._problem.null
        fits = self._backend.solve(alphas, start and Point(start.coef, 0.0), tol / 2, max_iter)
        fits.gaps[:] += loss_errors(self._problem, self._error, fits.coefs)
        short = (fits.statuses == status.CONVERGED) & (fits.gaps > tol * null.loss_scale)
        fits.statuses[short] = status.STALLED
        return dataclasses.replace(fits, intercepts=np.zeros((len(alphas), len(null.intercept))))
