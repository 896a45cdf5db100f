"""From the ways of writing `groups` to a partition of the coordinates."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_count
from fastprox.jit import Indices

Groups = int | NDArray[Any] | tuple[tuple[int, ...], ...]


def _is_collection(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes)


def _as_index_lists(groups: Any) -> tuple[tuple[int, ...], ...]:
    lists = []
    for position, group in enumerate(groups):
        indices = np.asarray(sorted(group) if isinstance(group, set | frozenset) else group)
        if indices.size == 0:
            raise ValueError(f"groups[{position}] is empty")
        if indices.ndim != 1 or indices.dtype.kind not in "iu":
            raise ValueError(f"groups[{position}] must be a list of integer indices, got {group!r}")
        if indices.min() < 0:
            raise ValueError(f"groups[{position}] holds the negative index {indices.min()}")
        lists.append(tuple(indices.tolist()))
    members, counts = np.unique(np.concatenate(lists), return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"groups must not overlap, but index {members[counts.argmax()]} repeats")
    if members[-1] >= len(members):
        missing = np.argmax(members != np.arange(len(members)))
        raise ValueError(f"groups must cover every coordinate, but index {missing} is in none")
    return tuple(lists)


def _as_labels(groups: Any) -> NDArray[Any]:
    entries = list(groups)
    if not all(isinstance(label, str) for label in entries) and not all(
        isinstance(label, numbers.Real | np.bool_) and label == label for label in entries
    ):
        raise ValueError("groups must hold labels that are all numbers or all text, none missing")
    return np.array(entries)


def as_groups(groups: Any) -> Groups | None:
    """Return None, a block size, an array of labels, or a tuple of index tuples."""
    if groups is None:
        return None
    if isinstance(groups, np.ndarray) and groups.ndim == 0:
        groups = groups.item()
    if isinstance(groups, numbers.Integral):
        return as_count("groups", groups, at_least=1)
    if not _is_collection(groups) or isinstance(groups, set | frozenset):
        raise TypeError(
            "groups must be a label for each coordinate, a list of index lists or a block size, "
            f"got {groups!r}"
        )
    if len(groups) == 0:
        raise ValueError("groups is empty")
    if np.ma.is_masked(groups):
        raise ValueError("groups has masked entries; fill them first")
    return _as_index_lists(groups) if any(map(_is_collection, groups)) else _as_labels(groups)


def explicit_partition(groups: Groups) -> tuple[Indices, Indices]:
    """Return (members, starts) for labels or index lists, and two empty arrays for a block size."""
    if isinstance(groups, int):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    if isinstance(groups, tuple):
        members, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    else:
        members, sizes = np.argsort(groups, kind="stable"), np.unique(groups, return_counts=True)[1]
    return members.astype(np.int64), np.append(0, np.cumsum(sizes)).astype(np.int64)
