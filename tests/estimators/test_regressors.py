"""Each regressor's options reach the penalty that its docstring states."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fastprox as fp
from fastprox import penalties
from tests.support.glm import FAMILIES, conic_fit, simulate

EDGES = np.array([[0, 1], [0, 2], [2, 7], [4, 5]])
STRENGTHS = np.array([1, 2, 0.5, 3])
ADJACENCY = scipy.sparse.coo_array((STRENGTHS, EDGES.T), shape=(8, 8))
B = np.random.default_rng(0).normal(size=(3, 8))
CASES = {
    "bridge": (fp.Bridge(q=1.5), lambda w: cp.sum(cp.abs(w) ** 1.5)),
    "ridge": (fp.Bridge(q=2), cp.sum_squares),
    "sparse fused": (fp.FusedLasso(sparsity=0.02), lambda w: cp.tv(w) + 0.4 * cp.norm1(w)),
    "trend": (fp.FusedLasso(order=1), lambda w: cp.norm1(cp.diff(w, 2))),
    "graph": (
        fp.FusedLasso(edges=ADJACENCY + ADJACENCY.T),
        lambda w: STRENGTHS @ cp.abs(w[EDGES[:, 0]] - w[EDGES[:, 1]]),
    ),
    "general": (
        fp.PenalizedRegressor(penalties.L1(2), B=B, b=1),
        lambda w: 2 * cp.norm1(B @ w - 1),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", CASES)
def test_the_objective_is_the_stated_one(name, family):
    X, y = simulate(family, p=8)
    model, penalty = CASES[name]
    model.set_params(alpha=0.05, family=family).fit(X, y)
    coef, intercept = conic_fit(family, X, y, lambda w: 0.05 * penalty(w))
    assert_allclose([*model.coef_, model.intercept_], [*coef, intercept], atol=2e-4)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_knots_are_the_differences_that_are_not_zero(order, standardize, dtype):
    X, y = simulate("gaussian")
    X, weights = (X * np.linspace(1, 3, 25)).astype(dtype), np.arange(60) % 3 + 1
    model = fp.FusedLasso(0.1, order=order, standardize=standardize).fit(X, y, weights)
    scales = np.sqrt(np.diag(np.cov(X.T, aweights=weights, ddof=0))) if standardize else 1
    differences = np.diff(model.coef_ * scales, order + 1)
    assert 0 < len(model.knots_) < 15
    assert_array_equal(model.knots_, np.flatnonzero(np.abs(differences) > 1e-5))
    both = model.fit(X, np.column_stack([np.ones(60), y]), weights).knots_
    assert [len(knots) for knots in both] == [0, np.sum(np.abs(differences) > 1e-5)]
