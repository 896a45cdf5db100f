"""What the estimators call when they are given Dask collections."""

import functools
from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np
from dask.task_spec import Alias
from numpy.typing import NDArray

from fastprox.distributed import alignment
from fastprox.distributed.fitter import DistributedFitter
from fastprox.distributed.row_blocks import Rows
from fastprox.distributed.shards import Shards
from fastprox.distributed.survey import Block
from fastprox.families.base import Family
from fastprox.fitting.problem import Fitter, Specification
from fastprox.fitting.rounding import curvature_along

# More distinct values than this are not class labels, and must not travel.
_MOST_LABELS = 1000


class DaskData(Rows):
    """Rows that stay with Dask; a `Dataset`. Nothing is read until a model is bound to them."""

    @property
    def dtype(self) -> type:
        return _precision(self._X)

    def fitter(self, specification: Specification) -> Fitter:
        return DistributedFitter(self, specification)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        sums = self.blocks.map(_curvature_and_weight, points, steps).reduce(np.add)
        return np.asarray(sums[:-1] / sums[-1])


def _curvature_and_weight(block: Block, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
    curvatures = curvature_along(block.X, block.response, points, steps)
    return np.append(curvatures, block.response.weights.sum())


def _precision(X: Any) -> type:
    dtypes = [X.dtype] if isinstance(X, dask.array.Array) else X.dtypes
    return np.float32 if all(kind == np.float32 for kind in dtypes) else np.float64


def load(X: Any, y: Any, *, family: Family, **companions: Any) -> DaskData:
    """Take a lazy X, with companions that are lazy, in memory, or single numbers."""
    given = {name: companions.get(name) for name in ("sample_weight", "offset", "trials")}
    return DaskData(X, family, {"y": y} | given)


def _labels(piece: Any) -> NDArray[Any]:
    values = np.asarray(piece)
    if values.dtype.kind == "O":
        if any(value is None or (value != value) is not False for value in set(values.flat)):
            raise ValueError("y contains NaN")
    elif values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"y contains {'NaN' if np.isnan(values).any() else 'infinity'}")
    return np.unique(values)[:_MOST_LABELS]


def _merge_labels(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.union1d(first, second)[:_MOST_LABELS]


def unique_labels(y: Any) -> NDArray[Any]:
    """Return the sorted distinct values of a response, or the first thousand of them."""
    if not dask.is_dask_collection(y):
        return _labels(y)
    return np.asarray(alignment.lazy_pieces(y).map(_labels).reduce(_merge_labels))


def _apply(function: Callable[..., Any], names: list[str], block: Any, *aligned: Any) -> Any:
    return function(block, **dict(zip(names, aligned, strict=True)))


def _predict_beside(predict: Callable[..., Any], block: Any, offset: Any, *others: Any) -> Any:
    return predict(block, offset=offset), *others


def fetch(X: Any, companions: dict[str, Any]) -> list[Any]:
    """Compute the Dask companions of an X in memory, in one pass that checks their rows."""
    # Only the length and the labels of X need travel.
    outline = X.iloc[:, :0] if hasattr(X, "iloc") else np.empty((np.shape(X)[0], 0))
    blocks, _, aligned = alignment.align(outline, companions, guess=False)
    return list(blocks.map(lambda _, *others: others, *aligned).gather()[0])


def predictions_beside(
    predict: Callable[..., Any], X: Any, offset: Any, companions: dict[str, Any]
) -> list[Any]:
    """Return the predictions and then the companions in memory, all from the same pass."""
    inputs = {"offset": offset, **companions}
    blocks, _, aligned = alignment.align(alignment.as_collection(X), inputs, guess=False)
    results = blocks.map(functools.partial(_predict_beside, predict), *aligned).gather()
    columns = map(list, zip(*results, strict=True))
    return [alignment.stack_rows(parts) if np.ndim(parts[0]) else parts[0] for parts in columns]


def map_blocks(function: Callable[..., NDArray[Any]], X: Any, **aligned: Any) -> Any:
    """Return the lazy array of `function(block, **aligned blocks)`, a row for each row of X.

    Rows are counted at once only if an aligned array must be matched to unknown chunks.
    """
    X = alignment.as_collection(X)
    blocks, sizes, companions = alignment.align(X, aligned, guess=False)
    call = functools.partial(_apply, function, list(aligned))
    blanks = (np.empty(0) if isinstance(item, Shards) else item for item in companions)
    meta = call(np.empty((0, alignment.column_count(X)), _precision(X)), *blanks)
    shards = blocks.map(call, *companions)
    name = shards.keys[0][0] + "-array"
    tail = (0,) * (meta.ndim - 1)
    keys = [(name, index, *tail) for index in range(len(shards.keys))]
    graph = shards.graph | dict(zip(keys, map(Alias, keys, shards.keys), strict=True))
    chunks = (sizes or (np.nan,) * len(keys), *((width,) for width in meta.shape[1:]))
    return dask.array.Array(graph, name, chunks, meta=meta)
