"""One signal fit in any family, with its duality gap."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit, xlogy

from fastprox.families.response import Response
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.kernels.calls import differentiate, evaluate, fenchel_young_gap
from fastprox.kernels.signals.trend import TIED
from fastprox.signals.smoother import Effort, Smooth, Smoother

# A mean of exactly 0, or a probability of exactly 1, stands in the objective as this predictor.
_EXTREME = 700.0
_WIDEST_OFFSETS = 50.0
_LEAST_CURVATURE = 1e-8  # relative to the gradient
_FAINT_WEIGHT = 1e-16  # the largest weight is about 1
_MOST_HALVINGS = 50
_PATIENCE = 4


class Solution(NamedTuple):
    """`smooth.values` is the linear predictor less the offset."""

    smooth: Smooth
    loss: float
    gap: float
    means: Vector | None = None  # per trial, where they are known better than by the link


def loss_of(response: Response, eta: Vector) -> float:
    """Return half the deviance at a predictor, to which the offset is added."""
    return evaluate(response.likelihood(), eta + response.offset)


def derivatives(response: Response, eta: Vector) -> tuple[float, Vector, Vector]:
    """Return `loss_of`, its gradient and its curvature."""
    slope, curve = np.empty(len(eta)), np.empty(len(eta))
    return differentiate(response.likelihood(), eta + response.offset, slope, curve), slope, curve


def _certify(response: Response, fit: Smooth) -> Solution:
    likelihood, eta = response.likelihood(), fit.values + response.offset
    theta, gap = -fit.scale * fit.pull, fit.slack
    if response.weights.min() < _FAINT_WEIGHT:
        # Rounding in the dual would be divided by these weights. It is charged directly instead.
        faint = response.weights < _FAINT_WEIGHT
        gap += np.abs(theta[faint]).sum() * np.ptp(fit.values)
        theta[faint] = 0.0
    if response.family != "gaussian":
        # Where a mean has all but vanished, the dual mean can stray out of range. That is charged.
        y, weights = response.y, response.weights * (1 - 1e-15)
        highest = weights * (1 - y) if response.family == "binomial" else math.inf
        stray, theta = theta, np.clip(theta, -weights * y, highest)
        gap += (np.abs(stray - theta) * (1 + np.abs(eta))).sum()
    gap += fenchel_young_gap(likelihood, eta, theta, 1.0)
    return Solution(fit, evaluate(likelihood, eta), float(gap))


def _fit_means(
    smoother: Smoother, response: Response, alpha: float, effort: Effort, start: Smooth | None
) -> Solution:
    """Fit total variation in one step: its optimality conditions see only the means' order."""
    shift = response.offset.max()
    exposure = np.exp(response.offset - shift)
    fit = smoother.smooth(response.y / exposure, response.weights * exposure, alpha, effort, start)
    binomial = response.family == "binomial"
    rates = np.clip(fit.values, 0.0, 1.0 if binomial else math.inf)
    with np.errstate(divide="ignore"):
        eta = np.clip(logit(rates) if binomial else np.log(rates), -_EXTREME, _EXTREME) - shift
    return _certify(response, smoother.relink(fit, eta, alpha))._replace(means=rates * exposure)


def _first_guess(response: Response) -> Vector:
    """Return a constant predictor of about the right level."""
    y, weights, offset = response.y, response.weights, response.offset
    mean = np.average(y, weights=weights) or 1e-10
    if response.family == "binomial":
        return np.full(len(y), logit(min(mean, 1 - 1e-10)) - np.average(offset, weights=weights))
    shift = offset[weights > 0].max()
    exposure = np.average(np.exp(np.minimum(offset - shift, 0.0)), weights=weights)
    return np.full(len(y), math.log(mean / exposure) - shift)


def _is_better(new: Solution, old: Solution) -> bool:
    margin = TIED if new.gap <= old.gap else -TIED
    return new.loss + new.smooth.penalty <= (old.loss + old.smooth.penalty) * (1 + margin)


def _fit_by_newton(
    smoother: Smoother, response: Response, alpha: float, effort: Effort, start: Smooth | None
) -> Solution:
    """Run proximal Newton. Only full steps are certified and returned, for their exact ties."""
    eta, penalty = _first_guess(response), 0.0
    best, idle, outcome, n_iter = None, 0, status.ITERATION_LIMIT, 0
    while n_iter < effort.max_iter:
        n_iter += 1
        loss, slope, curve = derivatives(response, eta)
        noise = 1e-14 * (loss + penalty) + effort.floor
        aim = effort.share * (loss + penalty) + noise
        curve = np.maximum(curve, _LEAST_CURVATURE * np.abs(slope))
        target = eta - slope / np.where(curve > 0, curve, 1.0)
        start = smoother.smooth(target, curve, alpha, Effort(0.0, aim / 2, effort.max_iter), start)
        found = _certify(response, start)
        if best is None or found.gap <= aim or _is_better(found, best):
            best = found
        # The penalty along the step is bounded by its chord.
        step, rise, length = start.values - eta, start.penalty - penalty, 1.0
        promised, reached = (slope * step).sum() + rise, found.loss
        # After a long step the gap can be small while the knots are still wrong.
        if max(found.gap, -promised) <= aim:
            outcome = status.CONVERGED
            break
        for _ in range(_MOST_HALVINGS):
            if reached + length * rise <= loss + 1e-4 * length * promised + noise:
                break
            length /= 2
            reached = loss_of(response, eta + length * step)
        idle = 0 if reached + length * rise < loss - noise else idle + 1
        if idle == _PATIENCE:
            outcome = status.STALLED
            break
        eta, penalty = eta + length * step, penalty + length * rise
    assert best is not None
    return best._replace(smooth=dataclasses.replace(best.smooth, n_iter=n_iter, outcome=outcome))


def fit_signal(
    smoother: Smoother,
    response: Response,
    alpha: float,
    effort: Effort,
    start: Smooth | None = None,
) -> Solution:
    """Minimise half the deviance + alpha |D eta|_1, starting from an earlier fit if given one."""
    if response.family == "gaussian":
        target = response.y - response.offset
        return _certify(response, smoother.smooth(target, response.weights, alpha, effort, start))
    widest = _WIDEST_OFFSETS if response.family == "poisson" else 0.0
    direct = smoother.order == 0 and np.ptp(response.offset) <= widest
    return (_fit_means if direct else _fit_by_newton)(smoother, response, alpha, effort, start)


def null_loss(response: Response) -> float:
    """Return half the deviance of the best constant predictor."""
    if response.family == "gaussian":
        rest = response.y - response.offset
        rest -= (response.weights * rest).sum() / response.weights.sum()
        return float((response.weights * rest * rest).sum() / 2)
    eta, reach = _first_guess(response), 1.0
    for _ in range(100):
        loss, slope, curve = derivatives(response, eta)
        pull, stiffness = slope.sum(), curve.sum()
        if pull * pull <= 1e-6 * loss * stiffness:
            break
        step = -pull / max(stiffness, abs(pull) / reach)
        if loss_of(response, eta + step) < loss:
            eta, reach = eta + step, 2 * reach
        else:
            reach = abs(step) / 2
    return loss


def rounding_floor(response: Response) -> float:
    """Return the gap that rounding alone can leave, which counts where the null loss is tiny."""
    y, weights = response.y, response.weights
    if response.family == "gaussian":
        return float((weights * (1e-15 * (np.abs(y) + np.abs(response.offset))) ** 2).sum())
    size = (weights * (y + np.abs(xlogy(y, y)))).sum() if response.family == "poisson" else 0.0
    return float(1e-14 * (size or weights.sum()))
