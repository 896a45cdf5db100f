"""Checks of dense arrays."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.jit import Vector


def _from_objects(name: str, array: NDArray[Any]) -> NDArray[np.float64]:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise ValueError(f"{name} holds text; encode it as numbers first")
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise ValueError(f"Complex data not supported: {name} holds complex values")
    if any(kind.__name__ == "NAType" for kind in kinds):  # pandas' missing value
        is_missing = np.vectorize(lambda entry: type(entry).__name__ == "NAType")
        array = np.where(is_missing(array), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold real numbers: {error}") from None


def require_unmasked(name: str, value: Any) -> None:
    """Refuse masked entries, in an array or a list of rows; NumPy would drop the mask."""
    holds_masks = isinstance(value, list | tuple) and any(
        issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))
    )
    if any(map(np.ma.is_masked, value if holds_masks else [value])):
        raise ValueError(f"{name} has masked entries; fill or drop them first")


def as_real(name: str, value: Any) -> NDArray[Any]:
    """Return a plain array of real numbers, in its own dtype and without a copy if possible."""
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} must be dense, but a sparse matrix was passed")
    require_unmasked(name, value)
    if value is None:
        raise ValueError(f"{name} must be an array of numbers, got None")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} holds complex values")
    if array.dtype.kind in "SUT":
        raise ValueError(f"{name} holds text; encode it as numbers first")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def require_finite(
    name: str, array: NDArray[Any], *, allow_nan: bool = False, allow_inf: bool = False
) -> None:
    """Refuse NaN and inf, with no temporary as large as the array."""
    with np.errstate(over="ignore", invalid="ignore"):
        if array.size == 0 or array.dtype.kind in "iu" or np.isfinite(array.sum()):
            return
    if not allow_nan and np.isnan(array.min()):
        raise ValueError(f"{name} contains NaN")
    extremes = np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)
    if not allow_inf and np.isinf(extremes).any():
        raise ValueError(f"{name} contains infinity")


def as_array(
    name: str, value: Any, *, allow_nan: bool = False, allow_inf: bool = False
) -> NDArray[np.float64]:
    """Return a C-contiguous float64 array of any rank. It may be the input: never write to it."""
    # Read-only and unaligned arrays are types of their own to Numba, and would compile again.
    array = np.require(as_real(name, value), np.float64, ["C", "A", "W"])
    require_finite(name, array, allow_nan=allow_nan, allow_inf=allow_inf)
    return array


def as_vector(
    name: str,
    value: Any,
    size: int | None = None,
    *,
    broadcast: bool = False,
    allow_nan: bool = False,
    allow_inf: bool = False,
) -> Vector:
    """Like `as_array`, for a vector or one column; with `broadcast`, a number fills it."""
    vector = as_array(name, value, allow_nan=allow_nan, allow_inf=allow_inf)
    if vector.ndim == 0 and broadcast and size is not None:
        return np.full(size, vector)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {vector.shape}")
    if size is not None and len(vector) != size:
        raise ValueError(f"{name} must have {size} entries, got {len(vector)}")
    return vector


def require_some_weight(weights: Vector | float) -> None:
    """Refuse sample weights, or their sum, if all are zero."""
    if not np.count_nonzero(weights):
        raise ValueError("Sample weights must contain at least one non-zero number.")


def as_weights(name: str, value: Any, size: int, *, allow_inf: bool = False) -> Vector:
    """Return `size` non-negative numbers; None gives ones, and one number is repeated."""
    if value is None:
        return np.ones(size)
    weights = as_vector(name, value, size, broadcast=True, allow_inf=allow_inf)
    if size and weights.min() < 0:
        raise ValueError(f"{name} must not be negative, got {weights.min():g}")
    return weights
