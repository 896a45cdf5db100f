"""Fast proximal algorithms for statistics."""

# ruff: noqa: F401
import importlib
from typing import TYPE_CHECKING, Any

from fastprox import sources as _sources  # first, so that it sees every other module unread

if TYPE_CHECKING:
    from fastprox import distributed, envelopes, families, linear, losses, penalties, plot
    from fastprox.estimators.classifier import PenalizedClassifier
    from fastprox.estimators.enet_cv import ElasticNetCV, LassoCV
    from fastprox.estimators.enet_path import enet_path, lasso_path
    from fastprox.estimators.logistic import LogisticRegression
    from fastprox.estimators.paths import regularization_path
    from fastprox.estimators.penalized_cv import PenalizedClassifierCV, PenalizedRegressorCV
    from fastprox.estimators.poisson import PoissonRegressor
    from fastprox.estimators.regressors import (
        Bridge,
        ElasticNet,
        FusedLasso,
        Lasso,
        PenalizedRegressor,
    )
    from fastprox.estimators.warmup import precompile
    from fastprox.models.denoise import denoise_tv
    from fastprox.models.jobs import thread_limit
    from fastprox.models.path import RegularizationPath
    from fastprox.models.signal_fit import SignalFit
    from fastprox.models.trend import trend_filter
    from fastprox.solvers.constrained import augmented_lagrangian, basis_pursuit, dual_ascent
    from fastprox.solvers.minimize import minimize
    from fastprox.solvers.result import Result

__version__ = "0.1.0"

_SUBMODULES = ("distributed", "envelopes", "families", "linear", "losses", "penalties", "plot")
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
    "thread_limit": "models.jobs",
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
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"fastprox.{name}")
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"fastprox.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'fastprox' has no attribute {name!r}")
