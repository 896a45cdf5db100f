"""Data that is valid but numerically hostile."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import penalties
from tests.support.glm import FAMILIES, FORMATS, conic_fit, mean_loss, simulate

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 8))
y = X[:, 0] - 2 * X[:, 1] + 0.1 * rng.normal(size=40)


def top(X, y):
    return np.abs(X.T @ (y - y.mean())).max() / len(y)


ALPHA = 0.1 * top(X, y)


@pytest.mark.parametrize("unit", [1e-8, 1e8, 1e-100, 1e100])
def test_the_units_of_y_change_nothing(unit):
    plain, scaled = fp.Lasso(ALPHA).fit(X, y), fp.Lasso(ALPHA * unit).fit(X, y * unit)
    np.testing.assert_allclose(scaled.coef_ / unit, plain.coef_, rtol=1e-9)
    assert abs(scaled.n_iter_ - plain.n_iter_) <= 1


@pytest.mark.parametrize("form", FORMATS)
def test_float32_with_rare_columns(form):
    wide, target = simulate("gaussian", 20000, 6)
    wide[:, 4:] = wide[:, 4:] > 3.3
    single = FORMATS[form](wide.astype(np.float32))
    expected = fp.Lasso(1e-4, tol=1e-12).fit(wide, target).coef_
    np.testing.assert_allclose(
        fp.Lasso(1e-4, tol=1e-12).fit(single, target).coef_, expected, atol=1e-5
    )


def test_a_tolerance_below_rounding_stops_at_the_floor_and_says_so():
    with pytest.warns(ConvergenceWarning, match="precision"):
        model = fp.Bridge(0.01, tol=1e-30).fit(*simulate("gaussian"))
    assert model.n_iter_ < 50


@pytest.mark.parametrize("alpha", [0.5, 0.0])
def test_ridge_and_least_squares_close_their_gap(alpha):
    centred = X - X.mean(0)
    expected = np.linalg.solve(centred.T @ centred + 40 * alpha * np.eye(8), centred.T @ y)
    np.testing.assert_allclose(
        fp.ElasticNet(alpha, l1_ratio=0).fit(X, y).coef_, expected, rtol=1e-9
    )


def test_least_squares_with_more_columns_than_rows_interpolates():
    wide, target = simulate("gaussian", 30, 80)
    np.testing.assert_allclose(
        fp.Lasso(0, tol=1e-12).fit(wide, target).predict(wide), target, atol=1e-5
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("model", [fp.Lasso, fp.Bridge, fp.FusedLasso])
def test_a_constant_response(model, family):
    fit = model(ALPHA, family=family).fit(X, np.full(40, 7.0))
    np.testing.assert_allclose(fit.coef_, 0, atol=1e-14 * (family == "poisson"))
    np.testing.assert_allclose(fit.predict(X), 7)


def test_infinite_factors_remove_their_columns():
    model = fp.Lasso(ALPHA, penalty_factor=[1] * 4 + [np.inf] * 4).fit(X, y)
    np.testing.assert_allclose(model.coef_, np.r_[fp.Lasso(ALPHA).fit(X[:, :4], y).coef_, [0] * 4])
    assert np.isfinite(model.dual_gap_)


def test_one_column_is_soft_thresholded():
    expected = (np.cov(X[:, 0], y, ddof=0)[0, 1] - 0.1) / X[:, 0].var()
    assert fp.Lasso(0.1).fit(X[:, :1], y).coef_[0] == pytest.approx(expected)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_warm_start_forgets_a_column_that_turned_zero(standardize):
    emptied = X * (np.arange(8) != 1)
    warm = fp.Lasso(ALPHA, warm_start=True, standardize=standardize).fit(X, y).fit(emptied, y)
    np.testing.assert_allclose(
        warm.coef_, fp.Lasso(ALPHA, standardize=standardize).fit(emptied, y).coef_
    )
    assert warm.coef_[1] == 0


def test_resuming_an_unfinished_logistic_fit():
    wide, labels = np.c_[X + 5, simulate("gaussian", 40, 92)[0]], y > np.quantile(y, 0.2)
    model = fp.Lasso(0.01, family="binomial", warm_start=True, max_iter=1, tol=1e-15)
    with pytest.warns(ConvergenceWarning):
        model.fit(wide, labels)
    model.set_params(max_iter=100, tol=1e-11).fit(wide, labels)
    cold = fp.Lasso(0.01, family="binomial", tol=1e-11).fit(wide, labels)
    assert model.intercept_ == pytest.approx(cold.intercept_, abs=1e-6)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("family", FAMILIES)
def test_timestamps_and_wild_scales(family, form):
    plain, target = simulate(family, 80, 6)
    plain = np.round(plain * 1024) / 1024
    units = 2.0 ** np.array([0, -30, 30, 0, 10, -10])
    wild = (plain + np.array([2.0**30, 0, 0, 0, 2.0**28, 0])) * units
    options = {"family": family, "standardize": True, "tol": 1e-10}
    expected = fp.Lasso(0.01, **options).fit(plain, target).coef_
    found = fp.Lasso(0.01, **options).fit(FORMATS[form](wild), target).coef_
    np.testing.assert_allclose(found * units, expected, atol=1e-7)


def test_a_weak_lasso_on_separable_labels_converges():
    labels = (X[:, 0] > 0) * 1.0
    model = fp.Lasso(1e-6 * top(X, labels), family="binomial", tol=1e-10).fit(X, labels)
    gradient = X.T @ (model.predict(X) - labels) / 40
    assert np.abs(gradient).max() == pytest.approx(model.alpha, rel=1e-3)


@pytest.mark.parametrize(
    ("penalty", "alpha"), [(None, 0), (penalties.MCP(1, 3), 0.02), (penalties.SCAD(1, 3.7), 0.02)]
)
def test_separation_is_named(penalty, alpha):
    with pytest.warns(ConvergenceWarning, match="separation"):
        model = fp.PenalizedRegressor(penalty, alpha=alpha, family="binomial").fit(X, X[:, 0] > 0)
    assert np.isfinite(model.coef_).all()


def test_a_level_with_no_events_is_separation_too():
    counts = np.random.default_rng(1).poisson(3, 40) * (np.arange(40) > 3)
    with pytest.warns(ConvergenceWarning, match="separation"):
        fp.Lasso(0, family="poisson").fit(np.c_[X, np.arange(40) <= 3], counts)


@pytest.mark.parametrize("unit", [1e160, 1e-170])
def test_magnitudes_that_cannot_be_squared_are_refused(unit):
    with pytest.raises(ValueError, match=r"X .* rescale"):
        fp.Lasso(ALPHA, family="binomial").fit(X * unit, y > 0)


def test_huge_counts_and_no_counts():
    counts = np.random.default_rng(1).poisson(np.exp(6 * X[:, 0])) * 1.0
    model = fp.Lasso(1.0, family="poisson", tol=1e-12).fit(X, counts)
    gradient = X.T @ (model.predict(X) - counts) / 40
    assert np.abs(gradient).max() == pytest.approx(1.0, rel=1e-4)
    assert model.predict(X).mean() == pytest.approx(counts.mean())
    with pytest.warns(ConvergenceWarning, match="all-zero"):
        assert np.isfinite(fp.Lasso(1.0, family="poisson").fit(X, np.zeros(40)).intercept_)


def test_rows_that_sum_to_a_constant_leave_the_fused_level_alone():
    shares = np.abs(X) / np.abs(X).sum(1, keepdims=True)
    model = fp.FusedLasso(0.01).fit(shares, y)
    coef, intercept = conic_fit("gaussian", shares, y, lambda w: 0.01 * cp.tv(w))
    losses = [
        mean_loss("gaussian", y, eta) for eta in (model.predict(shares), shares @ coef + intercept)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-6)
    assert np.abs(model.coef_).max() < 100


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_memory_mapped_design_is_not_copied(order, tmp_path):
    dense, target = simulate("gaussian", 4000, 5000)
    np.save(tmp_path / "X.npy", np.asarray(dense, np.float32, order))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    expected = fp.Lasso(0.05).fit(np.array(mapped), target).coef_
    tracemalloc.start()
    model = fp.Lasso(0.05).fit(mapped, target)
    model.predict(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 4
    np.testing.assert_array_equal(model.coef_, expected)
