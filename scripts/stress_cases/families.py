"""The families, stated afresh. A new one needs only an entry in `FAMILIES`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog
from scipy.special import expit, log_softmax, softmax, xlogy

from fastprox import families

Formula = Callable[[Any, Any], Any]

TINY = 1e-300  # a divisor that leaves a column of zeros as it is
_LEAST_GAIN = 1e-6  # above the linear programme's own tolerance


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(np.abs(matrix).max(axis=0), TINY)


def can_gain(gains: np.ndarray, held: np.ndarray) -> bool:
    """Say whether some move raises a row of `gains`, lowers none, and leaves `held` at zero."""
    if not gains.size:
        return False
    zeros = np.zeros(len(gains)), np.zeros(len(held))
    found = linprog(-gains.sum(axis=0), -gains, zeros[0], held, zeros[1], (-1, 1))
    return bool(found.fun < -_LEAST_GAIN)


@dataclasses.dataclass(frozen=True)
class Family:
    """Formulas of (y, eta), entry by entry."""

    options: dict[str, Any]  # what selects it in fastprox
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    loss: Formula  # half the deviance
    slope: Formula
    curvature: Formula
    conic: Formula | None = None  # the loss in CVXPY, up to a constant
    # The sign of the direction in which eta can run off while the loss falls, or 0.
    escape: Callable[[np.ndarray], np.ndarray] = np.zeros_like

    def __str__(self) -> str:
        return " ".join(map(str, self.options.values())) or "multinomial"

    def is_separated(self, y: np.ndarray, directions: np.ndarray) -> bool:
        """Say whether the loss falls for ever along some combination of these columns."""
        signs = self.escape(y)
        directions = unit_columns(directions)
        gains, held = (signs[:, None] * directions)[signs != 0], directions[signs == 0]
        return can_gain(gains, held)


FAMILIES = {
    "gaussian": Family(
        {"family": "gaussian"},
        draw=lambda rng, eta: 3 + eta + rng.normal(size=eta.shape) / 2,
        loss=lambda y, eta: (y - eta) ** 2 / 2,
        slope=lambda y, eta: eta - y,
        curvature=lambda y, eta: np.ones_like(eta),
        conic=lambda y, eta: cp.square(eta - y) / 2,
    ),
    "binomial": Family(
        {"family": "binomial"},
        draw=lambda rng, eta: 1.0 * rng.binomial(1, expit(1.5 * eta)),
        loss=lambda y, eta: np.logaddexp(0, eta) - y * eta,
        slope=lambda y, eta: expit(eta) - y,
        curvature=lambda y, eta: expit(eta) * expit(-eta),
        conic=lambda y, eta: cp.logistic(eta) - cp.multiply(y, eta),
        escape=lambda y: 2 * y - 1,
    ),
    "poisson": Family(
        {"family": "poisson"},
        draw=lambda rng, eta: 1.0 * rng.poisson(np.exp(eta / 2)),
        loss=lambda y, eta: np.exp(eta) - y * eta - y + xlogy(y, y),
        slope=lambda y, eta: np.exp(eta) - y,
        curvature=lambda y, eta: np.exp(eta),
        conic=lambda y, eta: cp.exp(eta) - cp.multiply(y, eta),
        escape=lambda y: -1.0 * (y == 0),
    ),
    "gamma": Family(
        {"family": "gamma"},
        draw=lambda rng, eta: rng.gamma(2.0, 50 * np.exp(eta / 2)),
        loss=lambda y, eta: y * np.exp(-eta) - 1 + eta - np.log(y),
        slope=lambda y, eta: 1 - y * np.exp(-eta),
        curvature=lambda y, eta: y * np.exp(-eta),
        conic=lambda y, eta: cp.exp(np.log(y) - eta) + eta,
    ),
    "tweedie": Family(
        {"family": families.Tweedie(1.5)},
        draw=lambda rng, eta: rng.gamma(rng.poisson(np.exp(eta / 4)), np.exp(eta / 4)),
        loss=lambda y, eta: 2 * (np.exp(eta / 2) + y * np.exp(-eta / 2)) - 4 * np.sqrt(y),
        slope=lambda y, eta: np.exp(eta / 2) - y * np.exp(-eta / 2),
        curvature=lambda y, eta: (np.exp(eta / 2) + y * np.exp(-eta / 2)) / 2,
        conic=lambda y, eta: 2 * cp.exp(eta / 2) + 2 * cp.multiply(y, cp.exp(-eta / 2)),
        escape=lambda y: -1.0 * (y == 0),
    ),
}
# Here y has a column of indicators for each class. A row's Hessian is diag(c) - c c'.
MULTINOMIAL = Family(
    {},
    draw=lambda rng, eta: np.eye(eta.shape[1])[(eta + rng.gumbel(size=eta.shape)).argmax(axis=1)],
    loss=lambda y, eta: -y * log_softmax(eta, axis=1),
    slope=lambda y, eta: softmax(eta, axis=1) - y,
    curvature=lambda y, eta: softmax(eta, axis=1),
)


def pick(rng: np.random.Generator, items: Any) -> Any:
    """Return one of the items, as it is."""
    return list(items)[rng.integers(len(items))]
