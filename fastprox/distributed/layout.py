"""Cutting X, and the arrays that go with it, into the same blocks of rows."""

import dataclasses
import math
from typing import Any

import dask
import dask.array
import numpy as np
import scipy.sparse
from dask.task_spec import TaskRef

from fastprox.distributed.shards import Shards


class RowsDifferError(ValueError):
    """Blocks of unknown sizes were paired, and turned out not to match."""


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


def _cut(start: int, stop: int, *pieces: Any) -> Any:
    """Return rows `start` to `stop` of some consecutive pieces."""
    parts = []
    for piece in pieces:
        parts.append(np.asanyarray(piece)[max(start, 0) : stop])
        start, stop = start - len(piece), stop - len(piece)
    return _concatenate(parts) if parts else np.empty(0)


def lazy_pieces(collection: Any) -> Shards:
    """Return the blocks of rows of a Dask array, frame or series."""
    return _lazy_pieces("y", collection).shards


def _lazy_pieces(name: str, collection: Any) -> _Pieces:
    if not isinstance(collection, dask.array.Array):
        parts = collection.to_delayed()
        return _Pieces(Shards(dict(parts[0].dask), [part.key for part in parts]), None)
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
        return Shards.of_values(np.split(value, edges[1:-1]))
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


def align(
    X: Any, companions: dict[str, Any], *, guess: bool, send: bool = False
) -> tuple[Shards, tuple[int, ...] | None, list[Any]]:
    """Return the blocks of X, their sizes if known, and each companion's blocks or one number.

    Counting the rows of blocks of unknown size costs a pass. With `guess`, companions
    that have as many blocks as X are paired uncounted; see `require_same_rows`. With
    `send`, companions in this process go to the workers now, and not with every pass.
    """
    inputs = {"X": X, **companions}
    arrays = {name: item for name, item in inputs.items() if isinstance(item, dask.array.Array)}
    # Optimising arrays that are cut from one source would make each of them read it.
    layers = [layer for item in arrays.values() for layer in item.dask.layers]
    if len(set(layers)) == len(layers):
        inputs |= zip(arrays, dask.optimize(*arrays.values()), strict=True)
    for name, item in inputs.items():
        if not dask.is_dask_collection(item):
            inputs[name] = item if np.ndim(item) == 0 else np.asanyarray(item)
        elif getattr(item, "ndim", 0) == 0:
            inputs[name] = item.compute()
        else:
            inputs[name] = _lazy_pieces(name, item)
    rows = inputs.pop("X")
    sizes = rows.sizes
    for name, item in inputs.items():
        lazy = isinstance(item, _Pieces)
        uncounted = lazy and None in (sizes, item.sizes)
        if guess and uncounted and len(item.shards.keys) == len(rows.shards.keys):
            inputs[name] = item.shards
        elif lazy or np.ndim(item):
            sizes = sizes or rows.counted()
            pieces = _recut(name, item, sizes)
            inputs[name] = pieces.keep() if send and not lazy else pieces
    return rows.shards, sizes, list(inputs.values())


def require_same_rows(block: Any, *companions: Any) -> None:
    """Check that blocks which `align` paired have the same length."""
    if any(np.ndim(item) and len(item) != block.shape[0] for item in companions):
        raise RowsDifferError("the blocks of X and of an array that goes with it differ in length")
