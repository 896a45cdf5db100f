"""scikit-learn's multi-task lasso and elastic net, and their cross-validated forms."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.estimators.base import parameters
from fastprox.estimators.base_regressor import FixedAlphaRegression, Regression
from fastprox.estimators.docstrings import documented
from fastprox.estimators.enet_cv import ElasticCV
from fastprox.estimators.enet_path import enet_path, lasso_path
from fastprox.estimators.regressors import CoordinateDescentOptions
from fastprox.fitting.problem import Fits, Specification
from fastprox.naming import public


@parameters
class _MultiTask(CoordinateDescentOptions, Regression):
    family: str = dataclasses.field(default="multitask", init=False)
    precompute: Any = dataclasses.field(default=False, init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@public
@documented
@parameters
class MultiTaskElasticNet(_MultiTask, FixedAlphaRegression):
    """Minimise ``mean(|y - eta|^2) / 2 + alpha * sum_j elastic net(|w_j|)``.

    The elastic net of r is ``l1_ratio * r + (1 - l1_ratio) * r^2 / 2``.
    {tasks}

    Parameters
    ----------
    {alpha}
    l1_ratio : float, default 0.5
        From 0 (ridge) to 1 (multi-task lasso).
    {options}
    {warm_start}
    {ignored_by_tasks}

    Attributes
    ----------
    {fitted_tasks}
    eps_ : float
        `tol` times the sum of squares of the centred y, as in scikit-learn.

    Examples
    --------
    >>> import fastprox as fp
    >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0]], [[0, 0], [1, 2], [2, 4], [3, 6]]
    >>> fp.MultiTaskElasticNet(0.5).fit(X, y).coef_.any(axis=0)
    array([ True, False])
    """

    path = staticmethod(enet_path)

    l1_ratio: float = 0.5

    def _specification(self) -> Specification:
        return self._specify_elastic_net(self.l1_ratio)

    def _store(self, data: Any, fits: Fits, index: int) -> None:
        super()._store(data, fits, index)
        y, weights = data.responses[0].y - data.offset, data.weights / data.weights.max()
        y -= np.average(y, axis=0, weights=weights) * self.fit_intercept
        self.eps_ = float(self.tol * np.einsum("i,ik,ik->", weights, y, y) / weights.mean())


@public
@documented
@parameters
class MultiTaskLasso(MultiTaskElasticNet):
    """Minimise ``mean(|y - eta|^2) / 2 + alpha * sum_j |w_j|``.

    {tasks}

    Parameters
    ----------
    {alpha}
    {options}
    {warm_start}
    {ignored_by_tasks}

    Attributes
    ----------
    {fitted_tasks}
    eps_ : float
        `tol` times the sum of squares of the centred y, as in scikit-learn.

    Examples
    --------
    >>> import fastprox as fp
    >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0]], [[0, 0], [1, 2], [2, 4], [3, 6]]
    >>> fp.MultiTaskLasso(0.5).fit(X, y).coef_.any(axis=0)
    array([ True, False])
    """

    l1_ratio: float = dataclasses.field(default=1.0, init=False)


@public
@documented
@parameters
class MultiTaskElasticNetCV(_MultiTask, ElasticCV):
    """Minimise ``mean(|y - eta|^2) / 2 + alpha * sum_j elastic net(|w_j|)``.

    Cross-validation picks the alpha and the l1_ratio with the least held-out squared error.
    The elastic net of r is ``l1_ratio * r + (1 - l1_ratio) * r^2 / 2``.
    {tasks}

    Parameters
    ----------
    l1_ratio : float or list of float, default 0.5
        From 0 (ridge) to 1 (multi-task lasso).
    {enet_search}
    {options}
    {ignored_by_tasks}

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The choice.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The grid, which if automatic differs between ratios.
    mse_path_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
        The held-out squared error, as a mean over rows and targets.
    {fitted_tasks}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_linnerud
    >>> model = fp.MultiTaskElasticNetCV(l1_ratio=[0.5, 1], alphas=10)
    >>> model.fit(*load_linnerud(return_X_y=True)).mse_path_.shape
    (2, 10, 5)
    """

    path = staticmethod(enet_path)

    l1_ratio: float | ArrayLike = 0.5


@public
@documented
@parameters
class MultiTaskLassoCV(_MultiTask, ElasticCV):
    """Minimise ``mean(|y - eta|^2) / 2 + alpha * sum_j |w_j|``.

    Cross-validation picks the alpha with the least held-out squared error.
    {tasks}

    Parameters
    ----------
    {enet_search}
    {options}
    {ignored_by_tasks}

    Attributes
    ----------
    alpha_ : float
        The choice.
    alphas_ : ndarray of shape (n_alphas,)
        The grid.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        The held-out squared error, as a mean over rows and targets.
    {fitted_tasks}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_linnerud
    >>> fp.MultiTaskLassoCV(alphas=10).fit(*load_linnerud(return_X_y=True)).coef_.shape
    (3, 3)
    """

    path = staticmethod(lasso_path)
