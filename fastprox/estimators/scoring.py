"""Scoring the fits of a fold with one of scikit-learn's scorers, or as one would."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context, get_config

from fastprox.estimators.base import LinearModel
from fastprox.estimators.classifier import PenalizedClassifier
from fastprox.families import Multinomial
from fastprox.fitting.cross_validation import Measure
from fastprox.fitting.datasets import LocalDataset
from fastprox.fitting.notices import warn
from fastprox.fitting.problem import Fits
from fastprox.jit import Indices, Vector

# A round on Dask brings back at most this many predictions for a fold, or else one alpha's.
_MOST_PREDICTIONS_FETCHED = 2**24
# On rows of one class these have no meaning, though some return a number.
_NEED_TWO_CLASSES = (
    "roc_auc_score",
    "average_precision_score",
    "d2_log_loss_score",
    "d2_brier_score",
)
# These lie among the metrics of labels, but take probabilities from a regressor's `predict`.
_TAKE_PROBABILITIES = ("log_loss", "brier_score_loss", "d2_log_loss_score", "d2_brier_score")
# scikit-learn's log loss keeps probabilities this far from 0 and 1.
_LEAST_PROBABILITY = np.finfo(float).eps


def needs_classifier(scorer: Any) -> bool:
    """Say whether a scorer asks for labels, probabilities or a classifier's scores."""
    metric = getattr(scorer, "_score_func", None)
    if getattr(scorer, "_response_method", "predict") != "predict":
        return True
    of_labels = getattr(metric, "__module__", None) == "sklearn.metrics._classification"
    return of_labels and getattr(metric, "__name__", None) not in _TAKE_PROBABILITIES


def _takes_weights(scorer: Callable[..., float]) -> bool:
    return "sample_weight" in inspect.signature(getattr(scorer, "_score_func", scorer)).parameters


def weights_for(scorer: Callable[..., float], weights: Vector) -> dict[str, Vector]:
    """Return the metadata that give a scorer the rows' weights, if they differ and it takes any."""
    if weights.min() == weights.max():
        return {}
    if _takes_weights(scorer):
        return {"sample_weight": weights}
    warn("The scorer takes no sample_weight, so the held-out rows count equally.")
    return {}


def _knowing_classes(scorer: Any, classes: NDArray[Any]) -> Any:
    """Tell a metric of scores what its columns stand for, which it would guess from a fold's y."""
    if getattr(scorer, "_response_method", "predict") == "predict":
        return scorer
    known = {"labels": classes} | ({"pos_label": classes[1]} if len(classes) == 2 else {})
    accepted = inspect.signature(scorer._score_func).parameters
    unset = {name for name, parameter in accepted.items() if parameter.default is None}
    informed = copy.copy(scorer)
    informed._kwargs = {name: known[name] for name in unset & known.keys()} | scorer._kwargs
    return informed


def _share(value: Any, rows: Indices, n_samples: int) -> Any:
    has_rows = np.ndim(value) > 0 and len(value) == n_samples
    return np.asarray(value)[rows] if has_rows else value


