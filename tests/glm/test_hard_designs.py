"""Dependent columns, weak penalties and knots in the penalty, judged by optimality conditions."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold

import fastprox as fp
from fastprox import penalties
from tests.support import data, own_families
from tests.support.glm import FAMILIES, FORMATS, mean_of, simulate


def violation(X, y, coef, intercept, alpha, family="gaussian"):
    gradient = X.T @ (mean_of(family, X @ coef + intercept) - y) / len(y)
    excess = np.where(coef, np.abs(gradient + alpha * np.sign(coef)), np.abs(gradient) - alpha)
    return excess.max() / alpha


def one_hot(rng, n_rows, n_factors, n_levels):
    levels = rng.integers(n_levels, size=(n_factors, n_rows))
    return sp.hstack([sp.eye_array(n_levels, format="csr")[codes] for codes in levels], "csr")


def respond(rng, family, eta):
    mean = mean_of(family, eta / eta.std() / 2)
    draws = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    return draws[family](mean) * 1.0


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("alpha", [1e-3, 1e-10])
def test_every_level_of_eight_factors(alpha, family, form):
    rng = np.random.default_rng(0)
    X = one_hot(rng, 4000, 8, 40)
    y = respond(rng, family, X @ rng.normal(size=320))
    model = fp.Lasso(alpha, family=family, tol=1e-10).fit(FORMATS[form](X), y)
    assert violation(X, y, model.coef_, model.intercept_, alpha, family) < 1e-2


@pytest.mark.parametrize("family", FAMILIES)
def test_a_weak_penalty_on_wide_sparse_data(family):
    rng = np.random.default_rng(0)
    X = sp.random_array((520, 2100), density=0.02, format="csr", rng=rng)
    y = respond(rng, family, X @ rng.normal(size=2100))
    alpha = 1e-4 * np.abs(X.T @ (y - y.mean())).max() / len(y)
    model = fp.Lasso(alpha, family=family, tol=1e-10).fit(X, y)
    assert violation(X, y, model.coef_, model.intercept_, alpha, family) < 1e-3


def test_copied_fingerprints_at_a_weak_alpha():
    X, y = data.design_and_response("permeability")
    model = fp.Lasso(0.003).fit(X, y)
    assert violation(X, y, model.coef_, model.intercept_, 0.003) < 1e-6


def test_a_tall_path_on_products_of_dummies():
    rng = np.random.default_rng(0)
    X = one_hot(rng, 20_000, 3, 4).toarray()
    first, second = np.triu_indices(12)
    X = X[:, first] * X[:, second]
    y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=len(X))
    path = fp.regularization_path(X, y, alphas=30, eps=1e-5)
    for fit in zip(path.coefs, path.intercepts, path.alphas, strict=True):
        assert violation(X, y, *fit) < 1e-5


def test_ten_classes_on_mixed_scales():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 700))
    labels = (X[:, :20] @ rng.normal(size=(20, 10)) + rng.gumbel(size=(150, 10))).argmax(axis=1)
    X *= 10 ** rng.uniform(-2, 2, 700)
    model = fp.PenalizedClassifier(alpha=0.003).fit(X, labels)
    gradient = (model.predict_proba(X) - np.eye(10)[labels]).T @ X / (150 * 0.003)
    assert np.abs(gradient).max() < 1 + 1e-4
    assert np.abs(gradient + np.sign(model.coef_))[model.coef_ != 0].max() < 1e-4


@pytest.mark.parametrize("width", [3, 70])
@pytest.mark.parametrize("shape", [(500, 2100), (3000, 140)])
def test_groups_of_correlated_columns_on_mixed_scales(shape, width):
    X, y = simulate("binomial", *shape, correlation=0.9)
    X *= 10 ** np.random.default_rng(0).uniform(-1, 1, shape[1])
    groups = np.arange(shape[1]) // width
    penalty = penalties.Group(penalties.L1(), groups)
    model = fp.PenalizedRegressor(penalty, alpha=0.02, family="binomial").fit(X, y)
    gradient = X.T @ (model.predict(X) - y) / len(y) / (0.02 * np.sqrt(np.bincount(groups)))[groups]
    sizes = np.sqrt(np.bincount(groups, model.coef_**2))[groups]
    assert np.bincount(groups, gradient**2).max() < 1 + 1e-5
    assert np.abs(gradient * sizes + model.coef_).max() < 1e-4 * sizes.max()


@pytest.mark.parametrize(
    "penalty", [penalties.MCP(), penalties.SCAD(), penalties.Group(penalties.MCP(), 2)], ids=repr
)
def test_a_coefficient_near_a_knot_of_its_penalty_gives_no_warning(penalty):
    X, y = load_diabetes(return_X_y=True)
    for seed in range(20):
        folds = KFold(10, shuffle=True, random_state=seed)
        model = fp.PenalizedRegressorCV(penalty, standardize=True, cv=folds).fit(X, y)
        assert model.path_.converged.all()


@pytest.mark.parametrize("family", ["poisson", "gamma"])
@pytest.mark.parametrize("spread", [1e-4, 1e-5])
def test_a_large_response_that_hardly_varies_is_certified(family, spread):
    X, y = simulate("gaussian", 300, 8)
    unit = spread * (1e6 if family == "poisson" else 1)
    model = fp.Lasso(0.03 * unit, family=family).fit(X, 1e6 * np.exp(spread * y))
    np.testing.assert_allclose(model.coef_ / spread, fp.Lasso(0.03).fit(X, y).coef_, atol=1e-3)


def test_one_vast_outlier_does_not_loosen_a_robust_fit():
    X, y = simulate("gaussian", 100, 300)
    fits = [
        fp.Lasso(0.02, family=own_families.Huber(0.5)).fit(X, np.r_[outlier, y[1:]]).coef_
        for outlier in (1e2, 1e9)
    ]
    np.testing.assert_allclose(*fits, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_a_weak_fused_lasso_on_nearly_equal_wavelengths_is_certified():
    samples = pytest.importorskip("faraway.datasets.meatspec").load()[:172]
    fat, B = samples.pop("fat"), fp.linear.Difference(100)
    for count, eps in (30, 1e-5), (31, 1e-5), (20, None):  # a ConvergenceWarning is an error
        model = fp.PenalizedRegressorCV(B=B, alphas=count, eps=eps).fit(samples, fat)
        assert model.score(samples, fat) > 0.95


@pytest.mark.parametrize("seed", range(40))
def test_an_unpenalised_fit_warns_just_when_a_linear_programme_finds_separation(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, 22 + seed % 8)) + 2 * rng.normal(size=(50, 1))
    y = rng.poisson(np.exp(X[:, 0] / 3 - 0.7))
    A = np.c_[np.ones(50), X]
    zero, counted = A[y == 0], A[y > 0]
    limits = np.r_[zero, -zero], np.repeat([0, 1], len(zero))
    fall = linprog(zero.sum(axis=0), *limits, counted, np.zeros(len(counted)), (None, None)).fun
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fp.Lasso(0, family="poisson").fit(X, y)
    assert any("no finite minimiser" in str(entry.message) for entry in caught) == (fall < -1e-3)
