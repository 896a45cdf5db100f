"""The quantile family, against HiGHS, Clarabel, scikit-learn and figures from R's quantreg."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.linear_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import fastprox as fp
from fastprox import penalties
from fastprox.families import Quantile
from scripts.stress_cases.conic import minimize
from tests.support.data import locate
from tests.support.signals import divided_differences, grid_edges, incidence


def simulate(n=80, p=6, seed=0, ties=False):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = 2 * X[:, 0] - X[:, 1] + rng.standard_t(2, n)
    return (X.round(), y.round()) if ties else (X, y)


def objective(model, X, y, tau, weights=None):
    loss = mean_pinball_loss(y, model.predict(X), alpha=tau, sample_weight=weights)
    return loss + model.alpha * np.abs(model.coef_).sum()


def by_highs(X, y, tau, alpha, weights=None, **options):
    model = sklearn.linear_model.QuantileRegressor(quantile=tau, alpha=alpha, **options)
    return objective(model.fit(X, y, weights), X, y, tau, weights)


def pinball(residuals, tau):
    return cp.maximum(tau * residuals, (tau - 1) * residuals)


@pytest.fixture(scope="module")
def wages():
    frame = pd.read_csv(locate("wages.csv.gz"))
    return frame.drop(columns="wage"), frame.wage.to_numpy()


@pytest.mark.parametrize(
    ("tau", "loss"), [(0.1, 41.7288983328973), (0.5, 117.725478993168), (0.9, 72.694083157237)]
)
def test_wages_with_every_level_have_the_loss_of_quantreg(wages, tau, loss):
    X, y = pd.get_dummies(wages[0]).to_numpy(float), wages[1]
    model = fp.QuantileRegressor(quantile=tau, alpha=0).fit(X, y)
    assert objective(model, X, y, tau) == pytest.approx(loss, rel=1e-12)
    assert model.dual_gap_ < 1e-10


def test_wages_have_the_lasso_of_quantreg(wages):
    X, y = pd.get_dummies(wages[0], drop_first=True).to_numpy(float), wages[1]
    model = fp.QuantileRegressor(quantile=0.9, alpha=0.005).fit(X, y)
    expected = [81.12894514768, 18.11358649789, 0, 72.35548523207, 0, -9.90143459916, 0]
    assert_allclose(model.coef_, [*expected, -234.123248945148], rtol=1e-10)
    assert model.intercept_ == pytest.approx(-442.433206751055, rel=1e-10)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 60), st.integers(2, 70)),
    tau=st.sampled_from([0.01, 0.3, 0.5, 0.9]),
    alpha=st.sampled_from([0, 1e-4, 0.02, 0.2]),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_the_lasso_is_that_of_highs(seed, shape, tau, alpha, flags):
    ties, sparse, weighted, intercept = flags
    X, y = simulate(*shape, seed, ties)
    X = scipy.sparse.csc_array(X) if sparse else X
    weights = (1 + np.arange(len(y))) % 4 if weighted else None
    model = fp.QuantileRegressor(quantile=tau, alpha=alpha, fit_intercept=intercept)
    ours = objective(model.fit(X, y, weights), X, y, tau, weights)
    assert ours <= by_highs(X, y, tau, alpha, weights, fit_intercept=intercept) + 1e-11
    assert model.dual_gap_ < 1e-10
    assert np.count_nonzero(model.coef_) <= len(y)
    assert not ((model.coef_ != 0) & (np.abs(model.coef_) < 1e-10)).any()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("height", [200, 8000])
def test_a_very_sparse_design_has_the_fit_of_its_dense_copy(height, intercept):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((height, 40), density=0.05, format="csc", rng=rng)
    y, weights = X[:, :20].sum(axis=1) + rng.standard_t(2, height), np.arange(height) % 3
    model = fp.QuantileRegressor(quantile=0.7, alpha=1e-3, fit_intercept=intercept)
    dense = model.fit(X.toarray(), y, weights).coef_
    assert_allclose(model.fit(X, y, weights).coef_, dense, atol=1e-9)
    assert_array_equal(model.coef_ == 0, dense == 0)


def test_a_sparse_fold_may_list_its_rows_in_any_order():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((300, 20), density=0.05, format="csc", rng=rng)
    y, rows = X.sum(axis=1) + rng.normal(size=300), rng.permutation(300)
    options = {"family": Quantile(0.37), "alphas": [1e-3], "cv": [(rows[:201], rows[201:])]}
    sparse, dense = (fp.PenalizedRegressorCV(**options).fit(Z, y) for Z in (X, X.toarray()))
    assert_allclose(sparse.cv_errors_, dense.cv_errors_)


def test_screened_rows_that_repeat_equal_weights():
    X, y = simulate(300, 4, ties=True)
    counts = np.random.default_rng(1).integers(1, 200, len(y))
    X[:, 3] = np.arange(len(y)) == counts.argmin()  # a rare level
    tall = X.repeat(counts, axis=0), y.repeat(counts)
    model = fp.QuantileRegressor(quantile=0.8, alpha=1e-6).fit(*tall)
    assert objective(model, *tall, 0.8) == pytest.approx(by_highs(X, y, 0.8, 1e-6, counts), 1e-11)


@pytest.mark.parametrize("cls", [fp.Lasso, fp.ElasticNet, fp.FusedLasso])
def test_only_the_side_of_an_outlier_counts(cls):
    X, y = simulate()
    model = cls(0.01, family="quantile", tol=1e-9).fit(X, y)
    wild, coefs = np.where(y > model.predict(X) + 2, 1e14, y), model.coef_
    assert_allclose(model.fit(X, wild).coef_, coefs, atol=1e-6)


def test_huge_values_that_a_column_explains_are_no_outliers():
    X, y = simulate()
    X[:, 5] = np.arange(len(y)) < 9
    small, huge = (fp.QuantileRegressor(alpha=0).fit(X, y + k * X[:, 5]) for k in (0, 1e8))
    assert_allclose(huge.coef_ - 1e8 * np.eye(6)[5], small.coef_, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_lasso_scales_with_y(unit):
    X, y = simulate()
    small, large = (fp.QuantileRegressor(alpha=0.02).fit(X, k * y).coef_ / k for k in (1, unit))
    assert_allclose(large, small, rtol=1e-9)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_a_path_starts_where_the_first_coefficient_leaves_zero(ties, tau):
    X, y = simulate(ties=ties)
    path = fp.regularization_path(X, y, family=Quantile(tau), alphas=6)
    flat = mean_pinball_loss(y, np.full(len(y), path.intercepts[0]), alpha=tau)
    assert not path.coefs[0].any()
    assert by_highs(X, y, tau, path.alphas[0]) > flat - 1e-12
    assert by_highs(X, y, tau, 0.9999 * path.alphas[0]) < flat - 1e-10
    last = d2_pinball_score(y, path.predict(X)[:, -1], alpha=tau)
    assert path.deviance_explained[-1] == pytest.approx(last)


def test_cross_validation_scores_twice_the_pinball_loss():
    (X, y), family = simulate(), Quantile(0.7)
    model = fp.PenalizedRegressorCV(family=family, alphas=[0.1, 0.01], cv=3).fit(X, y)
    train, test = next(KFold(3).split(X))
    fold = fp.Lasso(0.01, family=family).fit(X[train], y[train])
    loss = mean_pinball_loss(y[test], fold.predict(X[test]), alpha=0.7)
    assert model.cv_errors_[1, 0] == pytest.approx(2 * loss)
    assert model.score(X, y) == pytest.approx(d2_pinball_score(y, model.predict(X), alpha=0.7))


def _groups(w):
    return 3**0.5 * cp.sum(cp.norm(cp.reshape(w, (w.size // 3, 3), order="C"), axis=1))


CONVEX = {
    "elastic": (penalties.ElasticNet(1, 0.5), lambda w: cp.norm1(w) / 2 + cp.sum_squares(w) / 4),
    "ridge": (penalties.SquaredL2(), cp.sum_squares),
    "group": (penalties.Group(penalties.L1(), 3), _groups),
    "sparse-group": (penalties.SparseGroup(1, 3, 0.5), lambda w: (_groups(w) + cp.norm1(w)) / 2),
    "fused": (penalties.TotalVariation(), lambda w: cp.norm1(cp.diff(w))),
}


@pytest.mark.parametrize("width", [6, 300])
@pytest.mark.parametrize("name", CONVEX)
def test_other_penalties_are_those_of_clarabel(name, width):
    (X, y), (penalty, formula) = simulate(40, width), CONVEX[name]
    weights, offset, alpha = 1 + np.arange(40) % 3, np.linspace(0, 1, 40), 0.12
    options = {"alpha": alpha, "family": Quantile(0.6), "bounds": (-0.5, None)}
    model = fp.PenalizedRegressor(penalty, **options).fit(X, y, weights, offset=offset)
    w, level = cp.Variable(width), cp.Variable()
    cost = weights / weights.sum() @ pinball(y - offset - X @ w - level, 0.6) + alpha * formula(w)
    minimize(cost, [w >= -0.5])
    best, w.value, level.value = cost.value, model.coef_, model.intercept_
    assert model.coef_.min() >= -0.5
    assert cost.value - best <= model.dual_gap_ + 1e-10 < 3e-9


@pytest.mark.parametrize("penalty", [penalties.MCP(), penalties.Lq(1, 0.5)], ids=repr)
def test_concave_penalties_find_the_support_and_shrink_less(penalty):
    X, y = simulate(300)
    model = fp.PenalizedRegressor(penalty, alpha=0.08, family="quantile").fit(X, y)
    lasso = fp.Lasso(0.08, family="quantile").fit(X, y)
    assert_array_equal(np.flatnonzero(model.coef_), [0, 1])
    assert np.abs(model.coef_[:2] - [2, -1]).sum() < np.abs(lasso.coef_[:2] - [2, -1]).sum()
    assert model.dual_gap_ is None


def assert_signal_is_optimal(fit, y, D, tau, nodes=slice(None), sparsity=0.0):
    seen, values = ~np.isnan(y.ravel()), cp.Variable(D.shape[1])
    cost = cp.sum(pinball(y.ravel()[seen] - values[nodes][seen], tau))
    cost += fit.alpha * cp.norm1(D @ values) + sparsity * cp.norm1(values)
    minimize(cost)
    best, ours = cost.value, np.empty(D.shape[1])
    ours[nodes] = fit.fitted.ravel()
    values.value = ours
    assert fit.converged
    assert cost.value == pytest.approx(fit.objective, rel=1e-9)
    assert cost.value - best <= fit.gap + 1e-9 * best


@pytest.mark.parametrize("order", range(4))
def test_a_trend_at_tied_positions_is_that_of_clarabel(order):
    rng = np.random.default_rng(order)
    x = rng.integers(0, 150, 300) / 7
    y = np.where(rng.random(300) < 0.1, np.nan, np.sin(x) + rng.exponential(size=300)).round(1)
    options = {"order": order, "x": x, "family": Quantile(0.2), "full_output": True}
    fit, (distinct, nodes) = fp.trend_filter(y, 0.5, **options), np.unique(x, return_inverse=True)
    assert_signal_is_optimal(fit, y, divided_differences(distinct, order), 0.2, nodes)
    assert len(fit.knots) >= fit.df - order - 1 > 0
    flat, bent = (fp.trend_filter(y, k * fit.alpha_max, **options) for k in (1.001, 0.99))
    assert len(flat.knots) == 0 < len(bent.knots)


@pytest.mark.parametrize("sparsity", [0, 0.1])
def test_an_image_is_that_of_clarabel(sparsity):
    y = np.random.default_rng(0).standard_t(2, (14, 15)) + 3 * np.tri(14, 15)
    fit = fp.denoise_tv(y, 0.3, family="quantile", sparsity=sparsity, full_output=True)
    D = incidence(grid_edges(y.shape), y.size)
    assert_signal_is_optimal(fit, y, D, 0.5, sparsity=sparsity)
    assert all(np.ptp(fit.fitted[fit.segments == k]) == 0 for k in range(fit.segments.max() + 1))


def test_a_low_quantile_finds_the_baseline_under_peaks():
    x = np.linspace(0, 1, 3000)
    baseline, noise = np.sin(3 * x), 0.01 * np.random.default_rng(0).normal(size=len(x))
    y = baseline + noise + sum(np.exp(-(((x - peak) / 0.005) ** 2)) for peak in x[150::300])
    assert np.abs(fp.trend_filter(y, 1e4, order=2, family=Quantile(0.2)) - baseline).max() < 0.03


def test_cross_validation_of_a_signal_ignores_outliers():
    truth = np.repeat([0.0, 3, 1], 40)
    y = truth + 0.2 * np.random.default_rng(0).standard_cauchy(len(truth))
    assert np.median(np.abs(fp.denoise_tv(y, "cv", family="quantile") - truth)) < 0.1


def test_a_fit_that_is_cut_short_warns_and_bounds_its_error():
    X, y = simulate(60, 200)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fp.QuantileRegressor(alpha=0.01, max_iter=1).fit(X, y)
    assert 0 < objective(model, X, y, 0.5) - by_highs(X, y, 0.5, 0.01) <= model.dual_gap_


def test_what_cannot_work_is_refused_by_name():
    X, y = simulate()
    for tau in (0, 1, np.nan):
        with pytest.raises(ValueError, match="tau"):
            Quantile(tau)
        with pytest.raises(ValueError, match="quantile"):
            fp.QuantileRegressor(quantile=tau).fit(X, y)
    with pytest.raises(ValueError, match=r"quantile family.*isotropic"):
        fp.denoise_tv(X, 1.0, family="quantile", isotropic=True)


@parametrize_with_checks([fp.QuantileRegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)
