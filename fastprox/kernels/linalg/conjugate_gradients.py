"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for every solver."""

from typing import Protocol

import numpy as np

from fastprox.jit import Vector, interrupted, routine
from fastprox.kernels.linalg.vectors import add_scaled, dot

# A direction whose curvature is this far below the preconditioner's is flat, to rounding.
_FLAT = 1e-14


class LinearSystem(Protocol):
    """A compiled object, or a handle, that stands for a positive semi-definite matrix A."""

    def apply(self, v: Vector, out: Vector) -> None:
        """Set out = A v."""

    def precondition(self, residual: Vector, out: Vector) -> None:
        """Set out to about A^-1 residual, by a symmetric map."""


@routine
def conjugate_gradients(
    system: LinearSystem, residual: Vector, x: Vector, reduction: float, most_steps: int
) -> int:
    """Add A^-1 residual to x, and leave in `residual` what remains. Return the steps taken.

    It stops once the residual has shrunk by `reduction`, or at a flat direction.
    """
    size = len(x)
    direction, scaled, product = np.empty(size), np.empty(size), np.empty(size)
    system.precondition(residual, direction)
    square = first = dot(residual, direction)
    for count in range(most_steps):
        if not square > reduction * reduction * first or interrupted():
            return count
        system.apply(direction, product)
        curvature = dot(direction, product)
        if not _FLAT * square < curvature < np.inf:
            return count
        add_scaled(x, square / curvature, direction)
        add_scaled(residual, -square / curvature, product)
        system.precondition(residual, scaled)
        previous, square = square, dot(residual, scaled)
        for j in range(size):
            direction[j] = scaled[j] + square / previous * direction[j]
    return most_steps
