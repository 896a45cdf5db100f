"""The half-quadratic and logistic envelopes."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import approx_fprime

from fastprox import envelopes, losses, penalties
from tests.support.catalogue import SEPARABLE, name

FORMS = [
    (penalty, h, form)
    for penalty, h in SEPARABLE
    if isinstance(penalty, penalties.HalfQuadratic)
    for form in ("multiplicative", "additive")
    if form == "multiplicative" or np.isfinite(penalty.curvature_bound)
]
RNG = np.random.default_rng(0)
A = RNG.normal(size=(12, 3))
TRIALS = RNG.integers(1, 5, 12)
Y = RNG.binomial(TRIALS, 0.4)


@pytest.mark.parametrize(("penalty", "h", "form"), FORMS, ids=name)
def test_a_penalty_is_the_least_of_its_quadratics(penalty, h, form):
    t = np.linspace(-4, 4, 20)
    curves = np.array([envelopes.HalfQuadratic(penalty, at, form).values(t) for at in t])
    np.testing.assert_allclose(np.diag(curves), h(t), atol=1e-12)
    np.testing.assert_allclose(curves.min(axis=0), h(t), atol=1e-12)


@pytest.mark.parametrize(("penalty", "h", "form"), FORMS, ids=name)
def test_minimising_the_quadratic_never_raises_the_objective(penalty, h, form):
    x = np.array([3.0, -2.0, 1.0])
    for _ in range(4):
        envelope = envelopes.HalfQuadratic(penalty, x, form)
        np.testing.assert_allclose(envelope.gradient(x), penalty.slope(x), atol=1e-12)
        before = np.sum((A @ x - Y) ** 2) / 2 + h(x).sum()
        if form == "multiplicative":
            x = np.linalg.solve(A.T @ A + np.diag(envelope.weight), A.T @ Y)
        else:
            x = np.linalg.solve(A.T @ A + envelope.c * np.eye(3), A.T @ Y + envelope.weight)
        assert h(x).sum() <= envelope(x) + 1e-12
        assert np.sum((A @ x - Y) ** 2) / 2 + envelope(x) <= before + 1e-12


def test_half_quadratic_refusals():
    with pytest.raises(TypeError, match="must be half-quadratic"):
        envelopes.HalfQuadratic(penalties.Power(1, 3), 1.0)
    with pytest.raises(ValueError, match="no additive form"):
        envelopes.HalfQuadratic(penalties.InverseAbs(), 1.0, "additive")
    with pytest.raises(ValueError, match="at must not be 0"):
        envelopes.HalfQuadratic(penalties.InverseAbs(), [1.0, 0.0])
    with pytest.raises(ValueError, match="x must have 2 entries"):
        envelopes.HalfQuadratic(penalties.Huber(), [1.0, 2.0])(1.0)


def test_logistic_envelope_is_the_papers_quadratic():
    at, x = RNG.normal(size=(2, 3))
    xi = A @ at
    j = np.tanh(xi / 2) / (4 * xi)
    constant = TRIALS @ (np.log(2 * np.cosh(xi / 2)) - j * xi**2)
    expected = (TRIALS * j) @ (A @ x) ** 2 - (Y - TRIALS / 2) @ A @ x + constant
    envelope = envelopes.LogisticQuadratic(losses.Binomial(A, Y, TRIALS), at)
    assert envelope(x) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("matrix", [A, scipy.sparse.csr_array(A), None])
@pytest.mark.parametrize("scale", [0, 1, 300])
def test_logistic_envelope_lies_between_the_loss_and_the_lipschitz_bound(matrix, scale):
    rng = np.random.default_rng(1)
    loss = losses.Binomial(matrix, Y, TRIALS, weights=rng.random(12), offset=scale * A[:, 0])
    at = scale * rng.normal(size=loss.size)
    envelope = envelopes.LogisticQuadratic(loss, at)
    assert envelope(at) == pytest.approx(loss(at))
    for move in rng.normal(size=(10, loss.size)) * np.geomspace(0.01, 100, 10)[:, None]:
        crude = loss(at) + loss.gradient(at) @ move + loss.lipschitz * move @ move / 2
        assert loss(at + move) - 1e-9 <= envelope(at + move) <= crude + 1e-9
    differences = approx_fprime(at + 1, envelope, 1e-6)
    np.testing.assert_allclose(envelope.gradient(at + 1), differences, atol=1e-4)
