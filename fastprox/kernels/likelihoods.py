"""The three families, as half deviances of the linear predictor.

Binomial trials are folded in: `y` is a proportion and `weights` includes the trials.
A row of zero weight counts for nothing, whatever its predictor.
"""

import math

from fastprox.jit import Compiled, Vector, kernel, routine, vectorized
from fastprox.kernels.interfaces import Likelihood

# exp overflows beyond this; a predictor so large has an infinite loss.
_LARGEST_EXPONENT = 700.0


@routine
def _relative_entropy(mean: float, log_other: float) -> float:
    """Return mean * ln(mean / other), which is 0 at mean = 0."""
    return mean * (math.log(mean) - log_other) if mean > 0 else 0.0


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
        loss = 0.0
        for i in range(len(eta)):
            linear = eta[i] * ((eta[i] > 0) - self.y[i])
            loss += self.weights[i] * (linear + math.log1p(math.exp(-abs(eta[i]))))
        return max(loss - self.saturated, 0.0)

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        for i in range(len(eta)):
            odds = math.exp(-abs(eta[i]))
            rare = odds / (1 + odds)
            error = (1 - self.y[i]) - rare if eta[i] > 0 else rare - self.y[i]
            gradient[i] = self.weights[i] * error
            curvature[i] = self.weights[i] * rare * (1 - rare)
        return self.evaluate(eta)

    def mismatch(self, eta: Vector, theta: Vector, scale: float) -> float:
        gap = 0.0
        for i in range(len(eta)):
            weight = self.weights[i]
            if weight > 0:
                shift = scale * theta[i] / weight
                success, failure = self.y[i] + shift, (1 - self.y[i]) - shift
                if min(success, failure) < -1e-15:
                    return math.inf
                tail = math.log1p(math.exp(-abs(eta[i])))
                gap += weight * _relative_entropy(success, min(eta[i], 0.0) - tail)
                gap += weight * _relative_entropy(failure, min(-eta[i], 0.0) - tail)
        return max(gap, 0.0)


class PoissonLikelihood(Compiled):
    y: Vector
    weights: Vector
    log_y: Vector  # 0 where y is 0

    def evaluate(self, eta: Vector) -> float:
        loss = 0.0
        for i in range(len(eta)):
            mean = math.exp(min(eta[i], _LARGEST_EXPONENT))
            loss += self.weights[i] * (mean - self.y[i] - self.y[i] * (eta[i] - self.log_y[i]))
        return max(loss, 0.0)

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        for i in range(len(eta)):
            mean = math.exp(min(eta[i], _LARGEST_EXPONENT))
            gradient[i] = self.weights[i] * (mean - self.y[i])
            curvature[i] = self.weights[i] * mean
        return self.evaluate(eta)

    def mismatch(self, eta: Vector, theta: Vector, scale: float) -> float:
        gap = 0.0
        for i in range(len(eta)):
            weight = self.weights[i]
            if weight > 0:
                dual_mean = self.y[i] + scale * theta[i] / weight
                if dual_mean < -1e-15 * self.y[i]:
                    return math.inf
                mean = math.exp(min(eta[i], _LARGEST_EXPONENT))
                gap += weight * (_relative_entropy(dual_mean, eta[i]) - dual_mean + mean)
        return max(gap, 0.0)


@kernel
def differentiate(
    likelihood: Likelihood, eta: Vector, gradient: Vector, curvature: Vector
) -> float:
    return likelihood.differentiate(eta, gradient, curvature)
