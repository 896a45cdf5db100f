"""From a table with factors to a design with a column for each level."""

import numbers
import reprlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.checks.labels import LevelNames
from fastprox.fitting.frames import is_frame, listed, text_columns, wrapped
from fastprox.fitting.notices import warn
from fastprox.fitting.tables import as_design, is_dask, require_finite_design
from fastprox.jit import Indices

# A design is sparse once its levels make it this many times as wide as the table.
_WIDEST_DENSE = 4


def _as_table(X: Any) -> Any:
    if is_frame(X):
        return wrapped(X).to_native()
    if scipy.sparse.issparse(X):
        raise TypeError("With factors, X must be a data frame or a dense array, but it is sparse")
    table = X if isinstance(X, np.ndarray) else np.asarray(X, object)
    if table.ndim != 2:
        raise ValueError(f"X must be two-dimensional, got shape {table.shape}")
    return table


def _factorize(column: Any, name: Any) -> tuple[Indices, list[Any]]:
    """Return each row's place among a column's distinct values, and those as Python objects."""
    if isinstance(column, np.ndarray):
        place: dict[Any, int] = {}
        codes = np.array([place.setdefault(value, len(place)) for value in column.tolist()], int)
        values = list(place)
    elif hasattr(column, "factorize"):  # pandas
        codes, distinct = column.factorize(use_na_sentinel=False)
        values = [None] if column.hasnans else distinct.to_list()
    else:
        distinct = column.unique().sort()
        codes, values = column.rank("dense").to_numpy() - 1, distinct.to_list()
    if any(value is None or (value != value) is not False for value in values):
        raise ValueError(
            f"X contains NaN or missing values in {listed([name])}. Drop those rows, or give "
            "them a level of their own, such as 'missing'."
        )
    return codes, values


def _columns_at(table: Any, positions: list[int]) -> Iterator[tuple[Any, Any]]:
    """Return some columns in their own library's form, each with its name or else its position."""
    if not is_frame(table):
        return ((table[:, at], at) for at in positions)
    names = list(table.columns)
    return ((table[names[at]], names[at]) for at in positions)


def _levels(column: Any, name: Any) -> NDArray[np.object_]:
    """Return the levels that occur: in their declared order, or else sorted."""
    present = set(_factorize(column, name)[1])
    # pandas' categories, and those of polars' Enum, are part of the type.
    if hasattr(declared := getattr(column.dtype, "categories", None), "to_list"):
        ordered = [level for level in declared.to_list() if level in present]  # type: ignore[union-attr]
    else:
        ordered = sorted(present, key=lambda level: (isinstance(level, str), level))
    return np.fromiter(ordered, object, len(ordered))


def _codes(column: Any, name: Any, levels: NDArray[np.object_]) -> Indices:
    """Return each row's place among the levels, or -1 with a warning."""
    (rows, values), place = _factorize(column, name), {level: k for k, level in enumerate(levels)}
    codes: Indices = np.array([place.get(value, -1) for value in values], int)[rows]
    if unseen := [value for value in values if value not in place]:
        warn(
            f"Column {name!r} has levels that were not seen in training, and that count as no "
            f"effect: {reprlib.repr(unseen)}, in {np.sum(codes < 0)} of {len(codes)} rows."
        )
    return codes


def _indicators(codes: NDArray[Any], counts: list[int]) -> Any:
    from sklearn.preprocessing import OneHotEncoder

    if not len(codes):
        return scipy.sparse.csr_array((0, sum(counts)))
    encoder = OneHotEncoder(categories=list(map(np.arange, counts)), handle_unknown="ignore")
    return encoder.set_output(transform="default").fit(codes[:1]).transform(codes)


def _numbers(table: Any, positions: list[int]) -> AnyMatrix:
    if not positions:
        return np.empty((table.shape[0], 0))
    part = wrapped(table)[:, positions].to_native() if is_frame(table) else table[:, positions]
    matrix = as_design(part)
    require_finite_design(matrix)
    return matrix


def _as_text(name: Any) -> str:
    return f"x{name}" if isinstance(name, numbers.Integral) else str(name)