def negated_scores(
    estimator: LinearModel, scorer: Callable[..., float], y: NDArray[Any], metadata: dict[str, Any]
) -> Measure:
    """Return the `Measure` that shows the scorer a copy of the estimator at each alpha."""
    template, configuration = copy.copy(estimator), get_config()
    # The folds are plain matrices, with their factors encoded.
    template.__dict__.pop("_baseline", None)  # of an earlier fit
    template.__dict__.pop("feature_names_in_", None)
    template.__dict__.update(n_features_in_=estimator._n_coefs, categories_={}, _had_offset=False)
    classes = getattr(estimator, "classes_", None)
    scorer = scorer if classes is None else _knowing_classes(scorer, classes)
    metric = getattr(getattr(scorer, "_score_func", None), "__name__", None)

    def errors_of(held_out: LocalDataset, fits: Fits, truth: Any, shares: Any) -> Vector:
        model, scores, offset = copy.copy(template), np.empty(len(fits.alphas)), held_out.offset
        batch = max(_MOST_PREDICTIONS_FETCHED // offset.size, 1)
        for index, alpha in enumerate(fits.alphas):
            model._store(held_out, fits, index)
            model.alpha_ = float(alpha)
            if not held_out.in_memory:
                if index % batch == 0:
                    near = slice(index, index + batch)
                    etas = held_out.linear_predictor(fits.coefs[near], fits.intercepts[near])
                eta = etas[:, index % batch].reshape(len(truth), *np.shape(model.intercept_))
                model.__dict__["_linear_predictor"] = lambda X, offset=None, eta=eta: eta
            elif offset.any():
                # A scorer passes no offset to `predict`, so each row gets its own intercept.
                shape = (len(truth), *np.shape(model.intercept_))
                model.intercept_ = model.intercept_ + offset.reshape(shape)
            scores[index] = scorer(model, held_out.X, truth, **shares)
        return -scores

    def measure(held_out: LocalDataset, fits: Fits, rows: Indices) -> Vector:
        shares = {name: _share(value, rows, len(y)) for name, value in metadata.items()}
        n_present = len(np.unique(y[rows][shares.get("sample_weight", np.ones(len(rows))) > 0]))
        undefined = np.full(len(fits.alphas), np.nan)
        if n_present < (2 if metric in _NEED_TWO_CLASSES else 1):
            return undefined
        try:
            with config_context(**configuration):  # which each thread has its own of
                return errors_of(held_out, fits, y[rows], shares)
        except ValueError:
            if classes is None or n_present == len(classes):
                raise
            return undefined  # the scorer needs a class that these rows lack

    return measure


def negated_scores_of_trials(
    n_coefs: int, scorer: Callable[..., float], y: Vector, weights: Vector, metadata: dict[str, Any]
) -> Measure:
    """Like `negated_scores`, showing a binomial regression as a classifier of single trials."""
    model = PenalizedClassifier()
    model.__dict__.update(
        classes_=np.arange(2), family_="binomial", n_features_in_=n_coefs, _columns=None
    )
    if np.isin(y, (0, 1)).all():
        return negated_scores(model, scorer, y.astype(int), metadata | weights_for(scorer, weights))
    # Each row comes twice: as its failures, and as its successes.
    size, twice = len(y), np.tile(np.arange(len(y)), 2)
    shares = {name: _share(value, twice, size) for name, value in metadata.items()}
    shares["sample_weight"] = np.concatenate([weights * (1 - y), weights * y])
    if not _takes_weights(scorer):
        raise ValueError("To score proportions as classes, the scorer must take sample_weight")
    measure = negated_scores(model, scorer, np.repeat([0, 1], size), shares)

    def of_both(held_out: LocalDataset, fits: Fits, rows: Indices) -> Vector:
        again = np.tile(np.arange(len(rows)), 2)
        return measure(held_out.select(held_out.X[again], again), fits, np.r_[rows, rows + size])

    return of_both


def logistic_errors(log_odds_scale: int, accuracy: bool, weights: Vector) -> Measure:
    """Return the `Measure` of negated accuracy or of log loss, which scores all fits at once."""

    def measure(held_out: LocalDataset, fits: Fits, rows: Indices) -> Vector:
        scores = held_out.linear_predictor(fits.coefs, fits.intercepts)
        if scores.ndim == 2:
            scores = np.multiply.outer(scores, [0, log_odds_scale])
        codes = held_out.responses[0].y.astype(int)
        if accuracy:
            return -np.average(scores.argmax(axis=-1) == codes[:, None], 0, weights[rows])
        right = Multinomial().mean(scores)[np.arange(len(rows)), :, codes]
        right = right.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return -np.average(np.log(right), 0, weights[rows])

    return measure
