"""Loops over vectors. They compile far faster than NumPy's array expressions."""

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, outlined, routine, vectorized


@routine
@vectorized
@outlined
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@routine
@vectorized
@outlined
def total(a: Vector) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i]
    return result


@routine
@vectorized
@outlined
def add_scaled(target: Vector, scale: float, source: Vector) -> None:
    """Set target += scale * source."""
    for i in range(len(target)):
        target[i] += scale * source[i]


@routine
@outlined
def rescale(target: Vector, scale: float) -> None:
    for i in range(len(target)):
        target[i] *= scale


@routine
@outlined
def assign(target: Vector, source: Vector) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@routine
@outlined
def fill(target: Vector, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@routine
def zeros(size: int) -> Vector:
    made = np.empty(size)
    fill(made, 0.0)
    return made


@routine
def counting(start: int, stop: int) -> Indices:
    """Return start, start + 1, ..., stop - 1."""
    made = np.empty(stop - start, np.int64)
    for i in range(len(made)):
        made[i] = start + i
    return made


@routine
def sum_rows(parts: Matrix, out: Vector) -> None:
    """Add up the partial results of a parallel loop, in a fixed order."""
    assign(out, parts[0])
    for part in range(1, len(parts)):
        add_scaled(out, 1.0, parts[part])
