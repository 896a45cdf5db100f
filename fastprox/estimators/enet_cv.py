"""The lasso and the elastic net with alpha chosen by cross-validation, as in scikit-learn."""

import numbers
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastprox import penalties
from fastprox.checks import as_choice, as_vector
from fastprox.estimators.docstrings import documented
from fastprox.estimators.enet_path import (
    ENET_TOL_POWER,
    enet_grid,
    enet_path,
    lasso_path,
    requested_alphas,
)
from fastprox.estimators.regression import Regression
from fastprox.estimators.selection import CrossValidated
from fastprox.fitting.cross_validation import held_out_deviances, summarize
from fastprox.fitting.datasets import Dataset
from fastprox.fitting.problem import Specification
from fastprox.fitting.solving import report_shortfalls
from fastprox.jit import Vector
from fastprox.naming import public


class _ElasticCV(Regression, CrossValidated):
    _tol_power = ENET_TOL_POWER

    def _candidate(self, data: Dataset, l1_ratio: float) -> tuple[Specification, Vector]:
        specification = self._specify(penalties.ElasticNet(1.0, l1_ratio))

        def alpha_max() -> float:
            return data.fitter(specification).alpha_max()

        alphas = requested_alphas(self.alphas, self.n_alphas)
        return specification, enet_grid(alphas, self.eps, l1_ratio, alpha_max)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Score every alpha on every fold, then fit all the rows at the best.

        The arguments are those of `PenalizedRegressor.fit`, for one target in memory.
        With metadata routing on, `params` such as `groups` go to the splitter.
        """
        with self._all_or_nothing():
            as_choice("selection", self.selection, ("cyclic", "random"))
            for_splitter, _ = self._route(sample_weight, params)
            target, data = self._load_response(
                X, y, sample_weight=sample_weight, offset=offset, trials=trials
            )
            ratios = as_vector("l1_ratio", np.atleast_1d(getattr(self, "l1_ratio", 1.0))).tolist()
            if not ratios:
                raise ValueError("l1_ratio must hold at least one value")
            candidates = [self._candidate(data, ratio) for ratio in ratios]
            splits = self._split(data, target, for_splitter)
            progress = True if self.verbose else None
            errors, fits = self._run_folds(data, candidates, splits, held_out_deviances, progress)
            report_shortfalls(*fits)
            means, _ = summarize(errors)
            best, index = np.unravel_index(np.argmin(means), means.shape)
            specification, alphas = candidates[best]
            automatic = isinstance(requested_alphas(self.alphas, self.n_alphas), numbers.Integral)
            grids = [grid for _, grid in candidates]
            self.alphas_ = np.array(grids) if automatic and len(grids) > 1 else alphas
            self.alpha_, self.mse_path_ = alphas[index], np.squeeze(errors)
            if hasattr(self, "l1_ratio"):
                self.l1_ratio_ = ratios[best]
            self._fit_alpha(data, specification, self.alpha_)
        return self


@public
@documented
class ElasticNetCV(_ElasticCV):
    """Minimise ``mean loss + alpha * sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``.

    Cross-validation picks the alpha and the l1_ratio with the least held-out deviance.

    {loss}

    Parameters
    ----------
    l1_ratio : float or list of float, default 0.5
        From 0 (ridge) to 1 (lasso).
    {grid}
    n_alphas : int, optional
        The older spelling of a count in `alphas`.
    {folds}
    verbose : bool or int, default False
        Always show a progress bar.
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
    """

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: float | ArrayLike = 0.5,
        alphas: int | ArrayLike | None = 100,
        eps: float = 1e-3,
        n_alphas: int | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        family: str = "gaussian",
        fit_intercept: bool = True,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        precompute: Any = "auto",
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio = l1_ratio
        self.alphas = alphas
        self.eps = eps
        self.n_alphas = n_alphas
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.family = family
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds
        self.tol = tol
        self.max_iter = max_iter
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection


@public
@documented
class LassoCV(_ElasticCV):
    """Minimise ``mean loss + alpha * sum(|w|)``.

    Cross-validation picks the alpha with the least held-out deviance.

    {loss}

    Parameters
    ----------
    {grid}
    n_alphas : int, optional
        The older spelling of a count in `alphas`.
    {folds}
    verbose : bool or int, default False
        Always show a progress bar.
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
    """

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        alphas: int | ArrayLike | None = 100,
        eps: float = 1e-3,
        n_alphas: int | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        family: str = "gaussian",
        fit_intercept: bool = True,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        precompute: Any = "auto",
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.n_alphas = n_alphas
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.family = family
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds
        self.tol = tol
        self.max_iter = max_iter
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection
