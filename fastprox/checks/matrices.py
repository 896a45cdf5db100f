"""Checks of dense and sparse matrices."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from fastprox.checks.arrays import as_real, require_finite
from fastprox.kernels.linalg.structure import CANONICAL, CORRUPT, inspect_indices

# A contiguous array in either order, or a canonical CSR or CSC array; float32 or float64.
# A design may also be dense bytes, and may have gaps between its contiguous rows or columns.
AnyMatrix: TypeAlias = Any


def _working_dtype(dtype: np.dtype[Any]) -> type:
    return np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64


def _corrupt(name: str) -> ValueError:
    return ValueError(f"{name} is a sparse matrix with corrupt indices")


def _compress(name: str, matrix: Any) -> Any:
    # SciPy's converters trust the indices, so they are checked first, on a copy.
    try:
        if matrix.format == "bsr":
            matrix = matrix.copy()
            matrix.check_format(full_check=True)
        entries = matrix.tocoo()
        return scipy.sparse.coo_array((entries.data, entries.coords), shape=matrix.shape).tocsc()
    except (ValueError, IndexError) as error:
        raise _corrupt(name) from error


def _as_sparse(name: str, matrix: Any) -> AnyMatrix:
    if matrix.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} holds complex values")
    if matrix.format not in ("csr", "csc"):
        matrix = _compress(name, matrix)
    lines, limit = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    if len(matrix.indptr) != lines + 1 or len(matrix.indices) != len(matrix.data):
        raise _corrupt(name)
    narrow = matrix.indptr.dtype == matrix.indices.dtype == np.int32
    indptr, indices = (
        np.require(part, np.int32 if narrow else np.int64, ["C", "A"])
        for part in (matrix.indptr, matrix.indices)
    )
    state = inspect_indices(indptr, indices, limit)
    if state == CORRUPT:
        raise _corrupt(name)
    values = np.require(matrix.data, _working_dtype(matrix.dtype), ["C", "A"])
    container = scipy.sparse.csr_array if matrix.format == "csr" else scipy.sparse.csc_array
    checked = container((values, indices, indptr), shape=matrix.shape, copy=state != CANONICAL)
    if state != CANONICAL:
        checked.sum_duplicates()
        if matrix.dtype.kind == "b":  # to SciPy, True stored twice is still True
            np.minimum(checked.data, 1.0, out=checked.data)
    return checked


def _require_two_axes(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be two-dimensional, got shape {shape}. Reshape your data with "
            "reshape(-1, 1) for a single feature or reshape(1, -1) for a single sample."
        )


def _is_readable_in_place(array: Any) -> bool:
    (step, line), width = sorted(array.strides), array.shape[array.strides[1] < array.strides[0]]
    known = array.dtype in (np.float64, np.float32, np.int8, np.uint8, np.bool_)
    return bool(known and array.flags.aligned and step == array.itemsize and line >= width * step)


def as_matrix(
    name: str, value: Any, *, check_finite: bool = True, design: bool = False
) -> AnyMatrix:
    """Return a matrix in a form that kernels read, copying only one that is in no such form."""
    if scipy.sparse.issparse(value):
        _require_two_axes(name, value.shape)
        matrix = _as_sparse(name, value)
        stored = matrix.data
    else:
        matrix = as_real(name, value)
        _require_two_axes(name, matrix.shape)
        order: Any = "F" if abs(matrix.strides[0]) < abs(matrix.strides[1]) else "C"
        if not (design and _is_readable_in_place(matrix)):
            matrix = np.require(matrix, _working_dtype(matrix.dtype), [order, "A"])
        if matrix.dtype == np.bool_:  # True may be any byte but 0: Pillow's is 255
            plain = matrix.view(np.uint8)
            matrix = plain if plain.max(initial=0) <= 1 else np.minimum(plain, 1)
        stored = matrix
    if check_finite:
        require_finite(name, stored)
    return matrix
