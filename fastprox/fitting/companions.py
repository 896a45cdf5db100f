"""Arguments with an entry for each row, which may be lazy when X is not."""

from typing import Any

from fastprox.fitting.tables import is_dask


def in_memory(X: Any, **companions: Any) -> list[Any]:
    """Return the companions of an X in memory, with any Dask ones computed and paired with it."""
    if lazy := {name: value for name, value in companions.items() if is_dask(value)}:
        from fastprox.fitting.blocks.beside import fetch

        companions |= zip(lazy, fetch(X, lazy), strict=True)
    return list(companions.values())
