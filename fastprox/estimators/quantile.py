"""scikit-learn's quantile regression."""

import dataclasses
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.metrics import r2_score
from sklearn.utils.validation import column_or_1d

from fastprox.checks import as_choice, as_number
from fastprox.checks.arrays import as_real
from fastprox.estimators.base import parameters
from fastprox.estimators.base_regressor import Regression
from fastprox.estimators.docstrings import documented
from fastprox.estimators.loading import load_data
from fastprox.families.quantile import Quantile
from fastprox.fitting.tables import is_dask
from fastprox.naming import public
from fastprox.penalties.elastic import L1

_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")


@public
@documented
@parameters
class QuantileRegressor(Regression):
    """Minimise ``mean(r * (quantile - [r < 0])) + alpha * sum(|w|)``, with ``r = y - eta``.

    The mean is weighted, and ``eta = offset + intercept + X w``. The fit is exact, and so are
    its zeros. Where the minimiser is not unique, it may be another one than scikit-learn's.
    For other penalties, give another estimator ``family=families.Quantile(tau)``.

    Parameters
    ----------
    quantile : float, default 0.5
        The quantile to predict, strictly between 0 and 1.
    {alpha}
    {options}
    solver, solver_options
        Accepted for scikit-learn's sake. They have no effect.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
        Zero without `fit_intercept`.
    {diagnostics}

    Examples
    --------
    >>> from fastprox import QuantileRegressor
    >>> X, y = [[0], [0], [0], [1], [1], [1]], [1, 2, 3, 2, 5, 9]
    >>> QuantileRegressor(quantile=0.9, alpha=0).fit(X, y).predict([[0], [1]]).round(6)
    array([3., 9.])
    """

    quantile: float = 0.5
    alpha: float = 1.0
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None

    family: str = dataclasses.field(default="quantile", init=False)

    @property
    def _family(self) -> Quantile:
        if not 0 < (tau := as_number("quantile", self.quantile)) < 1:
            raise ValueError(f"quantile must be strictly between 0 and 1, got {self.quantile!r}")
        return Quantile(tau)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit one target, as `PenalizedRegressor.fit` does."""
        as_choice("solver", self.solver, _SOLVERS)
        if not isinstance(self.solver_options, dict | None):
            raise ValueError(f"solver_options must be a dict or None, got {self.solver_options!r}")
        if not is_dask(y) and y is not None and (values := as_real("y", y)).ndim == 2:
            y = column_or_1d(values, warn=True)
        with self._all_or_nothing():
            rows: Any = {"sample_weight": sample_weight, "offset": offset}
            data = self._load(load_data, X, y, family=self._family, **rows)
            self._record_features(X, data)
            self._fit_alpha(data, self._specify(L1()), self.alpha)
        return self

    def score(  # type: ignore[override]
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return R^2, as scikit-learn does. The scorer ``d2_pinball_score`` suits it better."""
        predicted, y, weights = self._predictions_beside(
            "predict", X, offset, y=y, sample_weight=sample_weight
        )
        return float(r2_score(y, predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        # The family's range is not probed, since a bad `quantile` is for `fit` to report.
        return super(Regression, self).__sklearn_tags__()
