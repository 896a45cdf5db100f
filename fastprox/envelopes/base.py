"""What all envelopes share."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_array
from fastprox.jit import Vector


class Envelope(abc.ABC):
    """A function of a vector, with a gradient. A number counts as a vector of length one."""

    @abc.abstractmethod
    def _value(self, x: Vector) -> float: ...

    @abc.abstractmethod
    def _gradient(self, x: Vector) -> Vector: ...

    def __call__(self, x: ArrayLike) -> float:
        """Return the envelope at `x`."""
        return float(self._value(as_array("x", x).ravel()))

    def gradient(self, x: ArrayLike) -> Any:
        """Return the gradient at `x`, in its shape."""
        return in_shape(self._gradient, x)

    def values(self, points: ArrayLike) -> NDArray[np.float64]:
        """Return the envelope at many points, for a curve or a contour plot.

        Parameters
        ----------
        points : array of shape (n,) or (..., d)
            Either n numbers, or vectors along the last axis.

        Returns
        -------
        array of shape (n,) or (...)
        """
        grid = as_array("points", points)
        grid = grid if grid.ndim > 1 else grid[..., np.newaxis]
        found = [self._value(grid[index]) for index in np.ndindex(grid.shape[:-1])]
        return np.array(found, dtype=np.float64).reshape(grid.shape[:-1])

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def in_shape(function: Callable[[Vector], Vector], x: ArrayLike) -> Any:
    """Apply a map of vectors to an array of any shape."""
    point = as_array("x", x)
    return function(point.ravel()).reshape(point.shape)[()]
