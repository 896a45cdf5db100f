"""Cutting X, and the arrays that go with it, into the same blocks of rows."""

import dataclasses
import itertools
import math
import re
from typing import Any

import dask
import dask.array
import numpy as np
import scipy.sparse
from dask.task_spec import TaskRef

from fastprox.fitting.blocks.pairing import Origin, only_counts, paired, row_labels, shuffles
from fastprox.fitting.blocks.shards import Shards

_REORDERING = re.compile("shuffle|join")


@dataclasses.dataclass(frozen=True, eq=False)
class _Pieces:
    shards: Shards
    sizes: tuple[int, ...] | None  # None until counted

    def counted(self) -> tuple[int, ...]:
        return tuple(self.shards.map(_count_rows).gather()) if self.sizes is None else self.sizes


def _count_rows(piece: Any) -> int:
    return int(piece.shape[0])


def _usable(piece: Any) -> Any:
    """Turn the arrays of the `sparse` package into SciPy's."""
    return piece.to_scipy_sparse() if hasattr(piece, "to_scipy_sparse") else piece


def _join_columns(*pieces: Any) -> Any:
    parts = [_usable(piece) for piece in pieces]
    if len(parts) == 1:
        return parts[0]
    if any(map(scipy.sparse.issparse, parts)):
        return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, parts)), format="csr")
    return _concatenate(parts, axis=1)


def _concatenate(parts: list[Any], axis: int = 0) -> Any:
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    return join(parts, axis=axis)


def stack_rows(parts: list[Any]) -> Any:
    """Join consecutive blocks, with their row labels if they have any."""
    if not parts or row_labels(parts[0]) is None:
        return _concatenate(parts) if parts else np.empty(0)
    import pandas as pd

    joined = pd.concat(parts)
    restarts = all(only_counts(part.index) for part in parts) and not only_counts(joined.index)
    return joined.reset_index(drop=True) if restarts else joined


def _cut(start: int, stop: int, *pieces: Any) -> Any:
    """Return rows `start` to `stop` of some consecutive pieces."""
    parts = []
    for piece in pieces:
        parts.append(getattr(piece, "iloc", piece)[max(start, 0) : stop])
        start, stop = start - len(piece), stop - len(piece)
    return stack_rows(parts)


def lazy_pieces(collection: Any) -> Shards:
    """Return the blocks of rows of a Dask array, frame or series."""
    return _lazy_pieces("y", _optimized({"y": collection})["y"]).shards


def _optimized(inputs: dict[str, Any]) -> dict[str, Any]:
    """Return the Dask collections among the inputs, optimised only so far as they stay in step."""
    lazy = {name: item for name, item in inputs.items() if dask.is_dask_collection(item)}
    arrays = {name: item for name, item in lazy.items() if isinstance(item, dask.array.Array)}
    frames = {name: item for name, item in lazy.items() if name not in arrays}
    # Optimising arrays that are cut from one source would make each of them read it.
    layers = [layer for item in arrays.values() for layer in item.dask.layers]
    if len(set(layers)) == len(layers):
        lazy |= zip(arrays, dask.optimize(*arrays.values()), strict=True)
    # Simplifying spares unused columns, but would give each frame a shuffle of its own.
    # The rest of Dask's optimiser would merge the partitions of a narrow frame.
    if not any(_REORDERING.search(str(key)) for item in frames.values() for key in item.dask):
        lazy |= {name: item.simplify() for name, item in frames.items()}
    return lazy


def _lazy_pieces(name: str, collection: Any) -> _Pieces:
    if not isinstance(collection, dask.array.Array):
        lowered = collection.expr.lower_completely()
        return _Pieces(Shards(dict(lowered.__dask_graph__()), lowered.__dask_keys__()), None)
    if collection.ndim > 2:
        raise ValueError(f"{name} must be one-dimensional, got shape {collection.shape}")
    shards = Shards(dict(collection.__dask_graph__()), collection.__dask_keys__())
    if collection.ndim == 2:
        shards = shards.combine(_join_columns, (map(TaskRef, row) for row in shards.keys))
    known = not math.isnan(collection.shape[0])
    return _Pieces(shards, collection.chunks[0] if known else None)


