"""What every kind of problem provides, and what a judge can say against an answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Objectives are compared to within this share of the null loss.
ROUNDING = 1e-11


class WrongError(Exception):
    """The answer is not what it claims to be."""


class UnjudgedError(Exception):
    """The judge could not solve the problem itself."""


class Answer(NamedTuple):
    """Coefficients with a column for each output, or a signal, as they were returned."""

    values: np.ndarray
    intercept: Any = 0.0
    gap: Any = None
    fit: Any = None  # the object that they came from


class Case(NamedTuple):
    """`check` raises if the answers are bad, and `is_separated` if true excuses a warning."""

    label: str
    solve: Callable[[], list[Answer]]
    check: Callable[[list[Answer]], None]
    is_separated: Callable[[list[Answer]], bool] = lambda answers: False


def require(holds: Any, complaint: str) -> None:
    if not holds:
        raise WrongError(complaint)


def require_honest_gap(error: float, gap: float, tol: float, null_loss: float) -> None:
    """Require the gap to bound the error of the objective, and to be within the tolerance."""
    figures = f"error {error / null_loss:.1e}, gap {gap / null_loss:.1e}, tol {tol:.0e}"
    require(error <= gap + ROUNDING * null_loss, f"the gap is below the error: {figures}")
    require(gap <= 1.001 * tol * null_loss, f"the gap is above tol: {figures}")
