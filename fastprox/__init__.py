"""Fast proximal algorithms for statistics."""

import importlib
from typing import Any

__version__ = "0.1.0"

_SUBMODULES = ("distributed", "envelopes", "linear", "losses", "penalties", "plot")
# Where each public name lives. All are imported on first use, to keep start-up short.
_HOMES = {
    "Lasso": "estimators.regressors",
    "ElasticNet": "estimators.regressors",
    "Bridge": "estimators.regressors",
    "FusedLasso": "estimators.regressors",
    "PenalizedRegressor": "estimators.regressors",
    "PenalizedClassifier": "estimators.classifier",
    "LogisticRegression": "estimators.logistic",
    "PoissonRegressor": "estimators.poisson",
    "LassoCV": "estimators.enet_cv",
    "ElasticNetCV": "estimators.enet_cv",
    "PenalizedRegressorCV": "estimators.penalized_cv",
    "PenalizedClassifierCV": "estimators.penalized_cv",
    "lasso_path": "estimators.enet_path",
    "enet_path": "estimators.enet_path",
    "regularization_path": "estimators.paths",
    "precompile": "estimators.warmup",
    "RegularizationPath": "models.path",
    "denoise_tv": "models.denoise",
    "trend_filter": "models.trend",
    "SignalFit": "models.signal_fit",
    "minimize": "solvers.minimize",
    "Result": "solvers.result",
    "dual_ascent": "solvers.constrained",
    "augmented_lagrangian": "solvers.constrained",
    "basis_pursuit": "solvers.constrained",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"fastprox.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"fastprox.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fastprox' has no attribute {name!r}")
