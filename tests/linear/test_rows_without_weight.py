"""A fit is that of the rows with weight, whatever the other rows hold and however X is stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import fastprox as fp
from tests.support.glm import FAMILIES, FORMATS, simulate

MODELS = {
    "lasso": lambda family: fp.Lasso(0.02, family=family, tol=1e-10),
    "standardized": lambda family: fp.Lasso(0.02, family=family, standardize=True, tol=1e-10),
    "fused": lambda family: fp.FusedLasso(0.02, family=family),
    "sparse-fused": lambda family: fp.FusedLasso(0.02, family=family, sparsity=0.01),
    "smooth": lambda family: fp.FusedLasso(0.02, family=family, order=1),
}
IGNORED = 7


def with_timestamps(family, filler):
    X, y = simulate(family, 120, 6)
    X[:, 0] += 1.7e9
    X[:IGNORED, :2] = filler
    return X, y, 1.0 * (np.arange(len(y)) >= IGNORED)


def assert_ignores_rows(model, form, X, y, weights):
    expected = clone(model).fit(X[IGNORED:], y[IGNORED:])
    model.fit(FORMATS[form](X), y, weights)
    assert np.abs(expected.coef_[..., 0]).max() > 0.05
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)


@pytest.mark.parametrize("filler", [0.0, -1e30, 1e200])
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", MODELS)
def test_regressions(kind, family, form, filler):
    assert_ignores_rows(MODELS[kind](family), form, *with_timestamps(family, filler))


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("weight", [1e-30, 1e-19, 1e-12])
def test_zeros_in_rows_of_faint_weight_still_count(form, weight):
    X, y, weights = with_timestamps("gaussian", 0.0)
    model, weights = MODELS["standardized"]("gaussian"), np.maximum(weights, weight)
    expected = clone(model).fit(X, y, weights).coef_
    assert_allclose(model.fit(FORMATS[form](X), y, weights).coef_, expected, rtol=1e-6)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_cross_validation(form):
    X, y, weights = with_timestamps("poisson", 0.0)
    model = fp.PenalizedRegressorCV(alphas=5, family="poisson")
    expected = clone(model).fit(X, y, weights).cv_errors_
    assert np.isfinite(expected).all()
    assert_allclose(model.fit(FORMATS[form](X), y, weights).cv_errors_, expected, rtol=1e-4)


@pytest.mark.parametrize("form", FORMATS)
def test_standardizing_without_an_intercept_finds_the_spread_of_timestamps(form):
    x = 1.7e9 + 5 * np.random.default_rng(0).normal(size=100)
    model = fp.Lasso(1e8, fit_intercept=False, standardize=True)
    model.fit(FORMATS[form](x[:, None]), np.ones(100))
    assert_allclose(model.coef_, (x.mean() - 1e8 * x.std()) / np.mean(x**2))


@pytest.mark.parametrize("filler", [0.0, -1e30, 1e200])
@pytest.mark.parametrize("form", FORMATS)
def test_three_classes(form, filler):
    X, y, weights = with_timestamps("gaussian", filler)
    model = fp.PenalizedClassifier(alpha=0.01)
    assert_ignores_rows(model, form, X, np.digitize(y, [2.5, 3.5]), weights)
