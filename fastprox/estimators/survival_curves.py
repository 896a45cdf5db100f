"""Survival curves from a Cox fit, by Breslow's estimate of the baseline hazard."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_vector
from fastprox.families.survival import number_strata
from fastprox.fitting.prediction import linear_predictor
from fastprox.jit import Matrix, Vector

# The labels of the strata, if any, and each one's `log_cumulative_hazards`. It is plain data,
# since an estimator's pickle holds it.
Baseline = tuple[list[Any] | None, list[Matrix]]


def fit_baseline(data: Any, coef: Vector) -> Baseline:
    """Return the baseline of a fit to these training rows."""
    (response,) = data.responses
    eta = linear_predictor(data.X, coef, 0.0, response.offset)
    return response.strata, response.log_cumulative_hazards(eta)


def _rows_by_stratum(known: list[Any] | None, strata: Any, size: int) -> list[tuple[int, Any]]:
    if (known is None) != (strata is None):
        verb = "must not be given, since the fit had none" if known is None else "is needed"
        raise ValueError(f"strata {verb}: each stratum of the fit has its own baseline hazard")
    if known is None:
        return [(0, slice(None))]
    labels, codes = number_strata(strata, size)
    places = {label: place for place, label in enumerate(known)}
    if unknown := [label for label in labels if label not in places]:
        raise ValueError(f"strata has the label {unknown[0]!r}, which the fit never saw")
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return [(places[label], rows) for label, rows in zip(labels, groups, strict=True)]


def survival_curves(baseline: Baseline, eta: Vector, times: ArrayLike, strata: Any) -> Matrix:
    """Return ``exp(-exp(eta) * cumulative hazard)``, with a column for each time."""
    when = as_vector("times", np.atleast_1d(times), allow_inf=True)
    if when.min(initial=0.0) < 0:
        raise ValueError(f"times must not be negative, got {when.min():g}")
    curves = np.empty((len(eta), len(when)))
    for stratum, rows in _rows_by_stratum(baseline[0], strata, len(eta)):
        steps, logs = baseline[1][stratum]
        reached = np.append(-np.inf, logs)[np.searchsorted(steps, when, side="right")]
        curves[rows] = eta[rows, None] + reached
    with np.errstate(over="ignore"):
        return np.exp(np.negative(np.exp(curves, out=curves), out=curves), out=curves)
