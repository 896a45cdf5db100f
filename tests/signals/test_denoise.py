import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from tests.support.data import table
from tests.support.signals import FAMILIES, Reference, draw, grid_edges, incidence

STRUCTURES = {"chain": (60,), "image": (8, 9), "volume": (4, 5, 3), "graph": (50,)}
Y = np.array([0.0, 1, 1, 5, 4, 6, 2, 2])


def problem(structure, family, awkward):
    rng, shape = np.random.default_rng(1), STRUCTURES[structure]
    size = np.prod(shape)
    eta = (np.arange(size) // 15 % 2 * 1.5).reshape(shape)
    y, keywords = draw(rng, eta, family, offset=awkward, weights=awkward, missing=awkward)
    edges = grid_edges(shape)
    if structure == "graph":  # in several parts, with isolated nodes
        edges = keywords["edges"] = rng.integers(0, size, (55, 2))
    if awkward and structure != "volume":
        keywords["edge_weights"] = rng.choice([0, 0.5, 1, 1, 2], len(edges))
    return y, incidence(edges, size, keywords.get("edge_weights", 1.0)), keywords


@pytest.mark.parametrize("awkward", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_against_clarabel(structure, family, awkward):
    y, D, keywords = problem(structure, family, awkward)
    fit = fp.denoise_tv(y, 0.4, full_output=True, **keywords)
    Reference(y, 0.4, D, **keywords).check(fit)
    assert np.isfinite(fit.fitted).all()
    steps = np.abs(D @ fit.eta.ravel())
    assert ((steps == 0) | (steps > 1e-7)).all()
    # The intercept's condition: fitted means add up to the observations.
    assert abs(np.nansum(keywords.get("weights", 1) * (fit.fitted - y))) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_fit_turns_flat_at_alpha_max(structure, family):
    y, D, keywords = problem(structure, family, True)
    flat = fp.denoise_tv(y, np.inf, full_output=True, **keywords)
    at, below = (
        fp.denoise_tv(y, share * flat.alpha_max, full_output=True, **keywords)
        for share in (1, 0.999)
    )
    assert not (D @ flat.eta.ravel()).any()
    assert at.df == flat.df < below.df


def test_real_chains():
    y = table("gbm_cgh")["log_ratio"].to_numpy()
    fit = fp.denoise_tv(y, 2.0, full_output=True)
    Reference(y, 2.0, incidence(grid_edges(y.shape), len(y))).check(fit)
    assert_array_equal(fit.fitted, fp.denoise_tv(y, 2.0))
    assert_array_equal(fit.knots, np.flatnonzero(np.diff(fit.segments)) + 1)
    y = table("coal_disasters")["disasters"].to_numpy(float)
    fit = fp.denoise_tv(y, 5.0, family="poisson", full_output=True)
    Reference(y, 5.0, incidence(grid_edges(y.shape), len(y)), family="poisson").check(fit)


def test_counties():
    y = table("us_counties_1980_nodes")["pc_turnout"].to_numpy()
    edges = table("us_counties_1980_edges").to_numpy()
    fit = fp.denoise_tv(y, 0.05, edges=edges, full_output=True)
    Reference(y, 0.05, incidence(edges, len(y))).check(fit)
    half = scipy.sparse.coo_array((np.ones(len(edges)), edges.T), shape=(len(y), len(y)))
    for same in (half + half.T, fp.linear.Graph(edges)):
        assert_allclose(fp.denoise_tv(y, 0.05, edges=same), fit.fitted, atol=1e-12)
    assert fp.denoise_tv(y, np.inf, edges=edges, full_output=True).df == 6


@given(st.integers(0, 2**32), st.sampled_from([1e-170, 1e-8, 1e8, 1e120]))
def test_units_and_transposition(seed, unit):
    y = np.random.default_rng(seed).normal(size=(6, 7))
    expected = fp.denoise_tv(y, 0.3)
    assert_allclose(fp.denoise_tv(unit * y.T, unit * 0.3).T / unit, expected, atol=1e-12)
    assert_allclose(fp.denoise_tv(y, unit * 0.3, weights=unit), expected, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [(8,), (2, 4), (8, 1), (1, 2, 4)])
def test_no_penalty_and_no_signal(shape, family):
    keywords = {"family": family, "trials": 6 if family == "binomial" else None}
    assert_allclose(fp.denoise_tv(Y.reshape(shape), 0, **keywords), Y.reshape(shape), atol=1e-14)
    fit = fp.denoise_tv(np.full(shape, 0.7), "bic", full_output=True, **keywords)
    assert_allclose(fit.fitted, 0.7)
    assert (fit.df, fit.alpha_max) == (1, 0)


def test_a_missing_value_joins_the_nearer_side_or_the_stronger_edge():
    y = [np.nan, 0, np.nan, np.nan, 4, np.nan]
    assert_array_equal(fp.denoise_tv(y, 1), [1, 1, 1, 3, 3, 3])
    assert_array_equal(fp.denoise_tv(y, 1, edge_weights=[1, 1, 2, 2, 1]), [1, 1, 3, 3, 3, 3])
    assert_array_equal(fp.denoise_tv([np.nan, 2], 1), [2, 2])
    assert_array_equal(fp.denoise_tv([1, 3, np.nan], 0, edges=[[0, 1]]), [1, 3, 2])


@pytest.mark.parametrize("shape", [(200,), (10, 20)])
def test_weights_near_zero_act_like_zero(shape):
    rng = np.random.default_rng(0)
    y, faint = rng.normal(size=shape), rng.random(shape) < 0.2
    tiny, zero = (fp.denoise_tv(y, 0.3, weights=np.where(faint, w, 1)) for w in (1e-300, 0))
    assert_allclose(tiny[~faint], zero[~faint], atol=1e-12)


def test_all_zero_counts_warn():
    with pytest.warns(ConvergenceWarning, match="all-zero counts"):
        fit = fp.denoise_tv(np.zeros(5), 1, family="poisson", full_output=True)
    assert not fit.converged
    assert_array_equal(fit.fitted, 0)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda y: y.astype(np.int8),
        lambda y: y.astype(np.float16),
        lambda y: y.astype(">f8"),
        lambda y: np.repeat(y, 2)[::2],
        lambda y: np.broadcast_to(y, y.shape),
        lambda y: y[:, None],
        lambda y: pd.Series(y, dtype="Int64"),
    ],
)
@pytest.mark.parametrize("function", ["denoise_tv", "trend_filter"])
def test_data_as_users_hold_it(function, convert):
    fit, y = getattr(fp, function), Y.copy()
    assert_array_equal(fit(convert(y), 0.5).ravel(), fit(Y, 0.5))
    assert_array_equal(fit(Y, 0.5, weights=convert(y)), fit(Y, 0.5, weights=Y))
    assert_array_equal(y, Y)


