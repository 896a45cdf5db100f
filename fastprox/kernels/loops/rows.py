"""The families one row at a time: their proxes, and two more likelihoods."""

import math

from fastprox.jit import Compiled, Vector, routine
from fastprox.kernels.likelihoods import BinomialLikelihood

GAUSSIAN, BINOMIAL, POISSON, POISSON_IDENTITY = range(4)
_NEWTON_STEPS = 100


@routine
def _above_poisson_prox(v: float, strength: float, y: float) -> float:
    """Return a close upper bound on the root of z - v + strength (e^z - y)."""
    level = v + strength * y + math.log(strength)
    return math.log(level) - math.log(strength) if level > 1 else v + strength * y


@routine
def _descend(z: float, v: float, strength: float, y: float, logistic: bool) -> float:
    """Run Newton's method down a convex, increasing optimality condition."""
    for _ in range(_NEWTON_STEPS):
        mean = slope = math.exp(z)
        if logistic:
            mean, slope = mean / (1 + mean), mean / (1 + mean) ** 2
        lower = z - (z - v + strength * (mean - y)) / (1 + strength * slope)
        if not lower < z:
            return lower if lower < math.inf else z
        z = lower
    return z


@routine
def row_prox(family: int, v: float, strength: float, y: float) -> float:
    """Return argmin_z strength * loss(z; y) + (z - v)^2 / 2."""
    if strength == 0:
        return v
    if family == GAUSSIAN:
        return (v + strength * y) / (1 + strength)
    if family == POISSON_IDENTITY:
        b, c = v - strength, strength * y
        root = math.hypot(b, 2 * math.sqrt(c))
        return (b + root) / 2 if b >= 0 else 2 * c / (root - b)
    if family == POISSON:
        return _descend(_above_poisson_prox(v, strength, y), v, strength, y, False)
    # The sigmoid is convex, and at least e^z / 2, on the left: reflect the root to that side.
    side = 1.0
    if strength * (0.5 - y) < v:
        side, v, y = -1.0, -v, 1 - y
    start = min(_above_poisson_prox(v, strength / 2, 2 * y), 0.0)
    return side * _descend(start, v, strength, y, True)


class IdentityPoissonLikelihood(Compiled):
    """Half the Poisson deviance of the mean itself.

    A zero count's term stays linear below zero, which keeps it smooth; the
    solvers keep the mean non-negative through x >= 0.
    """

    y: Vector
    weights: Vector

    def evaluate(self, eta: Vector) -> float:
        loss = 0.0
        for i in range(len(eta)):
            loss += self.weights[i] * (eta[i] - self.y[i])
            if self.weights[i] * self.y[i] > 0:
                if eta[i] <= 0:
                    return math.inf
                loss -= self.weights[i] * self.y[i] * math.log(eta[i] / self.y[i])
        return loss

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        for i in range(len(eta)):
            gradient[i], curvature[i] = self.weights[i], 0.0
            if self.weights[i] * self.y[i] > 0:
                gradient[i] *= 1 - self.y[i] / eta[i]
                curvature[i] = self.weights[i] * self.y[i] / eta[i] ** 2
        return self.evaluate(eta)

    def mismatch(self, eta: Vector, theta: Vector, scale: float) -> float:
        gap = 0.0
        for i in range(len(eta)):
            slack, count = self.weights[i] - scale * theta[i], self.weights[i] * self.y[i]
            if slack < 0 or eta[i] < 0:
                return math.inf
            gap += slack * eta[i] - count
            if count > 0:
                gap -= count * math.log(slack * eta[i] / count)
        return max(gap, 0.0)


class BoundedBinomialLikelihood(BinomialLikelihood):
    """The binomial likelihood, with the curvature of its tightest quadratic upper bound."""

    differentiate_exactly = BinomialLikelihood.differentiate

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        loss = self.differentiate_exactly(eta, gradient, curvature)
        for i in range(len(eta)):
            half = math.tanh(eta[i] / 2) / 2
            curvature[i] = self.weights[i] * (half / eta[i] if abs(eta[i]) > 1e-8 else 0.25)
        return loss
