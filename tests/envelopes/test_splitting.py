"""The Moreau, forward-backward and Douglas-Rachford envelopes."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import approx_fprime

from fastprox import envelopes, losses, penalties

RNG = np.random.default_rng(0)
A = RNG.normal(size=(15, 4))
Y = RNG.binomial(2, 0.4, 15).astype(float)
POINTS = RNG.normal(size=(8, 4)) * np.geomspace(0.05, 5, 8)[:, None]
LOSSES = [losses.Gaussian(A, Y), losses.Binomial(A, Y, trials=2)]
CONVEX = [penalties.L1(1.5), penalties.Box(-0.1, 0.3), penalties.Group(penalties.L1(), 2)]
KINDS = [envelopes.ForwardBackward, envelopes.DouglasRachford]


def test_moreau_envelope_of_the_absolute_value_is_huber():
    envelope, x = envelopes.Moreau(penalties.L1()), np.linspace(-3, 3, 25)
    np.testing.assert_allclose(envelope.values(x), np.where(abs(x) <= 1, x**2 / 2, abs(x) - 0.5))
    np.testing.assert_allclose(envelope.gradient(x), np.clip(x, -1, 1))
    assert (envelope.prox(1.5), envelope(1.5)) == (0.5, 1.0)


@pytest.mark.parametrize("function", [*LOSSES, penalties.L1(), penalties.Lq()], ids=repr)
def test_moreau_envelope_lies_between_a_step_and_the_function(function):
    envelope = envelopes.Moreau(function, 0.3)
    for x in POINTS:
        assert function(envelope.prox(x)) <= envelope(x) <= function(x)
        np.testing.assert_allclose(envelope.gradient(x), approx_fprime(x, envelope), atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("penalty", CONVEX, ids=repr)
@pytest.mark.parametrize("share", [0.2, 0.95])
def test_forward_backward_descent_inequalities(loss, penalty, share):
    step = share / loss.lipschitz
    envelope = envelopes.ForwardBackward(loss, penalty, step)
    for x in [*POINTS, *map(penalty.prox, POINTS)]:
        slope = loss.gradient(x)
        landing = penalty.prox(x - step * slope, step)
        progress = np.sum((x - landing) ** 2) / (2 * step)
        assert envelope(x) <= loss(x) + penalty(x) - progress + 1e-10
        assert loss(landing) + penalty(landing) <= envelope(x) - (1 - share) * progress + 1e-10
        other_form = loss(x) - step / 2 * slope @ slope + penalty.envelope(x - step * slope, step)
        assert envelope(x) == pytest.approx(other_form, rel=1e-12)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("penalty", CONVEX, ids=repr)
def test_douglas_rachford_iteration_descends_its_envelope(loss, penalty):
    envelope = envelopes.DouglasRachford(loss, penalty, 0.4 / loss.lipschitz)
    step, x = envelope.step, POINTS[5]
    for _ in range(10):
        slope = loss.envelope_gradient(x, step)
        parts = loss.envelope(x, step) + penalty.envelope(x - 2 * step * slope, step)
        value, z = envelope(x), envelope.prox(x)
        assert value == pytest.approx(parts - step * slope @ slope, rel=1e-9)
        assert loss(z) + penalty(z) <= value + 1e-10
        x = x + z - loss.prox(x, step)
        assert envelope(x) <= value + 1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", [*LOSSES, losses.Poisson(A / 3, Y)], ids=repr)
@pytest.mark.parametrize("penalty", CONVEX, ids=repr)
def test_gradients_match_differences(kind, loss, penalty):
    envelope, x = kind(loss, penalty, 0.02), POINTS[4]
    differences = [(envelope(x + move) - envelope(x - move)) / 2e-5 for move in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(envelope.gradient(x), differences, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_minimum_is_that_of_the_objective(kind):
    loss, z = LOSSES[0], cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - Y) / 2 + 1.5 * cp.norm1(z)))
    least = problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    envelope = kind(loss, CONVEX[0])
    shift = envelope.step * loss.gradient(z.value) if kind is envelopes.DouglasRachford else 0
    best = z.value + shift
    assert envelope(best) == pytest.approx(least, rel=1e-9)
    np.testing.assert_allclose(envelope.gradient(best), 0, atol=1e-6)
    np.testing.assert_allclose(envelope.prox(best), z.value, atol=1e-7)
    assert envelope.values(POINTS).min() > least


def test_values_take_vectors_along_the_last_axis():
    envelope = envelopes.ForwardBackward(LOSSES[0], CONVEX[0])
    expected = np.reshape([envelope(x) for x in POINTS], (2, 4))
    np.testing.assert_array_equal(envelope.values(POINTS.reshape(2, 4, 4)), expected)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="step must be given"):
        envelopes.ForwardBackward(losses.Poisson(A, Y), CONVEX[0])
    with pytest.raises(TypeError, match="loss must"):
        envelopes.DouglasRachford(CONVEX[0], LOSSES[0])
    with pytest.raises(TypeError, match="function must"):
        envelopes.Moreau(abs)
    with pytest.raises(ValueError, match="must have 4 entries"):
        envelopes.ForwardBackward(LOSSES[0], CONVEX[0])(np.ones(3))
