"""Coefficients in single precision for a float32 X, where that does the fit no harm."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.families.response import Response
from fastprox.fitting.problem import Fits, Fitter, Specification

_UNIT_ROUNDOFF = 2.0**-24
# The share of the null loss that rounding may cost is `tol`, within these limits. Any
# rounding costs nearly the first, and more than the second would show in the predictions.
_HARMLESS_SHARES = 1e-13, 1e-9
# A softmax's Hessian is at most twice its diagonal, which is known only at a rough predictor.
_CURVATURE_MARGIN = 4.0


def curvature_along(
    X: AnyMatrix, response: Response, points: NDArray[Any], steps: NDArray[Any]
) -> NDArray[np.float64]:
    """Return a bound on the summed loss's second derivative along each short step.

    The first entry of a point or a step is its intercept.
    """
    if response.family._hinge:  # a fit rests on its kinks
        return np.full(len(points), np.inf)
    both = np.stack([points, steps])
    columns = both.reshape(-1, both.shape[-1])[:, 1:].T.astype(X.dtype)  # for one quick pass
    etas, moves = ((X @ columns).reshape(-1, *both.shape[:-1]) + both[..., 0]).swapaxes(0, 1)
    fits = response.losses_and_curvatures(etas + response.offset[:, None])
    sums = [np.sum(diagonal * moves[:, k] ** 2) for k, (_, diagonal) in enumerate(fits)]
    return _CURVATURE_MARGIN * np.array(sums)


def _is_smooth_on_the_support(specification: Specification, data: Any) -> bool:
    """Say whether all kinks and bounds are at zero, which rounding neither leaves nor crosses."""
    bounds = np.concatenate([specification.lower, specification.upper])
    plain = specification.B is None and specification.b is None
    penalty: Any = specification.penalty
    if penalty.structure == "grouped" and penalty.groups is None and hasattr(data, "X"):
        # The norm of a feature's targets, whose curvature costs no more than a ridge's.
        targets = data.responses[0].family._joins_targets
        penalty = (
            penalty.radial if targets and not getattr(penalty, "orthonormalize", 0) else penalty
        )
    elastic = penalty.elastic_weights is not None
    return plain and elastic and not bounds[np.isfinite(bounds)].any()


@np.errstate(over="ignore", invalid="ignore")
def in_precision_of_data(
    fits: Fits, data: Any, specification: Specification, fitter: Fitter, tol: float
) -> Fits:
    """Return the fits in float32 with gaps that allow for it, or else as they are."""
    if data.dtype != np.float32 or not _is_smooth_on_the_support(specification, data):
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
