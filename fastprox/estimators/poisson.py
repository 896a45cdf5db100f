"""scikit-learn's PoissonRegressor."""

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils.validation import column_or_1d

from fastprox.checks import as_choice
from fastprox.checks.arrays import as_real
from fastprox.estimators.docstrings import documented
from fastprox.estimators.loading import load_data
from fastprox.estimators.regression import Regression
from fastprox.fitting.tables import is_dask
from fastprox.naming import public
from fastprox.penalties.elastic import ElasticNet

GLM_SOLVERS = ("auto", "lbfgs", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky")


@public
@documented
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

    family = "poisson"
    _tol_power = 2.5
    l1_ratio = 0.0  # a model pickled by 0.1.0 lacks this parameter

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask collection of shape (n_samples, n_features)
            It is never changed.
        y : array of shape (n_samples,)
            Counts or rates; not negative.
        sample_weight : array of shape (n_samples,), optional
            Not negative; only their proportions matter.
        offset : array of shape (n_samples,), optional
            Added to the linear predictor, such as the log of an exposure.

        Returns
        -------
        self
        """
        as_choice("solver", self.solver, GLM_SOLVERS)
        if not is_dask(y) and y is not None and (counts := as_real("y", y)).ndim == 2:
            y = column_or_1d(counts, warn=True)
        with self._all_or_nothing():
            data = load_data(X, y, family=self.family, sample_weight=sample_weight, offset=offset)
            self._record_features(X, data)
            self._fit_alpha(data, self._specify(ElasticNet(1.0, self.l1_ratio)), self.alpha)
            self.solver_ = self.solver
        return self
