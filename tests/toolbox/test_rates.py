"""The textbook rates and descent guarantees, as inequalities."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm

import fastprox as fp
from fastprox import losses, penalties
from fastprox.linear import Difference
from tests.support import toolbox

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ROUNDING = 1e-9
LASSO = penalties.L1(1.0)


def solved(name):
    """Return a case and its minimiser, whose objective the conic solver confirms."""
    case = toolbox.case(name)
    best = fp.minimize(case.loss, case.penalty, B=case.B, method="admm", tol=0, max_iter=3000)
    assert best.objective == pytest.approx(case.minimum, rel=1e-8)
    return case, best


def run(case, count, **options):
    return fp.minimize(case.loss, case.penalty, B=case.B, tol=0, max_iter=count, **options)


def excess(result, best):
    """Return k = 1, 2, ... and F(x_k) - F*."""
    return np.arange(1, result.n_iter + 1), result.history[1:] - best.objective


def modulus(loss):
    return np.linalg.eigvalsh(loss.A.T * loss.weights @ loss.A)[0]


CONVEX = ["wide gaussian l1 plain", "wide binomial l1 chain", "tall binomial none plain"]


@pytest.mark.parametrize("name", CONVEX)
def test_convex_rates(name):
    case, best = solved(name)
    L, radius = case.loss.lipschitz, norm(best.x)
    k, error = excess(run(case, 300, method="ista", step=1 / L), best)
    assert (error <= L * radius**2 / (2 * k) + ROUNDING).all()
    k, error = excess(run(case, 300, method="fista", step=1 / L, restart=False), best)
    assert (error <= 2 * L * radius**2 / (k + 1) ** 2 + ROUNDING).all()
    k, error = excess(run(case, 40, method="proximal_point", step=0.3), best)
    assert (error <= radius**2 / (2 * 0.3 * k) + ROUNDING).all()


@pytest.mark.parametrize("k", [1, 3, 10, 40])
def test_strongly_convex_rates(k):
    case, best = solved("tall gaussian l1 plain")
    L, mu, radius = case.loss.lipschitz, modulus(case.loss), norm(best.x)
    x = run(case, k, method="ista", step=1 / L).x
    assert norm(x - best.x) <= (1 - mu / L) ** k * radius + ROUNDING
    x = run(case, k, method="proximal_point", step=0.2).x
    assert norm(x - best.x) <= radius / (1 + 0.2 * mu) ** k + ROUNDING


@pytest.mark.parametrize("rho", [0.1, 10.0])
def test_admm_moves_shrink(rho):
    case, best = solved("tall gaussian l1 trend")
    runs = [run(case, k, method="admm", rho=rho) for k in range(1, 30)]
    states = [np.r_[result.split, result.dual / rho] for result in [*runs, best]]
    moves = norm(np.diff([0 * states[0], *states[:-1]], axis=0), axis=1) ** 2
    assert np.diff(moves).max() <= ROUNDING
    assert (moves <= norm(states[-1]) ** 2 / np.arange(1, 30)).all()


def test_frank_wolfe_rate():
    case, best = solved("wide binomial l1-ball plain")
    k, error = excess(run(case, 30, method="frank_wolfe"), best)
    assert (error <= 2 * case.loss.lipschitz * 2**2 / (k + 2)).all()


def test_proximal_newton_squares_the_error():
    case, best = solved("tall poisson l1 plain")
    errors = [norm(run(case, k, method="proximal_newton").x - best.x) for k in range(1, 7)]
    pairs = [(a, b) for a, b in itertools.pairwise(errors) if 1e-6 < a < 0.5]
    assert len(pairs) >= 2
    assert all(after <= 2 * before**2 for before, after in pairs)


def test_burg_steps_descend_at_their_rate():
    case, best = solved("tall identity l1 plain")
    step, start = 1 / (case.loss.weights @ case.loss.y), np.ones(12)
    result = run(case, 500, method="bregman", step=step, backtrack=False, x0=start)
    z = best.x + 1e-2
    bound = np.sum(z - 1 - np.log(z)) / (step * np.arange(1, 501))
    assert np.diff(result.history).max() <= 0
    assert (result.history[1:] - case.loss(z) - LASSO(z) <= bound).all()


@pytest.mark.parametrize(
    "method",
    [
        "ista",
        "forward_backward_envelope",
        "douglas_rachford_envelope",
        "quadratic_envelope",
        "proximal_newton",
    ],
)
@pytest.mark.parametrize("name", ["wide binomial l1 chain", "real binomial group plain"])
def test_descent_methods_never_climb(method, name):
    case = toolbox.case(name)
    result = fp.minimize(case.loss, case.penalty, B=case.B, method=method)
    assert np.diff(result.history).max() <= ROUNDING


def textbook(method, loss, B, step, rho, count):
    """Run a method's printed recursion, for L1, in NumPy."""
    x, (w, z) = np.zeros(loss.size), np.zeros((2, len(B)))
    before, hessian, pull = x, loss.P, -loss.q
    for k in range(count):
        if method in ("ista", "fista"):
            y = x + (method == "fista") * max(k - 1, 0) / (k + 2) * (x - before)
            before, x = x, LASSO.prox(y - step * loss.gradient(y), step)
        elif method == "douglas_rachford":
            near = loss.prox(x - before, step)
            x = LASSO.prox(near + before, step)
            before = before + near - x
        elif method == "primal_dual":
            before, x = x, loss.prox(x - step * B.T @ z, step)
            z = np.clip(z + rho * B @ (2 * x - before), -1, 1)
        else:
            if method == "admm":
                x = np.linalg.solve(hessian + rho * B.T @ B, pull + B.T @ (rho * w - z))
            else:
                x = loss.prox(x - step * B.T @ (rho * (B @ x - w) + z), step)
            w = LASSO.prox(B @ x + z / rho, 1 / rho)
            z = z + rho * (B @ x - w)
    return x


@pytest.mark.parametrize(
    "method", ["ista", "fista", "douglas_rachford", "admm", "linearized_admm", "primal_dual"]
)
def test_a_given_step_runs_the_textbook_recursion(method):
    loss, B = toolbox.simulated("quadratic"), Difference(12, 1).to_sparse().toarray()
    step, rho = 1 / loss.lipschitz, 0.3
    options = {"step": step, "restart": False}
    if method in ("admm", "linearized_admm", "primal_dual"):
        options = {"B": B, "rho": rho, "step": None if method == "admm" else step}
    result = fp.minimize(loss, LASSO, method=method, max_iter=6, **options)
    np.testing.assert_allclose(result.x, textbook(method, loss, B, step, rho, 6), atol=1e-4)


def test_the_quadratic_envelope_minimises_its_bound():
    rng = np.random.default_rng(0)
    A, y, v = rng.normal(size=(30, 4)), rng.integers(0, 3, 30), rng.normal(size=4)
    weights = np.tanh(A @ v / 2) / (A @ v)
    result = fp.minimize(losses.Binomial(A, y, 2), method="quadratic_envelope", x0=v, max_iter=1)
    np.testing.assert_allclose(
        result.x, np.linalg.solve(A.T * weights @ A, A.T @ (y - 1)), atol=5e-3
    )
