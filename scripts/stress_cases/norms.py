"""SLOPE, the nuclear norm and orthonormalised groups, held against Clarabel."""

import dataclasses
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.special

import fastprox as fp
from fastprox import penalties
from scripts.stress_cases.case import Answer, Case, require, require_honest_gap
from scripts.stress_cases.conic import minimize
from scripts.stress_cases.data import Data, answer_of, draw_alpha, draw_data, draw_tol
from scripts.stress_cases.families import FAMILIES, MULTINOMIAL, pick
from scripts.stress_cases.optimum import null_loss


def _slope(rng: np.random.Generator, data: Data) -> tuple[Any, Any, np.ndarray]:
    """Return a penalty, the same in CVXPY of a matrix of coefficients, and its factors."""
    p, size, fdr = data.X.shape[1], data.X.shape[1] * data.y.shape[1], rng.uniform(0.01, 0.9)
    weights = scipy.special.ndtri(1 - fdr * np.arange(1, size + 1) / (2 * size))
    penalty = penalties.SortedL1(fdr=fdr)
    if rng.random() < 0.5:  # with ties, and sometimes zeros
        weights = np.append(3.0, np.sort(rng.integers(rng.integers(2), 4, size - 1))[::-1])
        penalty = penalties.SortedL1(weights)
    f = rng.uniform(0.3, 3, p) if rng.random() < 0.4 else np.ones(p)
    f[0] *= rng.random() < 0.8 or data.family is MULTINOMIAL
    rows = np.diag(f * data.scales)
    return penalty, lambda w: cp.dotsort(cp.abs(cp.vec(rows @ w, order="C")), weights), f


def _nuclear(rng: np.random.Generator, data: Data) -> tuple[Any, Any, np.ndarray]:
    p, outputs = data.X.shape[1], data.y.shape[1]
    f = rng.uniform(0.3, 3, p) if rng.random() < 0.4 else np.ones(p)
    shape, rows = (p, outputs) if outputs > 1 else (p // 3, 3), np.diag(f * data.scales)
    penalty = penalties.Nuclear(2.0, None if outputs > 1 else shape)
    return penalty, lambda w: 2 * cp.normNuc(cp.reshape(rows @ w, shape, order="C")), f


def _orthonormal(rng: np.random.Generator, data: Data) -> tuple[Any, Any, np.ndarray]:
    f, X = rng.uniform(0.3, 3, data.X.shape[1] // 3), data.X - data.centers
    f[0] *= rng.random() < 0.8 or data.family is MULTINOMIAL
    X = np.sqrt(data.shares) * (X - data.intercept * (data.shares.T @ X))
    roots = [np.linalg.qr(X[:, j : j + 3], "r") for j in range(0, X.shape[1], 3)]

    def expression(w: Any) -> Any:
        return sum(f[g] * cp.norm(R @ w[3 * g : 3 * g + 3], "fro") for g, R in enumerate(roots))

    return penalties.Group(penalties.L1(), 3, orthonormalize=True), expression, f


_PENALTIES = {"slope": _slope, "nuclear": _nuclear, "orthonormal": _orthonormal}


def fit(kind: str, rng: np.random.Generator) -> Case:
    family = MULTINOMIAL if rng.random() < 0.3 else pick(rng, FAMILIES.values())
    n, p = rng.integers(12, 70), 3 * rng.integers(1, 5 if family is MULTINOMIAL else 14)
    # Columns that are dependent but for their rounding to float32 have no one orthonormal basis.
    data = draw_data(rng, family, n, p, single=0 if kind == "orthonormal" else 0.15)
    penalty, expression, factors = _PENALTIES[kind](rng, data)
    unitless = dataclasses.replace(data, standardize=True) if kind == "orthonormal" else data
    alpha, tol = draw_alpha(rng, unitless, 3), draw_tol(rng, data)
    positive = kind == "slope" and rng.random() < 0.2

    def solve() -> list[Answer]:
        given = data.options | {"alpha": alpha, "tol": tol, "positive": positive}
        given |= {"multiclass": "multinomial"} if family is MULTINOMIAL else {}
        estimator = fp.PenalizedClassifier if family is MULTINOMIAL else fp.PenalizedRegressor
        model = estimator(penalty, penalty_factor=factors, **given)
        return [answer_of(model.fit(**data.arguments()))]

    def objective(point: np.ndarray) -> float:
        if family is MULTINOMIAL:  # a level common to all classes would only cost digits
            point = np.vstack([point[:-1], point[-1] - point[-1].mean()])
        return data.loss(data.predictor(point)) + alpha * expression(cp.Constant(point[:-1])).value

    def reference() -> np.ndarray:
        rows, units = data.weights[:, 0] > 0, np.append(data.spreads, 1)[:, None]
        y, scaled = data.y[rows], cp.Variable((p + 1, data.y.shape[1]))
        eta, w = cp.Variable(y.shape), np.diag(1 / data.spreads) @ scaled[:-1]
        constraints = [eta == data.Z[rows] / units.T @ scaled + data.offset[rows]]
        if family is MULTINOMIAL:
            losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(y, eta), axis=1)
        else:
            losses = family.conic(y[:, 0], eta[:, 0])
        cost = data.shares[rows, 0] @ losses + alpha * expression(w)
        minimize(n * cost, constraints + [scaled[:-1] >= 0] * int(positive))
        point = scaled.value / units
        point[:-1] = point[:-1].clip(0 if positive else -np.inf)
        return point

    def check(answers: list[Answer]) -> None:
        require(not positive or answers[0].values.min() >= 0, "out of bounds")
        error = objective(data.point(answers[0])) - objective(reference())
        require_honest_gap(error, answers[0].gap, tol, null_loss(data))

    def is_separated(answers: list[Answer]) -> bool:
        free = np.repeat(factors == 0, p // len(factors))
        return family is not MULTINOMIAL and data.is_separated(np.eye(p)[:, free])

    return Case(f"{data} {penalty!r:.40}", solve, check, is_separated)
