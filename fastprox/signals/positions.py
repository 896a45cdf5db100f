"""Positions along a line, which may be dates, and a fit's values between them."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_vector
from fastprox.checks.arrays import require_unmasked
from fastprox.jit import Vector

_DAY = np.timedelta64(1, "D")


def _as_time(entry: Any) -> Any:
    if isinstance(entry, datetime.timedelta):
        return np.timedelta64(entry)
    entry = entry.to_timestamp() if hasattr(entry, "to_timestamp") else entry  # pandas' Period
    if getattr(entry, "tzinfo", None) is not None:
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    if entry is not None and not isinstance(entry, datetime.date | np.datetime64):
        raise ValueError(f"x holds dates, but also {entry!r}")
    missing = entry is None or entry != entry
    return np.datetime64("NaT", "D") if missing else np.datetime64(entry)


def as_positions(x: Any, size: int | None = None) -> NDArray[Any]:
    """Return a vector of numbers, or of NumPy's dates or durations. Time zones become UTC."""
    require_unmasked("x", x)
    unit = getattr(getattr(x, "dtype", None), "unit", None)  # of pandas' dates with a time zone
    values = np.asarray(x, f"datetime64[{unit}]" if unit else None) if np.iterable(x) else None
    if values is not None and values.dtype.kind == "O":
        kinds = datetime.date, datetime.timedelta, np.datetime64
        if any(isinstance(v, kinds) or hasattr(v, "to_timestamp") for v in values.flat):
            values = np.array([_as_time(entry) for entry in values.flat]).reshape(values.shape)
    if values is None or values.dtype.kind not in "mM":
        return as_vector("x", x, size)
    if np.isnat(values).any():
        raise ValueError("x contains a missing date (NaT)")
    as_vector("x", np.zeros(values.shape), size)
    if values.dtype.kind == "M":  # months and years differ in length
        return values.ravel().astype(np.promote_types(values.dtype, "datetime64[D]"))
    if np.datetime_data(values.dtype)[0] in ("Y", "M"):
        raise ValueError("x holds durations in months or years, which have no fixed length")
    return values.ravel()


def as_numbers(x: NDArray[Any], fitted: NDArray[Any]) -> Vector:
    """Return positions as numbers. Dates count in days from the first of those `fitted`."""
    if x.dtype.kind != fitted.dtype.kind:
        names = {"f": "numbers", "M": "dates", "m": "durations"}
        raise ValueError(
            f"x must hold {names[fitted.dtype.kind]}, as it did in the fit, "
            f"but holds {names[x.dtype.kind]}"
        )
    return x if x.dtype.kind == "f" else np.asarray((x - fitted.min()) / _DAY)


def interpolate(x: Vector, values: Vector, order: int, new: Vector) -> Vector:
    """Evaluate the discrete spline through values at distinct, sorted `x` (Tibshirani, 2022).

    That is the polynomial through the next point and the `order` before it. At order 0 it
    is the nearest value instead, so that a step lies in the middle of its gap.
    """
    order = min(order, len(x) - 1)
    if order == 0:
        return values[np.searchsorted(x[:-1] / 2 + x[1:] / 2, new)]
    window = np.clip(np.searchsorted(x, new), order, len(x) - 1) - np.arange(order + 1)[:, None]
    nodes, table = x[window], values[window]
    for k in range(1, order + 1):  # Neville's scheme
        share = (new - nodes[:-k]) / (nodes[k:] - nodes[:-k])
        table = table[:-1] + share * (table[1:] - table[:-1])
    result: Vector = table[0]
    return result
