"""Every exported penalty, beside its definition written afresh in NumPy.

A definition takes points along the last axis. All accept vectors of length `SIZE`.
"""

import numpy as np
from scipy.special import ndtri

from fastprox import penalties as p

SIZE = 6
LABELS = np.array([2, 0, 2, 1, 0, 2])
OFFSETS = np.array([0.3, -1.1, 0.0, 2.0, -0.4, 0.7])


def _where(inside, value=0.0):
    return np.where(inside, value, np.inf)


def _between(z, lo, hi):
    return (z >= lo - 1e-9) & (z <= hi + 1e-9)


def _mcp(z, weight, gamma):
    u = abs(z)
    return np.where(u <= gamma * weight, weight * u - u**2 / (2 * gamma), gamma * weight**2 / 2)


def _scad(z, weight, gamma):
    u = abs(z)
    middle = (2 * gamma * weight * u - u**2 - weight**2) / (2 * (gamma - 1))
    flat = (gamma + 1) * weight**2 / 2
    return np.select([u <= weight, u <= gamma * weight], [weight * u, middle], flat)


def _huber(z, omega, tau):
    slope = omega * np.sqrt(2 * tau)
    return np.where(abs(z) <= omega / np.sqrt(2 * tau), tau * z**2, slope * abs(z) - omega**2 / 2)


def _norms(z, labels=LABELS):
    return np.stack([np.linalg.norm(z[..., labels == g], axis=-1) for g in set(labels)], axis=-1)


def _lq(q):
    return p.Lq(0.8, q), lambda z: 0.8 * np.where(z == 0, 0, abs(z) ** q)


def _power(exponent):
    return p.Power(0.6, exponent), lambda z: 0.6 * abs(z) ** exponent


# Pairs of a penalty and h, for each entry.
SEPARABLE = [
    (p.L1(0.7), lambda z: 0.7 * abs(z)),
    (p.SquaredL2(0.4), lambda z: 0.4 * z**2),
    (p.ElasticNet(1.2, 0.3), lambda z: 1.2 * (0.3 * abs(z) + 0.35 * z**2)),
    *map(_lq, [0, 0.1, 1 / 2, 2 / 3, 0.9, 1, 1.2, 2]),
    *map(_power, [4 / 3, 1.5, 2, 2.7, 3, 4]),
    (p.MCP(0.9, 2.5), lambda z: _mcp(z, 0.9, 2.5)),
    (p.SCAD(0.6, 3.5), lambda z: _scad(z, 0.6, 3.5)),
    (p.DoublePareto(1.3, 0.8), lambda z: 1.3 * np.log(1 + abs(z) / 0.8)),
    (p.Huber(1.4, 0.8), lambda z: _huber(z, 1.4, 0.8)),
    (p.SmoothedLaplace(1.7), lambda z: 1.7 * abs(z) - np.log(1 + 1.7 * abs(z))),
    (p.Charbonnier(1.3, 0.2), lambda z: 1.3 * np.sqrt(0.2 + z**2)),
    (p.LogCosh(0.7, 2.0), lambda z: 0.7 * (np.logaddexp(2 * z, -2 * z) - np.log(2))),
    (p.InverseAbs(1.5), lambda z: -1.5 / (1 + abs(z))),
    (p.InverseRoot(1.5), lambda z: -1.5 / (1 + np.sqrt(abs(z)))),
    (p.MaxEntropy(0.5, 0.3, 0.2, 2.5), lambda z: 0.5 * abs(z) + 0.3 * z**2 + 0.2 * abs(z) ** 2.5),
    (p.Exponential(0.8), lambda z: _where(z >= 0, 0.8 * z)),
    (p.Gamma(1.5, 0.7), lambda z: _where(z > 0, 0.7 * z - 1.5 * np.log(z))),
    (p.Chi(2.0), lambda z: _where(z > 0, z**2 / 2 - 2 * np.log(z))),
    (p.Weibull(1.2, 0.5, 1.7), lambda z: _where(z > 0, 0.5 * z**1.7 - 1.2 * np.log(z))),
    (
        p.GeneralizedInverseGaussian(1.2, 0.5, 0.3),
        lambda z: _where(z > 0, 0.5 * z + 0.3 / z - 1.2 * np.log(z)),
    ),
    (
        p.Triangular(-1.0, 2.5),
        lambda z: _where((z > -1) & (z < 2.5), -np.log(1 - np.maximum(-z, z / 2.5))),
    ),
    (p.Box(-0.5, 2.0), lambda z: _where(_between(z, -0.5, 2))),
    (p.Box(0, np.inf), lambda z: _where(z >= 0)),
    (p.Scaled(p.SmoothedLaplace(), 2.5), lambda z: 2.5 * (abs(z) - np.log(1 + abs(z)))),
    (p.Scaled(p.MCP(0.9, 2.5), 0.5), lambda z: 0.5 * _mcp(z, 0.9, 2.5)),
    (p.Shifted(p.Huber(), 0.6), lambda z: _huber(z - 0.6, 1, 0.5)),
    (
        p.Precomposed(p.Exponential(0.8), -0.3, 0.7),
        lambda z: _where(0.7 - 0.3 * z >= -1e-12, 0.8 * (0.7 - 0.3 * z)),
    ),
    (p.PlusLinear(p.L1(0.5), 0.2), lambda z: 0.5 * abs(z) + 0.2 * z),
    (p.PlusLinear(p.L1(0.5), -0.9), lambda z: 0.5 * abs(z) - 0.9 * z),
    (p.PlusQuadratic(p.Huber(), 0.6), lambda z: _huber(z, 1, 0.5) + 0.3 * z**2),
    (p.Conjugate(p.L1(0.7)), lambda z: _where(_between(z, -0.7, 0.7))),
    (p.Conjugate(p.Box(-0.5, 2)), lambda z: np.maximum(-0.5 * z, 2 * z)),
    (p.Conjugate(p.Power(1 / 3, 3)), lambda z: abs(z) ** 1.5 / 1.5),
]

