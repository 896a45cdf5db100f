"""The entry point: options, refusals, awkward input and a user's own classes."""

import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import losses, penalties
from fastprox.jit import watching
from fastprox.linear import Difference, Grid
from fastprox.toolbox.arguments import check_problem
from fastprox.toolbox.table import METHODS, suitable_methods
from tests.support import data, toolbox

PAGE = Path(__file__).parents[2] / "docs" / "choosing-a-method.md"
LOSS, LASSO = toolbox.simulated("gaussian"), penalties.L1(1.0)
GENERAL = ["fista", "admm", "proximal_newton", "primal_dual", "forward_backward_envelope"]


def own_methods(*problem):
    return [name for name in suitable_methods(check_problem(*problem)) if METHODS[name].build]


def test_the_page_lists_each_method_with_its_needs_and_options():
    rows = re.findall(r'^\| `"(\w+)"` \| (.*?) \| (.*?) \|', PAGE.read_text(), re.MULTILINE)
    assert rows == [
        (
            name,
            "; ".join(need.text for need in entry.needs),
            ", ".join(f"`{option}`" for option in entry.options) or "none",
        )
        for name, entry in METHODS.items()
    ]


@pytest.mark.parametrize(
    ("loss", "options", "expected"),
    [
        (LOSS, {"penalty": LASSO}, "coordinate_descent"),
        (LOSS, {"penalty": LASSO, "B": np.diff(np.eye(12), axis=0)}, "coordinate_descent"),
        (LOSS, {"penalty": LASSO, "B": Grid((3, 4))}, "structured"),
        (LOSS, {"penalty": penalties.Simplex()}, "proximal_newton"),
        (LOSS, {"penalty": LASSO, "step": 0.05}, "fista"),
        (LOSS, {"penalty": LASSO, "rho": 2.0}, "admm"),
        (losses.Gaussian(None, np.arange(5)), {"penalty": penalties.TotalVariation()}, "fista"),
        (toolbox.simulated("quadratic"), {"penalty": penalties.Lq()}, "fista"),
    ],
)
def test_auto(loss, options, expected):
    assert fp.minimize(loss, **options).method == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fista", "B": Grid((3, 4))}, "'fista' needs no B.*work:.*'admm'"),
        ({"method": "frank_wolfe"}, "needs a ball.*L1.*'fista'"),
        ({"method": "admm", "penalty": penalties.Lq()}, "needs a convex penalty.*'ista'"),
        ({"method": "quadratic_envelope"}, "binomial"),
        ({"method": "newton"}, "method must be one of"),
        ({"method": "admm", "step": 1.0}, "takes no step"),
        ({"method": "primal_dual", "step": 1.0, "rho": 2.0}, "step \\* rho must be below"),
        (
            {"method": "half_quadratic", "penalty": penalties.InverseAbs(), "form": "additive"},
            "no additive",
        ),
        ({"B": np.ones((3, 5))}, "B must have 12 columns"),
        ({"B": np.full((3, 12), np.nan)}, "B contains NaN"),
        ({"b": [1, 2]}, "b must have 12"),
        ({"x0": [1, 2]}, "x0 must have 12"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"step": 0}, "step"),
        ({"backtrack": False}, "needs a step"),
        ({"loss": [LOSS, losses.Gaussian(None, [1])]}, "same number"),
        ({"loss": toolbox.simulated("identity"), "B": Difference(12)}, "x >= 0"),
        ({"loss": toolbox.simulated("gaussian", 8), "method": "picard_opial"}, "positive definite"),
        ({"loss": losses.Gaussian(LOSS.A * 1e160, LOSS.y), "method": "fista"}, "rescale"),
        ({"loss": losses.Gaussian(LOSS.A * 1e-170, LOSS.y), "method": "fista"}, "rescale"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fp.minimize(**{"loss": LOSS, "penalty": LASSO} | options)


def test_the_result_is_complete_repeatable_and_pickles():
    start, B = np.ones(12), Difference(12, 1)
    first, second = (fp.minimize(LOSS, LASSO, B=B, method="admm", x0=start) for _ in range(2))
    assert_array_equal(start, 1)
    assert_array_equal(pickle.loads(pickle.dumps(first)).history, second.history)
    assert len(first.history) == first.n_iter + 1
    assert first.history[0] == pytest.approx(LOSS(start))
    assert 0 <= first.gap <= 1e-9 * LOSS(np.zeros(12))
    assert (first.split == 0).any()
    assert_allclose(first.split, B @ first.x, atol=1e-6)
    assert_allclose(LOSS.gradient(first.x), -B.to_sparse().T @ first.dual, atol=1e-3)


def test_stopping_short_and_diverging_both_warn():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not fp.minimize(LOSS, LASSO, method="ista", max_iter=2).converged
    with pytest.warns(ConvergenceWarning, match="smaller step"):
        result = fp.minimize(LOSS, LASSO, method="ista", step=100.0, backtrack=False)
    assert np.isfinite(result.x).all()
    with pytest.warns(ConvergenceWarning, match="precision"):
        fp.minimize(toolbox.simulated("quadratic"), method="fista", tol=0, max_iter=2**70)


@given(st.integers(-8, 8), st.sampled_from(GENERAL), st.integers(0, 99))
def test_units_order_and_storage_do_not_matter(exponent, method, seed):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    counts, order = rng.integers(0, 3, 40), rng.permutation(12)
    weighted = fp.minimize(losses.Gaussian(LOSS.A, LOSS.y, counts), LASSO, method=method)
    A = scipy.sparse.coo_array(np.repeat(LOSS.A[:, order], counts, axis=0))
    repeated = losses.Gaussian(A, unit * np.repeat(LOSS.y, counts))
    result = fp.minimize(repeated, penalties.L1(unit), method=method)
    assert result.objective / unit**2 == pytest.approx(weighted.objective, rel=1e-7)


@pytest.mark.parametrize("penalty", [None, LASSO])
def test_zero_duplicate_and_wildly_scaled_columns(penalty):
    A = np.column_stack([LOSS.A[:, :4] * [1e-6, 1, 1e6, 1], LOSS.A[:, 1], np.zeros(40)])
    loss = losses.Gaussian(A, LOSS.y)
    conic = toolbox.PENALTIES["none" if penalty is None else "l1"][1]
    plain = losses.Gaussian(LOSS.A[:, :4], LOSS.y)
    minimum = toolbox.conic_minimum(plain, 4, conic, np.diag([1e6, 1, 1e-6, 1]))
    for method in own_methods(loss, penalty):
        assert fp.minimize(loss, penalty, method=method).objective == pytest.approx(
            minimum, rel=1e-6
        )


@pytest.mark.parametrize(
    "loss", [losses.Gaussian(LOSS.A, np.zeros(40)), losses.Gaussian([[2.0]], [0.1])]
)
def test_a_zero_answer_is_exact(loss):
    for method in own_methods(loss, LASSO):
        assert not fp.minimize(loss, LASSO, method=method).x.any(), method


@pytest.mark.parametrize("method", GENERAL)
def test_a_warm_start_at_the_answer_converges(method):
    loss = toolbox.simulated("quadratic")
    cold = fp.minimize(loss, LASSO, method=method)
    assert_allclose(fp.minimize(loss, LASSO, method=method, x0=cold.x).x, cold.x, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", *GENERAL])
def test_separation_is_named(method):
    with pytest.warns(ConvergenceWarning, match="separation"):
        result = fp.minimize(
            losses.Binomial(LOSS.A, LOSS.A[:, 0] > 0), method=method, max_iter=3000
        )
    assert not result.converged
    assert np.isfinite(result.x).all()


def test_an_unbounded_problem_never_converges():
    loss = losses.Quadratic(np.diag([1.0, 0.0]), [1.0, 2.0])
    for method in own_methods(loss, LASSO):
        with pytest.warns(ConvergenceWarning):
            fp.minimize(
                loss, LASSO, method=method, max_iter=50 if METHODS[method].nested else 15_000
            )


def test_a_large_mean_does_not_loosen_the_default_tolerance():
    A = np.column_stack([np.ones(40), LOSS.A])
    loss, penalty = losses.Gaussian(A, LOSS.y + 1e3), penalties.L1(0.01)
    minimum = toolbox.conic_minimum(loss, 13, lambda z: (0.01 * toolbox.cp.norm1(z), []))
    for method in own_methods(loss, penalty):
        assert fp.minimize(loss, penalty, method=method).objective == pytest.approx(
            minimum, rel=1e-6
        )


def test_poisson_with_zeros_and_huge_counts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 8))
    loss = losses.Poisson(X, rng.poisson(np.exp(6 * X[:, 0])))
    objectives = [fp.minimize(loss, LASSO, method=method).objective for method in GENERAL]
    assert_allclose(objectives, min(objectives), rtol=1e-8)


