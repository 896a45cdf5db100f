"""The choice of alpha from errors along a path."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.jit import Matrix, Vector

# Errors this close, for their size, differ only by the order in which they were summed.
_ROUNDING = 1e-12
# A smaller alpha is worth having if it saves this share of the error, or of its fall so far.
_MATERIAL_SHARE = 0.01


def level_ties(errors: ArrayLike, sizes: Any = None) -> NDArray[np.float64]:
    """Make errors within rounding of the least equal to it, so that `argmin` takes the first.

    `sizes` are those of the terms of each error, if they may have cancelled.
    """
    values = np.asarray(errors, np.float64)
    best = np.argmin(values)
    least, size = values.flat[best], np.abs(values if sizes is None else sizes).flat[best]
    return np.where(values <= least + _ROUNDING * size, least, values) if size < np.inf else values


def unscored_folds(errors: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Say which folds, along the last axis, have no finite error at any alpha."""
    return np.asarray(~np.isfinite(errors).reshape(-1, errors.shape[-1]).any(axis=0))


def summarize(errors: NDArray[np.float64]) -> tuple[Matrix, Matrix]:
    """Return the mean over the last axis, the folds, and its standard error.

    `unscored_folds` are left out. Any other NaN counts as the worst of errors.
    """
    kept = np.where(np.isnan(errors), np.inf, errors)[..., ~unscored_folds(errors)]
    if kept.size == 0:
        raise ValueError("No fold could be scored: check cv, scoring, the classes and the weights")
    with np.errstate(invalid="ignore", over="ignore"):
        spread = kept.std(axis=-1) / math.sqrt(max(kept.shape[-1] - 1, 1))
    means = level_ties(kept.mean(axis=-1), np.abs(kept).mean(axis=-1))
    return means, np.where(np.isnan(spread), np.inf, spread)


def choose(means: Vector, standard_errors: Vector) -> tuple[int, int]:
    """Return the index of the least error, and of the first within one standard error of it."""
    best = int(np.argmin(means))
    least, margin = means[best], standard_errors[best]
    return best, int(np.argmax(means <= least + margin + _ROUNDING * (abs(least) + margin)))


def still_falling(
    alphas: Vector, errors: Matrix, standard_errors: float, negligible: float
) -> bool:
    """Say whether the last alpha is the best, and a smaller one would clearly be better.

    Each fold's gain is that of a straight line to alpha = 0, through its errors at the last
    alpha and at twice that. The mean gain must exceed so many of its standard errors, and
    a `negligible` share of the fall so far, since exact data gain without end.
    """
    means, _ = summarize(errors)
    earlier = max(int(np.sum(alphas >= 2 * alphas[-1])) - 1, 0)
    if means[-1] > means.min() or not means[-1] < means[earlier] < np.inf:
        return False
    if not 0 < alphas[-1] < alphas[earlier]:
        return False
    falls = (errors[earlier] - errors[-1])[~unscored_folds(errors)]
    gain, spread = summarize(falls[None] * (alphas[-1] / (alphas[earlier] - alphas[-1])))
    so_far = np.ptp(means[np.isfinite(means)])
    material = max(_MATERIAL_SHARE * min(abs(means[-1]), so_far), negligible * so_far)
    return bool(gain[0] > max(material, standard_errors * spread[0]))
