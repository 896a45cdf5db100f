"""Several classes at once."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from fastprox.families.base import Family
from fastprox.jit import Compiled, Matrix, Vector, vectorized
from fastprox.kernels.linalg.elementary import exp, log, x_log_x
from fastprox.kernels.linalg.vectors import assign, zeros
from fastprox.kernels.newton.hessians import multiply_coupled


class _Softmax(Compiled):
    """A `Likelihood`. Its curvatures are those that `multiply_coupled` takes."""

    labels: Vector
    weights: Vector
    roots: Vector  # of the weights
    _least: float = 0.0

    def by_output(self, v: Vector) -> Matrix:
        return v.reshape(len(v) // len(self.labels), len(self.labels))

    def normalize(self, eta: Matrix, odds: Matrix) -> tuple[Vector, Vector]:
        """Fill in exp(eta - top); return each row's top predictor, and the others' total odds."""
        top, others, ties = np.empty(eta.shape[1]), zeros(eta.shape[1]), zeros(eta.shape[1])
        assign(top, eta[0])
        for k in range(1, len(eta)):
            for i in range(len(top)):
                top[i] = eta[k, i] if eta[k, i] > top[i] else top[i]
        for k in range(len(eta)):
            for i in range(len(top)):
                # The top class stays out of the sum, so that 1 - p keeps its digits.
                odds[k, i] = value = exp(eta[k, i] - top[i])
                others[i] += 0.0 if value == 1 else value
                ties[i] += value == 1
        for i in range(len(top)):
            others[i] += ties[i] - 1
        return top, others

    def evaluate(self, eta: Vector) -> float:
        return self.differentiate(eta, np.empty(len(eta)), np.empty(2 * len(eta)))

    @vectorized
    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        scores, odds, loss = self.by_output(eta), self.by_output(gradient), 0.0
        top, others = self.normalize(scores, odds)
        for i in range(len(top)):
            loss += self.weights[i] * log(others[i], 1.0)
        diagonal, coupling = self.by_output(curvature), self.by_output(curvature[len(eta) :])
        for k in range(len(scores)):
            for i in range(len(top)):
                share, weight, observed = 1 / (1 + others[i]), self.weights[i], self.labels[i] == k
                p = odds[k, i] * share
                rest = others[i] * share if odds[k, i] == 1 else 1 - p
                loss += weight * (top[i] - scores[k, i]) if observed else 0.0
                odds[k, i] = weight * (-rest if observed else p)
                diagonal[k, i], coupling[k, i] = weight * p * rest, self.roots[i] * p
        return loss

    def hessian_product(self, curvature: Vector, v: Vector, out: Vector) -> None:
        multiply_coupled(curvature, v, zeros(len(v) // len(self.labels)), out)

    @vectorized
    def fenchel_young_gap(self, eta: Vector, theta: Vector, scale: float) -> float:
        # The Kullback-Leibler divergence of the fitted probabilities from the dual point's.
        scores, slopes, gap = self.by_output(eta), self.by_output(theta), 0.0
        top, others = self.normalize(scores, np.empty(scores.shape))
        for i in range(len(top)):
            gap += self.weights[i] * log(others[i], 1.0)
        for k in range(len(scores)):
            for i in range(len(top)):
                weight = self.weights[i]
                p = (self.labels[i] == k) + scale * slopes[k, i] / weight
                share = x_log_x(p, 1.0) + p * (top[i] - scores[k, i])
                gap += weight * share if weight > 0 else 0.0
        return max(gap, 0.0) if gap < math.inf else math.inf


class Multinomial(Family):
    """``log(sum_k exp(eta_k)) - eta_y``: the softmax loss of a label y.

    Each class has its own coefficients, as in scikit-learn and glmnet, and the intercepts sum to
    zero. A separable penalty acts on each coefficient, and a group takes in all classes of its
    features. It takes no `B`.
    """

    has_classes: ClassVar[bool] = True
    _joint: ClassVar[bool] = True  # whether the classes are fitted together
    _well_curved: ClassVar[bool] = True
    _has_gap: ClassVar[bool] = True
    _has_identity_link: ClassVar[bool] = False

    def _vet(self) -> None:
        pass  # it has no methods for one number

    def mean(self, eta: ArrayLike) -> NDArray[Any]:
        """Return the probabilities of the classes, which are the last axis of `eta`."""
        return np.asarray(softmax(self._logits(eta), axis=-1) if np.size(eta) else eta)

    def _logits(self, eta: ArrayLike) -> Any:
        """Return the log probabilities, up to a constant in each row."""
        return eta

    def _bind(self, y: Vector, weights: Vector) -> Any:
        return _Softmax(y, weights, np.sqrt(weights))
