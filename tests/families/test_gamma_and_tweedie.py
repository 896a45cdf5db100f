"""Gamma and Tweedie in every estimator, judged by scikit-learn, Clarabel and optimality."""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import GammaRegressor, TweedieRegressor
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils import get_tags

import fastprox as fp
from fastprox import penalties
from fastprox.families import Gamma, Tweedie
from fastprox.linear import Difference
from tests.support.data import locate
from tests.support.own_families import assert_lasso_optimal, simulate_amounts

pytestmark = pytest.mark.filterwarnings("error")
POWERS = pytest.mark.parametrize("power", [1, 1.2, 1.5, 2, 3])
FORMS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
SHORT_CV = {"alphas": [0.3, 0.1, 0.03, 1e-3], "cv": 3}


def slopes(power, y, mean):
    return (mean - y) * mean ** (1 - power)


@FORMS
@POWERS
def test_the_ridge_is_scikit_learns(power, form):
    X, y = simulate_amounts(power)
    weights = np.arange(len(y)) % 3
    theirs = TweedieRegressor(power=power, alpha=0.1, link="log", tol=1e-10).fit(X, y, weights)
    ours = fp.ElasticNet(0.1, l1_ratio=0, family=Tweedie(power), tol=1e-7).fit(form(X), y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.predict(form(X)), theirs.predict(X), rtol=1e-4)
    assert_allclose(ours.score(X, y, weights), theirs.score(X, y, weights), rtol=1e-5)
    assert (ours.dual_gap_ is None) == (power > 2)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@POWERS
def test_a_path_is_optimal_in_any_units(power, unit):
    X, y = simulate_amounts(power)
    family, y = Tweedie(power), unit * y
    path = fp.regularization_path(X, y, family=family, alphas=5, eps=0.02, tol=1e-12)
    assert path.family is family
    assert (path.dual_gaps is None) == (power > 2)
    assert_allclose(np.exp(path.decision_function(X)), path.predict(X))
    for k, mean in enumerate(path.predict(X).T):
        assert_lasso_optimal(X, slopes(power, y, mean), path.coefs[k], path.alphas[k], 1e-3)
        explained = d2_tweedie_score(y, mean, power=power)
        assert_allclose(path.deviance_explained[k], explained, atol=1e-9)


MODELS = {
    "group": (
        {"penalty": penalties.Group(penalties.L1(), 2)},
        lambda w: np.sqrt(2) * sum(cp.norm(w[k : k + 2]) for k in (0, 2, 4)),
    ),
    "fused": ({"B": Difference(6)}, lambda w: cp.norm1(cp.diff(w))),
    "trend": ({"B": Difference(6, order=1)}, lambda w: cp.norm1(cp.diff(w, 2))),
}


@FORMS
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("family", "power"), [("gamma", 2), (Tweedie(1.2), 1.2), ("tweedie", 1.5)])
def test_structured_penalties_match_clarabel(family, power, name, form):
    (X, y), (options, penalty) = simulate_amounts(power), MODELS[name]
    offset, w, level = np.linspace(-1, 1, len(y)), cp.Variable(6), cp.Variable()
    eta = X @ w + level + offset
    rising = eta if power == 2 else cp.exp((2 - power) * eta) / (2 - power)
    loss = cp.sum(rising) + y @ cp.exp((1 - power) * eta) / (power - 1)
    objective = loss / len(y) + 0.05 * penalty(w)
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    model = fp.PenalizedRegressor(alpha=0.05, family=family, **options)
    model.fit(form(X), y, offset=offset)
    w.value, level.value = model.coef_, model.intercept_
    assert objective.value == pytest.approx(least, rel=1e-7)
    assert model.dual_gap_ < 1e-8


@pytest.mark.parametrize("scoring", [None, "neg_mean_gamma_deviance"])
def test_cross_validation_scores_the_familys_deviance(scoring):
    X, y = simulate_amounts(2)
    model = fp.PenalizedRegressorCV(family="gamma", scoring=scoring, **SHORT_CV).fit(X, y)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        path = fp.regularization_path(X[train], y[train], family=Gamma(), alphas=model.alphas_)
        errors = [mean_tweedie_deviance(y[test], mean, power=2) for mean in path.predict(X[test]).T]
        assert_allclose(model.cv_errors_[:, fold], errors, rtol=1e-6)
    assert model.path_.family == "gamma"


