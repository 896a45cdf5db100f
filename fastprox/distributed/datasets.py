"""The `Dataset` of rows that stay with Dask."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.distributed.fitter import DistributedFitter
from fastprox.distributed.hinge_band import BandFitter
from fastprox.distributed.row_blocks import Rows, Source
from fastprox.distributed.survey import Block, check_block
from fastprox.families.base import Family
from fastprox.fitting.blocks.lockstep import together
from fastprox.fitting.datasets import side_by_side
from fastprox.fitting.problem import Fits, Fitter, Specification
from fastprox.fitting.rounding import curvature_along
from fastprox.jit import Vector
from fastprox.penalties.concave import refuse_rescaling


def _curvature_and_weight(block: Block, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
    if not len(block.response.y):
        return np.zeros(len(points) + 1)
    curvatures = curvature_along(block.X, block.response, points, steps)
    return np.append(curvatures, block.response.weights.sum())


def _mean_curvature(rows: Rows, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
    sums = rows.blocks.map(_curvature_and_weight, points, steps).reduce(np.add)
    return np.asarray(sums[:-1] / sums[-1])


@dataclasses.dataclass(frozen=True, eq=False)
class DaskData:
    """One response, or several that are fitted apart in the same rounds."""

    parts: Sequence[Rows]
    output_shape: tuple[int, ...] = ()
    total_weight: float | None = None  # known if loading had to read the rows

    @property
    def n_features(self) -> int:
        return self.parts[0].n_features

    @property
    def dtype(self) -> type:
        return self.parts[0].source.dtype

    def fitter(self, specification: Specification) -> Fitter:
        if getattr(specification.penalty, "orthonormalize", False):
            raise ValueError("Group(orthonormalize=True) cannot be fitted on Dask input: compute X")
        refuse_rescaling(specification.penalty, "on Dask input")
        if self.parts[0].family._hinge:
            return BandFitter(self.parts[0], specification)
        outputs = self.output_shape if len(self.parts) == 1 else ()
        bind = functools.partial(DistributedFitter, specification=specification, outputs=outputs)
        fitters = together([functools.partial(bind, rows) for rows in self.parts])
        return fitters[0] if len(fitters) == 1 else _Abreast(fitters)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        if len(self.parts) == 1:
            return _mean_curvature(self.parts[0], points, steps)
        each = zip(self.parts, points.swapaxes(0, 1), steps.swapaxes(0, 1), strict=True)
        return np.column_stack(together([functools.partial(_mean_curvature, *own) for own in each]))


@dataclasses.dataclass(frozen=True, eq=False)
class _Abreast:
    """A `Fitter` of several responses."""

    fitters: Sequence[DistributedFitter]

    @property
    def null_loss(self) -> Any:
        return np.array([fitter.null_loss for fitter in self.fitters])

    def alpha_max(self) -> float:
        return max(together([fitter.alpha_max for fitter in self.fitters]))

    def solve(self, alphas: Vector, *, tol: float, max_iter: int, start: Any = None) -> Fits:
        starts = [None] * len(self.fitters) if start is None else zip(*start, strict=True)
        jobs = [
            functools.partial(fitter.solve, alphas, tol=tol, max_iter=max_iter, start=own)
            for fitter, own in zip(self.fitters, starts, strict=True)
        ]
        return side_by_side(together(jobs))


def load(X: Any, y: Any, *, family: Family, **companions: Any) -> DaskData:
    """Take a lazy X, with companions that are lazy, in memory, or single numbers."""
    given = {name: companions.get(name) for name in ("sample_weight", "offset", "trials")}
    source = Source(X, {"y": y} | given, functools.partial(check_block, family))
    return DaskData([Rows(source, family)])
