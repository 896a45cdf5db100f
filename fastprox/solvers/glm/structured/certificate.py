"""Duality gaps.

A dual point is (theta, z) with A'theta + K'z = 0. A method's own estimate misses that
by a little, and one more solve with its Newton system removes the imbalance: the
correction falls on the rows that have room for it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastprox.jit import Vector
from fastprox.solvers.glm.structured.problem import ROUNDING, Problem

# Given a force, the dx and dz at which A'WA dx + K'dz balances it.
Respond = Callable[[Vector], tuple[Vector, Vector]]

_CORRECTIONS = 6
_BALANCED = 1e-13


class Dual(NamedTuple):
    """A balanced dual point. Its multipliers may be out of range, which shrinking mends."""

    theta: Vector
    z: Vector
    doubt: float  # what the rounding left in the balance could be worth


def _hidden_descent(
    problem: Problem, theta: Vector, curvature: Vector, z: Vector, dx: Vector, dz: Vector
) -> float:
    """Return what a step along dx would gain.

    The rounding of a large z can hide a real slope along a nearly flat direction.
    Along dx the stiff rows do not move, so z drops out of the slope.
    """
    regression, rows = problem.regression, problem.rows
    change, moves = regression.multiply(dx), rows.matrix @ dx
    errors = ROUNDING * (rows.magnitudes @ np.full(len(dx), np.abs(dx).max()))
    moves[np.abs(moves) <= errors] = 0.0
    noise = _BALANCED * (regression.gradient_sizes(theta) @ np.abs(dx))
    slope = abs(theta @ change + z @ moves) - noise - np.linalg.norm(z * errors) / 8
    return float(slope**2 / (curvature @ change**2 + abs(dz @ moves))) if slope > 0 else 0.0


def balance(
    problem: Problem, theta: Vector, curvature: Vector, z: Vector, respond: Respond
) -> Dual | None:
    """Correct a dual estimate until it is balanced to rounding; None if it will not be."""
    regression, rows = problem.regression, problem.rows
    # Where the fit is perfect theta is itself rounding error, so the null fit sets the scale.
    reach = regression.gradient_sizes(theta)
    for _ in range(_CORRECTIONS):
        # No shrinking could give a one-sided multiplier its sign.
        z = np.where(((z > 0) & (rows.high == 0)) | ((z < 0) & (rows.low == 0)), 0.0, z)
        imbalance = regression.adjoint(theta) + rows.transposed @ z
        doubt = float(imbalance**2 @ (1 / regression.diagonal))
        if (np.abs(imbalance) <= _BALANCED * reach).all():
            return Dual(theta, z, doubt)
        dx, dz = respond(-imbalance)
        sums = rows.magnitudes.T @ np.abs(z)
        # Rounding along a direction that nothing resists is spread over all the unknowns.
        spread = np.mean(sums * regression.units) / regression.units
        if (np.abs(imbalance) <= _BALANCED * reach + ROUNDING * (sums + spread)).all():
            hidden = _hidden_descent(problem, theta, curvature, z, dx, dz)
            return Dual(theta, z, doubt + hidden)
        theta, z = theta + curvature * regression.multiply(dx), z + dz
    return None


def duality_gap(problem: Problem, eta: Vector, t: Vector, dual: Dual | None) -> float:
    """Bound the distance to the minimum from the point with this predictor and these rows."""
    regression, curved, head = problem.regression, problem.curved, problem.head
    penalty = problem.penalty(t)
    # The origin is always a dual point.
    gap = regression.loss(eta) + penalty
    if curved is not None:
        gap += curved.conjugate(np.zeros(head))
    if dual is not None:
        theta, z, doubt = dual
        limits = np.where(z > 0, problem.rows.high, problem.rows.low)
        over = np.abs(z) > np.abs(limits)
        scale = float((limits[over] / z[over]).min(initial=1.0))
        share = penalty
        if curved is not None:
            scale *= curved.dual_scale(scale * z[:head])
            share += curved.conjugate(scale * z[:head])
        share -= scale * float(z @ t)
        gap = float(
            np.fmin(gap, regression.fenchel_young_gap(eta, theta, scale) + max(share, 0.0) + doubt)
        )
    return math.inf if math.isnan(gap) else max(gap, 0.0)