def _recut(name: str, value: Any, sizes: tuple[int, ...]) -> Shards:
    """Cut `_Pieces` or an array into blocks of the given sizes."""
    edges = np.cumsum([0, *sizes])
    own_edges = np.cumsum([0, *(value.counted() if isinstance(value, _Pieces) else [len(value)])])
    if own_edges[-1] != edges[-1]:
        raise ValueError(f"{name} must have {edges[-1]} entries, got {own_edges[-1]}")
    if not isinstance(value, _Pieces):
        return Shards.of_values(_cut(*ends, value) for ends in itertools.pairwise(edges))
    if np.array_equal(edges, own_edges):
        return value.shards
    firsts = np.searchsorted(own_edges, edges[:-1], side="right") - 1
    lasts = np.searchsorted(own_edges, edges[1:], side="left")
    calls = (
        [
            start - own_edges[first],
            stop - own_edges[first],
            *map(TaskRef, value.shards.keys[first:last]),
        ]
        for start, stop, first, last in zip(edges[:-1], edges[1:], firsts, lasts, strict=True)
    )
    return value.shards.combine(_cut, calls)


def as_collection(X: Any) -> Any:
    """Return X as a Dask array or frame with two axes and a known number of columns."""
    if getattr(X, "ndim", None) != 2:
        raise ValueError(
            "X must be two-dimensional: a Dask array or frame. Reshape your data with "
            "reshape(-1, 1) for a single feature."
        )
    if isinstance(X, dask.array.Array) and math.isnan(X.shape[1]):
        X = X.copy().compute_chunk_sizes()
    return X


def column_count(X: Any) -> int:
    """Return the width of what `as_collection` gave."""
    return int(X.shape[1]) if isinstance(X, dask.array.Array) else len(X.columns)


def precision(X: Any) -> type:
    """Return float32 if all columns of a Dask array or frame have it, and else float64."""
    dtypes = [X.dtype] if isinstance(X, dask.array.Array) else X.dtypes
    return np.float32 if all(kind == np.float32 for kind in dtypes) else np.float64


def align(
    X: Any, companions: dict[str, Any], *, guess: bool, send: bool = False
) -> tuple[Shards, tuple[int, ...] | None, list[Any]]:
    """Return the blocks of X, their sizes if known, and each companion's blocks or one number.

    Counting the rows of blocks of unknown size costs a pass. With `guess`, companions
    that have as many blocks as X are paired uncounted. With `send`, companions in this
    process go to the workers now, and not with every pass. A block of X whose companions
    hold other rows raises `RowsDifferError` when it is computed.
    """
    inputs = {"X": X, **companions}
    inputs |= _optimized(inputs)
    for name, item in inputs.items():
        if dask.is_dask_collection(item):
            inputs[name] = _lazy_pieces(name, item) if getattr(item, "ndim", 0) else item.compute()
        elif name == "X":
            inputs[name] = _Pieces(Shards.of_values([item]), np.shape(item)[:1])
        elif row_labels(item) is None and np.ndim(item):
            inputs[name] = np.asanyarray(item)
    mixing = shuffles({n: item.shards for n, item in inputs.items() if isinstance(item, _Pieces)})
    rows, origins = inputs.pop("X"), {}
    # With their sizes, shuffled blocks can be kept from the first pass on.
    sizes = rows.counted() if send and mixing["X"] else rows.sizes
    for name, item in inputs.items():
        lazy = isinstance(item, _Pieces)
        if not (lazy or np.ndim(item)):
            continue
        unique = getattr(row_labels(item), "is_unique", False)
        origins[name] = Origin(name, mixing.get(name, set()) != mixing["X"], unique)
        uncounted = lazy and None in (sizes, item.sizes)
        if guess and uncounted and len(item.shards.keys) == len(rows.shards.keys):
            inputs[name] = item.shards
        else:
            sizes = sizes or rows.counted()
            pieces = _recut(name, item, sizes)
            inputs[name] = pieces.keep() if send and not lazy else pieces
    blocks = rows.shards.map(paired, list(origins.values()), *map(inputs.get, origins))
    return blocks, sizes, list(inputs.values())
