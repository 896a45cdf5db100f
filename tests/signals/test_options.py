"""Sparsity, lists of alphas, the one-standard-error rule, dates and prediction."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastprox as fp
from tests.support.data import table
from tests.support.signals import Reference, divided_differences, draw, grid_edges, incidence

STEPS = np.repeat([0.0, 1.5, 0.0, -1.0], 12)
DAYS = np.array([0, 1, 2, 5, 6, 6, 9, 14, 13, 20, 21, 30])
DATES = np.datetime64("2024-03-20") + DAYS
Y = np.sin(DAYS / 3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**32),
    st.sampled_from([(48,), (8, 6), (4, 4, 3)]),
    st.sampled_from(["gaussian", "gaussian", "poisson", "binomial", "gamma"]),
    st.booleans(),
)
def test_sparsity_agrees_with_clarabel(seed, shape, family, awkward):
    rng = np.random.default_rng(seed)
    y, given = draw(rng, STEPS.reshape(shape), family, weights=awkward, missing=awkward)
    alpha, given["sparsity"] = 10 ** rng.uniform(-1.5, 0.3, 2)
    edges = grid_edges(shape)
    fit = fp.denoise_tv(y, alpha, full_output=True, edges=edges if seed % 2 else None, **given)
    Reference(y, alpha, incidence(edges, y.size), **given).check(fit)


@pytest.mark.parametrize("weights", [None, 1 + np.arange(48) % 3])
def test_sparsity_gives_exact_zeros_that_cost_no_freedom(weights):
    y = STEPS + 0.1 * np.random.default_rng(0).normal(size=48)
    fit = fp.denoise_tv(y, 1.0, sparsity=0.3, weights=weights, full_output=True)
    assert_array_equal(fit.eta == 0, STEPS == 0)
    assert fit.df == len(np.unique(fit.eta)) - 1
    below, above = fp.denoise_tv(
        y, fit.alpha_max * np.array([0.999, 1]), sparsity=0.3, weights=weights
    )
    assert np.ptp(below) > 0 == np.ptp(above)


def test_sparsity_at_tied_positions_and_on_constant_data():
    fit = fp.trend_filter(Y, 0.2, order=0, x=DAYS, sparsity=0.3, full_output=True)
    distinct, nodes = np.unique(DAYS, return_inverse=True)
    Reference(Y, 0.2, divided_differences(distinct, 0), nodes, sparsity=0.3).check(fit)
    assert_allclose(fp.denoise_tv(np.full(5, 0.7), 1, sparsity=0.1), 0.6)
    assert_allclose(fp.denoise_tv(np.zeros(5), 1, sparsity=0.1, family="poisson"), 0.1)


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_sparsity_finds_the_quiet_stretches_of_a_genome(criterion):
    y = table("gbm_cgh").iloc[:, -1].to_numpy()
    fit = fp.denoise_tv(y, criterion, sparsity=0.3, full_output=True)
    fused = fp.denoise_tv(y, fit.alpha)
    assert_allclose(fit.eta, fused - fused.clip(-0.3, 0.3))
    assert np.mean(fit.eta == 0) > 0.4


@pytest.mark.parametrize("function", [fp.denoise_tv, fp.trend_filter])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_list_gives_a_fit_for_each_alpha_in_its_order(function, family):
    y, given = draw(np.random.default_rng(0), STEPS, family)
    alphas = [1.0, np.inf, 0.3, 5.0]
    singly = [function(y, alpha, **given) for alpha in alphas]
    assert_allclose(function(y, alphas, **given), singly, atol=1e-6)
    assert [fit.alpha for fit in function(y, alphas, full_output=True, **given)] == alphas


def test_the_one_standard_error_rule_among_given_alphas():
    y, alphas = table("coal_disasters")["disasters"].to_numpy(float), np.geomspace(0.5, 40, 15)
    fit = fp.denoise_tv(y, "cv", alphas=alphas, rule="1se", full_output=True)
    assert_array_equal(fit.alphas, alphas[::-1])
    best, folds = fit.scores.argmin(), np.arange(len(y)) % 5
    errors = [
        np.mean((fp.denoise_tv(np.where(h, np.nan, y), fit.alpha_min * np.mean(~h)) - y)[h] ** 2)
        for h in (folds == fold for fold in range(5))
    ]
    assert fit.standard_errors[best] == pytest.approx(np.std(errors) / 2, rel=0.02)
    within = fit.alphas[fit.scores <= fit.scores[best] + fit.standard_errors[best]]
    assert fit.alpha == fit.alpha_1se == within.max() > fit.alpha_min == fit.alphas[best]


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates,
        lambda dates: dates.astype("datetime64[ns]"),
        lambda dates: dates.tolist(),
        lambda dates: dates - DATES[0],
        pd.Series,
        pd.DatetimeIndex,
        lambda dates: pd.DatetimeIndex(dates).to_period("D"),
        lambda dates: pd.Series(dates).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        lambda dates: list(pd.DatetimeIndex(dates, tz="Asia/Tokyo")),
        pl.Series,
        lambda dates: pl.Series(dates).cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
    ],
)
def test_dates_count_in_days(convert):
    fit = fp.trend_filter(Y, 0.1, x=convert(DATES), full_output=True)
    fit, plain = pickle.loads(pickle.dumps(fit)), fp.trend_filter(Y, 0.1, x=DAYS, full_output=True)
    assert_allclose(fit.fitted, plain.fitted, atol=1e-12)
    assert_array_equal((fit.knots - fit.x[0]) / np.timedelta64(1, "D"), plain.knots)
    assert_allclose(fit.at(convert(DATES + np.timedelta64(4, "D"))), plain.at(DAYS + 4), atol=1e-12)
    assert fit.at(next(iter(convert(DATES)))) == pytest.approx(fit.fitted[0])
    assert fit.alpha_max == pytest.approx(plain.alpha_max)


@pytest.mark.parametrize("order", range(4))
def test_prediction_follows_the_pieces(order):
    fit = fp.trend_filter(Y, 0.05, order=order, x=DAYS, full_output=True)
    assert_allclose(fit.at(DAYS), fit.fitted, atol=1e-12)
    new, curve = (
        np.linspace(-5, 35, 50),
        np.polynomial.Polynomial([1, -0.3, 0.02, 1e-3][: order + 1]),
    )
    exact = fp.trend_filter(curve(DAYS), 1.0, order=order, x=DAYS, full_output=True)
    assert_allclose(exact.at(new), curve(new), atol=1e-9)


def test_prediction_in_steps_and_in_the_familys_units():
    fit = fp.denoise_tv([1, 1, 9, 9], 1.0, family="binomial", trials=10, full_output=True)
    assert_allclose(fit.at([-1, 1.4, 1.6, 7], trials=10), [1.5, 1.5, 8.5, 8.5])
    assert_allclose(fit.at(0, offset=-fit.eta[0]), [0.5])


def fit_of(y, **keywords):
    return fp.trend_filter(y, 1.0, full_output=True, **keywords)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: fit_of(Y, sparsity=1), "sparsity needs order=0"),
        (lambda: fit_of(Y, alphas=[1, 2]), "pass the list as alpha"),
        (lambda: fp.denoise_tv(Y, "bic", rule="1se"), '1se.*"cv"'),
        (lambda: fp.denoise_tv(Y, []), "alpha must be a list of one or more"),
        (lambda: fp.denoise_tv(Y, [1, -1]), "alpha must not be negative"),
        (lambda: fit_of([1, 2], x=[datetime.date(2024, 1, 1), None]), "missing date"),
        (lambda: fit_of([1, 2], x=pl.Series([datetime.date(2024, 1, 1), None])), "missing date"),
        (lambda: fit_of([1, 2], x=[datetime.date(2024, 1, 1), 3]), "dates, but also 3"),
        (lambda: fit_of(Y, x=DATES[1:]), "x must have 12 entries"),
        (lambda: fit_of(Y, x=DATES).at([3]), "x must hold dates"),
        (lambda: fit_of(Y).at(DATES), "x must hold numbers"),
        (lambda: fp.denoise_tv(np.eye(3), 1, full_output=True).at([1]), "on a line"),
    ],
)
def test_refusals(call, complaint):
    with pytest.raises(ValueError, match=complaint):
        call()
