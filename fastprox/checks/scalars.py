"""Checks of single values."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

# The abstract classes are slow to test, so the usual ones come first.
_REAL, _WHOLE = (float, int, numbers.Real), (int, numbers.Integral)


def as_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    allow_inf: bool = False,
) -> float:
    """Return a real number within the given limits as a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, _REAL):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not allow_inf):
        raise ValueError(f"{name} must be a {'' if allow_inf else 'finite '}number, got {number}")
    if at_least is not None and number < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {value}")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {value}")
    if at_most is not None and number > at_most:
        raise ValueError(f"{name} must be at most {at_most:g}, got {value}")
    if below is not None and number >= below:
        raise ValueError(f"{name} must be less than {below:g}, got {value}")
    return number


def as_count(name: str, value: Any, *, at_least: int = 0, at_most: int | None = None) -> int:
    """Return a whole number within the given limits, capped at what a kernel can hold."""
    if not isinstance(value, _WHOLE) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = min(int(value), 2**62)
    as_number(name, count, at_least=at_least, at_most=at_most)
    return count


def as_flag(name: str, value: Any) -> bool:
    """Return a boolean, refusing values that are merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of a fixed set of words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value
