"""From a user's options to a checked `Specification`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_flag, as_matrix, as_number, as_vector, as_weights
from fastprox.checks.labels import align, labels_of, positions
from fastprox.fitting.problem import Specification
from fastprox.jit import Vector
from fastprox.penalties.base import Penalty
from fastprox.penalties.elastic import L1


def _check_bounds(bounds: Any, positive: bool, size: int, names: Any) -> tuple[Vector, Vector]:
    if isinstance(bounds, Mapping) or hasattr(bounds, "columns"):  # these unpack to their labels
        raise ValueError("bounds must be a pair (lower, upper); each may be a Series or a dict")
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}") from None
    lower, upper = (
        np.full(size, side * np.inf)
        if limit is None
        else as_vector(
            "bounds", align("bounds", limit, names), size, broadcast=True, allow_inf=True
        )
        for side, limit in ((-1, lower), (1, upper))
    )
    if as_flag("positive", positive):
        lower = np.maximum(lower, 0.0)
    if bounds is not None and ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError("bounds leave some coefficient no value: lower must not exceed upper")
    return lower, upper


def _check_operator(B: Any, n_features: int, names: Any) -> Any:
    if hasattr(B, "columns"):
        order = positions("B", B.columns, names)
        B = B if order is None else np.asarray(B)[:, order]
    B = B if hasattr(B, "to_sparse") else as_matrix("B", B)
    if B.shape[1] != n_features:
        raise ValueError(f"B must have {n_features} columns, one per feature, got {B.shape[1]}")
    return B


def specify(
    n_features: int,
    penalty: Penalty | None = None,
    *,
    feature_names: Any = None,
    B: Any = None,
    b: ArrayLike | None = None,
    sparsity: float = 0.0,
    fit_intercept: bool = True,
    penalty_factor: ArrayLike | None = None,
    standardize: bool = False,
    positive: bool = False,
    bounds: Any = None,
) -> Specification:
    """Check the options that all estimators and paths share, and match labelled ones by name."""
    penalty = L1() if penalty is None else penalty
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be None or come from fastprox.penalties, got {penalty!r}")
    if not isinstance(feature_names, list | None):
        feature_names = list(feature_names)
    size, names = n_features, feature_names  # of the entries of B w - b
    if B is not None:
        names, B = labels_of(B), _check_operator(B, n_features, feature_names)
        size = B.shape[0]
    penalty = penalty._aligned(names)
    if B is not None or not penalty._joins_outputs:  # else the outputs count, which come later
        penalty.check_size(size)
    factors = penalty.default_factors(size)
    if penalty_factor is not None:
        given = align("penalty_factor", penalty_factor, penalty._term_names(names))
        factors = as_weights("penalty_factor", given, len(factors), allow_inf=True)
    return Specification(
        penalty,
        factors,
        *_check_bounds(bounds, positive, n_features, feature_names),
        B=B,
        b=None if b is None else as_vector("b", align("b", b, names), size, broadcast=True),
        sparsity=as_number("sparsity", sparsity, at_least=0),
        fit_intercept=as_flag("fit_intercept", fit_intercept),
        standardize=as_flag("standardize", standardize),
    )
