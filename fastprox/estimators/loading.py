"""The one door through which training data enter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_weights
from fastprox.estimators.translations import as_target
from fastprox.families.base import Family
from fastprox.families.response import (
    Response,
    check_response,
    require_no_risk_sets,
    require_trials_allowed,
)
from fastprox.families.survival import check_survival, require_some_event, require_strata_allowed
from fastprox.fitting.companions import in_memory as in_memory
from fastprox.fitting.datasets import Dataset, LocalDataset
from fastprox.fitting.prediction import check_offset
from fastprox.fitting.tables import as_training_design, is_dask


def require_target(y: Any) -> None:
    """Refuse a missing `y`, in the words that scikit-learn's users know."""
    if y is None:
        raise ValueError("This fit requires y to be passed, but the target y is None.")


def gather(X: Any, **companions: Any) -> tuple[Any, list[Any]]:
    """Return the companions in memory, after the `HeldRows` of a Dask X, or else None."""
    if not is_dask(X):
        return None, in_memory(X, **companions)
    from fastprox.distributed.split_rows import HeldRows

    held = HeldRows(X, companions)
    return held, list(held.companions.values())


def require_fit_on_dask(family: Family) -> None:
    """Refuse a family that does not go row by row, with one output or with classes."""
    require_no_risk_sets(family, "on Dask input")
    if family._joins_targets:
        raise ValueError(f"The {family.name} family cannot be fitted on Dask input: compute X")


def _joint_response(family: Family, y: Any, size: int, weights: Any, offset: Any) -> Response:
    if y.ndim != 2 or len(y) != size or not y.size:
        raise ValueError(
            f"y must have shape ({size}, n_outputs) for the {family.name} family, got {y.shape}"
        )
    y, shifts = as_array("y", y), np.zeros(y.shape)
    if offset is not None:
        shifts += check_offset(offset, *y.shape).reshape(size, -1)
    return Response(family, y, as_weights("sample_weight", weights, size), shifts)


def load_data(
    X: Any,
    y: Any,
    *,
    family: Family,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    multi_output: bool = False,
    design: Any = None,
) -> Dataset:
    """Check a design and its response. With `multi_output`, each column of `y` is a response.

    `design` is X with its factors encoded, if it has any.
    """
    require_target(y)
    require_strata_allowed(family, strata)
    if is_dask(X):
        require_fit_on_dask(family)
        from fastprox.distributed.datasets import load

        remote: Dataset = load(
            X, y, family=family, sample_weight=sample_weight, offset=offset, trials=trials
        )
        return remote
    matrix = as_training_design(X if design is None else design)
    y, sample_weight, offset, trials = in_memory(
        X, y=y, sample_weight=sample_weight, offset=offset, trials=trials
    )
    if family._has_risk_sets:
        require_trials_allowed(family, trials)
        (strata,) = in_memory(X, strata=strata)
        survival = check_survival(family, y, matrix.shape[0], sample_weight, offset, strata)
        require_some_event(survival)
        return LocalDataset(matrix, [survival])
    targets, size = as_target(family, y, trials, multi_output), matrix.shape[0]
    if family._joins_targets:
        require_trials_allowed(family, trials)
        return LocalDataset(matrix, [_joint_response(family, targets, size, sample_weight, offset)])
    columns = [(targets, offset)]
    if multi_output and targets.ndim == 2 and targets.shape[1] > 1:
        shifts = check_offset(offset, size, targets.shape[1])
        each = shifts.T if np.ndim(shifts) == 2 else [shifts] * targets.shape[1]
        columns = list(zip(targets.T, each, strict=True))
    shared: Any = {"weights": sample_weight, "trials": trials, "weights_name": "sample_weight"}
    responses = [check_response(family, y, size, offset=shift, **shared) for y, shift in columns]
    return LocalDataset(matrix, responses)
