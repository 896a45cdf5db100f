"""Arguments that carry labels: pandas Series, and dicts."""

import collections
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def labels_of(value: Any) -> list[Any] | None:
    """Return the keys of a dict or the row labels of a pandas object, and otherwise None."""
    if isinstance(value, Mapping):
        return list(value)
    return list(value.index) if hasattr(value, "iloc") else None


def unlabelled(value: Any) -> Any:
    """Return the entries of a dict or a pandas object, in their own order."""
    return list(value.values()) if isinstance(value, Mapping) else np.array(value)


def positions(name: str, labels: Iterable[Any] | None, names: Any) -> list[int] | None:
    """Return where each of `names` is among `labels`, or None if the two share nothing."""
    if labels is None or names is None:
        return None
    labels, names = list(labels), list(names)
    if labels == names:
        return list(range(len(names)))
    found, wanted = collections.Counter(labels), collections.Counter(names)
    if found.keys().isdisjoint(wanted):
        return None
    faults = {
        "missing": [label for label in wanted if label not in found],
        "unknown": [label for label in found if label not in wanted],
        "repeated": [label for label, count in (found | wanted).items() if count > 1],
    }
    if listed := [f"{fault}: {reprlib.repr(which)}" for fault, which in faults.items() if which]:
        raise ValueError(
            f"{name} is matched by label, but some labels are {'; '.join(listed)}. "
            "Mend them, or pass an array to match by position."
        )
    place = {label: index for index, label in enumerate(labels)}
    return [place[label] for label in names]


def align(name: str, value: Any, names: Any) -> Any:
    """Return a labelled value's entries in the order of `names`, and any other value as it is.

    A Series that holds none of the names keeps its order. A dict has none to fall back on.
    """
    labels = labels_of(value)
    if labels is None:
        return value
    entries, order = unlabelled(value), positions(name, labels, names)
    if order is None and isinstance(value, Mapping):
        known = "nothing has a name" if names is None else f"the names are {reprlib.repr(names)}"
        raise ValueError(f"{name} has the keys {reprlib.repr(labels)}, but {known}")
    return entries if order is None else [entries[index] for index in order]
