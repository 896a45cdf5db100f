import dataclasses
import pickle

import numpy as np
import pytest

from fastprox import penalties as p


@pytest.mark.parametrize(
    ("kind", "arguments", "culprit"),
    [
        (p.L1, (-1,), "weight"),
        (p.L1, (np.inf,), "weight"),
        (p.ElasticNet, (1, 1.1), "l1_ratio"),
        (p.Lq, (1, -0.1), "q"),
        (p.Lq, (1, 2.1), "q"),
        (p.Power, (1, 1), "p"),
        (p.MCP, (1, 1), "gamma"),
        (p.SCAD, (1, 2), "gamma"),
        (p.DoublePareto, (1, 0), "a"),
        (p.Huber, (1, 0), "tau"),
        (p.SmoothedLaplace, (0,), "omega"),
        (p.Charbonnier, (1, 0), "alpha"),
        (p.InverseAbs, (0,), "weight"),
        (p.MaxEntropy, (1, 1, 1, 1), "p"),
        (p.Exponential, (0,), "omega"),
        (p.Gamma, (0, 1), "kappa"),
        (p.Weibull, (1, 1, 1), "p"),
        (p.GeneralizedInverseGaussian, (1, 1, 0), "rho"),
        (p.Triangular, (0, 1), "lo"),
        (p.Box, (1, 0), "lo"),
        (p.Box, (np.inf, np.inf), "lo"),
        (p.Box, ([0, 0], [1, 1, 1]), "lo and hi"),
        (p.L1Ball, (-1,), "radius"),
        (p.Scaled, (p.L1(), 0), "weight"),
        (p.Precomposed, (p.L1(), 0), "a"),
        (p.PlusQuadratic, (p.L1(), -1), "mu"),
        (p.Conjugate, (p.MCP(),), "penalty must be convex"),
        (p.Group, (p.Gamma(), 2), "penalty must be separable and even"),
        (p.Group, (p.L1(), 0), "groups"),
        (p.Group, (p.L1(), []), "groups is empty"),
        (p.Group, (p.L1(), [[0, 1], [1, 2]]), "groups must not overlap, but index 1"),
        (p.Group, (p.L1(), [[0, 1], [3]]), "groups must cover every coordinate, but index 2"),
        (p.Group, (p.L1(), [[0], []]), r"groups\[1\] is empty"),
        (p.Group, (p.L1(), [[0], [-1]]), r"groups\[1\] holds the negative"),
        (p.Group, (p.L1(), [[0], [1.5]]), r"groups\[1\] must be a list of integer"),
        (p.Group, (p.L1(), [0, np.nan]), "groups must hold labels"),
        (p.Group, (p.L1(), [0, "a"]), "groups must hold labels"),
    ],
)
def test_parameters_out_of_range_are_refused(kind, arguments, culprit):
    with pytest.raises(ValueError, match=f"^{culprit}"):
        kind(*arguments)


@pytest.mark.parametrize(
    "penalty",
    [
        p.Box([0, 0], 1),
        p.Group(p.L1(), 2),
        p.SparseGroup(1, [0, 0]),
        p.Shifted(p.L1(), [0, 1]),
        p.PlusLinear(p.L1(), [0, 1]),
        p.Conjugate(p.Scaled(p.Group(p.L1(), [0, 1]), 2)),
    ],
)
def test_the_wrong_length_never_reaches_a_kernel(penalty):
    for method in (penalty, penalty.prox, penalty.envelope):
        with pytest.raises(ValueError, match="3"):
            method(np.ones(3))


@pytest.mark.parametrize(
    ("v", "step", "message"),
    [([1, np.nan], 1, "v contains NaN"), ([1j], 1, "complex"), (1, 0, "step"), (1, np.inf, "step")],
)
def test_bad_points_and_steps_are_refused(v, step, message):
    for method in (p.Lq().prox, p.Lq().envelope, p.Lq().envelope_gradient):
        with pytest.raises(ValueError, match=message):
            method(v, step)


def test_any_real_array_gives_the_clean_result():
    clean = np.array([3.0, -2.0, 0.0, 1.0])
    readonly = clean.copy()
    readonly.setflags(write=False)
    strided = np.repeat(clean[::-1], 2)[::-2]
    for v in ([3, -2, 0, 1], clean.astype(">f8"), clean.astype(np.float16), readonly, strided):
        np.testing.assert_array_equal(p.Lq(np.float32(1), 1).prox(v), [2, -1, 0, 0])


def test_array_parameters_are_copied_and_read_only():
    lo = np.zeros(2)
    box = p.Box(lo, 1)
    lo[:] = 5
    np.testing.assert_array_equal(box.prox([-1, 2]), [0, 1])
    for held in (box, pickle.loads(pickle.dumps(box))):
        with pytest.raises(ValueError, match="read-only"):
            held.lo[0] = 1


def test_abilities_follow_changed_parameters():
    assert isinstance(p.Power(1, 3).with_params(p=1.5), p.HalfQuadratic)
    assert not isinstance(dataclasses.replace(p.Power(1, 1.5), p=3), p.HalfQuadratic)
    assert not isinstance(dataclasses.replace(p.Box(), lo=[0, 0]), p.SeparablePenalty)
    assert b"Separable" not in pickle.dumps(p.Shifted(p.Box(), 1))


def test_nested_parameters():
    group = p.Group(p.MCP(1, 3), 2)
    assert group.get_params()["penalty__gamma"] == 3
    assert group.with_params(penalty__gamma=4, groups=3) == p.Group(p.MCP(1.0, 4.0), 3)
    with pytest.raises(ValueError, match="no parameter 'weight'"):
        group.with_params(weight=1)
