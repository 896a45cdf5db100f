"""The choice of alpha, by cross-validation or an information criterion."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastprox.fitting.choice import level_ties
from fastprox.fitting.notices import warn
from fastprox.jit import Vector
from fastprox.signals.families import Solution, loss_of
from fastprox.signals.problem import Signal
from fastprox.signals.smoother import FOLDS, Smooth

CRITERIA = ("cv", "aic", "bic")

_USUAL_ALPHAS = 100  # the walk goes further only while the score is falling
_MOST_ALPHAS = 400  # enough to fall below the rounding error of any fit
_STEP = 10**-0.1  # for each order of differences
_PATIENCE = 5
_NORMAL_MEDIAN_SQUARE = 0.455

Scorer = Callable[[float, Solution, int], float]


class Search(NamedTuple):
    alphas: Vector
    scores: Vector
    alpha: float
    outcomes: set[int]


def _noise_variance(signal: Signal) -> float:
    """Estimate the variance at unit weight from differences, discounting those that hold steps."""
    response = signal.response
    contrasts = signal.smoother.contrasts(response.weights)
    if contrasts.shape[0] == 0:
        raise ValueError("y has too few neighbouring observations to estimate its noise level")
    variances = contrasts.power(2) @ (1 / np.where(response.weights > 0, response.weights, 1.0))
    squares = (contrasts @ (response.y - response.offset)) ** 2 / variances
    cap = 25 * np.median(squares) / _NORMAL_MEDIAN_SQUARE
    return float(np.minimum(squares, cap or math.inf).mean())


def _information(signal: Signal, criterion: str) -> Scorer:
    response = signal.response
    price = 2.0 if criterion == "aic" else math.log(np.count_nonzero(response.weights))
    gaussian = response.family == "gaussian"
    dispersion = max(_noise_variance(signal), 1e-300) if gaussian else 1 / signal.unit
    return lambda alpha, solution, freedom: 2 * solution.loss / dispersion + price * freedom


def _cross_validation(signal: Signal, outcomes: set[int]) -> Scorer:
    weights, folds = signal.response.weights, signal.smoother.folds()
    if np.count_nonzero(weights) < 2:
        raise ValueError("y needs at least two observations for cross-validation")
    if len(np.unique(folds[weights > 0])) < FOLDS:  # the missing values fall in step with the folds
        folds = np.cumsum(weights > 0) % FOLDS
    splits = []
    for fold in np.unique(folds[weights > 0]):
        train = signal.reweighted(weights * (folds != fold))
        if signal.is_separated or not train.is_separated:
            splits.append((train, signal.reweighted(weights * (folds == fold))))
        else:
            warn(f"Without the points of fold {fold} there is no finite fit, so it is left out.")
    if not splits:
        raise ValueError('y has too few events for cross-validation; use "aic" or "bic"')
    held_out = sum(test.response.weights.sum() for _, test in splits)
    starts: dict[Signal, Smooth] = {}

    def score(alpha: float, solution: Solution, freedom: int) -> float:
        loss = 0.0
        for train, test in splits:
            # The loss is a sum, so alpha shrinks with the data.
            found = train.fit(
                alpha * train.response.weights.sum() / weights.sum(), starts.get(train)
            )
            if not train.is_separated:
                outcomes.add(train.outcome(found))
            starts[train] = found.smooth
            loss += loss_of(test.response, found.smooth.values)
        return float(2 * loss / held_out)

    return score


def choose_alpha(signal: Signal, criterion: str) -> Search:
    """Walk down from alpha_max until the fit is rough and the score has stopped falling."""
    outcomes: set[int] = set()
    cross = criterion == "cv"
    score = _cross_validation(signal, outcomes) if cross else _information(signal, criterion)
    observed, step = signal.response.weights > 0, _STEP ** (signal.smoother.order + 1)
    alpha, start = signal.alpha_max(), None
    alphas: list[float] = []
    scores: list[float] = []
    for count in range(_MOST_ALPHAS):
        settled, solution = set(outcomes), signal.fit(alpha, start)
        outcomes.add(signal.outcome(solution))
        start = solution.smooth
        freedom = signal.smoother.degrees_of_freedom(start, observed)
        value = score(alpha, solution, freedom)
        levelled = level_ties([*scores, value])
        best = int(np.argmin(levelled))
        past_best = count - best >= _PATIENCE and value > levelled[best]
        if past_best and outcomes - settled:
            outcomes = settled  # the walk ends where fits become too rough to certify
            break
        alphas.append(alpha)
        scores = levelled.tolist()
        rough = past_best and freedom > observed.sum() / 4
        far_enough = solution.loss <= signal.tolerance or count + 1 >= _USUAL_ALPHAS
        if rough or alpha == 0 or solution.loss <= signal.floor or (far_enough and best < count):
            break
        alpha *= step
    return Search(np.array(alphas), np.array(scores), alphas[np.argmin(scores)], outcomes)
