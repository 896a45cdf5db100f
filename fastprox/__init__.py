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
    from fastprox.estimators.glm_regressors import (
        GammaRegressor,
        PoissonRegressor,
        TweedieRegressor,
    )
    from fastprox.estimators.logistic import LogisticRegression
    from fastprox.estimators.logistic_cv import LogisticRegressionCV
    from fastprox.estimators.multitask import (
        MultiTaskElasticNet,
        MultiTaskElasticNetCV,
        MultiTaskLasso,
        MultiTaskLassoCV,
    )
    from fastprox.estimators.penalized_cv import PenalizedClassifierCV, PenalizedRegressorCV
    from fastprox.estimators.quantile import QuantileRegressor
    from fastprox.estimators.regressors import (
        Bridge,
        ElasticNet,
        FusedLasso,
        Lasso,
        PenalizedRegressor,
    )
    from fastprox.estimators.regularization_path import regularization_path
    from fastprox.estimators.warmup import precompile
    from fastprox.fitting.jobs import thread_limit
    from fastprox.fitting.path import RegularizationPath
    from fastprox.signals.denoise import denoise_tv
    from fastprox.signals.signal_fit import SignalFit
    from fastprox.signals.trend import trend_filter
    from fastprox.toolbox.constrained import augmented_lagrangian, basis_pursuit, dual_ascent
    from fastprox.toolbox.minimize import minimize
    from fastprox.toolbox.result import Result

__version__ = "0.2.0.dev0"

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
    "LogisticRegressionCV": "estimators.logistic_cv",
    "PoissonRegressor": "estimators.glm_regressors",
    "GammaRegressor": "estimators.glm_regressors",
    "TweedieRegressor": "estimators.glm_regressors",
    "MultiTaskLasso": "estimators.multitask",
    "MultiTaskElasticNet": "estimators.multitask",
    "MultiTaskLassoCV": "estimators.multitask",
    "MultiTaskElasticNetCV": "estimators.multitask",
    "QuantileRegressor": "estimators.quantile",
    "LassoCV": "estimators.enet_cv",
    "ElasticNetCV": "estimators.enet_cv",
    "PenalizedRegressorCV": "estimators.penalized_cv",
    "PenalizedClassifierCV": "estimators.penalized_cv",
    "lasso_path": "estimators.enet_path",
    "enet_path": "estimators.enet_path",
    "regularization_path": "estimators.regularization_path",
    "precompile": "estimators.warmup",
    "thread_limit": "fitting.jobs",
    "RegularizationPath": "fitting.path",
    "denoise_tv": "signals.denoise",
    "trend_filter": "signals.trend",
    "SignalFit": "signals.signal_fit",
    "minimize": "toolbox.minimize",
    "Result": "toolbox.result",
    "dual_ascent": "toolbox.constrained",
    "augmented_lagrangian": "toolbox.constrained",
    "basis_pursuit": "toolbox.constrained",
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
