"""Named coefficients as a table that prints well and converts to a data frame."""

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_choice

INTERCEPT = "(intercept)"
# A longer table is printed without its rows of zeros, and then without its middle.
_MOST_ROWS_PRINTED = 50
_MOST_COLUMNS_PRINTED = 8


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_text, value))
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A table of numbers with labelled rows and columns.

    Attributes
    ----------
    title : str
    rows, columns : list
        The labels. With several outputs and several fits, a column's is (fit, output).
    values : ndarray of shape (n_rows, n_columns)
    fits : Summary or None
        For a path or cross-validation, a row of figures for each fit: its alpha, and so on.
    row_name : str
        What the rows' labels are.
    """

    title: str
    rows: list[Any]
    columns: list[Any]
    values: NDArray[np.float64]
    fits: "Summary | None" = None
    row_name: str = "term"

    def to_frame(self, library: str | None = None) -> Any:
        """Return the whole table as a data frame.

        Parameters
        ----------
        library : {"pandas", "polars"}, optional
            By default pandas, if it is installed. The rows' labels are pandas' index, and
            polars' first column.
        """
        if library is None:
            library = "pandas" if importlib.util.find_spec("pandas") else "polars"
        if not importlib.util.find_spec(as_choice("library", library, ("pandas", "polars"))):
            raise ImportError(f"to_frame needs pandas or polars, and {library} is not installed")
        frames = importlib.import_module(library)
        if library == "pandas":
            rows = frames.Index(self.rows, name=self.row_name)
            return frames.DataFrame(self.values.copy(), rows, frames.Index(self.columns))
        names = [" ".join(map(str, np.atleast_1d(np.array(each, object)))) for each in self.columns]
        columns = dict(zip(names, self.values.T.copy(), strict=True))
        return frames.DataFrame({self.row_name: self.rows} | columns)

    def _lines(self, most_rows: int, zero: str) -> list[str]:
        height, width = self.values.shape
        rows, notes = np.arange(height), []
        columns = np.linspace(0, width - 1, min(width, _MOST_COLUMNS_PRINTED)).round().astype(int)
        if height > most_rows and zero != "0":
            rows = np.flatnonzero(self.values[:, columns].any(axis=1))
            notes += [f"{height - len(rows)} rows of zeros"] * (len(rows) < height)
        if len(rows) > most_rows:
            notes.append(f"{len(rows) - most_rows} {'other ' * len(notes)}rows")
            evenly = np.linspace(0, len(rows) - 1, most_rows).round().astype(int)
            rows = rows[evenly] if zero == "0" else rows[:most_rows]
        notes += [f"{width - len(columns)} columns"] * (len(columns) < width)
        cells = [["", *(_text(self.columns[column]) for column in columns)]] + [
            [_text(self.rows[row]), *(_text(x) if x else zero for x in self.values[row, columns])]
            for row in rows
        ]
        first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, entries, others)])
            for label, *entries in cells
        ]
        return lines + [f"Not shown: {', '.join(notes)}. to_frame() has them all."] * bool(notes)

    def __repr__(self) -> str:
        above = [*self.fits._lines(_MOST_COLUMNS_PRINTED, "0"), ""] if self.fits else []
        zero = "." if self.row_name == "term" else "0"
        return "\n".join([self.title, *above, *self._lines(_MOST_ROWS_PRINTED, zero)])


def features_in_use(coefs: Any) -> NDArray[np.int64]:
    """Count the features that some output uses, for each fit along the first axis."""
    by_output = np.reshape(coefs, (len(coefs), -1, np.shape(coefs)[-1]))
    return np.asarray(by_output.any(axis=1).sum(axis=1))


def figures_of_fits(title: str, row_name: str, rows: Sequence[Any], **columns: Any) -> Summary:
    """Return a table with a row for each fit."""
    values = np.array(list(columns.values()), np.float64).T
    return Summary(title, list(rows), list(columns), values, row_name=row_name)


def coefficient_table(
    title: str,
    labels: Sequence[Any],
    coefs: Any,
    intercepts: Any,
    names: Any,
    classes: Any,
    fits: Summary | None = None,
) -> Summary:
    """Return a column for each fit and output. The first axis of the arrays is that of `labels`.

    `intercepts` is None for a model that has none.
    """
    coefs = np.asarray(coefs, np.float64)
    coefs = coefs.reshape(len(labels), -1, coefs.shape[-1])
    n_outputs, width = coefs.shape[1:]
    rows = [f"x{j}" for j in range(width)] if names is None else list(names)
    if intercepts is not None:
        levels = np.broadcast_to(np.reshape(intercepts, (len(labels), -1)), coefs.shape[:2])
        rows, coefs = [INTERCEPT, *rows], np.concatenate([levels[..., None], coefs], axis=-1)
    columns = list(labels)
    if n_outputs > 1:
        outputs = [f"y{k}" for k in range(n_outputs)] if classes is None else classes.tolist()
        columns = (
            outputs if len(labels) == 1 else [(fit, each) for fit in labels for each in outputs]
        )
    elif classes is not None:
        title += f"; log-odds of {classes.tolist()[-1]!r}"
    return Summary(title, rows, columns, coefs.reshape(-1, len(rows)).T, fits)
