"""Predictions and scores of a regression in any family."""

import contextlib
import dataclasses
import math
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from fastprox.checks.arrays import as_real
from fastprox.estimators.base import LinearModel, parameters
from fastprox.estimators.loading import in_memory, load_data
from fastprox.estimators.survival_curves import fit_baseline, survival_curves
from fastprox.families.base import Family, as_family
from fastprox.families.response import (
    Response,
    check_response,
    require_no_risk_sets,
    require_trials_allowed,
)
from fastprox.families.survival import check_survival, require_strata_allowed
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.prediction import predict_mean
from fastprox.fitting.problem import Specification
from fastprox.fitting.tables import is_dask

# A link and its inverse give a number back to within this share of it.
_ROUND_TRIP = 1e-14


def _deviance_explained(response: Response, eta: Any) -> float:
    response, kept = response.normalized(), response.weights > 0
    y = response.y[kept]
    if np.ptp(y) == 0:  # nothing to explain: as for R^2, only a perfect fit scores
        return float(np.allclose(response.family.mean(eta[kept]), y, rtol=_ROUND_TRIP, atol=0))
    null_deviance = 2 * fit_null_model(response, fit_intercept=True).loss
    return float(1 - response.mean_deviances(eta[:, None])[0] / null_deviance)


def _models_survival(model: "Regression") -> bool:
    with contextlib.suppress(ValueError):  # `fit` reports a bad family
        return model._family._has_risk_sets
    return False


@parameters
class Regression(RegressorMixin, LinearModel):
    """A `LinearModel` with a `family`, which predicts the mean response."""

    family: str | Family = "gaussian"

    @property
    def _family(self) -> Family:
        family = as_family(self.family)
        if family.has_classes:
            raise ValueError(
                f"{type(self).__name__} is a regressor, and the {family.name} family needs a "
                "classifier: use PenalizedClassifier, its CV or regularization_path"
            )
        return family

    def predict(
        self, X: Any, *, offset: ArrayLike | None = None, trials: ArrayLike | None = None
    ) -> Any:
        """Return the mean response at ``offset + intercept_ + X coef_``.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            A Dask collection gives a lazy result.
        offset : array of shape (n_samples,), optional
            Added to the linear predictor.
        trials : array of shape (n_samples,), optional
            For the binomial family: return expected successes, and not probabilities.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        if is_dask(X):
            return self._lazily("predict", X, offset=offset, trials=trials)
        eta = self._linear_predictor(X, offset)
        return predict_mean(self._family, eta, *in_memory(X, trials=trials))

    @available_if(_models_survival)
    def predict_survival(
        self,
        X: Any,
        times: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Any:
        """Return the chance of no event up to each time, for the Cox family.

        It is ``exp(-risk * H(t))``, where H is Breslow's estimate of the cumulative baseline
        hazard. The curves step down at the training events, and are flat after the last.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
        times : array of shape (n_times,)
        offset, strata : array of shape (n_samples,), optional
            `strata` is needed if `fit` had it.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        check_is_fitted(self, "_baseline")
        return survival_curves(self._baseline, self._log_risks(X, offset), times, strata)

    def _log_risks(self, X: Any, offset: Any) -> Any:
        if is_dask(X):
            require_no_risk_sets(self._family, "on Dask input")
        return self._linear_predictor(X, offset)

    def _record_baseline(self, data: Any) -> None:
        self.__dict__.pop("_baseline", None)
        if self._family._has_risk_sets:
            self._baseline = fit_baseline(data, self.coef_)

    def _concordance(self, X: Any, y: Any, weights: Any, offset: Any, strata: Any) -> float:
        self._expect_offset(offset)
        eta = self._log_risks(X, offset)
        share = check_survival(self._family, y, len(eta), weights, None, strata).concordance(eta)
        if math.isnan(share):
            message = "The concordance is not defined: y has no event with another row at risk."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=3)
        return share

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> float:
        """Return ``1 - deviance / (deviance of the best constant)``, which is R^2 if Gaussian.

        The arguments are those of `fit`. Several targets give the mean of their scores.
        A constant `y` scores 1 if it is predicted exactly and 0 if not. One row gives NaN.

        The Cox family gives Harrell's concordance instead: of the pairs of an event and a row that
        is at risk beyond it, the weighted share in which the event has the higher risk. Equal
        risks count half.
        """
        family = self._family
        require_strata_allowed(family, strata)
        if family._has_risk_sets:
            require_trials_allowed(family, trials)
            return self._concordance(X, y, sample_weight, offset, strata)
        method = "predict" if family._has_identity_link else "_linear_predictor"
        etas, y, sample_weight, trials = self._predictions_beside(
            method, X, offset, y=y, sample_weight=sample_weight, trials=trials
        )
        etas = etas.reshape(len(etas), -1)
        targets = as_real("y", y).T if etas.shape[1] > 1 else [y]
        if len(targets) != etas.shape[1]:
            raise ValueError(f"y must have shape {etas.shape}, got {np.shape(y)}")
        options: Any = {"weights": sample_weight, "trials": trials, "weights_name": "sample_weight"}
        scores = [
            _deviance_explained(check_response(family, target, len(eta), **options), eta)
            for target, eta in zip(targets, etas.T, strict=True)
        ]
        if len(etas) < 2:
            message = "The D^2 or R^2 score is not well-defined with less than two samples."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
            return math.nan
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            self._family.check_y(np.array([-1.0]))
        except ValueError:
            tags.target_tags.positive_only = True
        return tags


@parameters
class FixedAlphaRegression(Regression):
    """A `Regression` at one `alpha`, whose subclasses say only what the penalty is."""

    alpha: float = dataclasses.field(default=1.0, kw_only=False)
    warm_start: bool = False

    def _specification(self) -> Specification:
        raise NotImplementedError

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask collection of shape (n_samples, n_features)
            It is never changed.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Binomial `y` counts successes out of `trials`. Each target is fitted on its own.
            For the Cox family the columns are (time, event) or (start, stop, event).
        sample_weight : array of shape (n_samples,), optional
            Not negative; only their proportions matter.
        offset : array of shape (n_samples,), optional
            Added to the linear predictor, such as the log of a Poisson exposure.
        trials : array of shape (n_samples,), optional
            For the binomial family; 1 by default.
        strata : array of shape (n_samples,), optional
            For the Cox family: labels of the groups that each have a baseline hazard.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            rows: Any = {"sample_weight": sample_weight, "offset": offset, "trials": trials}
            data = self._load(
                load_data, X, y, family=self._family, strata=strata, multi_output=True, **rows
            )
            self._record_features(X, data)
            self._fit_alpha(data, self._specification(), self.alpha)
            self._record_baseline(data)
            # The intercept takes the shapes that it has in scikit-learn.
            if not self.fit_intercept or self._family._has_risk_sets:
                self.intercept_ = 0.0
            elif not is_dask(y) and np.asarray(y).ndim == 2:
                self.intercept_ = np.atleast_1d(self.intercept_)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
