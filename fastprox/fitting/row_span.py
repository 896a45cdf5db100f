"""Wide data in the span of their own rows, where a ridge's solution lies.

With X' = Q R, a ridge on X is one on R', for any loss, alpha and subset of the rows. So
cross-validation rotates X once (Hastie and Tibshirani, 2004).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from fastprox.checks import require_finite
from fastprox.fitting.problem import Fits, Specification
from fastprox.jit import blas_limit

# The rotation repays itself from this many columns for each row, and is a copy of X.
_LEAST_COLUMNS_PER_ROW, _MOST_ROWS, _MOST_CELLS = 4, 1500, 2**25
# It rounds each row as a whole, which would cost a far smaller column its digits.
_WIDEST_SPREAD = 1e6


def rotate(
    data: Any, specification: Specification
) -> tuple[Any, Specification, Callable[[Fits], Fits]]:
    """Return the narrow data and model if that pays, else the given ones, and the way back."""
    X, given, weights = (
        getattr(data, "X", None),
        specification,
        specification.penalty.elastic_weights,
    )
    unchanged = data, given, lambda fits: fits
    plain = weights and not (weights[0] or given.standardize) and (given.factors == 1).all()
    if not (plain and isinstance(X, np.ndarray) and np.isinf([given.lower, given.upper]).all()):
        return unchanged
    if _LEAST_COLUMNS_PER_ROW * len(X) > X.shape[1] or len(X) > _MOST_ROWS or X.size > _MOST_CELLS:
        return unchanged
    require_finite("X", X)
    center = X[0].astype(float) * given.fit_intercept
    shifted = X - center
    sizes = np.maximum(shifted.max(axis=0), -shifted.min(axis=0))
    if not data.weights.all() or sizes.max() > _WIDEST_SPREAD * np.min(
        sizes, initial=np.inf, where=sizes > 0
    ):
        return unchanged
    with blas_limit(1):  # its threads would go on spinning against the folds'
        basis, root = scipy.linalg.qr(
            shifted.T, overwrite_a=True, mode="economic", check_finite=False
        )

    def back(fits: Fits) -> Fits:
        coefs = (fits.coefs.reshape(-1, len(X)) @ basis.T).reshape(*fits.coefs.shape[:-1], -1)
        return dataclasses.replace(fits, coefs=coefs, intercepts=fits.intercepts - coefs @ center)

    limits = {name: getattr(given, name)[: len(X)] for name in ("factors", "lower", "upper")}
    return data.select(root.T.copy(), slice(None)), dataclasses.replace(given, **limits), back
