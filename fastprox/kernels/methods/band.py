"""LAPACK's banded Cholesky factorisation. A dense matrix is the widest band.

Row j of a band holds the matrix's entries (j, j), (j + 1, j), and so on.
"""

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from fastprox.jit import Matrix, Vector, routine

_LOWER = ord("L")


def _lapack(name: str, count: int) -> types.ExternalFunction:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"fastprox_{name}", address)
    return types.ExternalFunction(f"fastprox_{name}", types.void(*[types.voidptr] * count))


_dpbtrf, _dpbtrs = _lapack("dpbtrf", 6), _lapack("dpbtrs", 9)


@routine
def _call(band: Matrix, right: Vector, solve: bool) -> bool:
    side, words = np.empty(1, np.uint8), np.empty(5, np.int32)
    side[0] = _LOWER
    words[0], words[1], words[2] = len(band), band.shape[1] - 1, band.shape[1]
    words[3], words[4] = 1, 0
    size, width, stride = words[0:].ctypes, words[1:].ctypes, words[2:].ctypes
    one, info = words[3:].ctypes, words[4:].ctypes
    if solve:
        _dpbtrs(side.ctypes, size, width, one, band.ctypes, stride, right.ctypes, size, info)
    else:
        _dpbtrf(side.ctypes, size, width, band.ctypes, stride, info)
    return bool(words[4] == 0)


@routine
def factorize(band: Matrix) -> bool:
    """Overwrite a band with its factor, and say whether it was positive definite."""
    return _call(band, band[0], False)


@routine
def solve_factored(band: Matrix, right: Vector) -> None:
    """Overwrite `right` with the solution."""
    _call(band, right, True)
