"""alpha_max, paths and non-convex penalties."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from fastprox import penalties
from fastprox.fitting.structured import find_knots, penalty_value
from fastprox.kernels import status
from fastprox.linear import Difference, Grid
from tests.support.data import design_and_response, table
from tests.support.glm import FAMILIES, mean_of, simulate
from tests.support.structured import Case

P = 24
L1 = penalties.L1()
CORNERED = {
    "order 2": (L1, {"B": Difference(P, 2)}),
    "sparse chain": (L1, {"B": Difference(P), "sparsity": 0.1}),
    "sparse order 1": (L1, {"B": Difference(P, 1), "sparsity": 0.2}),
    "positive grid": (L1, {"B": Grid((4, 6)), "positive": True}),
    "factors": (L1, {"B": Grid((4, 6)), "penalty_factor": np.resize([1, 0, 2, np.inf, 3], 38)}),
    "groups": (penalties.Group(L1, 2), {"B": Grid((4, 6))}),
    "sparse groups": (penalties.SparseGroup(1.0, 2), {"B": Grid((4, 6))}),
    "elastic net": (penalties.ElasticNet(), {"B": Difference(P, 1)}),
    "mcp": (penalties.MCP(2.0), {"B": Difference(P)}),
}


@pytest.mark.parametrize(
    ("name", "family"), [(name, FAMILIES[k % 3]) for k, name in enumerate(CORNERED)]
)
def test_alpha_max_parts_flat_fits_from_the_rest(name, family):
    case = Case(*simulate(family, 60, P), family, *CORNERED[name])
    top = case.fitter().alpha_max()
    fits = case.fit(top * np.array([1 + 1e-4, 1 - 1e-4]))
    assert not fits.statuses.any()
    penalised = np.resize(case.specification.factors > 0, case.B.shape[0])
    above, below = (penalised[find_knots(case.B, coef)].sum() for coef in fits.coefs)
    assert above == 0 < below


def test_alpha_max_with_dependent_rows_solves_a_linear_programme():
    X, y = simulate("gaussian", 60, P)
    case = Case(X, y, options={"B": Grid((4, 6)), "sparsity": 0.3})
    flat = case.fit(np.inf)
    assert not flat.coefs.any()
    gradient, z = X.T @ (y.mean() - y) / 60, cp.Variable(38)
    least = cp.Problem(cp.Minimize(cp.norm_inf(z)), [cp.abs(gradient + case.B.T @ z) <= 0.3])
    assert case.fitter().alpha_max() == pytest.approx(least.solve("CLARABEL"), rel=1e-6)


def test_alpha_max_of_fourth_differences_is_a_fourfold_sum():
    y, x = table("gbm_cgh")["log_ratio"].to_numpy(), np.linspace(-1, 1, 990)
    sums = (y - np.polyval(np.polyfit(x, y, 3), x)).cumsum().cumsum().cumsum().cumsum()
    case = Case(sp.eye_array(990, format="csr"), y, options={"B": Difference(990, 3)})
    assert case.fitter().alpha_max() == pytest.approx(np.abs(sums).max() / 990, rel=1e-6)


def test_alpha_max_is_zero_where_sparsity_leaves_nothing():
    case = Case(*simulate("gaussian", 60, P), options={"B": Difference(P), "sparsity": 50.0})
    assert case.fitter().alpha_max() == 0


@pytest.mark.parametrize("penalty", [penalties.SquaredL2(), penalties.L1Ball(), penalties.Huber()])
def test_alpha_max_is_finite_without_a_corner(penalty):
    case = Case(*simulate("gaussian", 60, P), penalty=penalty, options={"B": Difference(P)})
    assert 0 < case.fitter().alpha_max() < np.inf


@pytest.mark.parametrize("name", ["order 2", "sparse chain", "groups"])
def test_a_path_starts_flat_and_agrees_with_single_fits(name):
    case = Case(*simulate("poisson", 60, P), "poisson", *CORNERED[name])
    fitter = case.fitter()
    alphas = fitter.alpha_max() * np.geomspace(1, 0.01, 4)
    path = fitter.solve(alphas, tol=1e-9, max_iter=100)
    assert not len(find_knots(case.B, path.coefs[0]))
    for alpha, coef in zip(alphas, path.coefs, strict=True):
        np.testing.assert_allclose(coef, case.fit(alpha).coefs[0], atol=1e-5)


def bridge_objective(case, alpha, q, fits):
    coef = fits.coefs[0]
    jumps = np.abs(case.rows(coef))[find_knots(case.B, coef)]
    penalty = alpha * np.sum(jumps**q) + case.specification.sparsity * np.abs(coef).sum()
    assert penalty_value(case.specification, alpha, coef) == pytest.approx(penalty)
    return case.loss(coef, fits.intercepts[0]) + penalty


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("q", "B"), [(0.5, Difference(P)), (0, Grid((4, 6))), (0.7, Difference(P, 1))]
)
def test_the_bridge_beats_the_convex_fit(q, B, family):
    X, y = simulate(family, 120, P)
    options = {"B": B, "sparsity": 0.002}
    case = Case(X, y, family, penalties.Lq(1.0, q), options)
    fits, convex = case.fit(0.02), Case(X, y, family, L1, options).fit(0.02)
    assert fits.statuses[0] == status.CONVERGED
    assert np.isnan(fits.gaps[0])
    assert bridge_objective(case, 0.02, q, fits) < bridge_objective(case, 0.02, q, convex)


def test_the_bridge_on_gasoline():
    X, y = design_and_response("gasoline_nir")
    case = Case(X, y, penalty=penalties.Lq(1.0, 0.5), options={"B": Difference(401)})
    fits, convex = case.fit(1e-3), Case(X, y, options={"B": Difference(401)}).fit(1e-3)
    assert fits.statuses[0] == status.CONVERGED
    assert bridge_objective(case, 1e-3, 0.5, fits) < bridge_objective(case, 1e-3, 0.5, convex)


def test_the_bridge_finds_jumps_that_the_lasso_at_its_alpha_cannot():
    X, y = simulate("gaussian", 120, P)
    options = {"B": Difference(P)}
    case = Case(X, 1e6 * y, penalty=penalties.Lq(1.0, 0.5), options=options)
    top = case.fitter().alpha_max()
    assert not np.diff(Case(X, 1e6 * y, options=options).fit(0.9 * top).coefs).any()
    assert np.diff(case.fit(0.9 * top).coefs).any()
    assert not np.diff(case.fit(1.001 * top).coefs).any()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (penalties.MCP(), lambda size, alpha: np.maximum(alpha - size / 3, 0)),
        (penalties.SCAD(), lambda size, alpha: np.clip((3.7 * alpha - size) / 2.7, 0, alpha)),
    ],
)
def test_folded_concave_fits_are_stationary(penalty, slope, family):
    X, y = simulate(family, 200, P)
    fits = Case(X, y, family, penalty, {"B": Difference(P)}).fit(0.08)
    assert fits.statuses[0] == status.CONVERGED
    jumps = np.diff(fits.coefs[0])
    z = np.cumsum(X.T @ (mean_of(family, X @ fits.coefs[0] + fits.intercepts[0]) - y))[:-1] / 200
    assert 0 < np.count_nonzero(jumps) < P - 1
    assert np.abs(z[jumps == 0]).max() <= 0.08 + 1e-6
    expected = np.sign(jumps) * slope(np.abs(jumps), 0.08)
    np.testing.assert_allclose(z[jumps != 0], expected[jumps != 0], atol=1e-6)
