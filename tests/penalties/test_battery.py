"""One set of mathematical checks, run over every exported penalty."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

from fastprox import penalties
from fastprox.jit import Vector, handle, kernel
from fastprox.kernels.interfaces import Proximable
from fastprox.kernels.prox import apply
from tests.support.catalogue import CATALOGUE, JOINT, SEPARABLE, SIZE, name

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:tests.support.catalogue")

ALL = [penalty for penalty, _ in CATALOGUE]
CONVEX = [penalty for penalty in ALL if penalty.convex]
# They include the steps at which the prox problems of MCP and SCAD stop being convex.
STEPS = [0.05, 1.0, 2.5, 9.0]
POINTS = np.random.default_rng(0).normal(size=(6, SIZE)) * np.geomspace(0.1, 8, 6)[:, None]


@kernel
def conjugate(function: Proximable, u: Vector) -> float:
    return function.conjugate(u)


def test_no_export_is_left_out():
    bases = {"Penalty", "SeparablePenalty", "HalfQuadratic"}
    assert {repr(penalty).split("(")[0] for penalty in ALL} == set(penalties.__all__) - bases


def test_separable_penalties_are_recognised():
    assert all(isinstance(penalty, penalties.SeparablePenalty) for penalty, _ in SEPARABLE)
    assert not any(isinstance(penalty, penalties.SeparablePenalty) for penalty, _ in JOINT)


@pytest.mark.parametrize(("penalty", "definition"), CATALOGUE, ids=name)
def test_value_and_envelope_follow_the_definition(penalty, definition):
    for v in POINTS:
        z = penalty.prox(v, 0.7)
        assert np.isfinite(penalty(z))
        assert penalty(z) == pytest.approx(definition(z), rel=1e-9, abs=1e-12)
        assert penalty(v) == pytest.approx(definition(v), rel=1e-9, abs=1e-12)
        expected = definition(z) + np.sum((z - v) ** 2) / 1.4
        assert penalty.envelope(v, 0.7) == pytest.approx(expected, rel=1e-9, abs=1e-12)
        if penalty.even:
            assert penalty(-z) == pytest.approx(penalty(z))


@pytest.mark.parametrize(("penalty", "h"), SEPARABLE, ids=name)
def test_scalar_prox_beats_brute_force(penalty, h):
    v = np.linspace(-7, 7, 113)
    grid = np.append(np.linspace(-16, 16, 4001), 0.0)
    for step in STEPS:
        z = penalty.prox(v, step)
        nearby = z[:, None] + np.outer([-1, 1], np.geomspace(1e-6, 1e-2, 5)).ravel()
        reached = h(z) + (z - v) ** 2 / (2 * step)
        for rivals in (grid, nearby):
            least = (h(rivals) + (rivals - v[:, None]) ** 2 / (2 * step)).min(axis=1)
            assert (reached <= least + 1e-12 * (1 + abs(reached))).all()
        np.testing.assert_allclose(penalty.envelope_values(v, step), reached, 1e-9, 1e-12)
    np.testing.assert_allclose(penalty.values(v), h(v), 1e-9, 1e-12)


@pytest.mark.parametrize(("penalty", "definition"), JOINT, ids=name)
def test_joint_prox_beats_random_search(penalty, definition):
    rng = np.random.default_rng(1)
    # Moves towards other outputs of the prox stay in the domain, however thin it is.
    others = np.array([penalty.prox(v) for v in 3 * rng.normal(size=(40, SIZE))])
    for v, step in zip(POINTS, STEPS * 2, strict=False):
        z = penalty.prox(v, step)
        directions = np.vstack([others - z, rng.normal(size=(200, SIZE)), v - z, -z])
        rivals = z + np.geomspace(1e-4, 1, 9)[:, None, None] * directions
        least = (definition(rivals) + ((rivals - v) ** 2).sum(-1) / (2 * step)).min()
        assert definition(z) + np.sum((z - v) ** 2) / (2 * step) <= least + 1e-7


@pytest.mark.parametrize("penalty", CONVEX, ids=name)
def test_prox_is_firmly_nonexpansive(penalty):
    for step in STEPS:
        z = np.array([penalty.prox(v, step) for v in POINTS])
        moves, shifts = z[:, None] - z, POINTS[:, None] - POINTS
        assert ((moves * (shifts - moves)).sum(-1) >= -1e-11).all()


@pytest.mark.parametrize("penalty", CONVEX, ids=name)
def test_moreau_identity(penalty):
    # The envelopes use the conjugate's own formula, so their sum is a check of it and of the prox.
    dual = penalties.Conjugate(penalty)
    for v, step in zip(POINTS, STEPS * 2, strict=False):
        parts = penalty.prox(v, step) + step * dual.prox(v / step, 1 / step)
        np.testing.assert_allclose(parts, v, rtol=1e-9, atol=1e-12)
        total = penalty.envelope(v, step) + dual.envelope(v / step, 1 / step)
        assert total == pytest.approx(v @ v / (2 * step), rel=1e-9)


@pytest.mark.parametrize("penalty", [each for each in CONVEX if each.has_conjugate], ids=name)
def test_shrunk_dual_points_give_valid_bounds(penalty):
    function = handle(penalty, Proximable)
    # Long steps reach far along the directions in which a wrong bound would fail.
    rivals = [penalty.prox(1e3 * u, 1e3) for u in POINTS] + [penalty.prox(u) for u in POINTS]
    for u in POINTS:
        scale = apply.dual_scale(function, u)
        assert 0 <= scale <= 1
        shrunk = scale * u
        bound = conjugate(function, shrunk)
        for z in [*rivals, penalty.prox(1e3 * shrunk, 1e3)]:
            assert shrunk @ z - penalty(z) <= bound + 1e-7 * (1 + abs(shrunk) @ abs(z))
        if 0 < scale < 1:
            assert penalties.Conjugate(penalty)(shrunk * (1 + 1e-6)) == np.inf
            assert conjugate(function, shrunk * (1 - 1e-6)) < np.inf


def test_a_gap_is_offered_wherever_it_can_close():
    without = {repr(penalty) for penalty in CONVEX if not penalty.has_conjugate}
    assert without == {
        "Box(lo=0.0, hi=inf)",
        "PlusLinear(penalty=L1(weight=0.5), c=-0.9)",
        "Conjugate(penalty=Simplex())",
    }
    assert not any(penalty.has_conjugate for penalty in ALL if not penalty.convex)


@pytest.mark.parametrize("penalty", ALL, ids=name)
def test_envelope_gradient_matches_differences(penalty):
    v, direction = POINTS[4], POINTS[2]
    rise = penalty.envelope(v + 1e-6 * direction, 0.7) - penalty.envelope(v - 1e-6 * direction, 0.7)
    assert penalty.envelope_gradient(v, 0.7) @ direction == pytest.approx(rise / 2e-6, abs=1e-6)


@pytest.mark.parametrize("penalty", ALL, ids=name)
def test_prox_keeps_shapes_and_works_in_place(penalty):
    v = POINTS[3].copy()
    expected = penalty.prox(v, 0.7)
    np.testing.assert_array_equal(v, POINTS[3])
    matrix = np.asfortranarray(v.reshape(2, 3))
    np.testing.assert_array_equal(penalty.prox(matrix, 0.7), expected.reshape(2, 3))
    if isinstance(penalty, penalties.SeparablePenalty):
        single = penalty.prox(float(v[0]), 0.7)
        assert isinstance(single, float)
        assert single == expected[0]
        assert penalty.prox([]).shape == (0,)
    apply.prox_into(handle(penalty, Proximable), v, 0.7, v)
    np.testing.assert_array_equal(v, expected)


@pytest.mark.parametrize("penalty", ALL, ids=name)
def test_extreme_scales_give_finite_answers(penalty):
    for size in (0, 1e-150, 1e-12, 1e12, 1e100):
        for step in (1e-100, 1e-12, 1.0, 1e12, 1e100):
            z = penalty.prox(size * POINTS[3], step)
            assert np.isfinite(z).all(), (size, step)
            assert not np.isnan(penalty(z)), (size, step)


@pytest.mark.parametrize("penalty", ALL, ids=name)
def test_penalties_are_values(penalty):
    for twin in (
        pickle.loads(pickle.dumps(penalty)),
        copy.deepcopy(penalty),
        penalty.with_params(),
    ):
        assert type(twin) is type(penalty)
        assert twin == penalty
        assert hash(twin) == hash(penalty)
    assert sum(other == penalty for other in ALL) == 1
    for parameter in penalty.get_params(deep=False):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(penalty, parameter, 1.0)
        with pytest.raises((TypeError, ValueError), match=parameter):
            penalty.with_params(**{parameter: np.nan})
