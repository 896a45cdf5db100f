"""The package's routines index, slice and count as Python does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core.runtime import _nrt_python, rtsys

from fastprox.jit import kernel, routine


@routine
def _checksum(values):
    found = float(len(values))
    for k in range(len(values)):
        found += (k + 1) * values[k]
    return found


@routine
def _tail(values, start):
    if start > len(values):
        raise IndexError("too far")
    return values.copy()[start:]


@routine
def _exercise(matrix, row, start, stop, out):
    line = matrix[row]
    out[0], out[1] = _checksum(line[start:stop]), _checksum(matrix[row, start:])
    out[2], out[3] = _checksum(matrix[row, :stop]), _checksum(matrix[start:stop].ravel())
    out[4], out[5] = matrix[row, -1] ** 3, line[np.uint8(1)] + start**2
    for k in range(start, stop):
        out[-2] += k
    for k in range(stop, start, -2):
        out[-1] += k
    line = _tail(line, start)
    out[6] = _checksum(line)


# Only code that the package claims as its own takes the short forms.
for _function in (_checksum, _tail, _exercise):
    _function.py_func.__module__ = "fastprox.jit.lowering"


@kernel
def exercise(matrix, row, start, stop, out):
    _exercise(matrix, row, start, stop, out)


MATRIX = np.random.default_rng(0).normal(size=(3, 5))


@settings(max_examples=200)
@given(st.integers(-3, 2), st.integers(-8, 5), st.integers(-8, 8))
def test_indices_slices_ranges_and_powers_are_pythons(row, start, stop):
    found, expected = np.zeros((2, 9))
    exercise(MATRIX, row, start, stop, found)
    _exercise(MATRIX, row, start, stop, expected)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_an_error_reaches_python():
    with pytest.raises(IndexError, match="too far"):
        exercise(MATRIX, 0, 6, 7, np.zeros(9))


def test_every_array_is_freed():
    exercise(MATRIX, 0, 1, 3, np.zeros(9))
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        exercise(MATRIX, 0, 1, 3, np.zeros(9))
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
