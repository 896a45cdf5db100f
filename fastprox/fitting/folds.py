"""From splits to folds: what each can learn from its training rows, and be judged on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastprox.families.response import Response
from fastprox.families.survival import SurvivalResponse
from fastprox.fitting.notices import warn
from fastprox.jit import Indices, Vector


class Fold(NamedTuple):
    """The rows to fit and the rows to score. A fold with none to score is left out."""

    train: Indices
    test: Indices
    absent: tuple[int, ...] = ()  # the classes that have no weight in training
    multipliers: Vector | None = None  # of the weights of all rows


def as_rows(rows: Any, n_samples: int) -> Indices:
    """Return one side of a split, given as a mask or as indices, as checked indices."""
    try:
        return np.arange(n_samples)[np.asarray(rows) if len(rows) else slice(0)]
    except IndexError as error:
        raise ValueError(f"cv gave a split that does not fit the rows of X: {error}") from None


def _warn_of_lack(number: int, lack: str, dropped: str) -> None:
    warn(f"The training rows of fold {number} have {lack}, so {dropped} left out of the errors.")


def _infinite_intercept(response: Response, rows: Any) -> float:
    """Return -inf or inf if every row that has weight is best predicted there, and otherwise 0."""
    best = response.best_predictors[rows][response.weights[rows] > 0]
    return float(best[0]) if np.isinf(best[0]) and best.min() == best.max() else 0.0


def screen_events(fold: Fold, number: int, response: Response) -> Fold:
    """Leave out a fold with nothing to learn from, whose error could swamp all others."""
    if isinstance(response, SurvivalResponse):
        limit, everywhere = 0.0 if response.events[fold.train].any() else -np.inf, 0.0
    else:
        limit = response.may_separate and _infinite_intercept(response, fold.train)
        everywhere = limit and _infinite_intercept(response, slice(None))
    if not limit or everywhere:
        return fold
    _warn_of_lack(number, "only events" if limit > 0 else "no event", "the fold is")
    return fold._replace(test=fold.test[:0])


def screen_classes(
    fold: Fold, number: int, classes: NDArray[Any], codes: Indices, weights: Vector, balanced: bool
) -> Fold:
    """Drop held-out rows of a class that the fold never saw, and balance the classes it did."""
    train, test = fold.train, fold.test
    totals, held_out = (
        np.bincount(codes[rows], weights[rows], len(classes)) for rows in (train, test)
    )
    absent, useless = totals == 0, np.count_nonzero(totals) < 2
    lost = absent if useless else absent & (held_out > 0)
    if lost.any():
        lack = "no class " + " or ".join(map(repr, classes[lost].tolist()))
        _warn_of_lack(
            number, lack, "the fold is" if useless else "its held-out rows of that class are"
        )
        test = test[:0] if useless else test[~lost[codes[test]]]
    multipliers = (totals.mean() / np.where(absent, np.inf, totals))[codes] if balanced else None
    return Fold(train, test, tuple(np.flatnonzero(absent)), multipliers)
