"""The fit with no coefficients, from which every solve starts and by which `tol` is scaled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastprox.families.response import Response
from fastprox.jit import Flags, Vector
from fastprox.kernels.calls import differentiate
from fastprox.kernels.interfaces import Likelihood

# Stands in for an infinite intercept: the mean is then within 1e-13 of its limit.
FAR = 30.0
_MOST_NEWTON_STEPS = 200
# The first step is at most this long, since an exponential's own Newton step can overflow.
_FIRST_REACH = 16.0
# A loss below this share of its terms' size is rounding error.
_ROUNDING = 1e-13
# The scale of a user's loss is at most this many times its squared slope over its curvature.
_MOST_OUTLYING = 10.0
# Squares of a loss's gradient must neither overflow nor underflow.
_LARGEST_LOSS, _LARGEST_HINGE = 1e280, 1e90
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
    """Run Newton's method in a trust region."""
    level, here = start, model_at(start)
    length, reach = 1.0, _FIRST_REACH
    for _ in range(_MOST_NEWTON_STEPS):
        longest = np.abs(here.step).max()
        if not -(here.slope @ here.step) > _ROUNDING * here.rounding:
            break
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
    return level


@dataclasses.dataclass(frozen=True, eq=False)
class NullModel:
    """`response` has unit total weight. A quadratic one is less its offset and its mean."""

    response: Response
    likelihood: Likelihood
    removed_mean: Any  # a number, or one for each target
    kept_outputs: Flags  # a class without weight is left out, since its intercept is -inf
    intercept: Any  # a number, or with several outputs an array
    unbounded: bool  # all of y is at one end of its range, so the best intercept is infinite
    loss: float
    # By row, for each output in turn:
    offset: Vector
    gradient: Vector
    curvature: Vector

    @functools.cached_property
    def total_curvature(self) -> float:
        """The sum of the curvatures of an average output."""
        return float(self.curvature[: len(self.gradient)].sum()) / self.response.n_outputs

    @functools.cached_property
    def loss_scale(self) -> float:
        """The null loss, unless that is mere rounding error, or mostly that of outliers."""
        size = _size_of_terms(self.response, self.total_curvature)
        if self.loss < _ROUNDING * size:
            return size
        if self.response.family._well_curved or not self.total_curvature > 0:
            return self.loss
        spread = spread_of_rows(self.response, self.offset + self.intercept, self.gradient)
        return loss_without_outliers(self.loss, self.total_curvature, *spread)


def spread_of_rows(response: Response, eta: Vector, gradient: Vector) -> tuple[float, float]:
    """Return the weighted sum of squared slopes, and the median residual if it has units."""
    kept = response.weights > 0
    squares = float((gradient[kept] ** 2 / response.weights[kept]).sum())
    if not response.family._has_identity_link:
        return squares, 0.0
    distance = float(np.median(np.abs(eta - response.best_predictors)[kept]))
    return squares, distance if distance < np.inf else 0.0


def loss_without_outliers(loss: float, curvature: float, squares: float, distance: float) -> float:
    """Estimate the loss of the ordinary rows, given that a robust loss has a bounded slope."""
    # Ties in y inflate the curvature of a loss that is nearly all straight.
    return min(loss, max(_MOST_OUTLYING * squares / curvature, squares**0.5 * distance) or loss)


def _size_of_terms(response: Response, total_curvature: float) -> float:
    """Return the size of what cancels in a loss near zero."""
    return abs(response.least_loss) + total_curvature * (not response.family._has_identity_link)


def _weighted_mean(values: Vector, weights: Vector) -> Any:
    # Averaging about one of the values makes the mean of a constant exact.
    pivot = values[weights.argmax()]
    return pivot + (weights * (values - pivot).T).sum(axis=-1)


def _best_kink(values: Vector, weights: Vector, under: float, over: float) -> float:
    """Return the constant with the least hinge loss: a weighted quantile."""
    values, weights = values[weights > 0], weights[weights > 0]
    given = weights if np.ptp(weights) else None  # equal weights need no sort
    return float(np.quantile(values, under / (under - over), weights=given, method="inverted_cdf"))


def _require_consistent(null: NullModel) -> None:
    """Refuse a family whose derivative is not that of its value."""
    eta, curvature = null.offset + null.intercept, null.curvature
    moving, scratch = (null.gradient != 0) & (curvature > 0), np.empty((2, len(eta)))
    if null.loss < null.loss_scale or not moving.any():
        return
    typical = np.median(np.abs(null.gradient[moving]) / curvature[moving])
    step = _PROBE_STEP * min(typical, 1 + np.abs(eta).max()) * np.sign(null.gradient)
    (up, ahead), (down, behind) = (
        (differentiate(null.likelihood, eta + side * step, *scratch), (scratch[0] * step).sum())
        for side in (1, -1)
    )
    expected = 2 * float((null.gradient * step).sum())
    rounding = _ROUNDING * (null.loss + abs(null.response.least_loss))
    rounding += _ROUNDING * float(np.abs(null.gradient * eta).sum())
    slope_change = 2 * abs(ahead - behind)  # the step may cross a kink
    if not abs(up - down - expected) <= _PROBE_ERROR * expected + rounding + slope_change:
        raise ValueError(
            f"family {null.response.family!r} has a derivatives_at that disagrees with its "
            "value_at: it must return the first and the second derivative in eta"
        )


