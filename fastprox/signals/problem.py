"""A checked signal with its structure, ready to be fitted at any alpha."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_array, as_vector, as_weights
from fastprox.families.response import Response, check_response
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.linear.operators import Graph, Grid
from fastprox.signals.families import (
    Solution,
    derivatives,
    fit_signal,
    null_loss,
    rounding_floor,
)
from fastprox.signals.smoother import Effort, Merged, Smooth, Smoother
from fastprox.signals.splines import SplineSmoother
from fastprox.signals.total_variation import ChainSmoother, GraphSmoother, GridSmoother

_LARGEST = 1e140  # sums of squares must not overflow
# Solvers aim beyond tol: the last digits cost about one more step, and fix the knots.
_OVERSHOOT = 1e-3
# alpha_max is nudged up, so that the fit there is flat whatever the rounding.
_SAFELY_FLAT = 1 + 1e-9


def _per_observation(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64] | None:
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


def _smoother(
    shape: tuple[int, ...],
    order: int,
    x: Vector | None,
    graph: Graph | None,
    strengths: Vector | None,
) -> Smoother:
    size = math.prod(shape)
    if graph is not None:
        return GraphSmoother(graph.edges.copy(), graph.weights.copy(), size)
    if x is not None and (x[1:] <= x[:-1]).any():
        distinct, nodes = np.unique(x, return_inverse=True)
        return Merged(_smoother(distinct.shape, order, distinct, None, None), nodes)
    if order > 0:
        return SplineSmoother(np.arange(float(size)) if x is None else x, order)
    if strengths is None:
        strengths = np.ones(Grid(shape).shape[0])
    return ChainSmoother(strengths) if size in shape else GridSmoother(shape, strengths)


@dataclasses.dataclass(frozen=True, eq=False)
class Signal:
    """Weights are divided by `unit`, and so are a `Solution`'s loss, penalty and gap."""

    response: Response
    smoother: Smoother
    unit: float
    tol: float
    max_iter: int

    @functools.cached_property
    def floor(self) -> float:
        """The gap that rounding alone can leave."""
        return rounding_floor(self.response)

    @functools.cached_property
    def tolerance(self) -> float:
        """The largest gap that counts as converged."""
        return self.tol * null_loss(self.response) + self.floor

    def fit(self, alpha: float, start: Smooth | None = None) -> Solution:
        """Fit at `alpha`, in the user's units."""
        # The second term serves an objective that falls to zero.
        floor = self.floor / 30 + _OVERSHOOT**3 * self.tolerance
        effort = Effort(_OVERSHOOT * self.tol, floor, self.max_iter)
        return fit_signal(self.smoother, self.response, alpha / self.unit, effort, start)

    def outcome(self, solution: Solution) -> int:
        """Return the status of a fit."""
        if not math.isfinite(solution.loss + solution.smooth.penalty):
            return status.NOT_FINITE
        if self.is_separated:
            return status.UNBOUNDED
        if solution.gap <= self.tolerance:
            return status.CONVERGED
        limited = solution.smooth.outcome == status.ITERATION_LIMIT
        return status.ITERATION_LIMIT if limited else status.STALLED

    @functools.cached_property
    def is_separated(self) -> bool:
        """Whether the unpenalised part alone lowers the loss for ever."""
        family, y = self.response.family, self.response.y
        return family != "gaussian" and self.smoother.can_separate(
            y == 0, (y == 1) & (family == "binomial"), self.response.weights > 0
        )

    def reweighted(self, weights: Vector) -> "Signal":
        """Return the same signal with other weights, given in its own units."""
        response = dataclasses.replace(self.response, weights=weights)
        return dataclasses.replace(self, response=response)

    def alpha_max(self) -> float:
        """Return the least alpha at which the fit is flat, or a polynomial."""
        flat = dataclasses.replace(self, tol=0.0).fit(math.inf).smooth
        residual = -derivatives(self.response, flat.values)[1]
        if np.abs(residual).max() <= 1e-15 * np.abs(self.response.weights * self.response.y).max():
            return 0.0
        return self.smoother.flattening_alpha(residual) * self.unit * _SAFELY_FLAT


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of a signal function, as plain arrays."""

    y: NDArray[np.float64]
    family: str
    weights: NDArray[np.float64] | None
    offset: NDArray[np.float64] | None
    trials: NDArray[np.float64] | None
    order: int = 0
    x: Vector | None = None
    graph: Graph | None = None
    edge_weights: Vector | None = None

    @classmethod
    def of(
        cls, y: NDArray[np.float64], family: str, weights: Any, offset: Any, trials: Any
    ) -> "Request":
        """Return the request for a chain or grid, with the other arrays in y's shape."""
        return cls(
            y,
            family,
            _per_observation("weights", weights, y.shape),
            _per_observation("offset", offset, y.shape),
            _per_observation("trials", trials, y.shape),
        )

    def check(self, tol: float, max_iter: int) -> Signal:
        """Check the observations against each other, and choose the smoother."""
        y, weights, offset, trials = (
            None if array is None else array.ravel()
            for array in (self.y, self.weights, self.offset, self.trials)
        )
        y = as_vector("y", y, allow_nan=True)
        if (missing := np.isnan(y)).any():
            y = np.where(missing, 0.0, y)
            weights = np.where(missing, 0.0, as_weights("weights", weights, len(y)))
        response = check_response(self.family, y, weights=weights, offset=offset, trials=trials)
        for name, values in (("y", response.y), ("offset", response.offset)):
            if max(values.max(), -values.min()) > _LARGEST:
                raise ValueError(f"{name} has entries beyond {_LARGEST:g} in size; rescale it")
        largest = response.weights.max()
        if largest == 0:
            raise ValueError("y has no observations: each entry is NaN or has zero weight")
        unit = math.ldexp(1.0, math.frexp(largest)[1] - 1)
        response = dataclasses.replace(response, weights=response.weights / unit)
        smoother = _smoother(self.y.shape, self.order, self.x, self.graph, self.edge_weights)
        return Signal(response, smoother, unit, tol, max_iter)