def as_names(labels: list[Any]) -> NDArray[np.object_]:
    """Return the labels of coefficients as text. Column 0 is "x0", as in scikit-learn."""
    return np.array(list(map(_as_text, labels)), object)


class Encoding(NamedTuple):
    """A table's columns, by name or else by position, and the levels of those that are factors.

    Models store the two parts, so that a pickle names no private class.
    """

    columns: list[Any]
    categories: dict[Any, NDArray[np.object_]]

    def names(self) -> LevelNames:
        """Return a name for each coefficient: its column's, or ``column[level]``."""
        pairs = [
            (name, column)
            for column in self.columns
            for name in (
                [f"{_as_text(column)}[{level}]" for level in self.categories[column]]
                if column in self.categories
                else [column]
            )
        ]
        return LevelNames(*zip(*pairs, strict=True))

    def design(self, X: Any) -> AnyMatrix:
        """Return the matrix of a table with these columns, each factor's levels in its place."""
        table = _as_table(X)
        if table.shape[1] != len(self.columns):
            raise ValueError(
                f"X must have the {len(self.columns)} columns of the fit, with its factors not "
                f"encoded, got {table.shape[1]}"
            )
        is_factor = np.array([column in self.categories for column in self.columns])
        plain = _numbers(table, np.flatnonzero(~is_factor).tolist())
        columns = _columns_at(table, np.flatnonzero(is_factor).tolist())
        codes = [
            _codes(column, name, levels)
            for (column, _), (name, levels) in zip(columns, self.categories.items(), strict=True)
        ]
        hot = _indicators(np.array(codes).T, list(map(len, self.categories.values())))
        is_level = np.repeat(is_factor, [len(self.categories.get(x, [x])) for x in self.columns])
        dtype = np.float32 if plain.dtype == np.float32 else np.float64
        if len(is_level) > _WIDEST_DENSE * len(is_factor) or scipy.sparse.issparse(plain):
            parts = [scipy.sparse.csr_array(part, dtype=dtype) for part in (plain, hot)]
            both, places = scipy.sparse.hstack(parts, "csr"), np.argsort(is_level, kind="stable")
            both.indices = places.astype(both.indices.dtype)[both.indices]
            both.has_sorted_indices = False
            both.sort_indices()
            return as_design(both)
        design = np.zeros((len(plain), len(is_level)), dtype)
        design[:, ~is_level], (rows, levels) = plain, hot.nonzero()
        design[rows, np.flatnonzero(is_level)[levels]] = 1
        return design


def _named(categorical: Any, columns: list[Any]) -> list[Any]:
    """Return the columns that `categorical` gives by name, or else by position."""
    single = isinstance(categorical, str | numbers.Integral)
    if isinstance(categorical, bool) or not (single or hasattr(categorical, "__iter__")):
        raise TypeError(f"categorical must be a list of columns of X, got {categorical!r}")
    found = []
    for entry in [categorical] if single else categorical:
        if isinstance(entry, bool | np.bool_):
            raise TypeError("categorical must list the names or positions of columns, not a mask")
        if entry in columns:
            found.append(entry)
        elif isinstance(entry, numbers.Integral) and 0 <= int(entry) < len(columns):
            found.append(columns[entry])
        else:
            raise ValueError(
                f"categorical names {entry!r}, but the columns of X are {reprlib.repr(columns)}"
            )
    return found


def find_factors(X: Any, categorical: Any) -> Encoding | None:
    """Return the encoding of the text and categories in X, and of the `categorical` columns."""
    if is_dask(X):
        if categorical is not None:
            raise TypeError("categorical needs X in memory: compute it, or encode its factors")
        return None
    factors = set(text_columns(X) if is_frame(X) else ())
    if categorical is None and not factors:
        return None
    table = _as_table(X)
    columns = list(table.columns if is_frame(table) else range(table.shape[1]))
    factors.update(() if categorical is None else _named(categorical, columns))
    if not factors:
        return None
    if not table.shape[0]:
        raise ValueError(f"X has 0 sample(s) (shape={table.shape}), but at least 1 is required.")
    found = _columns_at(table, [at for at, name in enumerate(columns) if name in factors])
    return Encoding(columns, {name: _levels(column, name) for column, name in found})
