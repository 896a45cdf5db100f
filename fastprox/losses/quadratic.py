"""The quadratic loss."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.checks import as_vector
from fastprox.jit import Vector, handle
from fastprox.kernels.methods.base import Smooth
from fastprox.kernels.methods.smooth import QuadraticLoss, empty_memory
from fastprox.losses import linear_maps
from fastprox.losses.base import Loss
from fastprox.losses.linear_maps import LARGEST_SIDE, check_operator, largest_eigenvalue, resolvent
from fastprox.losses.profile import Profile
from fastprox.naming import exported_by

# The asymmetry and negative curvature that rounding may leave, relatively, in each precision.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-9
_LANCZOS_TOL = 1e-3  # a P too large to factorise is checked only this well


def _is_semidefinite(matrix: Any, rounding: float) -> bool:
    diagonal = matrix.diagonal()
    if diagonal.min() < 0:
        return False
    if (abs(matrix).sum(axis=0) <= (2 + rounding) * diagonal).all():
        return True
    size, highest = len(diagonal), diagonal.max()
    if size <= LARGEST_SIDE:
        return highest > 0 and resolvent(matrix)(diagonal, 1 / (rounding * highest)) is not None
    top = largest_eigenvalue(lambda v: matrix @ v, size, _LANCZOS_TOL)
    spread = largest_eigenvalue(lambda v: top * v - matrix @ v, size, _LANCZOS_TOL)
    return spread <= top * (1 + 2 * _LANCZOS_TOL)


@exported_by("fastprox.losses")
class Quadratic(Loss):
    """``x'Px / 2 + q'x``.

    Parameters
    ----------
    P : array or sparse matrix of shape (d, d)
        Symmetric and positive semidefinite.
    q : array of shape (d,), optional
        Zero by default.
    """

    P: Any
    q: Any = None

    def __post_init__(self) -> None:
        matrix = check_operator("P", self.P)
        size = matrix.shape[0]
        if size == 0 or matrix.shape != (size, size):
            raise ValueError(f"P must be square and not empty, got shape {matrix.shape}")
        rounding = _SINGLE_ROUNDING if matrix.dtype == np.float32 else _DOUBLE_ROUNDING
        matrix = matrix.astype(np.float64)
        if abs(matrix - matrix.T).max() > rounding * abs(matrix).max():
            raise ValueError("P must be symmetric")
        matrix = check_operator("P", matrix / 2 + matrix.T / 2)
        if not _is_semidefinite(matrix, rounding):
            raise ValueError("P must be positive semidefinite, or the loss is not convex")
        linear = as_vector("q", 0.0 if self.q is None else self.q, size, broadcast=True)
        object.__setattr__(self, "P", matrix)
        object.__setattr__(self, "q", linear.copy())

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self.q)

    @functools.cached_property
    def lipschitz(self) -> float:
        """The largest eigenvalue of P."""
        return largest_eigenvalue(lambda v: self.P @ v, self.size)

    def _smooth(self, size: int) -> Smooth:
        matrix, linear = linear_maps.as_operator(self.P), np.require(self.q, requirements="W")
        return handle(QuadraticLoss(*empty_memory(size, size), matrix, linear), Smooth)

    def _profile(self, x: Vector) -> Profile:
        bandwidth = self.size - 1
        if scipy.sparse.issparse(self.P):
            bandwidth = int(np.subtract(*self.P.tocoo().coords).max(initial=0))
        return Profile(self.P.diagonal().copy(), bandwidth, self.P.size, self.size, quadratic=True)

    @functools.cached_property
    def _resolvent(self) -> Callable[[Vector, float], Vector | None]:
        return resolvent(self.P)

    def _prox(self, v: Vector, step: float) -> Vector:
        x = self._resolvent(v - step * self.q, step) if self.size <= LARGEST_SIDE else None
        return super()._prox(v, step) if x is None else x
