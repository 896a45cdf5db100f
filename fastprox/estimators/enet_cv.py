"""The lasso and the elastic net with alpha chosen by cross-validation, as in scikit-learn."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_vector
from fastprox.estimators.base import parameters
from fastprox.estimators.base_cv import CrossValidatedRegression
from fastprox.estimators.docstrings import documented
from fastprox.estimators.enet_path import enet_grid, enet_path, lasso_path, requested_alphas
from fastprox.estimators.regressors import CoordinateDescentOptions
from fastprox.fitting.choice import summarize
from fastprox.fitting.cross_validation import held_out_deviances
from fastprox.fitting.datasets import LocalDataset
from fastprox.fitting.problem import Specification
from fastprox.fitting.solving import check_convergence
from fastprox.jit import Vector
from fastprox.naming import public


@parameters
class ElasticCV(CoordinateDescentOptions, CrossValidatedRegression):
    """Chooses alpha, and `l1_ratio` if the subclass has one."""

    alphas: int | ArrayLike | None = 100
    eps: float = 1e-3
    n_alphas: int | None = None
    verbose: bool | int = False
    precompute: Any = "auto"

    def _candidate(self, data: LocalDataset, l1_ratio: float) -> tuple[Specification, Vector]:
        specification = self._specify_elastic_net(l1_ratio)
        alphas = requested_alphas(self.alphas, self.n_alphas)
        grid = enet_grid(alphas, self.eps, l1_ratio, lambda: data.fitter(specification).alpha_max())
        return specification, grid

    def _select(
        self, data: LocalDataset, y: Vector, params: Any, sample_weight: Any, trials: Any
    ) -> None:
        for_splitter, _ = self._route(sample_weight, params)
        ratios = as_vector("l1_ratio", np.atleast_1d(getattr(self, "l1_ratio", 1.0))).tolist()
        if not ratios:
            raise ValueError("l1_ratio must hold at least one value")
        candidates = [self._candidate(data, ratio) for ratio in ratios]
        splits = self._split(data, y, for_splitter)
        progress = True if self.verbose else None
        errors, fits = self._run_folds(data, candidates, splits, held_out_deviances, progress)
        check_convergence(*fits)
        means, _ = summarize(errors)
        best, index = np.unravel_index(np.argmin(means), means.shape)
        specification, alphas = candidates[best]
        automatic = isinstance(requested_alphas(self.alphas, self.n_alphas), numbers.Integral)
        grids = [grid for _, grid in candidates]
        self.alphas_ = np.array(grids) if automatic and len(grids) > 1 else alphas
        self.alpha_, self.mse_path_ = (
            alphas[index],
            np.squeeze(errors) / data.responses[0].n_outputs,
        )
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[best]
        self._fit_alpha(data, specification, self.alpha_)


@public
@documented
@parameters
class ElasticNetCV(ElasticCV):
    """Minimise ``mean loss + alpha * sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``.

    Cross-validation picks the alpha and the l1_ratio with the least held-out deviance.

    {loss}

    Parameters
    ----------
    l1_ratio : float or list of float, default 0.5
        From 0 (ridge) to 1 (lasso).
    {enet_search}
    {family}
    {options}
    {ignored}

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The choice.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The grid, which if automatic differs between ratios.
    mse_path_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
        The held-out mean deviance, which is the mean squared error if Gaussian.
    {fitted}
    {diagnostics}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = fp.ElasticNetCV(l1_ratio=[0.5, 0.9, 1.0]).fit(X, y)
    >>> print(model.l1_ratio_, round(model.score(X, y), 2))
    1.0 0.52
    """

    path = staticmethod(enet_path)

    l1_ratio: float | ArrayLike = 0.5


@public
@documented
@parameters
class LassoCV(ElasticCV):
    """Minimise ``mean loss + alpha * sum(|w|)``.

    Cross-validation picks the alpha with the least held-out deviance.

    {loss}

    Parameters
    ----------
    {enet_search}
    {family}
    {options}
    {ignored}

    Attributes
    ----------
    alpha_ : float
        The choice.
    alphas_ : ndarray of shape (n_alphas,)
        The grid.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        The held-out mean deviance, which is the mean squared error if Gaussian.
    {fitted}
    {diagnostics}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = fp.LassoCV().fit(X, y)
    >>> print(model.mse_path_.shape, round(model.score(X, y), 2))
    (100, 5) 0.52
    """

    path = staticmethod(lasso_path)
