"""What the solvers need to know of a checked matrix. None stands for the identity."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fastprox.checks import AnyMatrix, as_matrix
from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.methods.arithmetic import Identity
from fastprox.linear.design import Design

LARGEST_SIDE = 3000  # of a dense matrix that a loss factorises for its prox: 72 MB
_FINE, ROUGH = 1e-10, 2e-2  # accuracies of an eigenvalue: to report, and only to set a step
_LARGEST_DENSE_EIGENPROBLEM = 64  # Lanczos would take about as many products
_LARGEST_SQUARE = 1e280  # it and its inverse leave room for sums and steps


def check_operator(name: str, matrix: Any) -> AnyMatrix:
    """Check a dense or sparse matrix, or write out one of `fastprox.linear`."""
    return as_matrix(name, matrix.to_sparse() if hasattr(matrix, "to_sparse") else matrix)


def as_operator(matrix: AnyMatrix | None) -> Operator:
    """Return a handle for products with the matrix."""
    return handle(Identity(), Operator) if matrix is None else Design(matrix).operator()


def stored_entries(matrix: AnyMatrix | None) -> int:
    """Return the multiplications in one product."""
    return 0 if matrix is None else int(matrix.size)


def gram_bandwidth(matrix: AnyMatrix | None) -> int:
    """Return how far from the diagonal M'WM can have entries, for a diagonal W."""
    if matrix is None:
        return 0
    if not scipy.sparse.issparse(matrix):
        return int(matrix.shape[1]) - 1
    rows = matrix.tocsr().sorted_indices()
    filled = np.flatnonzero(np.diff(rows.indptr))
    spans = rows.indices[rows.indptr[filled + 1] - 1] - rows.indices[rows.indptr[filled]]
    return int(spans.max(initial=0))


def gram_diagonal(name: str, matrix: AnyMatrix | None, weights: Vector) -> Vector:
    """Return the diagonal of M'WM, refusing a matrix whose squares leave the range of doubles."""
    if matrix is None:
        return weights
    with np.errstate(over="ignore", invalid="ignore"):
        if scipy.sparse.issparse(matrix):
            diagonal: Vector = matrix.astype(np.float64).power(2).T @ weights
        else:
            diagonal = np.einsum("ij,ij,i->j", matrix, matrix, weights, dtype=np.float64)
    tiny = np.flatnonzero(diagonal < 1 / _LARGEST_SQUARE)
    if not diagonal.max() < _LARGEST_SQUARE or (abs(matrix[:, tiny]).T @ weights).any():
        raise ValueError(f"{name} has entries too large or too small to square; rescale it")
    return diagonal


def largest_eigenvalue(product: Callable[[Vector], Vector], size: int, tol: float = _FINE) -> float:
    """Return the largest eigenvalue of a positive semidefinite map, rounded up by `tol`."""
    if size <= _LARGEST_DENSE_EIGENPROBLEM:
        matrix = np.array([product(unit) for unit in np.eye(size)]).reshape(size, size)
        if not np.isfinite(matrix).all():
            return math.inf
        return float(np.linalg.eigvalsh(matrix).max(initial=0.0))
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = product(np.random.default_rng(0).standard_normal(size))
    unit = float(np.abs(start).max())
    if not 0 < unit < math.inf:
        return 0.0 if unit == 0 else math.inf
    scaled = LinearOperator((size, size), lambda v: product(v.ravel()) / unit, dtype=np.float64)
    (value,) = eigsh(scaled, k=1, which="LA", v0=start / unit, tol=tol, return_eigenvectors=False)
    return float(value) * unit * (1 + tol)


def resolvent(matrix: Any) -> Callable[[Vector, float], Vector | None]:
    """Return a solver for (I + step * matrix) x = right, which keeps its last factor.

    It gives None if the system is not positive definite.
    """
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    @functools.lru_cache(maxsize=1)
    def factor(step: float) -> Any:
        return scipy.linalg.cho_factor(step * dense + np.eye(len(dense)), overwrite_a=True)

    def solve(right: Vector, step: float) -> Vector | None:
        try:
            return np.asarray(scipy.linalg.cho_solve(factor(step), right, check_finite=False))
        except (ValueError, scipy.linalg.LinAlgError):
            return None

    return solve
