"""The checks of a signal function's data, and the choice of its smoother."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_array, as_vector, as_weights
from fastprox.checks.arrays import as_real
from fastprox.families.base import Family, as_family
from fastprox.families.response import check_response
from fastprox.jit import Vector
from fastprox.linear.operators import Graph
from fastprox.signals.channels import Channels
from fastprox.signals.isotropic_smoother import IsotropicSmoother
from fastprox.signals.one_fit import Signal
from fastprox.signals.positions import as_numbers
from fastprox.signals.smoother import Merged, Smoother, power_of_two
from fastprox.signals.sparsity import SparseSmoother
from fastprox.signals.splines import SplineSmoother
from fastprox.signals.tv_smoothers import ChainSmoother, GraphSmoother, GridSmoother

_LARGEST = 1e140  # sums of squares must not overflow


def as_signal(y: ArrayLike) -> NDArray[np.float64]:
    """Convert `y` without reading it, since a pass is a good part of a whole chain solve."""
    values: NDArray[np.float64] = np.require(as_real("y", y), np.float64, ["C", "A", "W"])
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"y must be an array with at least one entry, got shape {values.shape}")
    return values


def per_observation(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64] | None:
    """Return an array in y's shape, from one that broadcasts to it."""
    if value is None:
        return None
    array = as_array(name, value)
    if array.size == math.prod(shape) and array.size in array.shape and array.size in shape:
        return array.reshape(shape)  # rows and columns are all one to a vector
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must have y's shape {shape}, got {array.shape}") from None


class Request(NamedTuple):
    """The data of a signal function. A `SignalFit` holds them under the same names."""

    y: NDArray[np.float64]
    family: str | Family
    weights: Any
    offset: Any
    trials: Any
    order: int = 0
    x: NDArray[Any] | None = None
    graph: Graph | None = None
    edge_weights: Vector | None = None
    sparsity: float = 0.0
    isotropic: bool = False
    channel_axis: int | None = None

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of one channel."""
        return tuple(n for axis, n in enumerate(self.y.shape) if axis != self.channel_axis)

    def flat(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return an array in y's shape as the solvers' vector: one channel after another."""
        return np.moveaxis(array, self.channel_axis or 0, 0).ravel()

    def shaped(self, vector: NDArray[Any]) -> NDArray[Any]:
        """Undo `flat`."""
        if not self.channel_axis:
            return vector.reshape(self.y.shape)
        channels = vector.reshape(-1, *self.cells)
        return np.ascontiguousarray(np.moveaxis(channels, 0, self.channel_axis))

    def _fusing(self, shape: tuple[int, ...]) -> GraphSmoother:
        size, strengths = math.prod(shape), self.edge_weights
        if self.graph is not None:
            return GraphSmoother(self.graph.edges.copy(), self.graph.weights.copy(), size)
        if size in shape:
            return ChainSmoother(np.ones(size - 1) if strengths is None else strengths)
        return GridSmoother(shape, np.ones(1) if strengths is None else strengths)

    def _smoother(self, shape: tuple[int, ...], x: Vector | None, sparsity: float) -> Smoother:
        if x is not None and (x[1:] <= x[:-1]).any():
            distinct, nodes = np.unique(x, return_inverse=True)
            return Merged(self._smoother(distinct.shape, distinct, sparsity), nodes)
        size = math.prod(shape)
        if self.order > 0:
            return SplineSmoother(np.arange(float(size)) if x is None else x, self.order)
        fusing, count = self._fusing(shape), self.y.size // math.prod(self.cells)
        if self.isotropic and size > 1 and (count > 1 or size not in shape):
            return IsotropicSmoother(fusing, count, shape, self.edge_weights)
        smoother = SparseSmoother(fusing, sparsity) if sparsity else fusing
        return Channels(smoother, count) if count > 1 else smoother

    def check(self, tol: float, max_iter: int) -> Signal:
        """Check the observations against their family and each other."""
        family = as_family(self.family)
        if family.has_classes or family._joins_targets:
            raise ValueError(
                f"a signal has one value at each point, but the {family.name} family "
                f"has one for each {'class' if family.has_classes else 'target'}"
            )
        y, weights, offset, trials = (
            None if array is None else self.flat(array)
            for array in (self.y, self.weights, self.offset, self.trials)
        )
        y, nothing = as_vector("y", y, allow_nan=True), "each entry is NaN or has zero weight"
        if (missing := np.isnan(y)).all():
            raise ValueError(f"y has no observations: {nothing}")
        if missing.any():  # any value in the family's range will do in their place
            y = np.where(missing, 0.0 if family.takes_trials else np.nanmin(y), y)
            weights = np.where(missing, 0.0, as_weights("weights", weights, len(y)))
        response = check_response(family, y, weights=weights, offset=offset, trials=trials)
        for name, values in (("y", response.y), ("offset", response.offset)):
            if max(values.max(), -values.min()) > _LARGEST:
                raise ValueError(f"{name} has entries beyond {_LARGEST:g} in size; rescale it")
        if (largest := response.weights.max()) == 0:
            raise ValueError(f"y has no observations: {nothing}")
        if not response.weights.reshape(-1, math.prod(self.cells)).any(axis=1).all():
            raise ValueError(f"a channel of y has no observations: {nothing}")
        if (unit := power_of_two(largest)) != 1:
            response = dataclasses.replace(response, weights=response.weights / unit)
        x, sparsity = None if self.x is None else as_numbers(self.x, self.x), self.sparsity / unit
        smoother = self._smoother(self.cells, x, sparsity)
        signal = Signal(response, smoother, unit, tol, max_iter, sparsity)
        if family._hinge:
            from fastprox.signals.hinge_fit import hinge_signal  # the driver is slow to import

            return hinge_signal(signal, self, x)
        return signal
