"""Coefficients in single precision for a float32 X, where that does the fit no harm."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.families.response import Response, inverse_link
from fastprox.fitting.problem import Fits, Fitter, Specification
from fastprox.penalties.elastic import ElasticPenalty

_UNIT_ROUNDOFF = 2.0**-24
# The share of the null loss that rounding may cost is `tol`, within these limits. Any
# rounding costs nearly the first, and more than the second would show in the predictions.
_HARMLESS_SHARES = 1e-13, 1e-9


def rough_predictor(X: AnyMatrix, points: NDArray[Any]) -> NDArray[np.float64]:
    """Return the predictor of each point, whose first entry is its intercept, in one quick pass."""
    columns = points.reshape(-1, points.shape[-1])[:, 1:].T.astype(X.dtype)
    return np.asarray((X @ columns).reshape(-1, *points.shape[:-1]) + points[..., 0])


def curvature_along(
    X: AnyMatrix, response: Response, points: NDArray[Any], steps: NDArray[Any]
) -> NDArray[np.float64]:
    """Return a bound on the summed loss's second derivative along each short step."""
    eta, moves = np.moveaxis(rough_predictor(X, np.stack([points, steps])), 1, 0)
    eta += response.offset[:, None]
    # In every family the mean gains more over this interval than its slope in the middle.
    slopes = inverse_link(response.family, eta + 1) - inverse_link(response.family, eta - 1)
    return np.asarray(response.weights @ (slopes * moves**2))


def _is_smooth_on_the_support(specification: Specification) -> bool:
    """Say whether all kinks and bounds are at zero, which rounding neither leaves nor crosses."""
    bounds = np.concatenate([specification.lower, specification.upper])
    plain = specification.B is None and specification.b is None
    elastic = isinstance(specification.penalty, ElasticPenalty)
    return plain and elastic and not bounds[np.isfinite(bounds)].any()


@np.errstate(over="ignore", invalid="ignore")
def in_precision_of_data(
    fits: Fits, data: Any, specification: Specification, fitter: Fitter, tol: float
) -> Fits:
    """Return the fits in float32 with gaps that allow for it, or else as they are."""
    if data.dtype != np.float32 or not _is_smooth_on_the_support(specification):
        return fits
    points = np.concatenate([fits.intercepts[..., None], fits.coefs], axis=-1)
    rounded: NDArray[Any] = points.astype(np.float32)
    steps, null_loss = rounded - points, fitter.null_loss
    if not (np.abs(steps) <= _UNIT_ROUNDOFF * np.abs(points)).all():  # beyond float32's range
        return fits
    # The second term bounds a ridge's part, since the penalty is at most the null loss.
    costs = data.mean_curvature(points, steps) / 2 + _UNIT_ROUNDOFF**2 * null_loss
    if not (costs <= np.clip(tol, *_HARMLESS_SHARES) * null_loss).all():
        return fits
    # The objective's slope along a step is at most 2 * sqrt(gap * cost), or the gap were larger.
    gaps = (np.sqrt(np.maximum(fits.gaps, 0.0)) + np.sqrt(costs)) ** 2
    return dataclasses.replace(fits, coefs=rounded[..., 1:], intercepts=rounded[..., 0], gaps=gaps)
