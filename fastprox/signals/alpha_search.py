"""The choice of alpha, by cross-validation or an information criterion."""

import dataclasses
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastprox.families.response import Response
from fastprox.fitting.choice import choose, level_ties
from fastprox.fitting.notices import warn
from fastprox.jit import Vector, handle
from fastprox.kernels.signals.loss_calls import RowLosses, find_row_losses
from fastprox.signals.one_fit import EXTREME, Signal, Solution
from fastprox.signals.smoother import FOLDS, ROUNDING, Smooth

CRITERIA = ("cv", "aic", "bic")

_USUAL_ALPHAS = 100  # the walk goes further only while the score is falling
_MOST_ALPHAS = 400  # enough to fall below the rounding error of any fit
_STEP = 10**-0.1  # for each order of differences
_PATIENCE = 5  # steps past the best score, before it is believed
_ROUGH = 1 / 4  # degrees of freedom for each observation, beyond which a fit follows the noise
# Squared errors are clipped at five standard deviations, which a quantile of theirs estimates.
_CLIP = 25.0
_CHI_SQUARE_QUANTILES = {0.5: 0.455, 0.8: 1.642}
_FOLLOWED = 4.0  # a fit that halves the held-out error treats the point as signal, not an outlier
_INEXACT_TOL = 1e-5  # enough to rank fits, where every digit has its price

# A score and its standard error, from alpha, the fit and its degrees of freedom.
Scorer = Callable[[float, Solution, int], tuple[float, float]]


class Search(NamedTuple):
    alphas: Vector
    scores: Vector
    standard_errors: Vector | None
    alpha_min: float
    alpha_1se: float | None
    outcomes: set[int]


def _clipped(squares: Vector, typical: Vector, share: float) -> Vector:
    """Clip the few squares that hold a step, given a sample of which `share` hold only noise."""
    variance = np.quantile(typical, share, method="higher") / _CHI_SQUARE_QUANTILES[share]
    return np.minimum(squares, _CLIP * float(variance) or math.inf)


def _noise_variance(signal: Signal) -> float:
    """Estimate the variance at unit weight from differences, discounting those that hold steps."""
    response = signal.response
    contrasts = signal.smoother.contrasts(response.weights)
    if contrasts.shape[0] == 0:
        raise ValueError("y has too few neighbouring observations to estimate its noise level")
    variances = contrasts.power(2) @ (1 / np.where(response.weights > 0, response.weights, 1.0))
    squares = (contrasts @ (response.y - response.offset)) ** 2 / variances
    return float(_clipped(squares, squares, 0.5).mean())


def _information(signal: Signal, criterion: str) -> Scorer:
    family, weights = signal.response.family, signal.response.weights
    price = 2.0 if criterion == "aic" else math.log(np.count_nonzero(weights))
    if family._canonical:
        dispersion = 1 / signal.unit
    elif family.quadratic:
        dispersion = _noise_variance(signal)
    else:  # the mean deviance out of sample
        dispersion = choose_alpha(signal, "cv").scores.min() * weights[weights > 0].mean()
        dispersion /= 2 if family._hinge else 1  # an asymmetric Laplace's scale is its mean loss
    dispersion = max(dispersion, sys.float_info.min / ROUNDING)
    return lambda alpha, solution, df: (2 * solution.loss / dispersion + price * df, 0.0)


def _deviances(response: Response) -> Callable[[Vector, Vector], Vector]:
    """Return the weighted deviances of held-out predictions, given also the fit to all the data.

    No alpha predicts a point beside a large step. Its deviance is clipped, or else it would
    swamp the rest and reward shrinking the step. It still counts what the full fit misses there.
    """
    rows, least = handle(response.terms, RowLosses), np.empty(len(response.y))
    best = np.nan_to_num(response.best_predictors, posinf=EXTREME, neginf=-EXTREME)
    find_row_losses(rows, best, least)
    # A value that recurs, such as a count of 0, can be fitted exactly and understates the noise.
    distinct, counts = np.unique(response.y, return_counts=True)
    typical = (response.y != distinct[counts.argmax()]) | (len(distinct) == 1)

    def deviances(values: Vector) -> Vector:
        losses = np.empty(len(values))
        find_row_losses(rows, values + response.offset, losses)
        return 2 * response.weights * np.maximum(losses - least, 0.0)

    def score(predicted: Vector, fitted: Vector) -> Vector:
        held, own = deviances(predicted), deviances(fitted)
        return np.maximum(_clipped(held, held[typical], 0.8), own * (held > _FOLLOWED * own))

    return score


