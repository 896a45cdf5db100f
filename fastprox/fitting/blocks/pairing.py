"""Whether rows at the same position in X and in a companion are the same observation."""

import re
from typing import Any, NamedTuple

import numpy as np
from dask.optimization import cull

from fastprox.fitting.blocks.shards import Shards

# The tasks of those shuffles that leave rows in the order in which they happen to arrive.
# The last is what a persisted frame keeps of `set_index`.
_UNORDERED_SHUFFLE = re.compile("zpartd-|shuffle-transfer-|hash-join-transfer-|-sort_index-")
_ADVICE = "Make it a column of X's Dask frame before any sort, shuffle or merge."


class RowsDifferError(ValueError):
    """Blocks were paired, and turned out not to hold the same rows."""


class Origin(NamedTuple):
    """What is known of a companion before its rows are read."""

    name: str
    shuffled_apart: bool  # it and X have not been through the same shuffles
    has_unique_labels: bool


def row_labels(rows: Any) -> Any:
    """Return the index of a pandas object, or else None."""
    return rows.index if hasattr(rows, "iloc") else None


def only_counts(labels: Any) -> bool:
    """Say whether an index merely numbers the rows, which Dask does afresh in each partition."""
    return getattr(labels, "step", None) == 1


def shuffles(inputs: dict[str, Shards]) -> dict[str, set[Any]]:
    """Return the tasks of unordered shuffles that each input needs, if all are run together."""
    graph = {key: task for shards in inputs.values() for key, task in shards.graph.items()}
    found = {key for key in graph if _UNORDERED_SHUFFLE.search(str(key))}
    return {
        name: found & cull(graph, shards.keys)[0].keys() if found else found
        for name, shards in inputs.items()
    }


def _require_paired(own: Any, other: Any, origin: Origin) -> None:
    labeled = own is not None and other is not None
    # Dask stores text in another dtype than pandas does.
    agree = labeled and (own.equals(other) or own.astype(object).equals(other.astype(object)))
    if labeled and not (agree or (only_counts(own) and only_counts(other))):
        raise RowsDifferError(
            f"X and {origin.name} have different row labels, or the same in another order. "
            f"{_ADVICE} To pair the rows by position, pass an array."
        )
    if origin.shuffled_apart and not (agree and origin.has_unique_labels):
        keyed = own is not None and own.name is not None and own.is_unique
        if not (keyed and (agree or own.is_monotonic_increasing)):
            raise RowsDifferError(
                f"The rows of X and {origin.name} cannot be paired: they have not been through "
                f"the same Dask shuffle, whose order changes from run to run. {_ADVICE}"
            )


def paired(block: Any, origins: list[Origin], *companions: Any) -> Any:
    """Return a block of X, once each companion's block is known to hold the same rows."""
    for origin, companion in zip(origins, companions, strict=True):
        if np.ndim(companion) and (count := len(companion)) != block.shape[0]:
            raise RowsDifferError(f"{origin.name} must have {block.shape[0]} entries, got {count}")
        if block.shape[0]:
            _require_paired(row_labels(block), row_labels(companion), origin)
    return block
