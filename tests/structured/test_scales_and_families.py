"""Fused fits of higher order on columns of very different scales, and in any smooth family."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import families, penalties
from fastprox.linear import Difference

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def check_optimality(model, X, slopes, order):
    """The gradient, summed order + 1 times, is a subgradient of alpha |differences|."""
    z = X.T @ slopes / len(X)
    for _ in range(order + 1):
        sums = np.cumsum(z)
        z, remainder = sums[:-1], sums[-1]
        assert abs(remainder) <= 1e-5 * model.alpha
    assert abs(slopes.mean()) < 1e-8
    assert np.abs(z).max() <= model.alpha * (1 + 1e-4)
    signs = np.sign(np.diff(model.coef_, order + 1))[model.knots_]
    assert_allclose((-1) ** order * z[model.knots_], model.alpha * signs, rtol=1e-4)


def scaled_columns(seed, n=30, p=50):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p))
    y = Z @ rng.normal(size=p) + rng.normal(size=n)
    return Z * 10 ** rng.uniform(-7, 0, p), y


@pytest.mark.parametrize("alpha", [10.0, 1e-3])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("seed", [0, 1, 2, 11, 12, 15, 24])
def test_scales_that_span_seven_decades(seed, order, alpha):
    X, y = scaled_columns(seed)
    model = fp.FusedLasso(alpha, order=order, tol=1e-8).fit(X, y)
    check_optimality(model, X, model.predict(X) - y, order)


@pytest.mark.parametrize("max_iter", [2, 4])
def test_a_fit_that_falls_short_is_better_than_none(max_iter):
    X, y = scaled_columns(0)
    with pytest.warns(ConvergenceWarning):
        model = fp.FusedLasso(1e-3, order=3, max_iter=max_iter, tol=1e-12).fit(X, y)
    penalty = 1e-3 * np.abs(np.diff(model.coef_, 4)).sum()
    assert np.mean((model.predict(X) - y) ** 2) / 2 + penalty < 0.9 * y.var() / 2


def test_a_wide_fit_close_to_separation_does_not_jam():
    rng = np.random.default_rng(2)
    Z = rng.normal(size=(60, 200))
    eta = Z[:, :8].sum(axis=1) + Z[:, -3:].sum(axis=1) + rng.normal(size=60)
    X, y = Z * np.logspace(-3.5, 3.5, 200), (rng.random(60) < 1 / (1 + np.exp(-eta / 3))) * 1.0
    model = fp.FusedLasso(1e-3, order=2, family="binomial", tol=1e-6).fit(X, y)
    assert model.dual_gap_ <= 1e-6


class LogCosh(families.Family):
    def value_at(self, y, eta):
        size = abs(eta - y)
        return size + math.log1p(math.exp(-2 * size)) - math.log(2)

    def derivatives_at(self, y, eta):
        slope = math.tanh(eta - y)
        return slope, 1 - slope * slope


SLOPES = {
    "gamma": (families.Gamma(), lambda y, eta: 1 - y * np.exp(-eta)),
    "tweedie": (families.Tweedie(1.5), lambda y, eta: np.exp(eta / 2) - y * np.exp(-eta / 2)),
    "log-cosh": (LogCosh(), lambda y, eta: np.tanh(eta - y)),
}


def positive_response():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 16))
    return X, rng.gamma(2.0, np.exp(X @ np.sin(np.arange(16) / 3) / 4))


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("name", SLOPES)
def test_any_smooth_family(name, order):
    (family, slope), (X, y) = SLOPES[name], positive_response()
    # Edges keep a chain with the solver for graphs.
    options = {"order": order} if order else {"edges": np.c_[:15, 1:16]}
    model = fp.FusedLasso(0.05, family=family, tol=1e-10, **options).fit(X, y)
    assert len(model.knots_)
    check_optimality(model, X, slope(y, X @ model.coef_ + model.intercept_), order)


@pytest.mark.parametrize("name", SLOPES)
def test_any_smooth_family_with_a_smooth_penalty(name):
    (family, slope), (X, y), B = SLOPES[name], positive_response(), Difference(16, 1)
    model = fp.PenalizedRegressor(penalties.SquaredL2(), alpha=2.0, B=B, family=family, tol=1e-10)
    w = model.fit(X, y).coef_
    gradient = X.T @ slope(y, X @ w + model.intercept_) / len(y)
    assert_allclose(gradient, -2 * model.alpha * B.to_sparse().T @ (B @ w), atol=1e-5)
