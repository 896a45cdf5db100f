"""The three families, as half deviances of the linear predictor.

Binomial trials are folded in: `y` is a proportion and `weights` includes the trials.
A row of zero weight counts for nothing, whatever its predictor.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Vector, routine, vectorized
from fastprox.kernels.linalg.elementary import exp_in_place, log_in_place
from fastprox.kernels.linalg.vectors import assign, dot

# A dual mean may stray this far below zero by rounding alone.
_ROUNDING = 1e-15


@routine
def _odds_and_tails(eta: Vector, odds: Vector, tails: Vector) -> None:
    """Fill in exp(-|eta|) and ln(1 + exp(-|eta|))."""
    for i in range(len(eta)):
        odds[i] = -abs(eta[i])
    exp_in_place(odds)
    assign(tails, odds)
    log_in_place(tails, 1.0)


@routine
@vectorized
def _relative_entropy(weights: Vector, means: Vector, other_logs: Vector) -> float:
    """Return sum(weights * means * (ln(means) - other_logs)), or inf at a negative mean."""
    logs, strays = np.empty(len(means)), 0
    for i in range(len(means)):
        logs[i] = max(means[i], 0.0)
        strays += means[i] < -_ROUNDING
    log_in_place(logs, 0.0)
    entropy = 0.0
    for i in range(len(means)):
        entropy += weights[i] * max(means[i], 0.0) * (logs[i] - other_logs[i])
    return math.inf if strays else entropy


class GaussianLikelihood(Compiled):
    y: Vector
    weights: Vector

    @vectorized
    def evaluate(self, eta: Vector) -> float:
        loss = 0.0
        for i in range(len(eta)):
            loss += self.weights[i] * (eta[i] - self.y[i]) ** 2
        return loss / 2

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        for i in range(len(eta)):
            gradient[i] = self.weights[i] * (eta[i] - self.y[i])
            curvature[i] = self.weights[i]
        return self.evaluate(eta)

    @vectorized
    def mismatch(self, eta: Vector, theta: Vector, scale: float) -> float:
        gap = 0.0
        for i in range(len(eta)):
            weight = self.weights[i]
            error = scale * theta[i] - weight * (eta[i] - self.y[i])
            gap += error * (error / weight) if weight > 0 else 0.0
        return gap / 2


class BinomialLikelihood(Compiled):
    y: Vector
    weights: Vector
    saturated: float  # the negative log-likelihood of a perfect fit

    def evaluate(self, eta: Vector) -> float:
        return self.differentiate(eta, np.empty(len(eta)), np.empty(len(eta)))

    @vectorized
    def loss_from_tails(self, eta: Vector, tails: Vector) -> float:
        loss = 0.0
        for i in range(len(eta)):
            loss += self.weights[i] * (eta[i] * ((eta[i] > 0) - self.y[i]) + tails[i])
        return loss

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        _odds_and_tails(eta, curvature, gradient)
        loss = self.loss_from_tails(eta, gradient)
        for i in range(len(eta)):
            rare, y = curvature[i] / (1 + curvature[i]), self.y[i]
            gradient[i] = self.weights[i] * ((1 - y) - rare if eta[i] > 0 else rare - y)
            curvature[i] = self.weights[i] * rare * (1 - rare)
        return max(loss - self.saturated, 0.0)

    def mismatch(self, eta: Vector, theta: Vector, scale: float) -> float:
        means, logs, tails, gap = np.empty(len(eta)), np.empty(len(eta)), np.empty(len(eta)), 0.0
        _odds_and_tails(eta, logs, tails)
        for failure in range(2):
            side = 1.0 - 2 * failure
            for i in range(len(eta)):
                weight = self.weights[i]
                shift = scale * theta[i] / weight if weight > 0 else 0.0
                means[i] = (failure + side * self.y[i]) + side * shift
                logs[i] = min(side * eta[i], 0.0) - tails[i]
            gap += _relative_entropy(self.weights, means, logs)
        return max(gap, 0.0)


class PoissonLikelihood(Compiled):
    y: Vector
    weights: Vector
    log_y: Vector  # 0 where y is 0

    def evaluate(self, eta: Vector) -> float:
        return self.differentiate(eta, np.empty(len(eta)), np.empty(len(eta)))

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        assign(curvature, eta)
        exp_in_place(curvature)
        for i in range(len(eta)):
            gradient[i] = (curvature[i] - self.y[i]) - self.y[i] * (eta[i] - self.log_y[i])
        loss = dot(self.weights, gradient)
        for i in range(len(eta)):
            gradient[i] = self.weights[i] * (curvature[i] - self.y[i])
            curvature[i] *= self.weights[i]
        return max(loss, 0.0)

    def mismatch(self, eta: Vector, theta: Vector, scale: float) -> float:
        means, excess = np.empty(len(eta)), np.empty(len(eta))
        assign(excess, eta)
        exp_in_place(excess)
        for i in range(len(eta)):
            weight, y = self.weights[i], self.y[i]
            mean = y + scale * theta[i] / weight if weight > 0 else y
            means[i] = 0.0 if -_ROUNDING * y < mean < 0 else mean
            excess[i] -= means[i]
        return max(_relative_entropy(self.weights, means, eta) + dot(self.weights, excess), 0.0)
