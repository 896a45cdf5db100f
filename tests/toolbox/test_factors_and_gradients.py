"""A factor on each term of the penalty, and a user's gradient that is wrong."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import losses, penalties
from fastprox.linear import Difference
from fastprox.toolbox.arguments import check_problem
from fastprox.toolbox.table import suitable_methods
from tests.support.toolbox import conic_loss, simulated

UNEVEN = np.linspace(0.5, 2, 12)
FREE_FIRST = np.append(0.0, UNEVEN[1:])


def group_norms(x):
    return cp.norm(cp.reshape(x, (4, 3), order="C"), axis=1)


# The loss, the penalty, B, the factors, and the penalty in CVXPY.
CASES = {
    "lasso": ("gaussian", penalties.L1(1.5), None, FREE_FIRST, lambda x, f: 1.5 * f @ cp.abs(x)),
    "all penalised": ("binomial", penalties.L1(1.0), None, UNEVEN, lambda x, f: f @ cp.abs(x)),
    "counts": ("identity", penalties.L1(4.0), None, FREE_FIRST[::-1], lambda x, f: 4 * f @ x),
    "fused": (
        *("poisson", penalties.L1(), Difference(12), FREE_FIRST[:11]),
        lambda x, f: f @ cp.abs(cp.diff(x)),
    ),
    "trend": (
        *("gaussian", penalties.L1(), Difference(12, 1), FREE_FIRST[:10]),
        lambda x, f: f @ cp.abs(cp.diff(x, 2)),
    ),
    "variation": (
        *("gaussian", penalties.TotalVariation(2.0), None, FREE_FIRST[:11]),
        lambda x, f: 2 * f @ cp.abs(cp.diff(x)),
    ),
    "huber": (
        "gaussian",
        penalties.Huber(0.3),
        None,
        FREE_FIRST,
        lambda x, f: f @ cp.huber(x, 0.3) / 2,
    ),
    "groups": (
        *("gaussian", penalties.Group(penalties.L1(2.0), 3), None, FREE_FIRST[::3]),
        lambda x, f: 2 * f @ group_norms(x),
    ),
    "sparse groups": (
        *("gaussian", penalties.SparseGroup(2.0, 3, 0.5), None, UNEVEN[::3]),
        lambda x, f: f @ group_norms(x) + cp.norm1(x),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_granted_method_takes_the_factors(name):
    family, penalty, B, factors, conic = CASES[name]
    loss, x = simulated(family), cp.Variable(12, nonneg=family == "identity")
    objective = conic_loss(loss, x) + conic(x, factors)
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    zeros = np.abs(x.value) < 1e-6
    plain, methods = (
        suitable_methods(check_problem(loss, penalty, B, penalty_factor=f)) for f in (None, factors)
    )
    assert methods == plain
    runs = [{"method": method} for method in methods]
    runs += [{"form": "additive"}] * (name == "huber") + [{"rho": 1.0}] * (name != "counts")
    for options in runs:
        result = fp.minimize(loss, penalty, B=B, penalty_factor=factors, **options)
        x.value = result.x
        assert objective.value == pytest.approx(least, rel=1e-6), options
        assert result.objective == pytest.approx(objective.value, rel=1e-8), options
        assert result.gap is None or result.gap >= objective.value - least - 1e-8 * abs(least)
        if name in ("lasso", "groups") and result.method != "half_quadratic":
            assert zeros.any()
            assert np.array_equal(result.x == 0, zeros), options


@pytest.mark.parametrize("method", ["auto", "coordinate_descent", "ista"])
def test_a_factor_multiplies_the_height_of_a_concave_penalty(method):
    loss, factors = losses.Gaussian(None, [0.4, 0.4, 1.5, 5.0]), [0, 1, 0.5, 2]
    result = fp.minimize(loss, penalties.MCP(1.0, 3.0), penalty_factor=factors, method=method)
    np.testing.assert_allclose(result.x, [0.4, 0, 1.2, 5], atol=1e-7)


@pytest.mark.parametrize(
    ("penalty", "factors", "cause"),
    [
        (penalties.L1(), [1, 1], "must have 12"),
        (penalties.L1(), -UNEVEN, "negative"),
        (penalties.L1(), np.inf * UNEVEN, "inf"),
        (penalties.Simplex(), UNEVEN, "sum of terms.*Simplex"),
    ],
)
def test_bad_factors_are_refused(penalty, factors, cause):
    with pytest.raises(ValueError, match=f"penalty_factor.*{cause}"):
        fp.minimize(simulated("gaussian"), penalty, penalty_factor=factors)


class Robust(losses.Loss):
    """Its gradient is right if `errors` are all 1. The rest can make its value hard to read."""

    A: np.ndarray
    y: np.ndarray
    errors: np.ndarray
    constant: float = 0.0
    grain: float = 0.0

    def evaluate(self, x):
        total = self.constant
        for i in range(len(self.y)):
            residual = -self.y[i]
            for j in range(len(x)):
                residual += self.A[i, j] * x[j]
            total += (1 + residual * residual) ** 0.5
        return self.grain * round(total / self.grain) if self.grain else total

    def gradient_into(self, x, out):
        for j in range(len(x)):
            out[j] = 0.0
        for i in range(len(self.y)):
            residual = -self.y[i]
            for j in range(len(x)):
                residual += self.A[i, j] * x[j]
            for j in range(len(x)):
                out[j] += self.errors[j] * self.A[i, j] * residual / (1 + residual**2) ** 0.5


DATA = simulated("gaussian")


@pytest.mark.parametrize("method", ["auto", "fista", "admm"])
@pytest.mark.parametrize("error", [-1.0, 0.0, 0.5, 1.1, 2.0])
def test_a_wrong_gradient_is_named(method, error):
    loss = Robust(DATA.A, DATA.y, np.where(np.arange(12) == 2, error, 1.0))
    with pytest.warns(ConvergenceWarning, match="gradient of Robust disagrees.*entry 2") as caught:
        result = fp.minimize(loss, penalties.L1(0.1), x0=np.zeros(12), method=method)
    assert [str(warning.message) for warning in caught] == [result.message]
    assert "max_iter" not in result.message
    assert not result.converged


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("noise", [{}, {"constant": 1e12}, {"grain": 1e-5}], ids=str)
def test_a_right_gradient_is_never_blamed(unit, noise):
    loss = Robust(unit * DATA.A, DATA.y, np.ones(12), **noise)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fp.minimize(loss, x0=np.zeros(12), method="ista", max_iter=3)
    if not noise:
        assert fp.minimize(loss, x0=np.zeros(12)).converged
