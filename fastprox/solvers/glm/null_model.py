"""The fit with no coefficients, from which every solve starts and by which `tol` is scaled."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastprox.families.response import Response
from fastprox.jit import Vector
from fastprox.kernels.calls import differentiate
from fastprox.kernels.interfaces import Likelihood

# Stands in for an infinite intercept: the mean is then within 1e-13 of its limit.
FAR = 30.0
_MOST_NEWTON_STEPS = 200
# The first step is at most this long, since an exponential's own Newton step can overflow.
_FIRST_REACH = 16.0
# A loss below this share of its terms' size is rounding error.
_ROUNDING = 1e-13
# Squares of a loss's gradient must neither overflow nor underflow.
_LARGEST_LOSS = 1e280
# A user's derivative is compared with a difference over this share of a typical Newton step,
# and may be off by this share.
_PROBE_STEP, _PROBE_ERROR = 1e-4, 0.05


class InterceptModel(NamedTuple):
    """The loss at some intercepts, one for each output, and Newton's step from there."""

    loss: float
    slope: Vector
    step: Vector
    rounding: float  # of the loss


def minimize_intercepts(model_at: Callable[[Vector], InterceptModel], start: Vector) -> Vector:
    """Run Newton's method in a trust region. Its last call of `model_at` is at the result."""
    level, here = start, model_at(start)
    length, reach = 1.0, _FIRST_REACH
    for _ in range(_MOST_NEWTON_STEPS):
        longest = np.abs(here.step).max()
        if not -(here.slope @ here.step) > _ROUNDING * here.rounding:
            return level
        length = min(length, reach / longest)
        trial = level + length * here.step
        if np.array_equal(trial, level):
            break
        there = model_at(trial)
        if not there.loss <= here.loss + here.rounding:
            length /= 2
            continue
        if there.loss >= here.loss and np.abs(there.step).max() > longest / 2:
            return trial
        # High on an exponential, every Newton step is 1 long, so the steps are stretched.
        creeping = there.step @ here.step > here.step @ here.step / 2
        reach, length = max(reach, 2 * length * longest), 2 * length if creeping else 1.0
        level, here = trial, there
    model_at(level)
    return level


@dataclasses.dataclass(frozen=True, eq=False)
class NullModel:
    """`response` has unit total weight. A quadratic one is less its offset and its mean."""

    response: Response
    likelihood: Likelihood
    removed_mean: Any
    intercept: Any  # a number, or with several outputs an array
    unbounded: bool  # all of y is at one end of its range, so the best intercept is infinite
    loss: float
    gradient: Vector
    total_curvature: float

    @property
    def loss_scale(self) -> float:
        """The null loss, unless that is mere rounding error."""
        size = _size_of_terms(self.response, self.total_curvature)
        return size if self.loss < _ROUNDING * size else self.loss


def _size_of_terms(response: Response, total_curvature: float) -> float:
    """Return the size of what cancels in a loss near zero."""
    return abs(response.least_loss) + total_curvature * (not response.family._has_identity_link)


def _weighted_mean(values: Vector, weights: Vector) -> float:
    # Averaging about one of the values makes the mean of a constant exact.
    pivot = values[weights.argmax()]
    return float(pivot + (weights * (values - pivot)).sum())


def _require_consistent(null: NullModel, eta: Vector, curvature: Vector) -> None:
    """Refuse a family whose derivative is not that of its value."""
    moving, scratch = (null.gradient != 0) & (curvature > 0), np.empty((2, len(eta)))
    if null.loss != null.loss_scale or not moving.any():
        return
    typical = np.median(np.abs(null.gradient[moving]) / curvature[moving])
    step = _PROBE_STEP * min(typical, 1 + np.abs(eta).max()) * np.sign(null.gradient)
    up, down = (differentiate(null.likelihood, eta + side * step, *scratch) for side in (1, -1))
    expected = 2 * float((null.gradient * step).sum())
    rounding = _ROUNDING * (null.loss + abs(null.response.least_loss))
    rounding += _ROUNDING * float(np.abs(null.gradient * eta).sum())
    if not abs(up - down - expected) <= _PROBE_ERROR * expected + rounding:
        raise ValueError(
            f"family {null.response.family!r} has a derivatives_at that disagrees with its "
            "value_at: it must return the first and the second derivative in eta"
        )


def fit_null_model(response: Response, fit_intercept: bool) -> NullModel:
    """Fit the intercept alone, or nothing at all."""
    response, family = response.normalized(), response.family
    weights, removed, level = response.weights, 0.0, 0.0
    if family.quadratic:
        y = response.y - response.offset
        removed = _weighted_mean(y, weights) if fit_intercept else 0.0
        response = Response(family, y - removed, weights, np.zeros(len(y)))
    elif fit_intercept:
        level = float(family._link(np.array([_weighted_mean(response.y, weights)]))[0])
    likelihood, offset = response.likelihood(), response.offset
    gradient, curvature = np.empty((2, len(weights)))
    unbounded, losses = math.isinf(level), []

    def model_at(intercepts: Vector) -> InterceptModel:
        losses.append(differentiate(likelihood, offset + intercepts[0], gradient, curvature))
        slope, total = gradient.sum(keepdims=True), float(curvature.sum())
        rounding = _ROUNDING * (losses[-1] + _size_of_terms(response, total))
        return InterceptModel(losses[-1], slope, -slope / (total or 1.0), rounding)

    if family.quadratic or unbounded or not fit_intercept:
        level = math.copysign(FAR, level) if unbounded else level
        model_at(np.array([level]))
    else:
        if offset.any():
            # The largest offset keeps an exponential from overflowing.
            level -= offset[weights > 0].max()
        with np.errstate(all="ignore"):
            level = float(minimize_intercepts(model_at, np.array([level]))[0])
    loss = losses[-1]
    if not loss < _LARGEST_LOSS or (
        family.quadratic and loss * _LARGEST_LOSS < 1 and gradient.any()
    ):
        raise ValueError("y or offset is too large or too small for floating point; rescale it")
    total = float(curvature.sum())
    null = NullModel(response, likelihood, removed, level, unbounded, loss, gradient, total)
    if not family._well_curved:
        _require_consistent(null, offset + level, curvature)
    return null
