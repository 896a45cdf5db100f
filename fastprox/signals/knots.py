"""Where a fused fit changes: the differences that are not zero."""

from typing import Any

import numpy as np

from fastprox.jit import Indices, Vector
from fastprox.linear.design import Design
from fastprox.linear.operators import Difference, DifferenceOperator


def _knots_of_one(differences: DifferenceOperator, coefs: Vector, scaled: bool) -> Indices:
    if isinstance(differences, Difference) and differences.order == 0 and not scaled:
        return np.flatnonzero(np.diff(coefs))  # the ties are exact
    from fastprox.fitting.structured import find_knots  # slow to import

    return find_knots(differences, coefs)


def fitted_knots(
    differences: DifferenceOperator, coefs: Any, data: Any, *, center: bool, standardize: bool
) -> Indices | list[Indices] | None:
    """Return the knots of each output; None if they need the scales of columns on a cluster."""
    if standardize:
        if not hasattr(data, "X"):
            return None
        weights = data.weights / data.weights.max()
        coefs = coefs * Design(data.X, weights, center=center, standardize=True).scales
    knots = [_knots_of_one(differences, row, standardize) for row in np.atleast_2d(coefs)]
    return knots if coefs.ndim == 2 else knots[0]
