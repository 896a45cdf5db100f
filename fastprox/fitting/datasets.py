"""Checked data, ready to be bound to a model: one response, or several fitted side by side."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.checks.memory import require_memory
from fastprox.families.response import Response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.prediction import mean_deviance
from fastprox.fitting.problem import Fits, Fitter, GlmData, Specification
from fastprox.fitting.rounding import curvature_along
from fastprox.jit import Vector


class Dataset(Protocol):
    """Rows in memory or on a cluster.

    With several outputs, every array of a fitter's `Fits` but `alphas` may have a second
    axis for them, and its `start` and `null_loss` a first.
    """

    @property
    def n_features(self) -> int:
        """The number of columns of X."""

    def fitter(self, specification: Specification) -> Fitter:
        """Bind a model to the data."""

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        """Return a bound on the mean loss's second derivative along a step from each fit."""


class LocalDataset(Dataset, Protocol):
    """Rows in memory, which cross-validation can split."""

    @property
    def X(self) -> AnyMatrix:
        """The design."""

    @property
    def weights(self) -> Vector:
        """The weight of each row, trials included."""

    @property
    def offset(self) -> NDArray[Any]:
        """The offset of each row, with a column for each output if there are several."""

    def select(self, X: AnyMatrix, rows: Any, multiplicity: Any = 1.0) -> Self:
        """Return some rows, with `X` as their design and their weights multiplied."""

    def deviances(self, eta: NDArray[Any]) -> Vector:
        """Return the mean deviance for each alpha, the second axis of `eta`."""


def output_shape(data: Dataset) -> tuple[int, ...]:
    """Return the shape of one fit's intercept: empty unless there are several outputs."""
    return getattr(data, "output_shape", ())


def require_room_for_path(data: Dataset, n_alphas: int) -> None:
    """Refuse a path whose coefficients, with one working copy, would not fit in memory."""
    size = math.prod(output_shape(data)) * data.n_features
    work = f"A path of {n_alphas} alphas and {size} coefficients"
    require_memory(work, 2 * n_alphas * size, "use fewer alphas")


@dataclasses.dataclass(frozen=True, eq=False)
class SingleOutput:
    """One response in memory; a `LocalDataset`."""

    X: AnyMatrix
    response: Response

    @property
    def n_features(self) -> int:
        return int(self.X.shape[1])

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    @property
    def weights(self) -> Vector:
        return self.response.weights

    @property
    def offset(self) -> Vector:
        return self.response.offset

    def fitter(self, specification: Specification) -> Fitter:
        return PathDriver(GlmData(self.X, self.response), specification)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        return curvature_along(self.X, self.response.normalized(), points, steps)

    def select(self, X: AnyMatrix, rows: Any, multiplicity: Any = 1.0) -> Self:
        response = self.response.subset(rows)
        return type(self)(X, dataclasses.replace(response, weights=response.weights * multiplicity))

    def deviances(self, eta: NDArray[Any]) -> Vector:
        return mean_deviance(self.response, eta)


@dataclasses.dataclass(frozen=True, eq=False)
class SeparateOutputs:
    """Independent responses on one design, whose losses add; a `LocalDataset`."""

    parts: Sequence[SingleOutput]

    @property
    def X(self) -> AnyMatrix:
        return self.parts[0].X

    @property
    def n_features(self) -> int:
        return self.parts[0].n_features

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (len(self.parts),)

    @property
    def weights(self) -> Vector:
        return self.parts[0].weights

    @property
    def offset(self) -> NDArray[Any]:
        return np.column_stack([part.offset for part in self.parts])

    def fitter(self, specification: Specification) -> Fitter:
        return _SeparateFitters(self.parts, specification)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        each = zip(self.parts, points.swapaxes(0, 1), steps.swapaxes(0, 1), strict=True)
        return np.column_stack([part.mean_curvature(*own) for part, *own in each])

    def select(self, X: AnyMatrix, rows: Any, multiplicity: Any = 1.0) -> Self:
        return type(self)([part.select(X, rows, multiplicity) for part in self.parts])

    def deviances(self, eta: NDArray[Any]) -> Vector:
        each = [part.deviances(eta[..., output]) for output, part in enumerate(self.parts)]
        return np.asarray(np.sum(each, axis=0))


@dataclasses.dataclass(frozen=True, eq=False)
class _SeparateFitters:
    """A `Fitter` that makes one for each output in turn, so that their workspaces do not add up."""

    parts: Sequence[SingleOutput]
    specification: Specification

    @property
    def null_loss(self) -> Any:
        return np.array([part.fitter(self.specification).null_loss for part in self.parts])

    def alpha_max(self) -> float:
        return max(part.fitter(self.specification).alpha_max() for part in self.parts)

    def solve(self, alphas: Vector, *, tol: float, max_iter: int, start: Any = None) -> Fits:
        starts = [None] * len(self.parts) if start is None else zip(*start, strict=True)
        each = [
            part.fitter(self.specification).solve(alphas, tol=tol, max_iter=max_iter, start=own)
            for part, own in zip(self.parts, starts, strict=True)
        ]
        names = [field.name for field in dataclasses.fields(Fits) if field.name != "alphas"]
        stacked = {name: np.stack([getattr(fits, name) for fits in each], 1) for name in names}
        return Fits(alphas, **stacked)
