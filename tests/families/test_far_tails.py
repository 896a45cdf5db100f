"""Separation is reported even where floating point ends the way down the tail."""

import math

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import families
from scripts import stress


class OverflowingLogistic(families.Family):
    def value_at(self, y, eta):
        return math.log(1 + math.exp(eta)) - y * eta

    def derivatives_at(self, y, eta):
        mean = 1 / (1 + math.exp(-eta))
        return mean - y, mean * (1 - mean)


def test_a_loss_that_overflows_on_its_tail():
    X = np.random.default_rng(0).normal(size=(120, 4))
    with pytest.warns(ConvergenceWarning, match="no finite minimiser"):
        fp.Lasso(0, family=OverflowingLogistic()).fit(X, 1.0 * (X[:, 0] + X[:, 1] > 0))


def test_a_tail_too_flat_for_the_hessian():
    assert stress.verdict_on(stress.pose(1751, "nonconvex")).startswith("separated")
