"""Errors that turn a call written for glmnet into the one that works here."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from fastprox.checks.arrays import as_real
from fastprox.families.base import Family

Function = TypeVar("Function", bound=Callable[..., Any])

_MIXING = "penalty=penalties.ElasticNet(l1_ratio=...)"
_STRENGTH = "alphas=[...] on a path or in cross-validation, and alpha for one fit"
_ARGUMENTS = {
    "alpha": f"{_MIXING} for glmnet's alpha, and alphas=[...] for its lambda",
    "l1_ratio": _MIXING,
    "family": "a classifier without it, or PenalizedRegressor(CV) or regularization_path with it",
    "relax": "regularization_path, PenalizedRegressorCV or PenalizedClassifierCV",
    "gamma": "relax=[...] in cross-validation, or path.at(alpha, gamma=...)",
    "lambda_": _STRENGTH,
    "lambda": _STRENGTH,
    "lambdas": _STRENGTH,
    "nlambda": "alphas, as a count",
    "lambda_min_ratio": "eps",
    "nfolds": "cv=KFold(nfolds, shuffle=True)",
    "foldid": "cv=PredefinedSplit(foldid)",
    "type_measure": "scoring",
    "type_multinomial": "penalty=penalties.Group(penalties.L1()) for 'grouped'",
    "weights": "sample_weight, in fit or regularization_path",
    "offset": "offset in fit",
    "intercept": "fit_intercept",
    "exclude": "a penalty_factor of inf",
    "lower_limits": "bounds=(lower, upper)",
    "upper_limits": "bounds=(lower, upper)",
    "thresh": "tol",
    "maxit": "max_iter",
    "parallel": "n_jobs",
}
_MEASURES = {
    "auc": "scoring='roc_auc'",
    "class": "scoring='accuracy'",
    "mse": "scoring='neg_mean_squared_error', or 'neg_brier_score' for two classes",
    "mae": "scoring='neg_mean_absolute_error'",
    "C": "scoring=lambda model, X, y: model.score(X, y)",
}
_FOR_LABELS = "For labels, use PenalizedClassifier, PenalizedClassifierCV or regularization_path."


def refuse_glmnet_arguments(caller: str, unknown: Iterable[str]) -> None:
    """Raise an error that names our spelling, if one of these arguments is glmnet's."""
    for name in unknown:
        if advice := _ARGUMENTS.get(name.replace(".", "_")):
            raise TypeError(
                f"{caller} got an unexpected keyword argument {name!r}: use {advice}"
            ) from None


def translating(function: Function) -> Function:
    """Make a function answer glmnet's names for its arguments with its own."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError:
            known = inspect.signature(function).parameters
            unknown = [name for name in keywords if name not in known]
            refuse_glmnet_arguments(f"{function.__qualname__}()", unknown)
            raise

    return cast(Function, wrapper)


def refuse_glmnet_measure(scoring: Any) -> None:
    """Raise an error that names the scorer, if `scoring` is a value of glmnet's type.measure."""
    if isinstance(scoring, str) and scoring in _MEASURES:
        raise ValueError(f"scoring={scoring!r} is glmnet's name: use {_MEASURES[scoring]}")


def holds_two_labels(y: Any) -> bool:
    """Say whether y is text, or has two values that cannot be successes of single trials."""
    values = np.asarray(y)
    if values.dtype.kind in "OSUT":
        return any(isinstance(value, str | bytes) for value in values.flat)
    if values.dtype.kind not in "iuf" or not values.size:
        return False
    least, most = values.min(), values.max()
    return bool((least < 0 or most > 1) and least < most and np.isin(values, [least, most]).all())


def as_target(family: Family, y: Any, trials: Any, several: bool = False) -> NDArray[Any]:
    """Return y as numbers. The other forms of glmnet's binomial y are refused with advice."""
    try:
        target = as_real("y", y)
    except ValueError as error:
        if family.takes_trials and "text" in str(error):
            raise ValueError(f"{error}. {_FOR_LABELS}") from None
        raise
    if family.takes_trials and trials is None:
        if target.shape[1:] == (2,) and not (several and target.max(initial=0) <= 1):
            raise ValueError(
                "y must be one-dimensional, and must not exceed trials: for two columns of "
                "failures and successes, pass y[:, 1] and trials=y.sum(axis=1)"
            )
        if holds_two_labels(target):
            raise ValueError(
                "y counts successes, so it must not be negative and must not exceed trials, but "
                f"it holds {target.min():g} and {target.max():g}. {_FOR_LABELS}"
            )
    return target