# Pairs of a penalty and g, for each vector.
JOINT = [
    (p.Box(OFFSETS - 1, 2.5), lambda z: _where(_between(z, OFFSETS - 1, 2.5).all(-1))),
    (p.L1Ball(1.5), lambda z: _where(abs(z).sum(-1) <= 1.5 + 1e-9)),
    (p.L2Ball(1.5), lambda z: _where(np.linalg.norm(z, axis=-1) <= 1.5 + 1e-9)),
    (p.Simplex(), lambda z: _where((z >= -1e-9).all(-1) & _between(z.sum(-1), 1, 1))),
    (p.TotalVariation(0.6), lambda z: 0.6 * abs(np.diff(z)).sum(-1)),
    (p.SortedL1([2, 1, 1, 0.5, 0, 0]), lambda z: np.sort(abs(z)) @ [0, 0, 0.5, 1, 1, 2]),
    (p.SortedL1(fdr=0.3), lambda z: np.sort(abs(z)) @ ndtri(1 - np.arange(SIZE, 0, -1) / 40)),
    (
        p.Nuclear(0.7, (2, 3)),
        lambda z: 0.7 * np.linalg.norm(z.reshape(*z.shape[:-1], 2, 3), "nuc", axis=(-2, -1)),
    ),
    *(
        (p.Group(penalty, LABELS), lambda z, h=h: h(_norms(z)).sum(-1))
        for penalty, h in SEPARABLE
        if penalty.even
    ),
    (p.Group(p.L1(0.7), 3), lambda z: 0.7 * _norms(z, np.arange(SIZE) // 3).sum(-1)),
    (
        p.SparseGroup(1.5, [[1, 4], [3], [5, 0, 2]], 0.4),
        lambda z: 0.6 * abs(z).sum(-1) + 0.9 * _norms(z).sum(-1),
    ),
    (p.SparseGroup(0.5, LABELS, 1), lambda z: 0.5 * abs(z).sum(-1)),
    (p.Scaled(p.Group(p.L1(), LABELS), 0.7), lambda z: 0.7 * _norms(z).sum(-1)),
    (p.Shifted(p.L1(0.7), OFFSETS), lambda z: 0.7 * abs(z - OFFSETS).sum(-1)),
    (
        p.Precomposed(p.L1Ball(1.5), -0.7, OFFSETS),
        lambda z: _where(abs(OFFSETS - 0.7 * z).sum(-1) <= 1.5 + 1e-9),
    ),
    (p.PlusLinear(p.L1(2.5), OFFSETS), lambda z: 2.5 * abs(z).sum(-1) + z @ OFFSETS),
    (
        p.PlusQuadratic(p.TotalVariation(0.6), 0.8),
        lambda z: 0.6 * abs(np.diff(z)).sum(-1) + 0.4 * (z**2).sum(-1),
    ),
    (p.Conjugate(p.L1Ball(1.5)), lambda z: 1.5 * abs(z).max(-1)),
    (p.Conjugate(p.Simplex()), lambda z: z.max(-1)),
    (p.Conjugate(p.Group(p.L1(0.7), LABELS)), lambda z: _where(_norms(z).max(-1) <= 0.7 + 1e-9)),
]

CATALOGUE = [(penalty, lambda z, h=h: h(z).sum(-1)) for penalty, h in SEPARABLE] + JOINT


def name(value):
    """Name a test case after its penalty."""
    return repr(value)[:70] if isinstance(value, p.Penalty) else ""
