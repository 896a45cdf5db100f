"""Labels in, and probabilities out."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from fastprox.checks import as_number, as_weights, require_finite, require_some_weight
from fastprox.checks.arrays import require_unmasked
from fastprox.checks.memory import require_memory
from fastprox.estimators.base import LinearModel
from fastprox.estimators.loading import in_memory, load_data, require_target
from fastprox.fitting.classes import JointClasses, log_probabilities
from fastprox.fitting.datasets import Dataset
from fastprox.fitting.prediction import check_offset
from fastprox.fitting.problem import Fits
from fastprox.fitting.solving import Stopping
from fastprox.fitting.tables import as_training_design, is_dask
from fastprox.jit import Indices, Vector
from fastprox.kernels.status import CONVERGED, UNBOUNDED
from fastprox.penalties.elastic import ElasticPenalty

# A loss below this is that of predicting the only class with weight, for certain.
_CERTAIN_LOSS = 1e-10


def fits_classes_jointly(penalty: Any, B: Any, b: Any) -> bool:
    """Say whether a penalty is one that the multinomial solver takes."""
    return (penalty is None or isinstance(penalty, ElasticPenalty)) and B is None and b is None


def _require_two_classes(classes: NDArray[Any]) -> None:
    if len(classes) < 2:
        found = f"one class: {classes.tolist()[0]!r}" if len(classes) else "none"
        raise ValueError(f"y must have at least 2 classes, but has {found}")


def _class_weights(class_weight: Any, classes: NDArray[Any], totals: NDArray[Any]) -> Vector:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return np.asarray(totals.mean() / np.where(totals > 0, totals, 1.0))
    if not isinstance(class_weight, dict):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {class_weight!r}")
    labels = classes.tolist()
    if class_weight.keys() - set(labels) and set(labels) - class_weight.keys():
        raise ValueError(f"class_weight names {list(class_weight)}, but the classes are {labels}")
    given = [class_weight.get(label, 1.0) for label in labels]
    return np.array([as_number("class_weight", weight, at_least=0) for weight in given])


def _as_labels(y: Any, *, warn: bool) -> NDArray[Any]:
    require_unmasked("y", y)
    labels: NDArray[Any] = column_or_1d(np.asarray(y), warn=warn)
    if labels.dtype == object and not all(isinstance(label, str) for label in labels):
        if not all(isinstance(label, numbers.Real | np.bool_) for label in labels):
            raise ValueError("Unknown label type: y has missing labels, or mixes their types")
        labels = np.array(labels.tolist())
    if labels.dtype.kind == "f":
        require_finite("y", labels)
    return labels


def encode_labels(y: Any) -> tuple[NDArray[Any], Indices]:
    """Return the sorted classes, and the position of each label among them."""
    labels = _as_labels(y, warn=True)
    check_classification_targets(labels)
    classes, codes = np.unique(labels, return_inverse=True)
    return classes, codes.astype(np.int64)


def _load_remote_labels(X: Any, y: Any, **rows: Any) -> tuple[NDArray[Any], Dataset]:
    from fastprox.distributed.entry import unique_labels

    classes = unique_labels(y)
    check_classification_targets(classes)
    _require_two_classes(classes)
    if len(classes) > 2:
        raise ValueError(f"With Dask input y must have 2 classes, got {len(classes)}")
    labels = y if is_dask(y) or hasattr(y, "iloc") else np.asarray(y)
    return classes, load_data(X, labels == classes[1], family="binomial", **rows)


def load_labels(
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    class_weight: Any = None,
    joint: bool = True,
) -> tuple[NDArray[Any], Dataset]:
    """Return the classes and the data. More than two are `joint`, or each against the rest."""
    require_target(y)
    if is_dask(X):
        if class_weight is not None:
            raise ValueError("With Dask input, give sample_weight in place of class_weight")
        return _load_remote_labels(X, y, sample_weight=sample_weight, offset=offset)
    matrix = as_training_design(X)
    y, sample_weight, offset = in_memory(X, y=y, sample_weight=sample_weight, offset=offset)
    classes, codes = encode_labels(y)
    if len(codes) != matrix.shape[0]:
        raise ValueError(f"y must have {matrix.shape[0]} entries, got {len(codes)}")
    weights = as_weights("sample_weight", sample_weight, len(codes))
    if class_weight is not None:
        weights = (
            weights * _class_weights(class_weight, classes, np.bincount(codes, weights))[codes]
        )
    require_some_weight(weights)
    _require_two_classes(classes)
    if len(classes) > 2:
        work, size = f"A fit of {len(classes)} classes", len(classes) * sum(matrix.shape)
        require_memory(work, 3 * size, "merge some classes, or use a regressor if y is a quantity")
    if len(classes) > 2 and joint:
        shifts = np.zeros((len(codes), len(classes)))
        if offset is not None:
            shifts += check_offset(offset, *shifts.shape).reshape(len(codes), -1)
        return classes, JointClasses(matrix, codes, weights, len(classes), shifts)
    indicators = codes == 1 if len(classes) == 2 else codes[:, None] == np.arange(len(classes))
    return classes, load_data(
        matrix,
        indicators,
        family="binomial",
        sample_weight=weights,
        offset=offset,
        multi_output=True,
    )


class Classification(ClassifierMixin, LinearModel):
    """A `LinearModel` of log-odds, whose `fit` sets `classes_` from `load_labels`."""

    classes_: NDArray[Any]

    def _stopping(self, data: Dataset) -> Stopping:
        # The multinomial solver has no exact last step, so it must aim lower for the same digits.
        power = max(self._tol_power, 1.5 if isinstance(data, JointClasses) else 1.0)
        return Stopping(self.tol, self.max_iter, power)

    def _report(self, fits: Fits) -> None:
        # A class without weight is never predicted. As in scikit-learn, that is no failure.
        featureless = ~fits.coefs.reshape(*fits.losses.shape, -1).any(axis=-1)
        certain = (fits.statuses == UNBOUNDED) & featureless & (fits.losses < _CERTAIN_LOSS)
        fits.statuses[certain] = CONVERGED
        super()._report(fits)

    def _store(self, data: Dataset, fits: Fits, index: int) -> None:
        super()._store(data, fits, index)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        many = "multinomial" if isinstance(data, JointClasses) else "one_vs_rest"
        self.family_ = "binomial" if len(self.coef_) == 1 else many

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
        # Coefficients that were set by hand come without a `family_`.
        many = "one_vs_rest" if getattr(self, "family_", None) == "one_vs_rest" else "multinomial"
        return log_probabilities("binomial" if scores.ndim == 1 else many, scores)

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
            X, offset, y=y, sample_weight=sample_weight
        )
        weights = as_weights("sample_weight", sample_weight, len(predicted))
        require_some_weight(weights)
        labels = _as_labels(y, warn=False)
        return float(accuracy_score(labels, predicted, sample_weight=weights / weights.max()))
