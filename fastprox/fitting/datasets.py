"""Checked data, ready to be bound to a model: one response, or several fitted side by side."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.checks.memory import require_memory
from fastprox.families.response import Response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.jobs import run_jobs
from fastprox.fitting.prediction import linear_predictor
from fastprox.fitting.problem import Fits, Fitter, GlmData, Specification
from fastprox.fitting.progress import Progress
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


def output_shape(data: Dataset) -> tuple[int, ...]:
    """Return the shape of one fit's intercept: empty unless there are several outputs."""
    return getattr(data, "output_shape", ())


def require_room_for_path(data: Dataset, n_alphas: int) -> None:
    """Refuse a path whose coefficients, with one working copy, would not fit in memory."""
    size = math.prod(output_shape(data)) * data.n_features
    work = f"A path of {n_alphas} alphas and {size} coefficients"
    require_memory(work, 2 * n_alphas * size, "use fewer alphas")


@dataclasses.dataclass(frozen=True, eq=False)
class LocalDataset:
    """Rows in memory, which cross-validation can split; a `Dataset`.

    Several responses are fitted apart, and their losses add. One alone may have several outputs.
    """

    X: AnyMatrix
    responses: Sequence[Response]

    in_memory: ClassVar[bool] = True  # if not, X only numbers rows that stay with Dask

    @property
    def n_features(self) -> int:
        return int(self.X.shape[1])

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    @property
    def output_shape(self) -> tuple[int, ...]:
        count = len(self.responses)
        return (count,) if count > 1 else self.responses[0].offset.shape[1:]

    @property
    def weights(self) -> Vector:
        """The weight of each row, trials included."""
        return self.responses[0].weights

    @property
    def offset(self) -> NDArray[Any]:
        """The offset of each row, with a column for each output if there are several."""
        return self._joined([response.offset for response in self.responses])

    def _joined(self, each: list[NDArray[Any]]) -> NDArray[Any]:
        return each[0] if len(each) == 1 else np.column_stack(each)

    def _by_response(self, values: NDArray[Any], axis: int) -> Any:
        return [values] if len(self.responses) == 1 else np.moveaxis(values, axis, 0)

    def fitter(self, specification: Specification) -> Fitter:
        parts = [GlmData(self.X, response) for response in self.responses]
        if len(parts) == 1:
            return PathDriver(parts[0], specification)
        return _SeparateFitters(parts, specification)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        shares = self._by_response(points, 1), self._by_response(steps, 1)
        each = zip(self.responses, *shares, strict=True)
        return self._joined([curvature_along(self.X, one.normalized(), *own) for one, *own in each])

    def select(self, X: AnyMatrix, rows: Any, multiplicity: Any = 1.0) -> Self:
        """Return some rows, with `X` as their design and their weights multiplied."""
        responses = [response.subset(rows, multiplicity) for response in self.responses]
        return dataclasses.replace(self, X=X, responses=responses)

    def linear_predictor(self, coefs: NDArray[Any], intercepts: Any) -> NDArray[Any]:
        """Return the predictors of some fits, the second axis, with the offset added."""
        return linear_predictor(self.X, coefs, intercepts, self.offset)

    def run_jobs(self, jobs: Sequence[Callable[[], Any]], cores: int, bar: Progress) -> list[Any]:
        """Run fits of these rows side by side, and return what each returns."""
        return run_jobs(jobs, cores, bar)

    def deviances(self, eta: NDArray[Any]) -> Vector:
        """Return the mean deviance for each alpha, the second axis of `eta`."""
        each = zip(self.responses, self._by_response(eta, 2), strict=True)
        return np.asarray(sum(response.mean_deviances(own) for response, own in each))


@dataclasses.dataclass(frozen=True, eq=False)
class _SeparateFitters:
    """A `Fitter` that makes one for each output in turn, so that their workspaces do not add up."""

    parts: Sequence[GlmData]
    specification: Specification

    @property
    def null_loss(self) -> Any:
        return np.array([PathDriver(part, self.specification).null_loss for part in self.parts])

    def alpha_max(self) -> float:
        return max(PathDriver(part, self.specification).alpha_max() for part in self.parts)

    def solve(self, alphas: Vector, *, tol: float, max_iter: int, start: Any = None) -> Fits:
        starts = [None] * len(self.parts) if start is None else zip(*start, strict=True)
        each = [
            PathDriver(part, self.specification).solve(
                alphas, tol=tol, max_iter=max_iter, start=own
            )
            for part, own in zip(self.parts, starts, strict=True)
        ]
        return side_by_side(each)


def side_by_side(each: Sequence[Fits]) -> Fits:
    """Join the fits of several responses along a second axis."""
    names = [field.name for field in dataclasses.fields(Fits) if field.name != "alphas"]
    stacked = {name: np.stack([getattr(fits, name) for fits in each], 1) for name in names}
    return Fits(each[0].alphas, **stacked)
