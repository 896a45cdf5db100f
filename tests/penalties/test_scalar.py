"""What the battery is too coarse to see: ties, extreme scales and the half-quadratic forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastprox import penalties as p
from tests.support.catalogue import SEPARABLE, name

magnitudes = st.floats(-12, 12).map(lambda exponent: 10.0**exponent)
HALF_QUADRATIC = [pair for pair in SEPARABLE if isinstance(pair[0], p.HalfQuadratic)]


def test_known_values():
    np.testing.assert_allclose(p.Huber(1, 0.5).prox([2.4, 5], 2), [0.8, 3])
    assert (p.L1().prox(1.5), p.L1().envelope(1.5)) == (0.5, 1.0)


@pytest.mark.parametrize(
    ("weight", "q", "threshold", "jump"), [(2, 0, 2, 2), (1, 1 / 2, 1.5, 1), (1.5, 2 / 3, 2, 1)]
)
def test_lq_gives_zero_at_a_tie_and_then_jumps(weight, q, threshold, jump):
    assert p.Lq(weight, q).prox(threshold) == 0
    assert p.Lq(weight, q).prox(threshold * (1 + 1e-14)) == pytest.approx(jump)


@pytest.mark.parametrize("kind", [p.Lq, p.Power, p.MCP, p.SCAD, p.DoublePareto])
def test_zero_weight_changes_nothing(kind):
    v = np.array([-3.0, 0.0, 1e-3])
    for step in (0.5, 50):
        np.testing.assert_allclose(kind(0).prox(v, step), v, rtol=1e-15)
    assert kind(0)(v) == 0


@given(magnitudes, magnitudes, st.sampled_from([0.01, 0.3, 1 / 2, 2 / 3, 0.99]))
def test_lq_is_stationary_beyond_its_threshold(t, excess, q):
    jump = (2 * t * (1 - q)) ** (1 / (2 - q))
    threshold = jump * (2 - q) / (2 * (1 - q))
    assert p.Lq(t, q).prox(threshold / (1 + excess)) == 0
    v = threshold * (1 + excess)
    z = p.Lq(t, q).prox(v)
    assert z >= jump * (1 - 1e-12)
    assert z + t * q * z ** (q - 1) == pytest.approx(v, rel=1e-13, abs=0)


@given(magnitudes, magnitudes, st.sampled_from([1.001, 1.1, 4 / 3, 1.5, 3, 4, 12]))
def test_roots_invert_their_equations(z, step, power):
    pull = step * power * z ** (power - 1)
    assert p.Power(1, power).prox(z + pull, step) == pytest.approx(z, rel=1e-9, abs=0)
    weibull = p.Weibull(2, 1, power).prox(z + pull - 2 * step / z, step)
    assert weibull == pytest.approx(z, rel=1e-9, abs=0)


@given(magnitudes, magnitudes, st.sampled_from([p.Charbonnier(2, 1e-3), p.LogCosh(2, 30)]))
def test_newton_proxes_are_stationary(v, step, penalty):
    z = penalty.prox(v, step)
    assert z + step * penalty.slope(z) == pytest.approx(v, rel=1e-13, abs=0)


@pytest.mark.parametrize("kind", [p.MCP, p.SCAD])
def test_weight_moves_the_threshold(kind):
    z = np.linspace(-9, 9, 37)
    assert kind.alpha_scales_threshold
    assert p.Group(kind(), 2).alpha_scales_threshold
    np.testing.assert_allclose(kind(2.0).values(z), 4 * kind(1.0).values(z / 2))


@pytest.mark.parametrize(("penalty", "h"), HALF_QUADRATIC, ids=name)
def test_half_quadratic_weights_follow_the_slope(penalty, h):
    t = np.array([-5, -0.7, -0.05, 0.02, 0.3, 2.2])
    slope = (h(t + 1e-6) - h(t - 1e-6)) / 2e-6
    np.testing.assert_allclose(penalty.slope(t), slope, rtol=1e-6)
    np.testing.assert_allclose(penalty.multiplicative_weight(t), slope / t, rtol=1e-6)
    assert penalty.slope(0) == 0
    # The curvature of each of these is greatest at zero.
    bound = penalty.curvature_bound
    assert penalty.multiplicative_weight(0) == pytest.approx(bound)
    if np.isfinite(bound):
        assert bound == pytest.approx(2 * (h(1e-4) - h(0.0)) / 1e-8, rel=1e-3)
        np.testing.assert_allclose(penalty.additive_weight(t), bound * t - slope, atol=1e-6)
        with pytest.raises(ValueError, match="c must be at least"):
            penalty.additive_weight(t, 0.9 * bound)
    else:
        with pytest.raises(ValueError, match="no additive form"):
            penalty.additive_weight(t)