def test_the_result_owns_its_data_and_pickles():
    y = Y.copy()
    fit = fp.denoise_tv(y, 0.5, edges=[[0, 1], [1, 3]], weights=2, full_output=True)
    y[:] = 0
    stored = pickle.dumps(fit)
    assert b"models.signals" not in stored
    assert pickle.loads(stored).alpha_max == pytest.approx(6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": []}, "at least one entry"),
        ({"y": [1, np.inf]}, "y contains infinity"),
        ({"y": [np.nan, np.nan]}, "no observations"),
        ({"y": [1e300, -1e300]}, "rescale"),
        ({"y": [1j, 2]}, "complex"),
        ({"alpha": -1}, "alpha must be at least 0"),
        ({"alpha": np.nan}, "alpha must be a number"),
        ({"alpha": "best"}, "alpha must be one of"),
        ({"family": "normal"}, "family must be one of"),
        ({"family": "multinomial"}, "multinomial family has one for each class"),
        ({"family": "gamma"}, "must be positive"),
        ({"weights": -Y}, "weights must not be negative"),
        ({"weights": [1, 2]}, "weights must have y's shape"),
        ({"offset": np.nan}, "offset contains NaN"),
        ({"edges": [[0, 8]]}, "node 8, out of range"),
        ({"edges": [[0, 1]], "edge_weights": [-1]}, "edge_weights must not be negative"),
        ({"edge_weights": np.ones(8)}, "edge_weights must have 7 entries"),
        ({"y": -Y, "family": "poisson"}, "must not be negative"),
        ({"family": "binomial", "trials": 5}, "must not exceed trials"),
        ({"trials": 9}, "binomial family only"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        fp.denoise_tv(**{"y": Y, "alpha": 1} | changes)
