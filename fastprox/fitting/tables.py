"""The design as users hold it: arrays, sparse matrices and data frames."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix, as_matrix, require_finite
from fastprox.fitting.frames import blame_columns, is_frame, warn_of_dates


def is_dask(value: Any) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return type(value).__module__.partition(".")[0] in ("dask", "dask_expr")


def column_names(X: Any) -> NDArray[np.object_] | None:
    """Return the names of a frame's columns, if all are text."""
    names = list(getattr(X, "columns", ()))
    if names and all(isinstance(name, str) for name in names):
        return np.array(names, dtype=object)
    return None


def as_design(X: Any) -> AnyMatrix:
    """Convert X. Unless it is a frame, NaN and inf are left to whoever reads it first."""
    if not is_frame(X) or is_dask(X):
        return as_matrix("X", X, check_finite=False, design=True)
    is_sparse = hasattr(X, "sparse") and all(dtype.fill_value == 0 for dtype in X.dtypes)
    try:
        matrix = as_matrix("X", X.sparse.to_coo() if is_sparse else X, design=True)
    except (TypeError, ValueError):
        blame_columns(X)
        raise
    warn_of_dates(X)
    return matrix


def require_finite_design(X: AnyMatrix) -> None:
    """Refuse NaN and inf in a design that no fitter will read."""
    require_finite("X", X.data if scipy.sparse.issparse(X) else X)


def as_training_design(X: Any) -> AnyMatrix:
    """Like `as_design`, for a matrix that must not be empty."""
    matrix = as_design(X)
    for size, noun in zip(matrix.shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(
                f"X has 0 {noun} (shape={matrix.shape}) while a minimum of 1 is required."
            )
    return matrix
