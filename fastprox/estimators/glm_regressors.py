"""scikit-learn's Poisson, Gamma and Tweedie regressors."""

import dataclasses
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import column_or_1d

from fastprox.checks import as_choice
from fastprox.checks.arrays import as_real
from fastprox.estimators.base import parameters
from fastprox.estimators.base_regressor import Regression
from fastprox.estimators.docstrings import documented
from fastprox.estimators.loading import load_data
from fastprox.families.base import Family
from fastprox.families.power_variance import tweedie_family
from fastprox.fitting.datasets import Dataset, LocalDataset
from fastprox.fitting.notices import warn
from fastprox.fitting.prediction import linear_predictor
from fastprox.fitting.problem import Specification
from fastprox.fitting.tables import is_dask
from fastprox.naming import public
from fastprox.penalties.elastic import ElasticNet

GLM_SOLVERS = ("auto", "lbfgs", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky")
GLM_TOL_POWER = 2.5  # to be as accurate as scikit-learn, whose `tol` bounds a gradient
# A mean this far below the largest has met the edge of the loss's domain, where steps jam.
_AT_THE_EDGE = 1e-10
_EDGE_WARNING = (
    "Objective did not converge: with the identity link some row's mean has reached zero, and "
    "the fit may be short of the best. Use link='log'."
)


def _require_in_range(family: Family, y: Any) -> None:
    """Check y, and lead with the words that scikit-learn's users know."""
    try:
        family.check_y(y)
    except ValueError as error:
        lead = "Some value(s) of y are out of the valid range of the loss"
        raise ValueError(f"{lead}: {error}") from None


@parameters
class _GlmRegression(Regression):
    alpha: float = 1.0
    l1_ratio: float = 0.0
    solver: str = "lbfgs"
    max_iter: int = 100
    tol: float = 1e-4
    warm_start: bool = False
    verbose: int = 0

    _tol_power = GLM_TOL_POWER

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit one target, as `PenalizedRegressor.fit` does."""
        as_choice("solver", self.solver, GLM_SOLVERS)
        if not is_dask(y) and y is not None:
            values = as_real("y", y)
            y = column_or_1d(values, warn=True) if values.ndim == 2 else y
            _require_in_range(self._family, values)
        with self._all_or_nothing():
            rows: Any = {"sample_weight": sample_weight, "offset": offset}
            data = self._load(load_data, X, y, family=self._family, **rows)
            self._record_features(X, data)
            self._fit_alpha(data, self._specify(ElasticNet(1.0, self.l1_ratio)), self.alpha)
            self.solver_ = self.solver
        return self


@public
@documented
@parameters
class PoissonRegressor(_GlmRegression):
    """Minimise ``mean(exp(eta) - y * eta) + alpha * elastic net(w)``.

    {glm}

    Parameters
    ----------
    {glm_options}

    Attributes
    ----------
    {glm_fitted}

    Examples
    --------
    >>> import fastprox as fp
    >>> import numpy as np
    >>> young, claims, years = [[0], [0], [1], [1]], [1, 3, 4, 8], [10, 30, 10, 30]
    >>> model = fp.PoissonRegressor(alpha=0).fit(young, claims, offset=np.log(years))
    >>> model.predict([[0], [1]]).round(3)  # claims in a year
    array([0.1, 0.3])
    """

    family: str = dataclasses.field(default="poisson", init=False)


@public
@documented
@parameters
class GammaRegressor(_GlmRegression):
    """Minimise ``mean(y * exp(-eta) + eta) + alpha * elastic net(w)``, for y > 0.

    {glm}

    Parameters
    ----------
    {glm_options}

    Attributes
    ----------
    {glm_fitted}

    Examples
    --------
    >>> import fastprox as fp
    >>> model = fp.GammaRegressor(alpha=0).fit([[0], [1], [2]], [0.5, 1.5, 4.5])
    >>> model.predict([[3]]).round(3)
    array([13.5])
    """

    family: str = dataclasses.field(default="gamma", init=False)


@public
@documented
@parameters
class TweedieRegressor(_GlmRegression):
    """Minimise ``mean(mu^(2 - p) / (2 - p) - y mu^(1 - p) / (1 - p)) + alpha * elastic net(w)``.

    Here p is `power`, and the prediction mu is ``exp(eta)`` or eta. The fit has a duality gap for
    the log link with p from 1 to 2, and for the identity link with p = 0. Otherwise it is a local
    minimum.

    {glm}

    Parameters
    ----------
    power : float, default 0.0
        0 is least squares, 1 the Poisson loss and 2 the Gamma loss. Above 0, y must not be
        negative, and from 2 on it must be positive.
    link : {"auto", "identity", "log"}, default "auto"
        "auto" is the log for a power above 0. With the identity and a power other than 0, the fit
        keeps mu positive in every row, and so needs an intercept or a positive offset.
    {glm_options}

    Attributes
    ----------
    {glm_fitted}

    Examples
    --------
    >>> import fastprox as fp
    >>> model = fp.TweedieRegressor(power=1.5, alpha=0).fit([[0], [0], [1], [1]], [0, 2, 0, 6])
    >>> model.predict([[0], [1]]).round(3)
    array([1., 3.])
    """

    power: float = 0.0
    link: str = "auto"

    family: str = dataclasses.field(default="tweedie", init=False)

    @property
    def _family(self) -> Family:
        return tweedie_family(self.power, self.link)

    def _fit_alpha(
        self, data: Dataset, specification: Specification, alpha: float, guess: Any = None
    ) -> None:
        starts_at_zero = not (self.fit_intercept or self._had_offset)
        if self.power and self._family._has_identity_link and starts_at_zero:
            raise ValueError(
                f"power={self.power} with the identity link needs a positive mean to start from: "
                "set fit_intercept=True or link='log', or give a positive offset"
            )
        super()._fit_alpha(data, specification, alpha, guess)
        if self.power and self._family._has_identity_link and isinstance(data, LocalDataset):
            response = data.responses[0]
            means = linear_predictor(data.X, self.coef_, self.intercept_, response.offset)
            means = means[response.weights > 0]
            if means.min() <= _AT_THE_EDGE * means.max():
                warn(_EDGE_WARNING, ConvergenceWarning)
