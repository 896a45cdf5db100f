"""Convex structured fits against Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp

from fastprox import penalties
from fastprox.fitting.structured import factorizations, find_knots
from fastprox.kernels import status
from fastprox.linear import Difference, Graph, Grid
from tests.support.data import design_and_response, table
from tests.support.glm import FAMILIES, simulate
from tests.support.structured import Case

P = 24
RNG = np.random.default_rng(0)
L1, GROUP = penalties.L1(), penalties.Group(penalties.L1(), 2)
GRAPH = Graph(RNG.integers(P - 3, size=(35, 2)), P, RNG.random(35))
FACTORS = np.resize([1, 0, 2, np.inf, 0.5], P - 1)
STRUCTURES = {
    "sparse chain": (L1, {"B": Difference(P), "sparsity": 0.01}),
    "bounded chain": (L1, {"B": Difference(P), "sparsity": 0.01, "bounds": (-0.1, 0.3)}),
    "uneven bounds": (L1, {"B": Difference(P), "bounds": (-RNG.random(P), RNG.random(P) / 2)}),
    "factors": (L1, {"B": Difference(P), "penalty_factor": FACTORS, "standardize": True}),
    "order 1": (L1, {"B": Difference(P, 1), "positive": True}),
    "order 2": (L1, {"B": Difference(P, 2), "sparsity": 0.01}),
    "order 3": (L1, {"B": Difference(P, 3), "fit_intercept": False}),
    "grid": (L1, {"B": Grid((4, 6))}),
    "graph": (L1, {"B": GRAPH, "sparsity": 0.005}),
    "tall B and b": (L1, {"B": RNG.normal(size=(40, P)) / 4, "b": RNG.normal(size=40) / 10}),
    "rank 3": (L1, {"B": RNG.normal(size=(30, 3)) @ RNG.normal(size=(3, P)), "sparsity": 0.01}),
    "b alone": (L1, {"b": RNG.normal(size=P) / 3}),
    "groups of rows": (GROUP, {"B": Grid((4, 6))}),
    "sparse groups": (penalties.SparseGroup(1.0, 2), {"B": Difference(P, 1), "positive": True}),
    "elastic net": (penalties.ElasticNet(), {"B": Difference(P), "penalty_factor": FACTORS}),
    "smoothing": (penalties.SquaredL2(), {"B": Difference(P, 2)}),
    "huber": (penalties.Huber(0.1, 2.0), {"B": GRAPH}),
    "total variation": (penalties.TotalVariation(2.0), {}),
    "l1 ball": (penalties.L1Ball(1.0), {"positive": True}),
    "l2 ball": (penalties.L2Ball(0.3), {"B": Difference(P)}),
    "simplex": (penalties.Simplex(), {}),
    "monotone": (penalties.Box(0, np.inf), {"B": Difference(P)}),
}


def check(case, alpha, most_iterations=60):
    fits, scale = case.fit(alpha), case.fitter().null_loss
    assert fits.statuses[0] == status.CONVERGED
    assert fits.n_iters[0] <= most_iterations
    assert fits.gaps[0] <= 1e-8 * scale
    coef, intercept = fits.coefs[0], fits.intercepts[0]
    assert fits.losses[0] == pytest.approx(case.loss(coef, intercept), abs=1e-10 * scale)
    assert (coef >= case.specification.lower).all()
    assert (coef <= case.specification.upper).all()
    excess = case.objective(alpha, coef, intercept) - case.reference(alpha)
    assert -1e-5 * scale <= excess <= 1e-7 * scale
    return coef


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_in_each_family(name, family):
    X, y = simulate(family, 90, P)
    rng = np.random.default_rng(1)
    weights, offset = rng.integers(0, 4, 90).astype(float), rng.normal(size=90) / 4
    check(Case(X, y, family, *STRUCTURES[name], weights, offset), 0.03)


@pytest.mark.parametrize(
    "route", [factorizations.LOW_RANK, factorizations.SPARSE, factorizations.MATRIX_FREE]
)
@pytest.mark.parametrize("name", ["order 2", "uneven bounds", "groups of rows"])
def test_each_way_of_solving_the_newton_system(name, route, monkeypatch):
    monkeypatch.setattr(factorizations, "choose_route", lambda design, form: route)
    monkeypatch.setattr(factorizations, "_DENSE_RETRY", 0)
    X, y = simulate("poisson", 40, P)
    check(Case(sp.csc_array(X * (X > 0)), y, "poisson", *STRUCTURES[name]), 0.03)


@pytest.mark.parametrize("alpha", [0.0, np.inf])
@pytest.mark.parametrize("name", ["sparse chain", "order 2", "groups of rows", "b alone"])
def test_the_ends_of_alpha(name, alpha):
    check(Case(*simulate("poisson", 90, P), "poisson", *STRUCTURES[name]), alpha)


@pytest.mark.parametrize("name", ["sparse chain", "uneven bounds", "graph", "groups of rows"])
def test_ties_and_zeros_are_exact(name):
    case = Case(*simulate("binomial", 90, P), "binomial", *STRUCTURES[name])
    coef = case.fit(0.03).coefs[0]
    for values in (np.abs(case.rows(coef)), np.abs(coef)):
        assert ((values == 0) | (values > 1e-6)).all()
    assert 0 < np.count_nonzero(case.rows(coef)) < case.B.shape[0] - 3


@pytest.mark.parametrize(
    ("order", "sparsity", "alpha"), [(0, 1e-4, 4e-4), (1, 0, 1e-3), (2, 1e-4, 0.3), (3, 0, 1e-3)]
)
def test_gasoline(order, sparsity, alpha):
    B = Difference(401, order)
    case = Case(*design_and_response("gasoline_nir"), options={"B": B, "sparsity": sparsity})
    coef = check(case, alpha)
    knots, sizes = find_knots(B, coef), np.abs(B @ coef) / np.abs(coef).max()
    assert 3 < len(knots) < 60
    assert np.delete(sizes, knots).max() < 1e-14
    assert sizes[knots].min() > 1e-10


@pytest.mark.parametrize("order", [0, 1])
def test_leukemia(order):
    X, y = design_and_response("golub_leukemia")
    options = {"B": Difference(600, order), "sparsity": 0.01}
    check(Case(X[:, :600], y, "binomial", L1, options), 0.01)


def test_a_ball_too_large_to_tabulate():
    X, y = design_and_response("golub_leukemia")
    coef = check(Case(X[:, :600], y, "binomial", penalties.L1Ball(2.0)), 1.0)
    assert penalties.L1Ball(2.0)(coef) == 0
    assert np.count_nonzero(coef) < 38


def identity(size):
    return sp.eye_array(size, format="csr")


def test_cgh():
    y = table("gbm_cgh")["log_ratio"].to_numpy()
    options = {"B": Difference(990), "sparsity": 1e-4, "fit_intercept": False}
    check(Case(identity(990), y, options=options), 3e-3)
    check(Case(identity(990), y, options={"B": Difference(990, 3)}), 0.5)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_coal(order):
    y = table("coal_disasters")["disasters"].to_numpy(float)
    check(Case(identity(112), y, "poisson", L1, {"B": Difference(112, order)}), 0.05)


@pytest.mark.parametrize("order", [1, 3])
def test_mcycle(order):
    data = table("mcycle")
    times, rows = np.unique(data["times"], return_inverse=True)
    options = {"B": Difference(94, order, times)}
    check(Case(identity(94)[rows], data["accel"].to_numpy(), options=options), 1.0)


def test_counties():
    y = table("us_counties_1980_nodes")["pc_turnout"].to_numpy()
    B = Graph(table("us_counties_1980_edges").to_numpy(), 3107)
    check(Case(identity(3107), y, options={"B": B}), 4e-5)


def blurred():
    t = np.arange(60)
    X = np.exp(-(((t[:, None] - t) / 3) ** 2) / 2)
    y = X @ np.sin(t / 6) + np.random.default_rng(0).normal(size=60) / 10
    return Case(X, y, options={"B": np.diff(np.eye(60), 3, axis=0)})


@pytest.mark.parametrize("alpha", [100.0, 1.0, 1e-3, 1e-7])
def test_blur_with_third_differences(alpha):
    check(blurred(), alpha)


def test_unpenalised_deblurring_is_not_certified():
    assert blurred().fit(0.0).statuses[0] == status.STALLED


def test_a_flat_direction_hidden_by_large_multipliers_is_not_certified():
    # Each patient's genes sum to almost zero, so the best constant is all but undetermined.
    X, y = design_and_response("golub_leukemia")
    fits = Case(X, y, "binomial", L1, {"B": Difference(3051, 3)}).fit(np.inf)
    assert fits.statuses[0] == status.STALLED


@pytest.mark.parametrize("alpha", [1e-3, 0.03, 0.1, 1.0])
def test_all_pairs_of_five_nodes(alpha):
    B = Graph(np.transpose(np.triu_indices(5, 1))).to_sparse().toarray()
    check(Case(np.eye(5), np.array([1.0, 1, 2, 5, -3]), options={"B": B}), alpha)
