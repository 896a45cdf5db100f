"""What the estimators call when they are given Dask collections."""

import dataclasses
from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np
from dask.task_spec import Alias
from numpy.typing import NDArray

from fastprox.distributed import layout
from fastprox.distributed.fitter import DistributedFitter
from fastprox.distributed.rows import Rows
from fastprox.solvers.glm.problem import Fitter, Specification

# More distinct values than this are not class labels, and must not travel.
_MOST_LABELS = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class DaskData:
    """Rows that stay with Dask; a `Dataset`. Nothing is read until a model is bound to them."""

    rows: Rows
    dtype: Any

    @property
    def n_features(self) -> int:
        return self.rows.n_features

    def fitter(self, specification: Specification) -> Fitter:
        return DistributedFitter(self.rows, specification)


def load(
    X: Any,
    y: Any,
    *,
    family: str,
    sample_weight: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> DaskData:
    """Take a lazy X, with companions that are lazy, in memory, or single numbers."""
    rows = Rows(
        X, family, {"y": y, "sample_weight": sample_weight, "offset": offset, "trials": trials}
    )
    dtypes = [X.dtype] if isinstance(X, dask.array.Array) else X.dtypes
    return DaskData(rows, np.float32 if all(kind == np.float32 for kind in dtypes) else np.float64)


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
    return np.asarray(layout.lazy_pieces(y).map(_labels).reduce(_merge_labels))


def _apply(block: Any, function: Callable[..., NDArray[Any]], *aligned: Any) -> NDArray[Any]:
    return function(block, *aligned)


def map_blocks(function: Callable[..., NDArray[Any]], X: Any, *aligned: Any) -> Any:
    """Return the lazy array of `function(block, *aligned blocks)`, a row for each row of X.

    Rows are counted at once only if an aligned array must be matched to unknown chunks.
    """
    X = layout.as_collection(X)
    names = ("offset or trials", "trials")[: len(aligned)]
    blocks, sizes, companions = layout.align(X, dict(zip(names, aligned, strict=True)), guess=False)
    blanks = (item if np.isscalar(item) else np.empty(0) for item in companions)
    meta = function(np.empty((0, layout.column_count(X))), *blanks)
    shards = blocks.map(_apply, function, *companions)
    name = shards.keys[0][0] + "-array"
    tail = (0,) * (meta.ndim - 1)
    keys = [(name, index, *tail) for index in range(len(shards.keys))]
    graph = shards.graph | dict(zip(keys, map(Alias, keys, shards.keys), strict=True))
    chunks = (sizes or (np.nan,) * len(keys), *((width,) for width in meta.shape[1:]))
    return dask.array.Array(graph, name, chunks, meta=meta)
