"""From labels of any type to classes, and to the data of a binomial or a multinomial fit."""

import numbers
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from fastprox.checks import as_number, as_weights, require_finite, require_some_weight
from fastprox.checks.arrays import require_unmasked
from fastprox.checks.memory import require_memory
from fastprox.estimators.loading import in_memory, load_data, require_target
from fastprox.families import Binomial, Multinomial
from fastprox.families.response import Response
from fastprox.fitting.datasets import Dataset, LocalDataset
from fastprox.fitting.prediction import check_offset
from fastprox.fitting.tables import as_training_design, is_dask
from fastprox.jit import Vector

_LARGEST_LABEL = 2**53  # a larger float may be whole by rounding alone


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


def as_labels(y: Any, *, warn: bool) -> NDArray[Any]:
    require_unmasked("y", y)
    labels: NDArray[Any] = np.asarray(y)
    if labels.ndim != 1 or labels.dtype.kind not in "biuf":
        labels = column_or_1d(labels, warn=warn)
    if labels.dtype == object and not all(isinstance(label, str) for label in labels):
        if not all(isinstance(label, numbers.Real | np.bool_) for label in labels):
            raise ValueError("Unknown label type: y has missing labels, or mixes their types")
        labels = np.array(labels.tolist())
    if labels.dtype.kind == "f":
        require_finite("y", labels)
    return labels


def _number_classes(labels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the classes, and the number of each row's class."""
    if labels.dtype.kind in "biuf" and len(labels):  # two whole numbers need no sort and no check
        ends = np.array([labels.min(), labels.max()])
        is_last = labels == ends[1]
        whole = all(abs(end) < _LARGEST_LABEL and end == int(end) for end in ends.tolist())
        if whole and (is_last ^ (labels == ends[0])).all():
            return ends, is_last.astype(np.intp)
    check_classification_targets(labels)
    return np.unique(labels, return_inverse=True)


def _load_remote_labels(
    X: Any, class_weight: Any, joint: bool, binomial: bool, **rows: Any
) -> tuple[NDArray[Any], Dataset]:
    from fastprox.distributed.classes import load_classes, unique_labels

    classes = as_labels(unique_labels(rows["y"]), warn=False)
    check_classification_targets(classes.repeat(2))  # all-distinct labels would draw a warning
    _require_two_classes(classes)
    weigh = None if class_weight is None else partial(_class_weights, class_weight, classes)
    binomial = len(classes) == 2 and (binomial or not joint)
    return classes, load_classes(X, rows, classes, weigh, joint=joint, binomial=binomial)


def load_labels(
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    class_weight: Any = None,
    joint: bool = True,
    binomial: bool = True,
    design: Any = None,
) -> tuple[NDArray[Any], Dataset]:
    """Return the classes and the data. Two may be `binomial`; else `joint`, or one-vs-rest."""
    require_target(y)
    if is_dask(X):
        given = {"y": y, "sample_weight": sample_weight, "offset": offset}
        return _load_remote_labels(X, class_weight, joint, binomial, **given)
    matrix = as_training_design(X if design is None else design)
    y, sample_weight, offset = in_memory(X, y=y, sample_weight=sample_weight, offset=offset)
    classes, codes = _number_classes(as_labels(y, warn=True))
    if len(codes) != matrix.shape[0]:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"y must have {matrix.shape[0]} entries, got {len(codes)}"
        )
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
    if joint and not (binomial and len(classes) == 2):
        shifts = np.zeros((len(codes), len(classes)))
        if offset is not None:
            shifts += check_offset(offset, *shifts.shape).reshape(len(codes), -1)
        response = Response(Multinomial(), codes.astype(np.float64), weights, shifts)
        return classes, LocalDataset(matrix, [response])
    indicators = codes == 1 if len(classes) == 2 else codes[:, None] == np.arange(len(classes))
    rows: Any = {"sample_weight": weights, "offset": offset}
    return classes, load_data(matrix, indicators, family=Binomial(), multi_output=True, **rows)
