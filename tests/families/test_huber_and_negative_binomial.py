"""Huber and the negative binomial, judged by Clarabel, optimality, glum and skglm."""

import cvxpy as cp
import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import nbinom
from sklearn.model_selection import KFold

import fastprox as fp
from fastprox import penalties
from fastprox.families import Gamma, Huber, NegativeBinomial, Tweedie
from fastprox.linear import Difference
from tests.support.blocks import lazy
from tests.support.data import locate
from tests.support.own_families import assert_lasso_optimal

pytestmark = pytest.mark.filterwarnings("error")


def simulate(family, n=80, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    eta = 1 + X[:, 0] / 2 - X[:, 1] / 2
    counts = rng.poisson(rng.gamma(2, np.exp(eta) / 2))
    return X, eta + rng.standard_t(2, n) if isinstance(family, Huber) else 1.0 * counts


def slopes(family, y, eta):
    if isinstance(family, Huber):
        return np.clip(eta - y, -family.delta, family.delta)
    return (np.exp(eta) - y) / (1 + np.exp(eta) / family.theta)


def conic(family, y, eta):
    """The losses, over the largest slope if that is small."""
    if isinstance(family, Huber):
        inner, delta = cp.Variable(len(y)), family.delta
        return delta * cp.square(inner) / 2 + cp.abs(eta - y - delta * inner)
    logits = eta - np.log(family.theta)
    return cp.multiply(y + family.theta, cp.logistic(logits)) - cp.multiply(y, logits)


def assert_least(family, y, weights, eta, penalty, answers):
    """Hold the objective at some values of CVXPY's variables against Clarabel's least."""
    unit = getattr(family, "delta", 1.0)
    objective = weights @ conic(family, y, eta) + penalty
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    for variable, value in answers:
        variable.value = value
    reached = objective.value
    if isinstance(family, Huber):
        size = np.abs(eta.value - y)
        reached = (
            weights @ np.where(size < unit, size**2 / 2 / unit, size - unit / 2) + penalty.value
        )
    assert reached == pytest.approx(least, rel=2e-7)


FAMILIES = pytest.mark.parametrize(
    "family", [Huber(), Huber(1e-5), NegativeBinomial(1.5)], ids=repr
)


@given(
    st.sampled_from([Huber, NegativeBinomial]),
    st.integers(-6, 6),
    st.sampled_from([(200, 8), (30, 60)]),
    st.integers(0, 99),
)
def test_a_path_is_optimal_whatever_the_parameter(kind, decades, shape, seed):
    family = kind(10.0**decades)
    X, y = simulate(family, *shape, seed)
    path = fp.regularization_path(X, y, family=family, alphas=4, eps=0.05)
    assert path.dual_gaps is not None
    for eta, coef, alpha in zip(path.decision_function(X).T, path.coefs, path.alphas, strict=True):
        assert_lasso_optimal(X, slopes(family, y, eta), coef, alpha, 2e-3)


MODELS = {
    "net": ({"penalty": penalties.ElasticNet()}, lambda w: cp.norm1(w) / 2 + cp.sum_squares(w) / 4),
    "group": (
        {"penalty": penalties.Group(penalties.L1(), 2)},
        lambda w: np.sqrt(2) * sum(cp.norm(w[k : k + 2]) for k in (0, 2, 4)),
    ),
    "fused": ({"B": Difference(6)}, lambda w: cp.norm1(cp.diff(w))),
    "trend": ({"B": Difference(6, order=1)}, lambda w: cp.norm1(cp.diff(w, 2))),
}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda X: lazy(X, 40)])
@pytest.mark.parametrize("name", MODELS)
@FAMILIES
def test_penalties_match_clarabel(family, name, form):
    (X, y), (options, penalty) = simulate(family), MODELS[name]
    offset, weights = np.linspace(-1, 1, len(y)), np.arange(len(y)) % 3
    model = fp.PenalizedRegressor(
        alpha=0.03 * getattr(family, "delta", 1), family=family, **options
    )
    with dask.config.set(scheduler="synchronous"):
        model.fit(form(X), y, weights, offset=offset)
    w, level = cp.Variable(6), cp.Variable()
    answers = (w, model.coef_), (level, model.intercept_)
    eta = X @ w + level + offset
    assert_least(family, y, weights / weights.sum(), eta, 0.03 * penalty(w), answers)


@pytest.mark.parametrize("order", [0, 2, "image"])
@FAMILIES
def test_signals_match_clarabel(family, order):
    y, values, unit = simulate(family, 64)[1], cp.Variable(64), getattr(family, "delta", 1)
    if order == "image":
        fit = fp.denoise_tv(y.reshape(8, 8), 0.6 * unit, family=family)
        grid = cp.reshape(values, (8, 8), order="C")
        penalty = sum(cp.sum(cp.abs(cp.diff(grid, axis=axis))) for axis in (0, 1))
    else:
        fit = fp.trend_filter(y, 0.6 * unit, order=order, family=family)
        penalty = cp.norm1(Difference(64, order).to_sparse() @ values)
    eta = fit.ravel() if isinstance(family, Huber) else np.log(fit.ravel())
    assert_least(family, y, np.ones(64), values, 0.6 * penalty, [(values, eta)])


