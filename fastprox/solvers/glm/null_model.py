"""The fit with no coefficients, from which every solve starts and by which `tol` is scaled."""

import dataclasses
import math

import numpy as np
from scipy.special import logit, logsumexp

from fastprox.jit import Vector
from fastprox.kernels.calls import differentiate
from fastprox.kernels.interfaces import Likelihood
from fastprox.losses.response import Response, inverse_link

# Stands in for an infinite intercept: the mean is then within 1e-13 of its limit.
_FAR = 30.0


def _binomial_intercept(response: Response, mean: float) -> float:
    centre, offset = float(logit(mean)), response.offset
    if not offset.any():
        return centre
    from scipy.optimize import brentq

    def excess(intercept: float) -> float:
        return float((response.weights * inverse_link("binomial", offset + intercept)).sum() - mean)

    return float(brentq(excess, centre - offset.max() - 1, centre - offset.min() + 1, xtol=1e-15))


def _best_intercept(response: Response) -> float:
    weights, y = response.weights, response.y
    # Averaging about one of the values makes the mean of a constant exact.
    pivot = y[weights.argmax()]
    mean = float(pivot + (weights * (y - pivot)).sum())
    if response.family == "gaussian":
        return mean
    if mean <= 0:
        return -math.inf
    if response.family == "binomial":
        return math.inf if mean >= 1 else _binomial_intercept(response, mean)
    exposure = logsumexp(response.offset, b=weights) if response.offset.any() else 0.0
    return math.log(mean) - float(exposure)


@dataclasses.dataclass(frozen=True, eq=False)
class NullModel:
    """`response` has unit total weight. A Gaussian one is less its offset and its mean."""

    response: Response
    likelihood: Likelihood
    removed_mean: float
    intercept: float
    unbounded: bool  # all of y is at one end of its range, so the best intercept is infinite
    loss: float
    gradient: Vector
    mass: float  # the sum of the curvatures

    @property
    def loss_scale(self) -> float:
        """The null loss, unless that is mere rounding error."""
        exact_fit = self.response.family != "gaussian" and self.loss < 1e-13 * self.mass
        return self.mass if exact_fit else self.loss


def fit_null_model(response: Response, fit_intercept: bool) -> NullModel:
    """Fit the intercept alone, or nothing at all."""
    response, removed = response.normalized(), 0.0
    size, gaussian = len(response.y), response.family == "gaussian"
    if gaussian:
        response = Response(
            "gaussian", response.y - response.offset, response.weights, np.zeros(size)
        )
    best = _best_intercept(response) if fit_intercept else 0.0
    if gaussian:
        response, removed, best = dataclasses.replace(response, y=response.y - best), best, 0.0
    intercept = math.copysign(_FAR, best) if math.isinf(best) else best
    likelihood = response.likelihood()
    gradient, curvature = np.empty((2, size))
    loss = differentiate(likelihood, response.offset + intercept, gradient, curvature)
    if not loss < 1e280 or (gaussian and loss < 1e-280 and gradient.any()):
        raise ValueError("y or offset is too large or too small for floating point; rescale it")
    mass = float(curvature.sum())
    return NullModel(
        response, likelihood, removed, intercept, math.isinf(best), loss, gradient, mass
    )
