"""Labels in, and probabilities out."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin

from fastprox.checks import as_weights, require_some_weight
from fastprox.estimators.base import LinearModel
from fastprox.estimators.class_labels import as_labels, load_labels
from fastprox.families import Binomial, Multinomial
from fastprox.families.one_vs_rest import OneVsRest, stored_family
from fastprox.fitting.datasets import Dataset
from fastprox.fitting.problem import Fits
from fastprox.fitting.tables import is_dask
from fastprox.kernels.status import CONVERGED, UNBOUNDED

# A loss below this is that of predicting the only class with weight, for certain.
_CERTAIN_LOSS = 1e-10


class Classification(ClassifierMixin, LinearModel):
    """A `LinearModel` with a `class_weight`, whose `_fit` begins with `_load_labels`."""

    classes_: NDArray[Any]

    @property
    def _family(self) -> Any:
        # Coefficients that were set by hand come without a `family_`.
        return stored_family(getattr(self, "family_", Multinomial()))

    @property
    def _log_odds_scale(self) -> int:
        """The log-odds of two classes, as a multiple of `decision_function`."""
        return 1

    def _load_labels(self, X: Any, y: Any, joint: bool, **rows: Any) -> Dataset:
        """Set `classes_` and `family_`. More than two classes are `joint`, or fitted apart."""
        rows |= {"class_weight": self.class_weight, "joint": joint}
        data: Dataset
        self.classes_, data = self._load(load_labels, X, y, **rows)
        family = Binomial if len(self.classes_) == 2 else Multinomial if joint else OneVsRest
        self.family_ = family().name
        return data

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
            Labels of any type.
        sample_weight : array of shape (n_samples,), optional
            Not negative.
        offset : array of shape (n_samples,) or (n_samples, n_classes), optional
            Added to `decision_function`. With more than two classes it has a column for each.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            self._fit(X, y, sample_weight, offset)
        return self

    def _report(self, fits: Fits) -> None:
        # A class without weight is never predicted. As in scikit-learn, that is no failure.
        featureless = ~fits.coefs.reshape(*fits.losses.shape, -1).any(axis=-1)
        certain = (fits.statuses == UNBOUNDED) & featureless & (fits.losses < _CERTAIN_LOSS)
        fits.statuses[certain] = CONVERGED
        super()._report(fits)

    def _store(self, data: Dataset, fits: Fits, index: int) -> None:
        super()._store(data, fits, index)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)

    def decision_function(self, X: Any, *, offset: ArrayLike | None = None) -> Any:
        """Return ``offset + intercept_ + X coef_``.

        It has a column for each class; with two, it is the log-odds of ``classes_[1]``.
        """
        if is_dask(X):
            return self._lazily("decision_function", X, offset=offset)
        scores = self._linear_predictor(X, offset)
        return scores[:, 0] if scores.shape[1:] == (1,) else scores

    def predict_log_proba(self, X: Any, *, offset: ArrayLike | None = None) -> Any:
        """Return the log of each class's probability, of shape (n_samples, n_classes)."""
        if is_dask(X):
            return self._lazily("predict_log_proba", X, offset=offset)
        scores = self.decision_function(X, offset=offset)
        if scores.ndim == 1:
            return log_expit(
                np.multiply.outer(scores, self._log_odds_scale * np.array([-1, 1], np.int8))
            )
        return log_softmax(self._family._logits(scores), axis=1) if len(scores) else scores

    def predict_proba(self, X: Any, *, offset: ArrayLike | None = None) -> Any:
        """Return each class's probability, of shape (n_samples, n_classes)."""
        return np.exp(self.predict_log_proba(X, offset=offset))

    def predict(self, X: Any, *, offset: ArrayLike | None = None) -> Any:
        """Return the most probable class of each row."""
        if is_dask(X):
            return self._lazily("predict", X, offset=offset)
        scores = self.decision_function(X, offset=offset)
        return np.asarray(self.classes_)[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the weighted share of rows whose class is predicted correctly."""
        from sklearn.metrics import accuracy_score

        predicted, y, sample_weight = self._predictions_beside(
            "predict", X, offset, y=y, sample_weight=sample_weight
        )
        weights = as_weights("sample_weight", sample_weight, len(predicted))
        require_some_weight(weights)
        labels = as_labels(y, warn=False)
        return float(accuracy_score(labels, predicted, sample_weight=weights / weights.max()))
