"""Least squares for several targets at once."""

from typing import Any, ClassVar

import numpy as np

from fastprox.families.gaussian import Gaussian
from fastprox.jit import Vector


class MultiTask(Gaussian):
    """``sum_k (y_k - eta_k)^2 / 2``, for a y of shape (n_samples, n_outputs).

    Each output has its own coefficients and intercept. A group takes in all outputs of its
    features, so ``Group(L1())`` selects the same features for every output. A separable
    penalty, or one on `B w`, acts on each output's coefficients, with one alpha for all.
    """

    _joins_targets: ClassVar[bool] = True

    def _bind(self, y: Vector, weights: Vector) -> Any:
        return Gaussian()._bind(y.T.ravel(), np.tile(weights, y[0].size))
