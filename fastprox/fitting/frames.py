"""What the columns of a data frame hold, and errors that name them.

narwhals reads pandas and polars alike. A frame of plain numbers never needs it.
"""

import collections
import numbers
import reprlib
from typing import Any

import numpy as np

from fastprox.checks.arrays import as_real, require_finite
from fastprox.fitting.notices import warn

_DATES = "Turn them into numbers, such as days since a start, or into a factor, such as the month."
_TEXT = (
    "Encode it as numbers first. Only PenalizedRegressor, PenalizedClassifier, their CVs, Bridge, "
    "FusedLasso and regularization_path take factors, in the columns that held them in the fit."
)


def is_frame(X: Any) -> bool:
    """Say whether X is a data frame. Whether it is Dask's is the caller's concern."""
    return hasattr(X, "columns") and hasattr(X, "dtypes")


def _is_plainly_numeric(X: Any) -> bool:
    def is_number(dtype: Any) -> bool:
        if hasattr(dtype, "is_numeric"):  # polars
            return bool(dtype.is_numeric()) or str(dtype) == "Boolean"
        return dtype.kind in "biuf"

    return all(map(is_number, set(X.dtypes)))


def wrapped(X: Any) -> Any:
    """Return a frame as narwhals sees it."""
    import narwhals.stable.v2 as nw

    if hasattr(type(X), "collect"):
        raise TypeError("X is a lazy frame: collect it first")
    if repeated := [name for name, count in collections.Counter(X.columns).items() if count > 1]:
        raise ValueError(f"X has several columns called {reprlib.repr(repeated)}: rename them")
    return nw.from_native(X, eager_only=True)


def _holds_text(column: Any) -> bool:
    import narwhals.stable.v2 as nw

    if column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == nw.Boolean:
        return False
    # pandas' categories and objects may be anything, and narwhals looks only at the first few.
    native = column.to_native()
    if str(native.dtype) == "category":
        return not all(isinstance(x, numbers.Number | np.bool_) for x in native.cat.categories)
    if str(native.dtype) != "object":
        return bool(column.dtype in (nw.String, nw.Categorical, nw.Enum))
    is_text = {issubclass(kind, str) for kind in set(map(type, native.dropna()))}
    if len(is_text) > 1:
        raise ValueError(
            f"X mixes text and numbers in column {column.name!r}: convert it to one of the two"
        )
    return True in is_text


def text_columns(X: Any) -> list[Any]:
    """Return the names of the columns that hold text, or categories that are not numbers."""
    if _is_plainly_numeric(X):
        return []
    return [column.name for column in wrapped(X).iter_columns() if _holds_text(column)]


def _date_columns(X: Any) -> list[Any]:
    if _is_plainly_numeric(X):
        return []
    return [
        column.name
        for column in wrapped(X).iter_columns()
        if column.dtype.is_temporal()
        or (not column.dtype.is_numeric() and len(column) and hasattr(column.item(0), "year"))
    ]


def listed(names: list[Any]) -> str:
    """Return "column 'a'" or "columns 'a', 'b'", shortened if there are many."""
    return f"column{'s' if len(names) > 1 else ''} {reprlib.repr(names)[1:-1]}"


def warn_of_dates(X: Any) -> None:
    """Warn about the dates that polars has turned into numbers."""
    if not hasattr(X, "iloc") and (dates := _date_columns(X)):
        warn(
            f"X holds dates or times in {listed(dates)}, which are read as counts of days or of "
            f"fractions of a second, whichever the frame stores. {_DATES}"
        )


def blame_columns(X: Any) -> None:
    """Raise an error that names the columns that keep a frame from being a finite matrix."""
    if len(set(X.columns)) < len(X.columns):
        return
    if text := text_columns(X):
        raise ValueError(f"X holds text or categories in {listed(text)}. {_TEXT}") from None
    dates, faults = _date_columns(X), collections.defaultdict(list)
    for column in wrapped(X).iter_columns():
        try:
            if column.null_count():
                raise ValueError("X contains NaN")
            if column.name not in dates:
                require_finite("X", as_real("X", column.to_numpy()))
        except (TypeError, ValueError) as error:
            faults[type(error), str(error)].append(column.name)
    for (kind, message), names in faults.items():
        advice = ". Fill or drop the missing values." if message.endswith("NaN") else ""
        raise kind(f"{message} in {listed(names)}{advice}") from None
    if dates:
        raise ValueError(f"X holds dates or times in {listed(dates)}. {_DATES}") from None
