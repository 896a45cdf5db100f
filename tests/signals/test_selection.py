import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastprox as fp
from tests.support.data import table
from tests.support.signals import FAMILIES, draw, grid_edges

CRITERIA = ["cv", "aic", "bic"]


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_chosen_trend_is_near_the_truth(family, criterion):
    truth = np.interp(np.arange(300), [0, 100, 200, 300], [0, 2, -0.5, 1.5])
    y, keywords = draw(np.random.default_rng(0), truth, family, offset=True, missing=True)
    fit = fp.trend_filter(y, criterion, full_output=True, **keywords)
    assert np.sqrt(np.mean((fit.eta - truth) ** 2)) < 0.2
    assert fit.alpha == fit.alphas[np.argmin(fit.scores)]
    assert fit.alphas[-1] < fit.alpha < fit.alphas[0] == pytest.approx(fit.alpha_max)
    assert_allclose(fit.fitted, fp.trend_filter(y, fit.alpha, **keywords))


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("as_graph", [False, True])
def test_the_chosen_image_is_near_the_truth(as_graph, criterion):
    truth = np.pad(np.ones((12, 12)), 9)
    y, _ = draw(np.random.default_rng(0), truth, "gaussian")
    fitted = fp.denoise_tv(y, criterion, edges=grid_edges(y.shape) if as_graph else None)
    assert np.std(fitted - truth) < 0.4 * np.std(y - truth)


def test_the_scores_are_what_they_say():
    y = table("coal_disasters")["disasters"].to_numpy(float)
    chosen = fp.denoise_tv(y, "bic", family="poisson", full_output=True)
    penalty = chosen.alpha * np.abs(np.diff(chosen.eta)).sum()
    bic = 2 * (chosen.objective - penalty) + np.log(len(y)) * chosen.df
    assert chosen.scores.min() == pytest.approx(bic)
    chosen, errors = fp.denoise_tv(y, "cv", full_output=True), np.empty(len(y))
    for fold in range(5):
        held = np.arange(len(y)) % 5 == fold
        fitted = fp.denoise_tv(np.where(held, np.nan, y), chosen.alpha * np.mean(~held))
        errors[held] = (fitted - y)[held]
    assert chosen.scores.min() == pytest.approx(np.mean(errors**2))


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_choice_follows_the_units_with_tied_positions(criterion):
    crash = table("mcycle")
    small, large = (
        fp.trend_filter(
            unit * crash["accel"], criterion, order=2, x=crash["times"], full_output=True
        )
        for unit in (1e-6, 1e6)
    )
    assert large.alpha == pytest.approx(1e12 * small.alpha)
    assert 6 <= large.df <= 25


def test_the_walk_goes_on_while_the_score_falls():
    truth = np.repeat([0, 3, 0, 1e7], 100)
    noise = np.random.default_rng(0).normal(size=400)
    assert np.std(fp.denoise_tv(truth + noise, "bic") - truth) < 0.3


def test_a_fold_that_holds_every_event_is_left_out():
    y = np.zeros(100)
    y[[40, 45, 50]] = 4
    with pytest.warns(UserWarning, match="fold 0") as caught:
        fit = fp.denoise_tv(y, "cv", family="poisson", full_output=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.scores.max() < 1


@pytest.mark.parametrize("jump", [30, 1e3, 1e6])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_one_huge_jump_does_not_mislead_cross_validation(order, jump):
    truth = np.repeat([0, 3, 0, jump], 100)
    y = truth + np.random.default_rng(0).normal(size=400)
    errors = fp.trend_filter(y, "cv", order=order) - truth
    assert np.std(errors) < (0.9 if order else 0.3)


@pytest.mark.parametrize("low", [0, 5])
def test_nor_does_a_huge_jump_in_counts(low):
    truth = np.repeat([low, low + 8, low, 1e5], [100, 100, 100, 10])
    y = np.random.default_rng(0).poisson(truth)
    errors = fp.denoise_tv(y, "cv", family="poisson") - truth
    assert np.sqrt(np.mean(errors[:300] ** 2)) < 0.8
