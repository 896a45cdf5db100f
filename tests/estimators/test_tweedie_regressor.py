"""GammaRegressor and TweedieRegressor, at every kind of power and link."""

import numpy as np
import pytest
import scipy.sparse
import sklearn.linear_model as reference
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import fastprox as fp


def amounts(zeros=False):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 4))
    y = rng.gamma(4, (1 + X @ [0.3, -0.2, 0, 0.1]) / 2)
    return X, y * (rng.uniform(size=200) > 0.2 * zeros), rng.uniform(0.5, 2, 200)


@parametrize_with_checks(
    [fp.GammaRegressor(), fp.TweedieRegressor(), fp.TweedieRegressor(power=1.5)]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("link", ["auto", "log", "identity"])
@pytest.mark.parametrize("power", [-1.5, 0, 0.5, 1, 1.5, 2, 3])
def test_the_fit_is_stationary_and_scikit_learns(power, link):
    X, y, weights = amounts(zeros=0 < power < 2)
    y = y - 1 * (power == 0 or (power < 0 and link == "log"))
    options = {"power": power, "link": link, "alpha": 0.02}
    ours = fp.TweedieRegressor(**options).fit(X, y, weights)
    mean, logged = ours.predict(X), link == "log" or (link == "auto" and power > 0)
    slopes = weights / weights.sum() * (mean - y) * mean ** (logged - power)
    assert_allclose([*(X.T @ slopes + 0.02 * ours.coef_), slopes.sum()], 0, atol=1e-5)
    theirs = reference.TweedieRegressor(**options, tol=1e-8)
    assert_allclose(mean, theirs.fit(X, y, weights).predict(X), rtol=1e-4)
    if not 0 < power < 1:  # which their metric refuses
        expected = d2_tweedie_score(y, mean, sample_weight=weights, power=power)
        assert ours.score(X, y, weights) == pytest.approx(expected)


def test_gamma_is_the_power_two():
    X, y, weights = amounts()
    ours = fp.GammaRegressor(alpha=0.01).fit(X, y, weights)
    theirs = reference.GammaRegressor(alpha=0.01, tol=1e-10).fit(X, y, weights)
    assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-5)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "least", "message"),
    [
        ({"power": 0.5}, -1, "y must not be negative"),
        ({"power": 2.5, "link": "identity"}, 0, "y must be positive"),
        ({"power": 1, "link": "identity", "fit_intercept": False}, 1, "positive mean"),
        ({"link": "logit"}, 1, "link"),
        ({"power": np.nan}, 1, "power"),
    ],
    ids=str,
)
def test_what_cannot_be_fitted_is_named(options, least, message):
    X, y, _ = amounts()
    with pytest.raises(ValueError, match=message):
        fp.TweedieRegressor(**options).fit(X, np.append(y[1:], least))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_dependent_columns_without_a_penalty_give_the_ridges_limit(form):
    X, y, weights = amounts()
    X = np.c_[X, 3 * X[:, 0] - X[:, 1], np.eye(3)[np.arange(len(y)) % 3], np.ones(len(y))]
    free, weak = (fp.GammaRegressor(alpha=a, tol=1e-9).fit(form(X), y, weights) for a in (0, 1e-7))
    assert_allclose([*free.coef_, free.intercept_], [*weak.coef_, weak.intercept_], atol=1e-5)


def test_a_tiny_tol_bounds_the_gradient():
    X, y, _ = amounts()
    model = fp.GammaRegressor(alpha=0.01, tol=1e-12).fit(X, y)
    gradient = X.T @ (1 - y / model.predict(X)) / len(y) + 0.01 * model.coef_
    assert np.abs(gradient).max() < 1e-12


def test_a_mean_that_reaches_zero_under_the_identity_link_is_named():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 3))
    y = rng.poisson(np.maximum(1 + X[:, 0], 0))
    with pytest.warns(ConvergenceWarning) as caught:
        fp.TweedieRegressor(power=1, link="identity", alpha=0.01).fit(X, y)
    assert "mean has reached zero" in str(caught[-1].message)
