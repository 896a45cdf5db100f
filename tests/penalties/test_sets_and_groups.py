import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastprox import penalties as p
from fastprox.jit import Vector, handle, kernel
from fastprox.kernels.prox.projections import CompactSet

V = np.random.default_rng(0).normal(size=12)


def block_norms(z):
    return sum(cp.norm(z[start : start + 3]) for start in range(0, 12, 3))


SETS = [
    (p.L1Ball(2), lambda z: [cp.norm1(z) <= 2]),
    (p.L2Ball(2), lambda z: [cp.norm(z) <= 2]),
    (p.Simplex(), lambda z: [z >= 0, cp.sum(z) == 1]),
    (p.Box(-0.5, 1), lambda z: [z >= -0.5, z <= 1]),
    (p.Box(V[::-1] - 2, 1), lambda z: [z >= V[::-1] - 2, z <= 1]),
]


@kernel
def minimize_linear(region: CompactSet, gradient: Vector, out: Vector) -> None:
    region.minimize_linear(gradient, out)


@pytest.mark.parametrize(("penalty", "constraints"), SETS)
def test_sets_agree_with_a_conic_solver(penalty, constraints):
    z = cp.Variable(12)
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(z - V) / 2), constraints(z)).solve("CLARABEL")
    assert penalty.envelope(V) == pytest.approx(nearest, rel=1e-6)
    vertex = V.copy()
    minimize_linear(handle(penalty, CompactSet), vertex, vertex)
    lowest = cp.Problem(cp.Minimize(V @ z), constraints(z)).solve("CLARABEL")
    assert penalty.compact
    assert penalty(vertex) == 0
    assert V @ vertex == pytest.approx(lowest, rel=1e-6)


@pytest.mark.parametrize(
    ("penalty", "expression"),
    [
        (p.Group(p.L1(1.2), 3), lambda z: 1.2 * block_norms(z)),
        (p.SparseGroup(1, 3, 0.3), lambda z: 0.3 * cp.norm1(z) + 0.7 * block_norms(z)),
        (p.Group(p.Power(1, 3), 12), lambda z: cp.norm(z) ** 3),
        (p.Conjugate(p.L1Ball(3)), lambda z: 3 * cp.norm_inf(z)),
    ],
)
def test_norms_agree_with_a_conic_solver(penalty, expression):
    z = cp.Variable(12)
    least = cp.Problem(cp.Minimize(expression(z) + cp.sum_squares(z - V) / 2)).solve("CLARABEL")
    assert penalty.envelope(V) == pytest.approx(least, rel=1e-6)


@given(st.integers(0, 999), st.integers(1, 3000), st.integers(-6, 12), st.booleans())
def test_simplex_projection_matches_sorting(seed, size, exponent, ties):
    v = np.random.default_rng(seed).normal(size=size)
    v = (v.round() if ties else v) * 10.0**exponent
    lowered = v - v.max()
    levels = (np.cumsum(np.sort(lowered)[::-1]) - 1) / np.arange(1, size + 1)
    z = p.Simplex().prox(v)
    np.testing.assert_allclose(z, np.maximum(lowered - levels.max(), 0), atol=1e-13)
    assert p.Simplex()(z) == 0


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e8, 1e200])
@pytest.mark.parametrize(
    "make", [p.L1Ball, p.L2Ball, lambda size: p.SparseGroup(size, 3)], ids=["L1", "L2", "group"]
)
def test_units_do_not_matter(make, scale):
    np.testing.assert_allclose(make(scale).prox(scale * V) / scale, make(1).prox(V), atol=1e-14)


@pytest.mark.parametrize(
    "penalty",
    [
        p.L1Ball(0),
        p.L2Ball(0),
        p.L1Ball(1e-3),
        p.Group(p.Box(), 3),
        p.Shifted(p.L2Ball(1e-3), 1e6),
        p.Precomposed(p.Simplex(), 0.3, 0.7),
        p.Precomposed(p.Box(0, 1), 0.3, 0.7),
        p.Conjugate(p.SparseGroup(0.1, 3)),
    ],
)
def test_an_indicator_is_zero_at_its_own_projection(penalty):
    for scale in (10, 1e4, 1e9):
        assert penalty(scale * V) == np.inf
        assert penalty(penalty.prox(scale * V)) == 0


@pytest.mark.parametrize(
    "groups",
    [2, [5, 5, 7, 7], ["a", "a", "b", "b"], [[0, 1], range(2, 4)], np.arange(4).reshape(2, 2)],
)
def test_ways_to_write_groups_agree(groups):
    penalty = p.Group(p.L1(), groups)
    members, starts = penalty.partition(4)
    assert (members.tolist(), starts.tolist()) == ([0, 1, 2, 3], [0, 2, 4])
    np.testing.assert_allclose(penalty.prox([3, 4, 0.3, 0.4]), [2.4, 3.2, 0, 0])


def test_default_factors_follow_the_sorted_labels():
    factors = p.SparseGroup(1, ["z", "a", "z", "z", "z"]).default_factors(5)
    np.testing.assert_array_equal(factors, [1, 2])
