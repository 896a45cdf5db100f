"""From a table with factors to a design with a column for each level."""

import itertools
import numbers
import reprlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.checks.labels import LevelNames
from fastprox.fitting.frames import is_frame, listed, text_columns, wrapped
from fastprox.fitting.notices import warn
from fastprox.fitting.tables import as_design, is_dask, require_finite_design

# A design is sparse once its levels make it this many times as wide as the table.
_WIDEST_DENSE = 4


def _as_table(X: Any) -> Any:
    if is_frame(X):
        return X
    if scipy.sparse.issparse(X):
        raise TypeError("With factors, X must be a data frame or a dense array, but it is sparse")
    table = X if isinstance(X, np.ndarray) else np.asarray(X, object)
    if table.ndim != 2:
        raise ValueError(f"X must be two-dimensional, got shape {table.shape}")
    return table


def _values(table: Any, position: int) -> NDArray[np.object_]:
    """Return a factor's entries as Python objects, so that 1 and 1.0 are one level."""
    if is_frame(table):
        name = list(table.columns)[position]
        column = wrapped(table).get_column(name)
        values = np.fromiter(column.to_list(), object, len(column))
        missing = column.null_count()
    else:
        name, values, missing = position, table[:, position].astype(object), 0
    if missing or any(value is None or (value != value) is not False for value in set(values)):
        raise ValueError(
            f"X contains NaN or missing values in {listed([name])}. Drop those rows, or give "
            "them a level of their own, such as 'missing'."
        )
    return values


def _levels(table: Any, position: int) -> NDArray[np.object_]:
    """Return the levels that occur: in their declared order, or else sorted."""
    present, declared = set(_values(table, position)), None
    if is_frame(table):  # pandas' categories, and polars' Enum, are part of the type
        declared = getattr(list(table.dtypes)[position], "categories", None)
    if hasattr(declared, "to_list"):
        ordered = [level for level in declared.to_list() if level in present]
    else:
        ordered = sorted(present, key=lambda level: (isinstance(level, str), level))
    return np.fromiter(ordered, object, len(ordered))


def _indicators(values: NDArray[np.object_], levels: NDArray[np.object_], name: Any) -> Any:
    from sklearn.preprocessing import OneHotEncoder

    if not len(values):
        return scipy.sparse.csr_array((0, len(levels)))
    # It sorts its categories to look for repeats, which levels of several types do not allow.
    if len(set(map(type, levels))) > 1:
        values, levels = (np.frompyfunc(str, 1, 1)(each) for each in (values, levels))
    encoder = OneHotEncoder(categories=[levels], handle_unknown="ignore")
    block = encoder.set_output(transform="default").fit(levels[:1, None]).transform(values[:, None])
    if (unseen := values[np.diff(block.indptr) == 0]).size:
        warn(
            f"Column {name!r} has levels that were not seen in training, and that count as no "
            f"effect: {reprlib.repr(list(dict.fromkeys(unseen)))}, in {len(unseen)} of "
            f"{len(values)} rows."
        )
    return block


def _numbers(table: Any, positions: list[int]) -> AnyMatrix:
    part = wrapped(table)[:, positions].to_native() if is_frame(table) else table[:, positions]
    matrix = as_design(part)
    require_finite_design(matrix)
    return matrix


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
                [f"{column}[{level}]" for level in self.categories[column]]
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
        blocks, dtypes = [], []
        for is_factor, run in itertools.groupby(
            enumerate(self.columns), lambda entry: entry[1] in self.categories
        ):
            if is_factor:
                blocks += [
                    _indicators(_values(table, position), self.categories[name], name)
                    for position, name in run
                ]
            else:
                blocks.append(_numbers(table, [position for position, _ in run]))
                dtypes.append(blocks[-1].dtype)
        dtype = np.float32 if set(dtypes) == {np.dtype(np.float32)} else np.float64
        wide = sum(block.shape[1] for block in blocks) > _WIDEST_DENSE * len(self.columns)
        if wide or sum(map(scipy.sparse.issparse, blocks)) > len(self.categories):
            parts = [scipy.sparse.csr_array(block, dtype=dtype) for block in blocks]
            return as_design(scipy.sparse.hstack(parts, format="csr"))
        parts = [block.toarray() if scipy.sparse.issparse(block) else block for block in blocks]
        return np.hstack(parts, dtype=dtype)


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
    if categorical is None and not is_frame(X):
        return None
    table = _as_table(X)
    columns = list(table.columns if is_frame(table) else range(table.shape[1]))
    factors = set(text_columns(table) if is_frame(table) else ())
    factors.update(() if categorical is None else _named(categorical, columns))
    if not factors:
        return None
    if not table.shape[0]:
        raise ValueError(f"X has 0 sample(s) (shape={table.shape}), but at least 1 is required.")
    levels = {name: _levels(table, at) for at, name in enumerate(columns) if name in factors}
    return Encoding(columns, levels)
