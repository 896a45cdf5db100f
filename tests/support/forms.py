"""Ways in which users hold the same numbers."""

import numpy as np
import scipy.sparse


def freeze(array):
    array.setflags(write=False)
    return array


def untidy(array, kind=scipy.sparse.csr_array, dtype=float):
    """Every entry split in two, in falling order, with 64-bit indices."""
    rows = array if kind is scipy.sparse.csr_array else array.T
    tidy, matrix = scipy.sparse.csr_array(rows[:, ::-1]), kind(array.shape)
    matrix.data, matrix.indptr = np.repeat(tidy.data / 2, 2), 2 * tidy.indptr.astype(np.int64)
    matrix.indices = np.repeat(rows.shape[1] - 1 - tidy.indices, 2).astype(np.int64)
    matrix.data = matrix.data.astype(dtype)
    return matrix


NUMPY_FORMS = {
    "list": np.ndarray.tolist,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": lambda a: freeze(a.copy()),
    "unmasked": np.ma.array,
    "matrix": lambda a: a.reshape(len(a), -1).view(np.matrix),
}