@pytest.mark.parametrize(
    "model",
    [
        fp.Lasso(0.05),
        fp.Bridge(0.05),
        fp.FusedLasso(0.05, sparsity=0.01),
        fp.PenalizedRegressor(penalties.MCP(), alpha=0.05),
        fp.ElasticNetCV(**SHORT_CV),
        fp.PenalizedRegressorCV(**SHORT_CV),
    ],
    ids=lambda model: type(model).__name__,
)
def test_power_one_is_poisson_and_survives_a_pickle(model):
    (X, y), family = simulate_amounts(1), Tweedie(1)
    expected = clone(model).set_params(family="poisson").fit(X, y)
    fitted = clone(model).set_params(family=family).fit(X, y)
    assert clone(fitted).family is fitted.family is family
    assert get_tags(fitted).target_tags.positive_only
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), expected.predict(X), rtol=1e-3)


def test_the_power_is_a_parameter_to_search():
    X, y = simulate_amounts(1.5)
    assert fp.Lasso(family="tweedie").set_params(family__power=1.2).family == Tweedie(1.2)
    with pytest.raises(ValueError, match="no parameter 'power'"):
        fp.Lasso().set_params(family__power=1.2)
    search = GridSearchCV(fp.Lasso(0.05, family=Tweedie()), {"family__power": [1.1, 1.8]}, cv=2)
    best = search.fit(X, y).best_estimator_
    power = search.best_params_["family__power"]
    assert best.get_params()["family__power"] == power
    assert_array_equal(best.coef_, fp.Lasso(0.05, family=Tweedie(power)).fit(X, y).coef_)


def test_single_precision():
    X, y = simulate_amounts(2)
    narrow, model = X.astype(np.float32), fp.Lasso(0.05, family="gamma")
    predicted = model.fit(narrow, y).predict(narrow)
    assert model.coef_.dtype == predicted.dtype == np.float32
    assert_allclose(predicted, model.fit(X, y).predict(X), rtol=1e-4)


def test_a_fold_without_claims_is_left_out():
    X, y = simulate_amounts(1.5)
    y[20:] = 0
    with pytest.warns(UserWarning, match="fold 0 have no event"):
        model = fp.LassoCV(family="tweedie", **SHORT_CV).fit(X, y)
    assert np.isnan(model.mse_path_).any(axis=0).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("family", "y"), [("gamma", [0, 1, 2]), ("tweedie", [-1, 1, 2]), (Tweedie(2.5), [0, 1, 2])]
)
def test_y_outside_the_family_is_refused(family, y):
    with pytest.raises(ValueError, match=r"y must .* (gamma|tweedie)"):
        fp.Lasso(family=family).fit(np.eye(3), y)


def standardized(table):
    X = pd.get_dummies(table).to_numpy(float)
    return (X - X.mean(axis=0)) / X.std(axis=0)


def test_the_prices_of_diamonds():
    table = pd.read_csv(locate("diamonds.csv.gz"))
    y, X = table.pop("price"), standardized(table)
    theirs = GammaRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-10).fit(X, y)
    ours = fp.ElasticNet(0.01, l1_ratio=0, family="gamma", tol=1e-6).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


@pytest.mark.parametrize("power", [1.2, 1.7])
def test_medical_spending(power):
    table = pd.read_csv(locate("rand_health.csv.gz")).drop(columns="mdvis")
    y, X = table.pop("meddol").to_numpy(), standardized(table)
    path = fp.regularization_path(X, y, family=Tweedie(power), alphas=6, eps=0.01, tol=1e-12)
    for mean, coef, alpha in zip(path.predict(X).T, path.coefs, path.alphas, strict=True):
        assert_lasso_optimal(X, slopes(power, y, mean), coef, alpha, 1e-3)


def test_dask_input_keeps_the_power():
    (X, y), model = simulate_amounts(1.2), fp.Lasso(0.05, family=Tweedie(1.2), tol=1e-6)
    expected, lazy = clone(model).fit(X, y), da.from_array(X, chunks=(30, -1))
    assert_allclose(model.fit(lazy, y).coef_, expected.coef_, atol=1e-5)
    assert_allclose(model.score(lazy, y), expected.score(X, y), rtol=1e-5)


@pytest.mark.parametrize("power", [1 + 3e-16, 2 - 3e-16, 2 + 9e-16])
def test_a_power_that_misses_its_limit_by_rounding(power):
    X, y = simulate_amounts(2)
    model = fp.Lasso(0.05, family=Tweedie(power)).fit(X, y)
    assert_lasso_optimal(X, slopes(power, y, model.predict(X)), model.coef_, 0.05)
    assert_allclose(model.score(X, y), d2_tweedie_score(y, model.predict(X), power=round(power)))
