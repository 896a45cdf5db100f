"""Huber and negative binomial fits, with a random parameter, posed as the other kinds are."""

from collections.abc import Callable
from functools import partial
from unittest import mock

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlogy

from fastprox import families
from scripts.stress_cases import conic, elastic, signals
from scripts.stress_cases.case import Case
from scripts.stress_cases.families import FAMILIES, Family, pick

_PROBLEMS = [
    *[elastic.single] * 4,
    elastic.path,
    elastic.on_dask,
    *(partial(conic.structured, kind) for kind in ("group", "fused", "smooth", "generalized")),
    partial(signals.image, (3, 10)),
    signals.graph,
]


def _huber(delta: float) -> Family:
    def loss(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        size = np.abs(y - eta)
        return np.where(size <= delta, size**2 / 2, delta * (size - delta / 2))

    return Family(
        {"family": families.Huber(delta)},
        draw=lambda rng, eta: 3 + eta + rng.standard_t(2, eta.shape) / 2,
        loss=loss,
        slope=lambda y, eta: np.clip(eta - y, -delta, delta),
        curvature=lambda y, eta: 1.0 * (np.abs(eta - y) <= delta),
        conic=lambda y, eta: cp.huber(eta - y, delta) / 2,
    )


def _negative_binomial(theta: float) -> Family:
    def loss(y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        total = np.logaddexp(eta, np.log(theta))
        return xlogy(y, y) - y * eta + (y + theta) * (total - np.log(y + theta))

    return Family(
        {"family": families.NegativeBinomial(theta)},
        draw=lambda rng, eta: 1.0 * rng.poisson(rng.gamma(2.0, np.exp(eta / 2))),
        loss=loss,
        slope=lambda y, eta: (y + theta) * expit(eta - np.log(theta)) - y,
        curvature=lambda y, eta: (
            (y + theta) * theta / (np.exp(eta / 2) + theta * np.exp(-eta / 2)) ** 2
        ),
        conic=lambda y, eta: (
            cp.multiply(y + theta, cp.logistic(eta - np.log(theta))) - cp.multiply(y, eta)
        ),
        escape=lambda y: -1.0 * (y == 0),
    )


def _pose(family: Family, problems: list[Callable[..., Case]], rng: np.random.Generator) -> Case:
    with mock.patch.dict(FAMILIES, only=family, clear=True):
        return pick(rng, problems)(rng)


def huber(rng: np.random.Generator) -> Case:
    """From nearly least squares, to nearly all rows in the straight part."""
    return _pose(_huber(float(f"{10 ** rng.uniform(-4, 1):.2g}")), _PROBLEMS, rng)


def negative_binomial(rng: np.random.Generator) -> Case:
    family = _negative_binomial(float(f"{10 ** rng.uniform(-1.5, 2):.2g}"))
    return _pose(family, [*_PROBLEMS, partial(signals.line, [0, 1, 2], (8, 300))], rng)
