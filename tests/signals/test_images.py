"""Isotropic total variation, channels, and the memory that an image takes."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from tests.support.signals import Reference, draw, forward_differences, grid_edges

LAYOUTS = [((9, 7), None), ((4, 5, 3), None), ((6, 5, 3), -1), ((2, 4, 3, 4), 0), ((25, 2), 1)]


def picture(shape):
    return np.sin(sum(np.indices(shape)) // 4 * 2.0)


def isotropic(y, alpha, **keywords):
    return fp.denoise_tv(y, alpha, isotropic=True, full_output=True, **keywords)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma", "huber"])
@pytest.mark.parametrize(("shape", "axis"), LAYOUTS)
def test_isotropic_fits_agree_with_clarabel(shape, axis, family):
    awkward = dict.fromkeys(("offset", "weights", "missing"), len(shape) < 4)
    y, given = draw(np.random.default_rng(0), picture(shape), family, **awkward)
    fit = isotropic(y, 0.4, channel_axis=axis, **given)
    Reference(y, 0.4, forward_differences(shape, axis), **given).check(fit)
    assert fit.segments is fit.df is None


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(LAYOUTS), st.floats(-3, 1.5), st.booleans())
def test_any_alpha_and_edge_weights(seed, layout, exponent, missing):
    rng, (shape, axis) = np.random.default_rng(seed), layout
    y, _ = draw(rng, picture(shape), "gaussian", missing=missing)
    cells = shape if axis is None else np.delete(shape, axis)
    strengths = rng.uniform(0.5, 3, len(grid_edges(cells)))
    fit = isotropic(y, 10**exponent, channel_axis=axis, edge_weights=strengths)
    Reference(y, 10**exponent, forward_differences(shape, axis, strengths)).check(fit)


def test_an_image_cut_into_chunks_is_optimal_and_the_same_on_one_thread():
    y, _ = draw(np.random.default_rng(0), picture((150, 140, 2)), "gaussian")
    fit = isotropic(y, 0.2, channel_axis=2, tol=1e-6)
    steps = [np.diff(fit.eta, axis=axis, append=fit.eta.take([-1], axis)) for axis in (0, 1)]
    variation = np.sqrt(np.square(steps).sum(axis=(0, 3))).sum()
    assert fit.objective == pytest.approx(((fit.eta - y) ** 2).sum() / 2 + 0.2 * variation)
    # The objective is homogeneous, so at its minimum the residual's pull equals the penalty.
    assert ((y - fit.eta) * fit.eta).sum() == pytest.approx(0.2 * variation, rel=1e-4)
    with fp.thread_limit(1):
        assert_array_equal(isotropic(y, 0.2, channel_axis=2, tol=1e-6).eta, fit.eta)


@pytest.mark.parametrize(("unit", "level"), [(1e-120, 0), (1e120, 0), (1, 1e9)])
def test_the_fit_follows_the_units(unit, level):
    y, _ = draw(np.random.default_rng(0), picture((9, 7)), "gaussian")
    moved = isotropic(unit * y + level, 0.3 * unit).fitted
    assert_allclose((moved - level) / unit, isotropic(y, 0.3).fitted, atol=1e-4)


def test_the_ends_of_alphas_range():
    y, _ = draw(np.random.default_rng(0), picture((9, 7, 2)), "gaussian")
    none, flat = isotropic(y, [0, np.inf], channel_axis=-1)
    assert_array_equal(none.fitted, y)
    assert_allclose(flat.fitted, np.broadcast_to(y.mean(axis=(0, 1)), y.shape))
    below, above = isotropic(y, flat.alpha_max * np.array([0.98, 1.02]), channel_axis=-1)
    assert below.objective < flat.objective - 1e-5
    assert_allclose(above.fitted, flat.fitted, atol=1e-6)
    assert_array_equal(isotropic(np.full((3, 3), 0.1), 1.0).fitted, 0.1)


def test_a_flat_fit_with_a_robust_loss_is_certified():
    y, given = draw(np.random.default_rng(0), picture((30, 30)), "huber", missing=True)
    assert np.ptp(isotropic(y, 30.0, **given).eta) == 0


def test_a_short_solve_warns_with_an_honest_gap():
    y, _ = draw(np.random.default_rng(0), picture((9, 7)), "gaussian")
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        short = isotropic(y, 0.4, max_iter=1)
    assert 0 < short.objective - isotropic(y, 0.4).objective <= short.gap


@pytest.mark.parametrize("criterion", ["cv", "aic", "bic"])
@pytest.mark.parametrize("couples", [True, False])
def test_alpha_is_chosen_for_a_colour_image(couples, criterion):
    truth = np.pad(np.ones((10, 10)), 7)[..., None] * [2.0, -1.0]
    y, _ = draw(np.random.default_rng(0), truth, "gaussian")
    fitted = fp.denoise_tv(y, criterion, isotropic=couples, channel_axis=-1)
    assert np.std(fitted - truth) < 0.5 * np.std(y - truth)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize(("shape", "axis"), LAYOUTS[2:])
def test_anisotropic_channels_are_fitted_apart(shape, axis, family):
    y, given = draw(np.random.default_rng(1), picture(shape), family, weights=True, missing=True)
    fit = fp.denoise_tv(y, 0.4, channel_axis=axis, full_output=True, **given)
    Reference(y, 0.4, scipy.sparse.vstack(forward_differences(shape, axis)), **given).check(fit)
    labels = [set(channel.flat) for channel in np.moveaxis(fit.segments, axis, 0)]
    assert sum(map(len, labels)) == fit.segments.max() + 1 >= fit.df


def test_what_looks_like_colour_warns_unless_the_caller_has_said():
    y = np.broadcast_to([1.0, 0.0, 0.0], (6, 8, 3))
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        grey = fp.denoise_tv(y, 1.0)
    assert_array_equal(fp.denoise_tv(y, 1.0, channel_axis=None), grey)
    assert_array_equal(fp.denoise_tv(y, 1.0, channel_axis=-1), y)
    for shape in (8, 3), (4, 4, 4), (6, 8, 5):
        fp.denoise_tv(np.ones(shape), 1.0)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"isotropic": True, "edges": [[0, 1]]}, "isotropic.*edges"),
        ({"channel_axis": 0, "edges": [[0, 1]]}, "channel_axis.*edges"),
        ({"isotropic": True, "sparsity": 1}, "sparsity.*isotropic"),
        ({"isotropic": True, "edge_weights": 0}, "edge_weights must be positive"),
        ({"channel_axis": 2}, "channel_axis must be at most 1"),
        ({"channel_axis": 1, "weights": [1, 0]}, "a channel of y has no observations"),
    ],
)
def test_refusals(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        fp.denoise_tv(np.ones((3, 2)), 1.0, **keywords)


@pytest.mark.parametrize(
    ("shape", "keywords", "copies"),
    [
        ((200, 200), {}, 17),
        ((35, 35, 35), {"full_output": True}, 22),
        ((200, 200), {"isotropic": True, "full_output": True}, 12),
        ((35, 35, 35), {"isotropic": True}, 12),
        ((120, 120, 3), {"isotropic": True, "channel_axis": -1}, 12),
    ],
)
def test_peak_memory(shape, keywords, copies):
    y = np.random.default_rng(0).normal(size=shape)
    fp.denoise_tv(y[:4, :4], 0.1, **keywords)  # compiles
    tracemalloc.start()
    try:
        fp.denoise_tv(y, 0.1, **keywords)
        assert tracemalloc.get_traced_memory()[1] <= copies * y.nbytes
    finally:
        tracemalloc.stop()
