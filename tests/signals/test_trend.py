from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from tests.support.data import table
from tests.support.signals import FAMILIES, Reference, divided_differences, draw

ORDERS = range(4)


def wave(size, seed=0):
    noise = np.random.default_rng(seed).normal(size=size)
    return np.sin(4 / (np.linspace(0, 1, size) + 0.2)) + 0.3 * noise


def check(y, alpha, order, x, **keywords):
    fit = fp.trend_filter(y, alpha, order=order, x=x, full_output=True, **keywords)
    distinct, nodes = np.unique(x, return_inverse=True)
    D = divided_differences(distinct, order)
    Reference(y, alpha, D, nodes, **keywords).check(fit)
    eta = fit.eta[np.unique(nodes, return_index=True)[1]]
    assert_array_equal(fit.knots, distinct[np.flatnonzero(np.abs(D @ eta) > 1e-9) + 1 + order // 2])
    return fit


@pytest.mark.parametrize("awkward", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("order", ORDERS)
def test_against_clarabel(order, family, awkward):
    rng = np.random.default_rng(order)
    x = rng.integers(0, 150, 90) / 2 if awkward else np.arange(90.0)
    y, keywords = draw(rng, np.sin(x / 7), family, offset=awkward, weights=awkward, missing=awkward)
    top = check(y, 2.0, order, x, **keywords).alpha_max
    at, below = (
        fp.trend_filter(y, share * top, order=order, x=x, full_output=True, **keywords)
        for share in (1, 0.999)
    )
    assert len(at.knots) == 0 < len(below.knots)


@pytest.mark.parametrize("order", ORDERS)
def test_real_data(order):
    crash, coal, girls = table("mcycle"), table("coal_disasters"), table("menarche")
    check(crash["accel"].to_numpy(), 100.0, order, crash["times"].to_numpy())
    check(coal["disasters"].to_numpy(float), 20.0, order, coal["year"].to_numpy(), family="poisson")
    y, x, trials = (girls[name].to_numpy(float) for name in ("Menarche", "Age", "Total"))
    check(y, 1.0, order, x, family="binomial", trials=trials)
    y = table("gbm_cgh")["log_ratio"].to_numpy()
    check(y, 5.0, order, np.arange(len(y)))


def test_infinite_alpha_is_the_published_logistic_regression():
    girls = table("menarche")
    keywords = {"x": girls["Age"], "family": "binomial", "trials": girls["Total"]}
    fit = fp.trend_filter(girls["Menarche"], np.inf, full_output=True, **keywords)
    assert_allclose(np.polyfit(girls["Age"], fit.eta, 1), [1.63197, -21.22639], atol=1e-5)
    assert 2 * fit.objective == pytest.approx(26.703, abs=1e-3)


@pytest.mark.parametrize(("order", "alpha"), [(1, 1e3), (2, 1e3), (2, 1e6), (3, 1e5), (3, 1e8)])
def test_long_signals_meet_the_optimality_conditions(order, alpha):
    """Where Clarabel is too coarse: the residual, summed order + 1 times, is the dual."""
    y = wave(5000)
    fit = fp.trend_filter(y, alpha, order=order, full_output=True)
    dual = np.array([Fraction(a) - Fraction(b) for a, b in zip(y, fit.fitted, strict=True)])
    for _ in range(order + 1):
        dual = -np.cumsum(dual)
    dual, rows = dual.astype(float) / alpha, fit.knots - 1 - order // 2
    assert np.abs(dual).max() < 1 + 1e-6
    assert_allclose(dual[rows], np.sign(np.diff(fit.fitted, order + 1)[rows]), atol=1e-6)
    assert_allclose(dual[-order - 1 :], 0, atol=1e-6)
    assert_allclose(np.delete(np.diff(fit.fitted, order + 1), rows), 0, atol=1e-12)
    assert fit.n_iter <= 15


@pytest.mark.parametrize("alpha", [0, 1e-300, 1e-3, 1, 1e12, np.inf])
def test_polynomials_come_back_unchanged(alpha):
    x = np.random.default_rng(0).permutation([0, 1e-9, 1, 1, 2.5, 7, 7.1, 20])
    assert_array_equal(fp.trend_filter(x**2, alpha, order=2, x=x), x**2)
    cubic = np.polyval([2, -3, 1, 5], np.linspace(-2, 2, 5000))
    fit = fp.trend_filter(cubic, alpha, order=3, full_output=True)
    assert_array_equal(fit.fitted, cubic)
    assert len(fit.knots) == 0


@pytest.mark.parametrize("order", ORDERS)
def test_extreme_alphas_and_tiny_signals(order):
    y, x = wave(40), np.arange(40)
    for alpha in (0, 1e-300, 1e-18, 1e-13):
        assert_allclose(fp.trend_filter(y, alpha, order=order), y, atol=1e-10)
    for alpha in (1e300, np.inf):
        expected = np.polyval(np.polyfit(x, y, order), x)
        assert_allclose(fp.trend_filter(y, alpha, order=order), expected, atol=1e-12)
    for size in range(1, order + 2):
        assert_allclose(fp.trend_filter(y[:size], 1, order=order), y[:size])
    assert_allclose(fp.trend_filter([1, 2, 6], 1, order=order, x=[4, 4, 4]), 3)
    assert_allclose(fp.trend_filter([np.nan] * 5 + [2, np.nan], 1, order=order), 2)


@given(st.integers(0, 2**32), st.sampled_from(ORDERS), st.sampled_from([1e-170, 1e-8, 1e8, 1e120]))
def test_units_order_and_repeats(seed, order, unit):
    rng, y = np.random.default_rng(seed), wave(30, seed)
    x, counts = np.cumsum(rng.integers(1, 5, 30)), rng.integers(1, 4, 30)
    expected = fp.trend_filter(y, 2, order=order, x=x, weights=counts)
    rows = rng.permutation(np.repeat(np.arange(30), counts))
    stamps = 1.7e9 + 60 * x[rows]
    found = fp.trend_filter(unit * y[rows], 2 * unit * 60**order, order=order, x=stamps)
    assert_allclose(found / unit, expected[rows], atol=1e-8)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("weight", [0, 1e-200])
def test_an_entry_without_weight_leaves_no_trace(weight, noise):
    y, weights = np.arange(20) + noise * wave(20), np.ones(20)
    y[7], weights[7] = np.nan, weight
    expected = fp.trend_filter(y, 0.05)
    y[7] = 1e30
    assert_allclose(fp.trend_filter(y, 0.05, weights=weights), expected, atol=1e-10)


def test_a_run_that_stops_short_warns_and_bounds_its_error():
    y = wave(2000)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        short = fp.trend_filter(y, 100, max_iter=3, full_output=True)
    assert not short.converged
    assert 0 < short.objective - fp.trend_filter(y, 100, full_output=True).objective <= short.gap


def test_a_problem_too_ill_conditioned_to_certify_warns():
    x = np.arange(60) + 1e9 * (np.arange(60) >= 30)
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        assert np.isfinite(fp.trend_filter(wave(60), 0.01, order=3, x=x)).all()


@pytest.mark.parametrize(
    ("y", "order", "family"),
    [
        ([0, 0, 0, 1, 1], 1, "binomial"),
        ([0, 0, 1, 1, 0, 0], 2, "binomial"),
        ([0, 0, 0, 0], 1, "poisson"),
        ([0, 0, 3, 0, 0], 2, "poisson"),
    ],
)
def test_separation_warns_and_one_order_less_does_not(y, order, family):
    with pytest.warns(ConvergenceWarning, match="separation"):
        fit = fp.trend_filter(y, 1, order=order, family=family, full_output=True)
    assert_allclose(fit.fitted, y, atol=1e-6)
    assert fit.n_iter < 60
    if any(y):
        assert fp.trend_filter(y, 1, order=order - 1, family=family, full_output=True).converged


def test_very_large_and_zero_counts():
    x = np.arange(200.0)
    y = np.random.default_rng(0).poisson(np.exp(9 * np.sin(x / 20) + 3)).astype(float)
    fit = fp.trend_filter(y, 10, family="poisson", full_output=True)
    dual = np.cumsum(np.cumsum(y - fit.fitted)) / 10
    assert np.abs(dual).max() < 1 + 1e-5
    assert_allclose(dual[fit.knots - 1], np.sign(np.diff(fit.eta, 2)[fit.knots - 1]), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": 4}, "order must be at most 3"),
        ({"y": np.ones((2, 2))}, "one-dimensional"),
        ({"x": [0, 1]}, "x must have 3 entries"),
        ({"x": [0, 1, np.nan]}, "x contains NaN"),
        ({"x": [0, 1, 1e200]}, "rescale"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        fp.trend_filter(**{"y": [1, 2, 4], "alpha": 1} | changes)


def doppler(size):
    u = np.arange(size) / size
    return 2 * np.sqrt(u * (1 - u)) * np.sin(6.6 / (u + 0.05))


def test_close_knots_before_a_very_long_piece():
    y = doppler(100_000) + 0.3 * np.random.default_rng(6).normal(size=100_000)
    fit = fp.trend_filter(y, 1.0, order=3, full_output=True)
    reached = ((y - fit.eta) ** 2).sum() / 2 + np.abs(np.diff(fit.eta, 4)).sum()
    assert fit.converged
    assert reached == pytest.approx(3813.13, abs=0.005)


@pytest.mark.parametrize("order", [2, 3])
def test_more_iterations_never_give_a_worse_fit(order):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fits = [
            fp.trend_filter(wave(3000), 1.0, order=order, max_iter=cap, full_output=True)
            for cap in range(1, 7)
        ]
    assert (np.diff([fit.objective for fit in fits]) < 0).all()


@pytest.mark.parametrize(("order", "width"), [(2, 1e4), (3, 1e3)])
@pytest.mark.parametrize("alpha", [0.3, 2, 30])
def test_a_wide_gap_is_certified_from_either_side(order, width, alpha):
    x, y = np.arange(300) + width * (np.arange(300) > 150), wave(300)
    forward, backward = (fp.trend_filter(y, alpha, order=order, x=side * x) for side in (1, -1))
    assert_allclose(forward, backward, atol=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_across_thousands_of_missing_values_keeps_its_best_point():
    side = np.sin(np.arange(300) / 20) + 0.3 * np.random.default_rng(5).normal(size=300)
    y = np.concatenate([side, np.full(3000, np.nan), side])
    fit = fp.trend_filter(y, 0.094669, order=3, full_output=True)
    assert fit.objective < 0.3**2 * len(side)  # that of the true curve
