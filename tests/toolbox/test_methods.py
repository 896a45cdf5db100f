"""Every method, with its default steps, on every kind of problem that the table grants it."""

import numpy as np
import pytest

import fastprox as fp
from fastprox import penalties
from fastprox.linear import Difference
from fastprox.toolbox.arguments import check_problem
from fastprox.toolbox.table import METHODS, suitable_methods
from tests.support import toolbox


def granted(case):
    return suitable_methods(check_problem(case.loss, case.penalty, case.B, case.b))


def afresh(case, result):
    """Return the objective at the answer, and how far that is from feasible."""
    image = (result.x if case.B is None else case.B @ result.x) - (0 if case.b is None else case.b)
    parts = case.loss if isinstance(case.loss, list) else [case.loss]
    penalty = case.penalty or penalties.L1(0)
    nearest = image if np.isfinite(penalty(image)) else penalty.prox(image, 1e-12)
    return sum(part(result.x) for part in parts) + penalty(nearest), np.abs(nearest - image).max()


@pytest.mark.parametrize("name", toolbox.CASES)
def test_every_granted_method_reaches_the_conic_minimum(name):
    case = toolbox.case(name)
    scale = abs(case.minimum)
    for method in granted(case):
        result = fp.minimize(case.loss, case.penalty, B=case.B, b=case.b, method=method)
        objective, violation = afresh(case, result)
        assert result.converged, method
        assert objective == pytest.approx(case.minimum, rel=1e-6), method
        assert result.objective == pytest.approx(objective, rel=1e-8), method
        assert violation <= 1e-6, method
        if result.gap is not None:
            assert result.gap >= objective - case.minimum - 1e-8 * scale, method


def test_the_cases_leave_no_method_out():
    for source in ("tall", "real"):
        cases = [toolbox.case(name) for name in toolbox.CASES if name.startswith(source)]
        assert {method for case in cases for method in granted(case)} == set(METHODS)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        "real poisson l1 chain",
        "wide binomial l1 graph",
        "real gaussian positive plain",
        "real identity l1 plain",
    ],
)
@pytest.mark.parametrize("max_iter", [1, 4, 30])
def test_a_run_cut_short_still_bounds_its_error(name, max_iter):
    case = toolbox.case(name)
    for method in granted(case):
        result = fp.minimize(case.loss, case.penalty, B=case.B, method=method, max_iter=max_iter)
        error, slack = afresh(case, result)[0] - case.minimum, 1e-8 * abs(case.minimum)
        assert result.n_iter <= max_iter, method
        assert result.gap is None or result.gap >= error - slack, method
        assert not result.converged or error <= 100 * slack, method


@pytest.mark.parametrize("name", ["tall gaussian huber chain", "real poisson huber plain"])
def test_the_additive_half_quadratic_form(name):
    case = toolbox.case(name)
    result = fp.minimize(
        case.loss, case.penalty, B=case.B, method="half_quadratic", form="additive"
    )
    assert result.objective == pytest.approx(case.minimum, rel=1e-6)
    assert np.diff(result.history).max() <= 1e-12 * abs(case.minimum)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    "penalty",
    [
        penalties.Lq(0.5, 0.5),
        penalties.MCP(1.0),
        penalties.Group(penalties.MCP(1.0), 4),
        penalties.InverseAbs(2.0),
    ],
    ids=repr,
)
def test_nonconvex_runs_descend_to_a_fixed_point(family, penalty):
    loss = toolbox.simulated(family)
    for method in suitable_methods(check_problem(loss, penalty)):
        result = fp.minimize(loss, penalty, method=method)
        x, step = result.x, 1e-3
        assert result.converged, method
        assert result.gap is None, method
        assert result.objective == pytest.approx(loss(x) + penalty(x)), method
        assert np.abs(penalty.prox(x - step * loss.gradient(x), step) - x).max() <= 1e-6 * step, (
            method
        )
        if method != "half_quadratic":  # its first step frees the zeros, and may climb
            assert np.diff(result.history).max() <= 1e-12 * abs(result.objective), method


def test_half_quadratic_fuses_under_a_penalty_with_a_corner():
    loss, penalty, B = toolbox.simulated("gaussian"), penalties.InverseAbs(3.0), Difference(12)
    result = fp.minimize(loss, penalty, B=B, method="half_quadratic")
    jumps, moving = result.split, result.split != 0
    multipliers = np.cumsum(loss.gradient(result.x))[:-1]
    assert 0 < moving.sum() < 11
    np.testing.assert_allclose(multipliers[moving], penalty.slope(jumps[moving]), atol=1e-6)
    assert np.abs(multipliers[~moving]).max() <= 3.0