def _cross_validation(signal: Signal, outcomes: set[int]) -> Scorer:
    weights, folds = signal.response.weights, signal.smoother.folds()
    if np.count_nonzero(weights) < 2:
        raise ValueError("y needs at least two observations for cross-validation")
    if len(np.unique(folds[weights > 0])) < FOLDS:  # the missing values fall in step with the folds
        folds = np.cumsum(weights > 0) % FOLDS
    splits, scored = [], np.zeros(len(weights), bool)
    for fold in np.unique(folds[weights > 0]):
        held = (folds == fold) & (weights > 0)
        # The loss is a sum, so the other folds make up for the weight that is held out.
        kept = ~held * (weights.sum() / weights[~held].sum())
        train = dataclasses.replace(signal, response=signal.response.subset(slice(None), kept))
        if signal.is_separated or not train.is_separated:
            splits.append((train, held))
            scored |= held
        else:
            warn(f"Without the points of fold {fold} there is no finite fit, so it is left out.")
    if not splits:
        raise ValueError('y has too few events for cross-validation; use "aic" or "bic"')
    deviances = _deviances(signal.response.subset(scored))
    labels = np.unique(folds[scored], return_inverse=True)[1]
    totals = np.bincount(labels, weights[scored])
    starts: dict[Signal, Smooth] = {}

    def score(alpha: float, solution: Solution, freedom: int) -> tuple[float, float]:
        predicted = np.empty(len(weights))
        for train, held in splits:
            found = train.fit(alpha, starts.get(train))
            if not train.is_separated:
                outcomes.add(train.outcome(found))
            starts[train], predicted[held] = found.smooth, found.smooth.values[held]
        means = np.bincount(labels, deviances(predicted[scored], solution.smooth.values[scored]))
        mean = np.average(means / totals, weights=totals)
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.average((means / totals / (mean or 1.0) - bool(mean)) ** 2, weights=totals)
        return float(mean), float(mean * np.sqrt(spread / max(len(totals) - 1, 1)))

    return score


def choose_alpha(signal: Signal, criterion: str, candidates: Vector | None = None) -> Search:
    """Score falling `candidates`.

    Without them, walk down from alpha_max until the fit is rough and the score has stopped falling.
    """
    outcomes: set[int] = set()
    if not signal.smoother.exact:
        signal = dataclasses.replace(signal, tol=max(signal.tol, _INEXACT_TOL))
    cross, walks = criterion == "cv", candidates is None
    score = _cross_validation(signal, outcomes) if cross else _information(signal, criterion)
    observed, step = signal.response.weights > 0, _STEP ** (signal.smoother.order + 1)
    if candidates is None:
        candidates = signal.alpha_max() * step ** np.arange(_MOST_ALPHAS)
    start = None
    scores: list[float] = []
    errors: list[float] = []
    for count, alpha in enumerate(candidates.tolist()):
        settled, solution = set(outcomes), signal.fit(alpha, start)
        outcomes.add(signal.outcome(solution))
        start = solution.smooth
        freedom = signal.smoother.degrees_of_freedom(start, observed)
        value, error = score(alpha, solution, freedom)
        levelled = level_ties([*scores, value])
        best = int(np.argmin(levelled))
        past_best = count - best >= _PATIENCE and value > levelled[best]
        if walks and past_best and outcomes - settled:
            outcomes = settled  # the walk ends where fits become too rough to certify
            break
        scores = levelled.tolist()
        errors.append(error)
        rough = past_best and freedom > _ROUGH * observed.sum()
        far_enough = solution.loss <= signal.tolerance or count + 1 >= _USUAL_ALPHAS
        finished = rough or (far_enough and count - best >= _PATIENCE and value >= scores[-2])
        if walks and (finished or alpha == 0 or solution.loss <= signal.floor):
            break
    alphas, means, spreads = candidates[: len(scores)].copy(), np.array(scores), np.array(errors)
    least, simplest = alphas[list(choose(means, spreads))].tolist()
    if cross:
        return Search(alphas, means, spreads, least, simplest, outcomes)
    return Search(alphas, means, None, least, None, outcomes)
