"""An intercept as one more column of X, which is how liblinear comes to penalise it."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.fitting.problem import Specification
from fastprox.fitting.tables import as_design, as_training_design, is_dask

# Up to this many entries, the copy is made by columns, which saves a solver from picking them out.
_SMALL = 2**19


def _append(matrix: Any, value: float) -> Any:
    n_rows = matrix.shape[0]
    kind = float if matrix.dtype.kind != "f" and value != 1 else matrix.dtype
    column = np.full(n_rows, value, kind)
    if not scipy.sparse.issparse(matrix):
        return np.hstack([matrix, column[:, None]])
    matrix = matrix.tocsc() if matrix.nnz <= _SMALL else matrix
    counting = np.arange(n_rows + 1, dtype=matrix.indices.dtype)
    by_rows = np.zeros_like(counting[1:]), counting
    places = by_rows if matrix.format == "csr" else (counting[:-1], counting[[0, -1]])
    return scipy.sparse.hstack(
        [matrix, type(matrix)((column, *places), (n_rows, 1))], matrix.format
    )


def _append_to_block(block: Any, value: float) -> Any:
    matrix = as_design(block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block)
    return _append(matrix, value)


def with_constant_column(X: Any, value: float) -> Any:
    """Return a copy of X with a last column of `value`; a lazy one if X is lazy."""
    if not is_dask(X):
        return _append(as_training_design(X), value)
    from fastprox.fitting.blocks.alignment import as_collection

    X = as_collection(X)
    if hasattr(X, "columns"):
        kind = np.float32 if all(X.dtypes == np.float32) else np.float64
        return X.assign(_fastprox_constant=kind(value))
    chunks = X.chunks[0], (X.shape[1] + 1,)
    meta = _append_to_block(np.empty((0, 1), X.dtype), value)
    return X.rechunk({1: -1}).map_blocks(_append_to_block, value, chunks=chunks, meta=meta)


def with_constant_term(specification: Specification) -> Specification:
    """Replace the intercept by a last coefficient, which is penalised but never bounded."""
    return dataclasses.replace(
        specification,
        factors=np.append(specification.factors, 1.0),
        lower=np.append(specification.lower, -np.inf),
        upper=np.append(specification.upper, np.inf),
        fit_intercept=False,
    )
