import cvxpy as cp
import numpy as np
import pytest
from scipy.special import kl_div

from fastprox import envelopes, penalties
from tests.support.catalogue import SEPARABLE, name

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

X = np.array([0.004, 0.3, 1.0, 1.7, 6.0, 40.0])
DIVERGENCES = {"entropy": kl_div, "burg": lambda a, b: a / b - np.log(a / b) - 1}
KINDS = [(divergence, side) for divergence in DIVERGENCES for side in ("left", "right")]
BOUNDED_BELOW = [pair for pair in SEPARABLE if not isinstance(pair[0], penalties.PlusLinear)]


def coupling(divergence, side, z, x):
    return DIVERGENCES[divergence](*((z, x) if side == "left" else (x, z)))


@pytest.mark.parametrize(
    ("divergence", "side", "expected"),
    [
        ("entropy", "left", X * np.exp(-0.6)),
        ("entropy", "right", X / 1.6),
        ("burg", "left", X / (1 + 0.6 * X)),
        ("burg", "right", (np.sqrt(1 + 2.4 * X) - 1) / 1.2),
        ("euclidean", "right", np.maximum(X - 0.6, 0)),
    ],
)
def test_closed_forms_of_a_linear_penalty(divergence, side, expected):
    envelope = envelopes.Bregman(penalties.Exponential(2), 0.3, divergence, side)
    np.testing.assert_allclose(envelope.prox(X), expected, rtol=1e-11)


@pytest.mark.parametrize(("divergence", "side"), KINDS)
@pytest.mark.parametrize(("penalty", "h"), BOUNDED_BELOW, ids=name)
def test_separable_envelopes_beat_brute_force(penalty, h, divergence, side):
    grid = np.append(np.geomspace(1e-7, 1e3, 3000), 0.0)
    for step in (0.4, 5.0):
        envelope = envelopes.Bregman(penalty, step, divergence, side)
        z = envelope.prox(X)
        reached = h(z) + coupling(divergence, side, z, X) / step
        least = np.nanmin(h(grid) + coupling(divergence, side, grid, X[:, None]) / step, axis=1)
        assert (reached <= least + 1e-10).all()
        assert envelope(X) == pytest.approx(reached.sum(), rel=1e-10)
        assert penalty(z) - 1e-10 <= envelope(X) <= penalty(X) + 1e-10


@pytest.mark.parametrize(("divergence", "side"), [*KINDS, ("euclidean", "left")])
@pytest.mark.parametrize("penalty", [penalties.Huber(), penalties.Box(0.5, 2)], ids=name)
def test_gradient_matches_differences(penalty, divergence, side):
    envelope = envelopes.Bregman(penalty, 0.6, divergence, side)
    differences = (envelope.values(X * (1 + 1e-5)) - envelope.values(X * (1 - 1e-5))) / (2e-5 * X)
    np.testing.assert_allclose(envelope.gradient(X), differences, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("side", ["left", "right"])
def test_entropy_projection_on_the_simplex_normalises(side):
    envelope = envelopes.Bregman(penalties.Simplex(), 2.0, "entropy", side)
    np.testing.assert_allclose(envelope.prox(X), X / X.sum(), rtol=1e-7)


@pytest.mark.parametrize(("divergence", "side"), KINDS[:3])
@pytest.mark.parametrize(
    ("penalty", "expression"),
    [
        (penalties.TotalVariation(0.8), lambda z: 0.8 * cp.norm1(cp.diff(z))),
        (penalties.Group(penalties.L1(), 3), lambda z: cp.norm(z[:3]) + cp.norm(z[3:])),
    ],
    ids=name,
)
def test_joint_envelopes_agree_with_a_conic_solver(penalty, expression, divergence, side):
    z = cp.Variable(6)
    if divergence == "burg":
        distance = z / X - cp.log(z / X) - 1
    else:
        distance = cp.kl_div(z, X) if side == "left" else cp.kl_div(X, z)
    least = cp.Problem(cp.Minimize(expression(z) + cp.sum(distance) / 0.7)).solve("CLARABEL")
    assert envelopes.Bregman(penalty, 0.7, divergence, side)(X) == pytest.approx(least, rel=1e-6)


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="x must be positive"):
        envelopes.Bregman(penalties.L1())([1.0, 0.0])
    with pytest.raises(ValueError, match="needs a separable penalty"):
        envelopes.Bregman(penalties.Simplex(), 1.0, "burg", "right")
    runaway = penalties.PlusLinear(penalties.L1(), -3)
    for penalty in (penalties.Box(-2, -1), penalties.Box([-2, -2], -1), runaway):
        with pytest.raises(ValueError, match="found no minimiser"):
            envelopes.Bregman(penalty, side="right")([1.0, 2.0])


@pytest.mark.parametrize(("divergence", "side"), KINDS)
@pytest.mark.parametrize("weight", [1e-6, 1e-3, 0.1, 3.0])
def test_a_notch_away_from_x_is_found(divergence, side, weight):
    notch = penalties.Shifted(penalties.Lq(weight, 0), 1.0)
    x = np.exp(np.linspace(-3, 3, 40) * np.sqrt(weight))
    expected = np.minimum(weight, coupling(divergence, side, 1.0, x))
    found = envelopes.Bregman(notch, 1.0, divergence, side).values(x)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
