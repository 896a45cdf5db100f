"""The same results as scikit-learn's classes and functions, in the same shapes."""

import numpy as np
import pytest
import scipy.sparse
import sklearn.linear_model as reference
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.metrics import d2_tweedie_score, r2_score

import fastprox as fp
from tests.support.regressions import simulate

TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def assert_same_attributes(ours, theirs):
    for name, expected in vars(theirs).items():
        if name.endswith("_") and not name.startswith("_"):
            assert np.shape(getattr(ours, name)) == np.shape(expected), name
            if name != "n_iter_":
                assert_allclose(getattr(ours, name), expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
def test_single_fits(name, targets, options):
    X, _ = simulate()
    rng = np.random.default_rng(0)
    y, weights = X @ rng.normal(size=(8, *targets)) + 2, rng.uniform(size=60)
    ours, theirs = (
        getattr(home, name)(0.2, **options, **TIGHT).fit(X, y, weights) for home in (fp, reference)
    )
    assert_same_attributes(ours, theirs)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5, strict=True)
    assert_allclose(ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray(), atol=1e-5)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "positive": True}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "alphas": [0.01, 1, 0.1]}),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_cross_validated_fits(name, options, form):
    X, y = simulate()
    weights = np.arange(60) % 4 + 0.5
    ours, theirs = (
        getattr(home, name)(**options, **TIGHT).fit(form(X), y, weights) for home in (fp, reference)
    )
    assert_same_attributes(ours, theirs)


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
def test_path_functions(name, targets):
    X, _ = simulate()
    y = X @ np.random.default_rng(0).normal(size=(8, *targets))
    ours, theirs = (getattr(home, name)(X, y, eps=0.05, **TIGHT) for home in (fp, reference))
    for got, expected in zip(ours, theirs, strict=True):
        assert_allclose(got, expected, atol=1e-5, strict=True)
    start = {"alphas": ours[0][-1:], "coef_init": ours[1][..., -1], "return_n_iter": True}
    assert getattr(fp, name)(X, y, **start)[3][0] <= 1


def correlated(n, p):
    X, y = simulate(n=n, p=p)
    return X + 2 * X[:, :1], y


@pytest.mark.filterwarnings("ignore:Objective did not converge. You might")
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.parametrize("fraction", [0.3, 0.03, 0.003])
@pytest.mark.parametrize(
    "problem",
    [
        simulate(n=100, p=300),
        simulate(n=300, p=30),
        correlated(50, 80),
        load_diabetes(return_X_y=True),
    ],
    ids=["wide", "tall", "correlated", "diabetes"],
)
def test_at_least_as_accurate_at_the_defaults(problem, fraction, l1_ratio):
    X, y = problem
    alpha = fraction * np.abs(X.T @ (y - y.mean())).max() / len(y)

    def objective(home):
        model = home.ElasticNet(alpha, l1_ratio=l1_ratio).fit(X, y)
        w = model.coef_
        penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * w @ w / 2
        return np.mean((y - model.predict(X)) ** 2) / 2 + alpha * penalty

    assert objective(fp) <= objective(reference) * (1 + 1e-12)


def test_scores_are_the_share_of_deviance_explained():
    X, y = simulate("poisson")
    weights, offset = np.arange(60) % 3, np.linspace(0, 1, 60)
    model = fp.Lasso(0.1, family="poisson").fit(X, y, offset=offset)
    expected = d2_tweedie_score(y, model.predict(X, offset=offset), sample_weight=weights, power=1)
    assert model.score(X, y, weights, offset=offset) == pytest.approx(expected)
    for fitted_to in (y, np.full(60, 7.0)):
        model, constant = fp.Lasso().fit(X, fitted_to), np.full(60, 7.0)
        assert model.score(X, constant) == r2_score(constant, model.predict(X))
