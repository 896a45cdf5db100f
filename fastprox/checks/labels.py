"""Arguments that carry labels: pandas Series, and dicts."""

import collections
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


class LevelNames(list[Any]):
    """The names of a design's columns. `sources` has the column of the table behind each."""

    def __init__(self, names: Iterable[Any], sources: Iterable[Any]) -> None:
        super().__init__(names)
        self.sources = list(sources)

    def members(self) -> dict[Any, list[int]]:
        """Return the positions that come from each column of the table."""
        found = collections.defaultdict(list)
        for position, source in enumerate(self.sources):
            found[source].append(position)
        return dict(found)


def labels_of(value: Any) -> list[Any] | None:
    """Return the keys of a dict or the row labels of a pandas object, and otherwise None."""
    if isinstance(value, Mapping):
        return list(value)
    return list(value.index) if hasattr(value, "iloc") else None


def unlabeled(value: Any) -> Any:
    """Return the entries of a dict or a pandas object, in their own order."""
    return list(value.values()) if isinstance(value, Mapping) else np.array(value)


def positions(name: str, labels: Iterable[Any] | None, names: Any) -> list[int] | None:
    """Return where each of `names` is among `labels`, or None if the two share nothing."""
    if labels is None or names is None:
        return None
    labels, sources, names = list(labels), getattr(names, "sources", None), list(names)
    if labels == names:
        return list(range(len(names)))
    found, wanted = collections.Counter(labels), collections.Counter(names)
    if sources is not None:  # a level without a label of its own takes its factor's
        names = [
            own if own in found else source for own, source in zip(names, sources, strict=True)
        ]
        wanted = collections.Counter(dict.fromkeys([*names, *(found.keys() & set(sources))], 1))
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
    With factors, an entry for each column of the table is repeated for the column's levels.
    """
    labels = labels_of(value)
    if labels is None:
        return _for_each_level(value, names)
    entries, order = unlabeled(value), positions(name, labels, names)
    if order is None and isinstance(value, Mapping):
        known = "nothing has a name" if names is None else f"the names are {reprlib.repr(names)}"
        raise ValueError(f"{name} has the keys {reprlib.repr(labels)}, but {known}")
    return _for_each_level(entries, names) if order is None else [entries[at] for at in order]


def _for_each_level(value: Any, names: Any) -> Any:
    if not isinstance(names, LevelNames) or not bool(np.iterable(value)):
        return value
    counts = [len(members) for members in names.members().values()]
    return np.repeat(value, counts, axis=0) if len(value) == len(counts) else value
