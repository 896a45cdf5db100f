"""Predictions on blocks of rows, beside the offsets and other companions of those rows."""

import functools
from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np
from dask.task_spec import Alias
from numpy.typing import NDArray

from fastprox.fitting.blocks import alignment
from fastprox.fitting.blocks.shards import Shards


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
    meta = call(np.empty((0, alignment.column_count(X)), alignment.precision(X)), *blanks)
    shards = blocks.map(call, *companions)
    name = shards.keys[0][0] + "-array"
    tail = (0,) * (meta.ndim - 1)
    keys = [(name, index, *tail) for index in range(len(shards.keys))]
    graph = shards.graph | dict(zip(keys, map(Alias, keys, shards.keys), strict=True))
    chunks = (sizes or (np.nan,) * len(keys), *((width,) for width in meta.shape[1:]))
    return dask.array.Array(graph, name, chunks, meta=meta)
