import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastprox as fp
from fastprox import families
from tests.support import own_families as own
from tests.support.signals import Reference, divided_differences, draw, grid_edges, incidence

TRUTH = np.interp(np.arange(300), [0, 100, 200, 300], [0, 2, -0.5, 1.5])
OBJECTS = {
    "gamma": "gamma",
    "tweedie": families.Tweedie(1.5),
    "huber": own.CertifiedHuber(),
    "poisson": own.CertifiedCounts(),
}


@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("alpha", [0.3, 8])
def test_trends_agree_with_clarabel(name, order, alpha):
    rng = np.random.default_rng(order)
    y, given = draw(rng, TRUTH[::5], name, offset=True, weights=True, missing=True)
    fit = fp.trend_filter(
        y, alpha, order=order, full_output=True, **given | {"family": OBJECTS[name]}
    )
    Reference(y, alpha, divided_differences(np.arange(60.0), order), **given).check(fit)


@pytest.mark.parametrize("name", OBJECTS)
def test_images_agree_with_clarabel(name):
    y, given = draw(np.random.default_rng(0), np.pad(np.ones((4, 4)), 2), name, missing=True)
    fit = fp.denoise_tv(y, 0.4, full_output=True, **given | {"family": OBJECTS[name]})
    Reference(y, 0.4, incidence(grid_edges(y.shape), y.size), **given).check(fit)


@pytest.mark.parametrize("order", [0, 2])
def test_a_family_without_a_conjugate_fits_and_reports_no_gap(order):
    y, _ = draw(np.random.default_rng(0), TRUTH, "poisson", missing=True)
    mine, built_in = (
        fp.trend_filter(y, 5, order=order, family=family, full_output=True)
        for family in (own.Counts(), families.Poisson())
    )
    assert mine.converged
    assert mine.gap is None
    assert "gap=None" in repr(mine)
    assert_allclose(mine.fitted[~np.isnan(y)], built_in.fitted[~np.isnan(y)], rtol=1e-5)
    assert mine.alpha_max == pytest.approx(built_in.alpha_max)


@pytest.mark.parametrize("name", ["gamma", "tweedie", "huber"])
@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_the_chosen_trend_is_near_the_truth(name, criterion):
    y, given = draw(np.random.default_rng(0), TRUTH, name, offset=True, missing=True)
    fit = fp.trend_filter(y, criterion, full_output=True, **given | {"family": OBJECTS[name]})
    assert np.sqrt(np.mean((fit.eta - TRUTH) ** 2)) < 0.25


def test_amounts_that_are_all_zero_have_no_finite_fit():
    with pytest.warns(UserWarning, match="no finite minimiser"):
        assert fp.denoise_tv(np.zeros(9), 1, family="tweedie").max() < 1e-9


@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_robust_fit_is_certified_far_from_zero(order):
    y, _ = draw(np.random.default_rng(0), TRUTH, "huber")
    near, far = (
        fp.trend_filter(y + level, 3, order=order, family=OBJECTS["huber"]) for level in (0, 1e6)
    )
    assert_allclose(far - 1e6, near, atol=1e-4)
