import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import losses
from tests.support import toolbox


@pytest.mark.parametrize("solve", [fp.dual_ascent, fp.augmented_lagrangian])
@pytest.mark.parametrize(
    "name", ["gaussian", "quadratic", "poisson", "real gaussian", "real binomial"]
)
def test_equality_constraints(solve, name):
    loss = toolbox.real(name[5:]) if name.startswith("real") else toolbox.simulated(name)
    A, y = toolbox.coupling("dense", loss.size)
    result = solve(loss, A, y)
    minimum = toolbox.conic_minimum(loss, loss.size, lambda z: (0, [z == 0]), A, y)
    assert result.converged
    assert result.objective == pytest.approx(minimum, rel=1e-6)
    assert_allclose(A @ result.x, y, atol=1e-7)
    scale = np.abs(loss.gradient(np.zeros(loss.size))).max()
    assert_allclose(loss.gradient(result.x), -A.T @ result.dual, atol=1e-5 * scale)


@pytest.mark.parametrize(
    ("solve", "option"), [(fp.dual_ascent, "step"), (fp.augmented_lagrangian, "rho")]
)
def test_least_norm_solution_with_a_given_step(solve, option):
    A, y = toolbox.coupling("dense", 12)
    result = solve(losses.Quadratic(np.eye(12)), A, y, **{option: 5.0})
    assert_allclose(result.x, np.linalg.pinv(A) @ y, atol=1e-8)


def test_only_the_augmented_lagrangian_takes_a_singular_loss():
    loss, (A, y) = toolbox.simulated("gaussian", 10, 12), toolbox.coupling("dense", 12)
    with pytest.raises(ValueError, match="strongly convex"):
        fp.dual_ascent(loss, A, y)
    minimum = toolbox.conic_minimum(loss, 12, lambda z: (0, [z == 0]), A, y)
    assert fp.augmented_lagrangian(loss, A, y).objective == pytest.approx(minimum, rel=1e-6)


@pytest.mark.parametrize(("nonzeros", "spread"), [(4, 0), (60, 0), (4, 2), (60, 2)])
@pytest.mark.parametrize("unit", [1e-8, 1.0])
def test_basis_pursuit_matches_the_linear_program(nonzeros, spread, unit):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(25, 60)) * np.logspace(-spread, spread, 60)
    y = A @ rng.permutation(rng.normal(size=60) * (np.arange(60) < nonzeros))
    minimum = linprog(np.ones(120), A_eq=np.hstack([A, -A]), b_eq=y).fun
    result = fp.basis_pursuit(scipy.sparse.csc_array(A) if unit == 1 else A, unit * y)
    assert result.converged
    assert result.objective == pytest.approx(unit * minimum, rel=1e-6, abs=0)
    assert np.linalg.norm(A @ result.x - unit * y) <= 1e-9 * np.linalg.norm(unit * y)


@pytest.mark.parametrize("form", ["single", "large", "scattered"])
def test_basis_pursuit_certifies_itself_on_any_design(form):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 120) if form == "single" else (300, 3500))
    if form == "scattered":
        A = scipy.sparse.csr_array(A * (rng.uniform(size=A.shape) < 0.05))
    A = A.astype(np.float32) if form == "single" else A
    y = A @ (rng.normal(size=A.shape[1]) * (np.arange(A.shape[1]) < A.shape[0] // 3))
    result = fp.basis_pursuit(A, y)
    assert result.converged
    assert len(result.history) == result.n_iter + 1
    assert_allclose(A @ result.x, y, atol=1e-8 * np.abs(y).max())
    assert np.abs(A.T @ result.dual).max() <= 1 + 1e-8
    assert np.abs(result.x).sum() == pytest.approx(-y @ result.dual, rel=1e-8)


def test_basis_pursuit_of_nothing_is_zero():
    result = fp.basis_pursuit(np.ones((2, 3)), np.zeros(2))
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize("solve", [fp.dual_ascent, fp.augmented_lagrangian, fp.basis_pursuit])
def test_a_contradiction_is_reported(solve):
    loss = [] if solve is fp.basis_pursuit else [losses.Gaussian(None, [1.0, 2.0])]
    with pytest.warns(ConvergenceWarning, match="no solution"):
        result = solve(*loss, np.ones((2, 2)), [1.0, 2.0], max_iter=50)
    assert not result.converged
    assert np.isfinite(result.x).all()


def test_errors_name_the_constraint():
    loss = losses.Gaussian(None, [1.0, 2.0])
    with pytest.raises(ValueError, match="A must have 2 columns"):
        fp.augmented_lagrangian(loss, np.ones((1, 3)), [1.0])
    with pytest.raises(ValueError, match="y must have 1"):
        fp.dual_ascent(loss, np.ones((1, 2)), [1.0, 2.0])
