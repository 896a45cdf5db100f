"""One side of one case of swap.py: the fits, their tables and their objective."""

import importlib
import sys
import warnings
from types import ModuleType
from typing import Any

import lab
import numpy as np
import real_data
from problem import Array
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance
from timing import repeats

# The class, the kind of target and the parameters. `share` sets alpha, from the lasso's largest.
FITS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "lasso": ("Lasso", "real", {"share": 0.05}),
    "lasso-weak": ("Lasso", "real", {"share": 0.001}),
    "enet": ("ElasticNet", "real", {"share": 0.05, "l1_ratio": 0.1}),
    "lasso-cv": ("LassoCV", "real", {}),
    "enet-cv": ("ElasticNetCV", "real", {"l1_ratio": [0.1, 0.9], "alphas": 30, "cv": 3}),
    "logit": ("LogisticRegression", "binary", {}),
    "logit-l1": ("LogisticRegression", "binary", {"l1_ratio": 1, "solver": "liblinear"}),
    "softmax": ("LogisticRegression", "classes", {}),
    "softmax-l1": ("LogisticRegression", "classes", {"l1_ratio": 1, "solver": "saga", "C": 0.1}),
    "poisson": ("PoissonRegressor", "counts", {"alpha": 1e-3}),
    "gamma": ("GammaRegressor", "positive", {"alpha": 1e-3}),
    "tweedie": ("TweedieRegressor", "amounts", {"alpha": 1e-3, "power": 1.5}),
    "quantile": ("QuantileRegressor", "real", {"alpha": 1e-3, "quantile": 0.9}),
    "multi-task": ("MultiTaskLasso", "several", {"share": 0.02}),
    "logit-cv": (
        "LogisticRegressionCV",
        "binary",
        {"cv": 3, "l1_ratios": (0,), "scoring": "neg_log_loss"},
    ),
}
_FITS_BY_TABLE = {
    "mnist": "logit logit-l1 softmax softmax-l1 logit-cv",
    "diamonds": "lasso lasso-weak lasso-cv logit gamma",
    "diamonds2": "lasso lasso-weak enet lasso-cv logit",
    "ratings": "lasso lasso-weak enet logit logit-l1 softmax",
    "health": "poisson tweedie",
    "permeability": "lasso lasso-weak enet lasso-cv enet-cv",
    "spam": "logit logit-l1 logit-cv",
    "breast": "lasso enet enet-cv logit logit-l1 logit-cv",
    "wages": "lasso gamma quantile",
    "stations": "lasso lasso-weak lasso-cv multi-task",
    "few_digits": "logit",
    "factors": "logit softmax",
}
CASES = [f"{table} {fit}" for table, fits in _FITS_BY_TABLE.items() for fit in fits.split()]


def objective(model: Any, X: Any, y: Array) -> float | None:
    """Return what the class minimises, or None where it has chosen its own penalty."""
    name, options = type(model).__name__, model.get_params()
    if name.endswith("CV"):
        return None
    coefs = np.asarray(model.coef_, float)
    eta = np.squeeze(X @ coefs.T + model.intercept_)
    if name == "MultiTaskLasso":
        norms = np.linalg.norm(coefs, axis=0)
        return ((y - eta) ** 2).sum() / (2 * len(y)) + options["alpha"] * norms.sum()
    if name == "QuantileRegressor":
        loss = mean_pinball_loss(y, eta, alpha=options["quantile"])
        return loss + options["alpha"] * np.abs(coefs).sum()
    if options.get("solver") == "liblinear":
        coefs = np.append(coefs, model.intercept_)
    share = options.get("l1_ratio", float(name == "Lasso"))
    penalty = share * np.abs(coefs).sum() + (1 - share) * (coefs**2).sum() / 2
    if name == "LogisticRegression":
        scores = np.c_[np.zeros(len(y)), eta] if eta.ndim == 1 else eta
        observed = scores[np.arange(len(y)), np.searchsorted(model.classes_, y)]
        return options["C"] * (logsumexp(scores, axis=1) - observed).sum() + penalty
    power = options.get("power", {"PoissonRegressor": 1, "GammaRegressor": 2}.get(name, 0))
    deviance = mean_tweedie_deviance(y, np.exp(eta) if power else eta, power=power)
    return deviance / 2 + options["alpha"] * penalty


def pose(library: ModuleType, case: str) -> tuple[Any, Array, Any]:
    """Return a case's X, y and estimator."""
    table, fit = case.split()
    name, target, options = FITS[fit]
    if not hasattr(library, name):
        raise real_data.UnavailableError(f"{library.__name__} has no {name}")
    X, targets = getattr(real_data, table)()
    y, options = targets[target], dict(options)
    if share := options.pop("share", None):
        options["alpha"] = share * np.abs(X.T @ (y - y.mean(axis=0))).max() / len(y)
    return X, y, getattr(library, name)(**options)


def main(library: str, case: str) -> None:
    try:
        X, y, estimator = pose(importlib.import_module(library), case)
    except real_data.UnavailableError as reason:
        return lab.send(skipped=str(reason))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seconds, model in repeats(lambda: estimator.fit(X, y)):
            warned = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
            lab.send(seconds=seconds, objective=objective(model, X, y), warned=warned)


if __name__ == "__main__":
    main(*sys.argv[1:])
