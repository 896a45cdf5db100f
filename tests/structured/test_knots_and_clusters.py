"""The working sets of fused fits, on problems large enough to use them."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastprox as fp
from fastprox.fitting import chains
from fastprox.jit import kernel
from fastprox.kernels.linalg.cholesky import PADDING, append_columns, invert
from fastprox.linear import design
from tests.support.glm import FAMILIES, conic_fit, mean_loss, simulate


def excess_over_clarabel(model, X, y):
    def penalty(w):
        jumps = cp.norm1(cp.diff(w, model.order + 1))
        return model.alpha * jumps + model.sparsity * cp.norm1(w)

    def objective(w, b):
        return mean_loss(model.family, y, X @ w + b) + penalty(cp.Constant(w)).value

    best = objective(*conic_fit(model.family, X, y, penalty))
    return objective(model.coef_, model.intercept_) - best


@pytest.mark.parametrize("alpha", [10.0, 0.1, 1e-4])
@pytest.mark.parametrize("shape", [(40, 120), (300, 50)])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_linear_trend_from_its_knots(family, shape, alpha):
    X, y = simulate(family, *shape, correlation=0.95)
    model = fp.FusedLasso(alpha, order=1, family=family).fit(X, y)
    assert excess_over_clarabel(model, X, y) < 1e-8


def test_knots_change_no_path_even_once_they_are_too_many(monkeypatch):
    X, y = simulate("gaussian", 30, 100, correlation=0.9)
    options = {"B": fp.linear.Difference(100, order=1), "alphas": 12, "eps": 1e-7}
    found = fp.regularization_path(X, y, **options)
    monkeypatch.setattr(chains, "_DEEPEST", 1)
    plain = fp.regularization_path(X, y, **options)
    assert found.converged.all()
    np.testing.assert_allclose(found.predict(X), plain.predict(X), atol=1e-6)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_sparse_fused_lasso_with_many_merges(family, order, stored, monkeypatch):
    if not stored:
        monkeypatch.setattr(design.Design, "column_budget", 5)
    X, y = simulate(family, 60, 2200)
    model = fp.FusedLasso(0.03, sparsity=0.03, family=family).fit(np.asarray(X, order=order), y)
    assert excess_over_clarabel(model, X, y) < 1e-8


@kernel
def inverse_by_factor(matrix, diagonal, out):
    append_columns(matrix, diagonal, 0, len(diagonal), 0.0)
    inverse = invert(matrix, len(diagonal))
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = inverse[i, j]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 100))
def test_a_factor_inverts_its_matrix_and_pads_with_zeros(size):
    root = np.random.default_rng(size).normal(size=(2 * size, size))
    matrix, out = root.T @ root, np.empty((size + 1, size + 1))
    inverse_by_factor(np.pad(np.triu(matrix), (0, 2 * PADDING)), np.diag(matrix).copy(), out)
    np.testing.assert_allclose(out, np.pad(np.linalg.inv(matrix), (0, 1)), atol=1e-9)