@pytest.mark.parametrize("penalty", [penalties.MCP(), penalties.Lq(1.0, 0.5)], ids=repr)
@pytest.mark.parametrize("family", [Huber(), NegativeBinomial(1.5)], ids=repr)
def test_concave_penalties_find_the_support(family, penalty):
    model = fp.PenalizedRegressor(penalty, alpha=0.1, family=family).fit(*simulate(family, 1000))
    assert np.flatnonzero(model.coef_).tolist() == [0, 1]


def test_huber_in_any_units_and_with_gross_outliers():
    X, y = simulate(Huber())
    y[:4] = 1e3
    expected = fp.Lasso(0.02, family="huber", tol=1e-6).fit(X, y).coef_
    y[:4] = 1e12
    for unit in (1e-9, 1, 1e9):
        model = fp.PenalizedRegressor(alpha=0.02 * unit, family=Huber(unit)).fit(X, unit * y)
        assert_allclose(model.coef_ / unit, expected, atol=1e-4)


def test_the_limits_are_least_squares_and_poisson():
    for family, limit in ((Huber(1e9), "gaussian"), (NegativeBinomial(1e12), "poisson")):
        X, y = simulate(family)
        near, at = (fp.PenalizedRegressor(alpha=0.05, family=f).fit(X, y) for f in (family, limit))
        assert_allclose(near.coef_, at.coef_, atol=1e-4)
        assert_allclose(near.score(X, y), at.score(X, y), rtol=1e-4)


def test_cross_validation_scores_scipys_deviance():
    X, y = simulate(family := NegativeBinomial(1.5))
    model = fp.PenalizedRegressorCV(family=family, alphas=[0.3, 0.1, 0.0], cv=3).fit(X, y)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        path = fp.regularization_path(X[train], y[train], family=family, alphas=model.alphas_)
        held = y[test, None]
        best, fitted = (
            nbinom.logpmf(held, 1.5, 1.5 / (1.5 + m)) for m in (held, path.predict(X[test]))
        )
        assert_allclose(model.cv_errors_[:, fold], 2 * (best - fitted).mean(axis=0), rtol=1e-6)


def test_bad_parameters_and_counts_are_refused():
    for kind, name in ((Huber, "delta"), (NegativeBinomial, "theta")):
        for value in (0, -1.0, np.inf, np.nan):
            with pytest.raises(ValueError, match=name):
                kind(value)
    with pytest.raises(ValueError, match="y must not be negative"):
        fp.Lasso(family=NegativeBinomial(1)).fit(np.eye(3), [-1, 0, 2])


# The intercept and the lasso's coefficients by glum 3.4.1, whose theta is our reciprocal, and
# for Huber by skglm 0.5.
# fmt: off
PEERS = [
    ("rand_health", "mdvis", NegativeBinomial(0.8), 0.02, [
        0.9486513, 0, -0.096194, -0.1007225, 0, -0.2086505, 0.0652109, 0, 0.0741382, 0, -0.0401038,
        0.0792922, 0.1797448, 0, 0.0246772, 0.0294042, 0]),
    ("rand_health", "meddol", Tweedie(1.5), 0.5, [
        4.9451497, 0.000854, -0.0772624, -0.0768831, 0.0250678, -0.0850802, 0, 0.3536102, 0.0659977,
        0, -0.0275263, 0.1556806, 0.0658666, 0.0190543, 0.0567013, 0.0919633, -0.0611114]),
    ("wages", "wage", Gamma(), 0.02, [
        6.3213065, 0.2422909, 0.2103356, 0.0453686, 0.0507714, 0, -0.0118969, 0, -0.2419859]),
    ("wages", "wage", Huber(200), 4.0, [
        552.2242908, 135.3915223, 109.2288813, 22.4228247, 30.1849368, 0, -9.3761744, 0,
        -90.7696168]),
    ("wages", "wage", Huber(5), 0.1, [
        544.6432288, 135.5100083, 113.342933, 23.7777764, 30.7813716, 0.9374029, -11.2241515, 0,
        -86.8265478]),
]
# fmt: on


@pytest.mark.parametrize(("name", "target", "family", "alpha", "expected"), PEERS)
def test_real_tables_against_glum_and_skglm(name, target, family, alpha, expected):
    table = pd.read_csv(locate(f"{name}.csv.gz"))
    X = table.drop(columns=["mdvis", "meddol", "wage"], errors="ignore")
    X = pd.get_dummies(X, drop_first=True).to_numpy(float)
    model = fp.PenalizedRegressor(alpha=alpha, family=family, tol=1e-12)
    model.fit((X - X.mean(axis=0)) / X.std(axis=0), table[target])
    assert_allclose(np.append(model.intercept_, model.coef_), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("delta", [0.1, 1e-4])
def test_an_isotropic_picture_is_certified_under_a_small_delta(delta):
    rng = np.random.default_rng(0)
    image = np.kron(3 * rng.normal(size=(3, 3)), np.ones((10, 10))) + rng.standard_t(2, (30, 30))
    fitted = fp.denoise_tv(image, 0.7 * delta, family=Huber(delta), isotropic=True)
    assert abs(slopes(Huber(delta), image, fitted).mean()) < 1e-3 * delta
