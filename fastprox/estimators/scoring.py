"""Scoring the fits of a fold with one of scikit-learn's scorers."""

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context, get_config

from fastprox.estimators.base import LinearModel
from fastprox.jit import Indices, Vector
from fastprox.models.cross_validation import Measure
from fastprox.models.datasets import LocalDataset
from fastprox.solvers.glm.problem import Fits


def weights_for(scorer: Callable[..., float], weights: Vector) -> dict[str, Vector]:
    """Return the metadata that give a scorer the rows' weights, if they differ and it takes any."""
    if weights.min() == weights.max():
        return {}
    if hasattr(scorer, "get_metadata_routing"):
        accepted = scorer.get_metadata_routing().score.requests
    else:
        accepted = inspect.signature(scorer).parameters
    if "sample_weight" in accepted:
        return {"sample_weight": weights}
    message = "The scorer takes no sample_weight, so the held-out rows count equally."
    warnings.warn(message, stacklevel=4)
    return {}


def _share(value: Any, rows: Indices, n_samples: int) -> Any:
    has_rows = np.ndim(value) > 0 and len(value) == n_samples
    return np.asarray(value)[rows] if has_rows else value


def negated_scores(
    estimator: LinearModel, scorer: Callable[..., float], y: NDArray[Any], metadata: dict[str, Any]
) -> Measure:
    """Return the `Measure` that shows the scorer a copy of the estimator at each alpha."""
    template, configuration = copy.copy(estimator), get_config()
    template.__dict__.pop("feature_names_in_", None)  # the folds are plain matrices

    def measure(held_out: LocalDataset, fits: Fits, rows: Indices) -> Vector:
        model, scores = copy.copy(template), np.empty(len(fits.alphas))
        shares = {name: _share(value, rows, len(y)) for name, value in metadata.items()}
        offset = held_out.offset
        with config_context(**configuration):  # which each thread has its own of
            for index, alpha in enumerate(fits.alphas):
                model._store(held_out, fits, index)
                model.alpha_ = float(alpha)
                if offset.any():
                    # A scorer passes no offset to `predict`, so each row gets its own intercept.
                    shape = (len(rows), *np.shape(model.intercept_))
                    model.intercept_ = model.intercept_ + offset.reshape(shape)
                scores[index] = scorer(model, held_out.X, y[rows], **shares)
        return -scores

    return measure