def _newton_step(slope: Vector, curvature: Vector, n_rows: int) -> Vector:
    """Return the intercepts' Newton step; see `multiply_coupled` for several outputs."""
    by_output = curvature.reshape(-1, n_rows)
    diagonal = by_output[: len(slope)].sum(axis=1)
    if len(slope) == 1 or not diagonal.all():
        return -slope / np.where(diagonal > 0, diagonal, 1.0)
    roots = np.sqrt(diagonal)
    coupling = by_output[len(slope) :] / roots[:, None]
    hessian = -coupling @ coupling.T
    np.fill_diagonal(hessian, 1 + _ROUNDING)
    return -np.linalg.solve(hessian, slope / roots) / roots


def _without_empty_classes(response: Response) -> tuple[Response, Flags, Vector]:
    """Return the response, the classes that it keeps, and their intercepts without an offset."""
    labels = response.y.astype(np.int64)
    shares = np.bincount(labels, response.weights, response.n_outputs)
    kept = (shares > 0) | (np.count_nonzero(shares) == 1)
    labels = np.maximum(np.cumsum(kept) - 1.0, 0)[labels]
    with np.errstate(divide="ignore"):
        intercepts = np.log(shares[kept])
    return (
        Response(response.family, labels, response.weights, response.offset[:, kept]),
        kept,
        intercepts,
    )


def fit_null_model(response: Response, fit_intercept: bool) -> NullModel:
    """Fit the intercepts alone, or nothing at all."""
    response, family = response.normalized(), response.family
    weights, removed = response.weights, 0.0
    level, kept = np.zeros(response.n_outputs), np.ones(response.n_outputs, bool)
    if family.quadratic:
        y = response.y - response.offset
        y = y.ravel() if response.n_outputs == 1 else y
        removed = _weighted_mean(y, weights) if fit_intercept else 0.0
        response = Response(family, y - removed, weights, np.zeros(y.shape))
    elif family._has_risk_sets and response.offset.any():  # their level would only cost digits
        offset = response.offset - _weighted_mean(response.offset, weights)
        response = dataclasses.replace(response, offset=offset)
    elif fit_intercept and family.has_classes:
        response, kept, level = _without_empty_classes(response)
    elif fit_intercept and family._hinge:
        level[0] = _best_kink(response.y - response.offset, weights, *family._hinge)
    elif fit_intercept:
        level = family._link(np.array([_weighted_mean(response.y, weights)]))
        if np.isinf(level[0]) and (response.best_predictors[weights > 0] != level).any():
            level[0] = 0.0  # the mean of labels such as -1 and 1 says nothing
    likelihood, offset = response.likelihood(), np.ascontiguousarray(response.offset.T).ravel()
    gradient, curvature = np.empty(len(offset)), np.empty(response.n_curvatures)
    unbounded = bool(np.isinf(level).any())

    def loss_at(intercepts: Vector) -> float:
        eta = offset.reshape(len(level), -1) + intercepts[:, None]
        return differentiate(likelihood, eta.ravel(), gradient, curvature)

    def model_at(intercepts: Vector) -> InterceptModel:
        loss, slope = loss_at(intercepts), gradient.reshape(len(level), -1).sum(axis=1)
        rounding = _ROUNDING * (loss + _size_of_terms(response, curvature[: len(offset)].sum()))
        return InterceptModel(loss, slope, _newton_step(slope, curvature, len(weights)), rounding)

    if unbounded:
        level = np.where(np.isinf(level), np.copysign(FAR, level), level)
    elif fit_intercept and not family._hinge and (offset.any() or not family._well_curved):
        # Starting below the largest offset keeps an exponential from overflowing.
        # A loss that needs a positive predictor must start above the least.
        shifts = response.offset[weights > 0]
        below, above = level - shifts.max(axis=0), level - shifts.min(axis=0)
        with np.errstate(all="ignore"):
            level = minimize_intercepts(model_at, below if loss_at(below) < np.inf else above)
    loss = loss_at(level)
    underflows = family.quadratic and loss * _LARGEST_LOSS < 1 and bool(gradient.any())
    if family._hinge:  # it has no curvature, so a secant's gives solvers their units
        underflows = loss > 0 and not 1 / _LARGEST_HINGE < loss < _LARGEST_HINGE
        curvature[:] = weights / (loss or 1.0) if not underflows else 0.0
    if not loss < _LARGEST_LOSS or underflows:
        cause = "y or offset is too large or too small for floating point; rescale it"
        own = f"family {family!r} has no finite loss with all coefficients at zero, or "
        raise ValueError(cause if family._well_curved else own + cause)
    intercept = level if response.n_outputs > 1 else float(level[0])
    null = NullModel(
        response, likelihood, removed, kept, intercept, unbounded, loss, offset, gradient, curvature
    )
    if not family._well_curved:
        _require_consistent(null)
    return null
