"""scikit-learn's PoissonRegressor."""

import dataclasses
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils.validation import column_or_1d

from fastprox.checks import as_choice
from fastprox.checks.arrays import as_real
from fastprox.estimators.base import parameters
from fastprox.estimators.base_regressor import Regression
from fastprox.estimators.docstrings import documented
from fastprox.estimators.loading import load_data
from fastprox.fitting.tables import is_dask
from fastprox.naming import public
from fastprox.penalties.elastic import ElasticNet

GLM_SOLVERS = ("auto", "lbfgs", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky")
GLM_TOL_POWER = 2.5  # to be as accurate as scikit-learn, whose `tol` bounds a gradient


@public
@documented
@parameters
class PoissonRegressor(Regression):
    """Minimise ``mean(exp(eta) - y * eta) + alpha * elastic net(w)``.

    The elastic net is ``sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``, the mean is weighted,
    and ``eta = offset + intercept + X w``. For other penalties, give another estimator
    ``family="poisson"``. The solve aims at a gap of ``tol**2.5``, to be as accurate as
    scikit-learn, whose `tol` bounds a gradient.

    Parameters
    ----------
    {alpha}
    l1_ratio : float, default 0.0
        From 0 (ridge) to 1 (lasso).
    {options}
    {warm_start}
    solver, verbose
        Accepted for scikit-learn's sake. They have no effect.

    Attributes
    ----------
    {fitted}
    {diagnostics}
    solver_ : str
        The value of `solver`.
    """

    alpha: float = 1.0
    l1_ratio: float = 0.0
    solver: str = "lbfgs"
    max_iter: int = 100
    tol: float = 1e-4
    warm_start: bool = False
    verbose: int = 0

    family: str = dataclasses.field(default="poisson", init=False)
    _tol_power = GLM_TOL_POWER

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit one target of counts or rates, as `PenalizedRegressor.fit` does."""
        as_choice("solver", self.solver, GLM_SOLVERS)
        if not is_dask(y) and y is not None and (counts := as_real("y", y)).ndim == 2:
            y = column_or_1d(counts, warn=True)
        with self._all_or_nothing():
            data = load_data(X, y, family=self._family, sample_weight=sample_weight, offset=offset)
            self._record_features(X, data)
            self._fit_alpha(data, self._specify(ElasticNet(1.0, self.l1_ratio)), self.alpha)
            self.solver_ = self.solver
        return self
