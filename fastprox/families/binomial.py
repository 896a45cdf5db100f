"""Logistic regression."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr, expit, logit

from fastprox.families.base import Family
from fastprox.jit import Vector
from fastprox.kernels.linalg.elementary import exp, log, x_log_x


class Binomial(Family):
    """``log(1 + exp(eta)) - y * eta`` for each trial, where y is the share of successes."""

    takes_trials: ClassVar[bool] = True
    _well_curved: ClassVar[bool] = True
    _canonical: ClassVar[bool] = True

    def value_at(self, y: float, eta: float) -> float:
        return eta * ((eta > 0) - y) + log(exp(-abs(eta)), 1.0)

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        # The rarer outcome's probability keeps its digits in both tails.
        odds = exp(-abs(eta))
        rare = odds / (1 + odds)
        return (1 - y) - rare if eta > 0 else rare - y, rare * (1 - rare)

    def conjugate_at(self, y: float, u: float) -> float:
        return x_log_x(y + u, 1.0) + x_log_x((1 - y) - u, 1.0)

    def mean_at(self, eta: float) -> float:
        return 1 / (1 + math.exp(-eta))

    def mean(self, eta: ArrayLike) -> NDArray[Any]:
        return np.asarray(expit(eta))

    def check_y(self, y: NDArray[np.float64]) -> None:
        if y.min(initial=0.0) < 0:
            raise ValueError(f"y must not be negative for the binomial family, got {y.min():g}")

    def _link(self, y: Vector) -> Vector:
        return np.asarray(logit(y))

    def _least_loss(self, y: Vector, weights: Vector) -> float:
        mixed = np.flatnonzero((y > 0) & (y < 1))
        return float((weights[mixed] * (entr(y[mixed]) + entr(1 - y[mixed]))).sum())
