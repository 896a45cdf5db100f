"""Named coefficients as a table that prints well and converts to a data frame."""

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_choice

INTERCEPT = "(intercept)"
# A longer table is printed without its rows of zeros, and then without its end.
_MOST_ROWS_PRINTED = 50
# A wider one is printed with a sample of its columns, as of a path's alphas.
_MOST_COLUMNS_PRINTED, _SAMPLE = 12, 7


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_text, value))
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)


def _sample(count: int) -> NDArray[np.int64]:
    shown = count if count <= _MOST_COLUMNS_PRINTED else _SAMPLE
    return np.linspace(0, count - 1, shown).round().astype(np.int64)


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

    def _lines(self) -> list[str]:
        (height, width), of_terms = self.values.shape, self.row_name == "term"
        rows, columns = np.arange(height) if of_terms else _sample(height), _sample(width)
        if len(rows) > _MOST_ROWS_PRINTED:
            rows = np.flatnonzero(self.values[:, columns].any(axis=1))
        left_out = {
            "rows of zeros" if of_terms else "rows": height - len(rows),
            "further rows": max(len(rows) - _MOST_ROWS_PRINTED, 0),
            "columns": width - len(columns),
        }
        cells = [[self.row_name, *(_text(self.columns[column]) for column in columns)]]
        for row in rows[:_MOST_ROWS_PRINTED]:
            entries = ("." if of_terms and not x else _text(x) for x in self.values[row, columns])
            cells.append([_text(self.rows[row]), *entries])
        first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, texts, others)])
            for label, *texts in cells
        ]
        if notes := [f"{count} {what}" for what, count in left_out.items() if count]:
            lines.append(f"Not shown: {', '.join(notes)}. to_frame() has them all.")
        return lines

    def __repr__(self) -> str:
        above = [*self.fits._lines(), ""] if self.fits else []
        return "\n".join([self.title, *above, *self._lines()])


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
