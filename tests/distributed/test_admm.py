import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import losses, penalties
from fastprox.distributed import divide_and_concur, local, row_blocks
from tests.support.blocks import FAMILIES, assert_fits_as_in_memory, lazy, objective, simulate

pytestmark = pytest.mark.usefixtures("replies")


@pytest.fixture(autouse=True)
def _no_room_for_a_gram_matrix(gram_columns):
    gram_columns(2, 2)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("estimator", [fp.PenalizedRegressor, fp.FusedLasso])
@pytest.mark.parametrize(("columns", "by_label"), [(12, True), (80, False)])
def test_the_gap_bounds_the_true_error(family, estimator, columns, by_label):
    X, y = simulate(family, rows=600, columns=columns)
    order = np.argsort(y) if by_label else slice(None)
    X, y = X[order], y[order]
    best = objective(estimator(alpha=0.02, family=family, tol=1e-11).fit(X, y), X, y)
    model = estimator(alpha=0.02, family=family, tol=1e-7).fit(lazy(X, 200), y)
    assert model.n_iter_ < 200
    assert objective(model, X, y) - best <= model.dual_gap_ + 1e-13
    assert objective(model, X, y) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
def test_sparse_blocks_with_weights_and_offsets(kept, intercept, monkeypatch):
    monkeypatch.setattr(row_blocks, "_KEPT_SHARE_OF_MEMORY", 0.25 * kept)
    X, y = simulate("poisson")
    X[:140, 2], X[:, 4] = 0.0, 0.0
    weights = np.arange(300) % 3 * (np.arange(300) >= 70)
    model = fp.ElasticNet(0.05, family="poisson", fit_intercept=intercept, standardize=True)
    sparse = scipy.sparse.csr_array(X * (X > 0))
    extras = {"sample_weight": weights, "offset": np.linspace(-1, 0, 300)}
    assert_fits_as_in_memory(model.set_params(tol=1e-5), sparse, y, atol=1e-4, **extras)


def test_a_path_moves_from_newton_to_admm(gram_columns):
    gram_columns(4, 8)
    X, y = simulate("gaussian", columns=20)
    expected = fp.regularization_path(X, y, alphas=4, tol=1e-10)
    found = fp.regularization_path(lazy(X, 150), y, alphas=4, tol=1e-10)
    assert np.count_nonzero(found.coefs[-1]) > 8
    np.testing.assert_allclose(found.coefs, expected.coefs, atol=1e-4)


def test_the_first_alpha_of_a_path():
    X, y = simulate("binomial")
    options = {"family": "binomial", "alphas": 1, "B": np.diff(np.eye(12), axis=0)}
    found = fp.regularization_path(lazy(X, 150), y, **options).alphas
    assert found == pytest.approx(fp.regularization_path(X, y, **options).alphas, rel=1e-4)


def test_with_no_penalty_and_many_columns_the_residual_decides():
    X, y = simulate("gaussian", rows=600, columns=80)
    assert_fits_as_in_memory(fp.PenalizedRegressor(alpha=0.0, tol=1e-8), X, y, lazy(X, 300))


def test_a_non_convex_penalty_ends_stationary():
    X, y = simulate("gaussian")
    model = fp.Bridge(0.03, q=0.5, tol=1e-7).fit(lazy(X, 150), y)
    used = model.coef_ != 0
    gradient = X[:, used].T @ (model.predict(X) - y) / 300
    slopes = 0.015 * np.sign(model.coef_[used]) / np.sqrt(np.abs(model.coef_[used]))
    assert used.sum() >= 6
    np.testing.assert_allclose(gradient, -slopes, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*floor of floating-point precision")
def test_a_tol_of_zero_ends_promptly():
    X, y = simulate("binomial")
    model = fp.FusedLasso(0.02, family="binomial", tol=0).fit(lazy(X, 150), y)
    assert model.n_iter_ < 200
    assert model.dual_gap_ < 1e-12


def mixed_losses():
    data = [simulate(family, rows=100, seed=seed) for seed, family in enumerate(FAMILIES)]
    (A, y), (C, labels), (D, counts) = data
    x = cp.Variable(12)
    total = cp.sum_squares(A @ x - y) / 2 + cp.sum(cp.logistic(C @ x)) - labels @ C @ x
    total += cp.sum(cp.exp(D @ x)) - counts @ D @ x
    return [losses.Gaussian(A, y), losses.Binomial(C, labels), losses.Poisson(D, counts)], x, total


@pytest.mark.parametrize("case", ["none", "lasso", "fused", "ball", "quadratic"])
def test_mixed_losses_reach_the_conic_optimum(case):
    parts, x, total = mixed_losses()
    B = np.diff(np.eye(12), axis=0)
    penalty, options, extra, constraints = {
        "none": (None, {}, 0, []),
        "lasso": (penalties.L1(8.0), {}, 8 * cp.norm1(x), []),
        "fused": (penalties.L1(8.0), {"B": B, "b": 0.1}, 8 * cp.norm1(B @ x - 0.1), []),
        "ball": (penalties.L2Ball(0.5), {}, 0, [cp.norm(x) <= 0.5]),
        "quadratic": (penalties.L1(8.0), {}, 8 * cp.norm1(x) + cp.sum_squares(x) + cp.sum(x), []),
    }[case]
    if case == "quadratic":
        parts.append(losses.Quadratic(2 * np.eye(12), np.ones(12)))
    best = cp.Problem(cp.Minimize(total + extra), constraints).solve(cp.CLARABEL)
    result = divide_and_concur(parts, penalty, **options)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert (result.gap is None) == (case == "quadratic")


@pytest.mark.parametrize("rho", [1e-4, 1e4])
def test_rho_recovers_from_a_bad_start(rho):
    result = divide_and_concur(mixed_losses()[0], penalties.L1(8.0), rho=rho, max_iter=400)
    assert result.converged


def test_each_block_keeps_its_solver(monkeypatch):
    made, make = [], local.newton_solver
    monkeypatch.setattr(local, "newton_solver", lambda *a, **k: made.append(1) or make(*a, **k))
    assert divide_and_concur(mixed_losses()[0], penalties.L1(8.0)).n_iter > 10
    assert len(made) == 3


def test_running_out_of_rounds_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not divide_and_concur(mixed_losses()[0], max_iter=3).converged


@pytest.mark.parametrize(
    ("parts", "error", "words"),
    [
        ([], ValueError, "at least one"),
        (losses.Gaussian(None, [1.0]), TypeError, "list"),
        ([penalties.L1()], TypeError, "fastprox.losses"),
        ([losses.Gaussian(None, [1.0]), losses.Gaussian(None, [1.0, 2.0])], ValueError, "length"),
    ],
)
def test_bad_losses(parts, error, words):
    with pytest.raises(error, match=words):
        divide_and_concur(parts)
