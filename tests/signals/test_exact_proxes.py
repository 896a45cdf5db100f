"""The chain and graph proxes against their optimality conditions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastprox as fp
from fastprox.kernels.prox import chain
from fastprox.kernels.prox.graph import graph_prox, solve_graph
from fastprox.penalties.total_variation import TotalVariation
from tests.support.signals import grid_edges, incidence

SEEDS = st.integers(0, 2**32)


def assert_dual_fits(dual, limits, steps, atol):
    limits = np.broadcast_to(limits, dual.shape)
    assert (np.abs(dual) <= limits + atol).all()
    moving = steps != 0
    assert_allclose(dual[moving], limits[moving] * np.sign(steps[moving]), rtol=0, atol=atol)


def assert_chain_optimal(y, mass, limits, x, atol=1e-12):
    dual = np.cumsum(mass * (x - y))
    assert abs(dual[-1]) <= atol
    assert_dual_fits(dual[:-1], limits, np.diff(x), atol)


@pytest.mark.parametrize(
    ("v", "weight", "expected"),
    [([1, 2, 10], [0.75, 0.25], [1.625, 1.625, 9.75]), ([0, 1], 1, [0.5, 0.5]), ([3], 1, [3])],
)
def test_very_short_signals(v, weight, expected):
    assert_array_equal(TotalVariation(weight).prox(v), expected)
    assert_array_equal(fp.denoise_tv(v, 1, edge_weights=weight), expected)


@settings(max_examples=150)
@given(SEEDS, st.integers(1, 30))
def test_the_scan_and_the_taut_string_in_place(seed, size):
    rng = np.random.default_rng(seed)
    y, mass = rng.integers(0, 4, size) / 3, rng.choice([0.3, 1, 5], size)
    limits = rng.choice([0, 0.1, 0.5, 1, 1e30, np.inf], size - 1)
    scanned, pulled = y.copy(), y.copy()
    chain.chain_prox(scanned, mass, limits, scanned)
    chain._taut_string(pulled, mass, limits, 0, size, 0.0, 0.0, np.nan, pulled)
    assert_chain_optimal(y, mass, limits, scanned)
    assert_chain_optimal(y, mass, limits, pulled)


def test_the_scan_reads_a_smooth_signal_a_bounded_number_of_times():
    class Counted(np.ndarray):
        reads = 0

        def __getitem__(self, index):
            Counted.reads += 1
            return super().__getitem__(index)

    y, x = np.linspace(0, 1, 3000), np.empty(3000)
    chain.chain_prox(y.view(Counted), 1.0, 100.0, x)
    assert Counted.reads < 20 * len(y)
    assert_chain_optimal(y, 1.0, 100.0, x, atol=1e-9)


@pytest.mark.parametrize("alpha", [0.5, 30, 1e4])
@pytest.mark.parametrize("kind", ["noise", "smooth", "steps on the seams"])
def test_a_long_chain_is_exact_across_its_seams(kind, alpha):
    points = np.arange(200_000)
    y = {
        "noise": np.random.default_rng(0).integers(0, 3, len(points)),
        "smooth": np.sin(points / 2e4),
        "steps on the seams": points // 50_000,
    }[kind]
    x = fp.denoise_tv(y, alpha)
    assert_chain_optimal(y, 1.0, alpha, x, atol=1e-7)
    assert_array_equal(np.diff(x) == 0, np.diff(TotalVariation(alpha).prox(y)) == 0)


def test_the_penalty():
    penalty, v = TotalVariation([1.0, 2.0]), np.array([0.0, 3.0, 1.0])
    assert penalty(v) == 7
    assert_chain_optimal(v, 1.0, [0.25, 0.5], penalty.prox(v, 0.25))
    assert penalty.dual_scale(np.array([4.0, -2.0, -2.0])) == 0.25
    assert penalty.dual_scale(np.array([0.1, 0.1, 0.1])) == 0
    with pytest.raises(ValueError, match="one entry for each"):
        penalty.prox([1, 2])
    with pytest.raises(ValueError, match="negative"):
        TotalVariation([1, -1])


@settings(max_examples=200)
@given(SEEDS, st.integers(1, 60), st.booleans())
def test_graph_cuts_cold_and_warm(seed, size, massless):
    rng = np.random.default_rng(seed)
    edges = rng.integers(0, size, (rng.integers(3 * size), 2))
    y, mass = rng.integers(0, 4, size) * 1.0, rng.choice([0.3, 1, 5, 0 if massless else 1], size)
    limits = rng.choice([0, 0.1, 0.1, 0.2, 0.3, 0.5, 1, np.inf], len(edges))
    prox, D = graph_prox(edges, size), incidence(edges, size)
    x, dual = np.zeros(size), np.zeros(len(edges))
    for _ in range(3):
        solve_graph(prox, y, mass, limits, dual, x)
        assert_allclose(mass * (x - y) + D.T @ dual, 0, atol=1e-12)
        assert_dual_fits(dual, limits, D @ x, 1e-12)
        y = y + rng.integers(-1, 2, size) / 2


@pytest.mark.parametrize("shape", [(170, 190), (20, 17, 33)])
def test_a_grid_and_its_graph_have_the_same_segments(shape):
    y = np.random.default_rng(0).normal(size=shape) + (np.arange(shape[-1]) > 10)
    grid = fp.denoise_tv(y, 0.3, full_output=True)
    graph = fp.denoise_tv(y, 0.3, edges=grid_edges(shape), full_output=True)
    assert_allclose(grid.fitted, graph.fitted, atol=1e-12)
    assert_array_equal(grid.segments, graph.segments)
    assert max(grid.gap, graph.gap) < 1e-12 * grid.objective
    assert grid.n_iter < 25