def test_menarche_coefficients_by_every_method():
    table = data.table("menarche")
    A = np.column_stack([np.ones(25), table["Age"]])
    loss = losses.Binomial(A, table["Menarche"], table["Total"])
    for method in own_methods(loss, None):
        x = fp.minimize(loss, method=method, tol=1e-14).x
        assert_allclose(x, [-21.22639, 1.63197], atol=5e-5, err_msg=method)


def test_a_problem_too_large_to_factorise_is_solved_without():
    rng, size = np.random.default_rng(0), 50_000
    columns = rng.integers(0, size, 2 * size)
    links = scipy.sparse.coo_array((rng.normal(size=2 * size), (np.arange(2 * size) // 2, columns)))
    loss = losses.Gaussian(None, rng.normal(size=size))
    links.resize((size, size))
    assert check_problem(loss, LASSO, links).profile.factor_price(links) == math.inf
    result = fp.minimize(loss, penalties.SquaredL2(0.5), B=links, method="admm", rho=1.0, tol=1e-6)
    assert_allclose(loss.gradient(result.x), -links.T @ (links @ result.x), atol=0.05)


def test_splitting_on_the_mean():
    fit = toolbox.simulated("binomial")
    rows = losses.Binomial(None, fit.y, fit.trials, fit.weights, fit.offset)
    result = fp.minimize(losses.Quadratic(np.eye(12)), rows, B=fit.A, method="admm")
    assert result.objective == pytest.approx(
        toolbox.case("tall binomial ridge plain").minimum, rel=1e-8
    )


def test_a_watcher_stops_an_endless_solve():
    def stop(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watching(stop):
        fp.minimize(toolbox.real("poisson"), LASSO, method="ista", step=1e-14, max_iter=10**8)


class Squares(losses.Loss):
    A: np.ndarray
    y: np.ndarray

    def evaluate(self, x):
        total = 0.0
        for i in range(len(self.y)):
            total += self.error(i, x) ** 2 / 2
        return total

    def error(self, i, x):
        error = -self.y[i]
        for j in range(len(x)):
            error += self.A[i, j] * x[j]
        return error

    def gradient_into(self, x, out):
        out[:] = 0
        for i in range(len(self.y)):
            error = self.error(i, x)
            for j in range(len(x)):
                out[j] += error * self.A[i, j]


def test_a_users_loss_runs_in_every_general_method():
    case = toolbox.case("real gaussian l1 plain")
    loss = Squares(case.loss.A, case.loss.y)
    assert_allclose(loss.prox(np.ones(8)), case.loss.prox(np.ones(8)), atol=1e-8)
    with pytest.raises(ValueError, match="pass x0"):
        fp.minimize(loss, LASSO)
    for method in own_methods(loss, LASSO, None, None, np.zeros(8)):
        result = fp.minimize(loss, LASSO, method=method, x0=np.zeros(8))
        assert result.objective == pytest.approx(case.minimum, rel=1e-6), method
        assert result.gap is None
