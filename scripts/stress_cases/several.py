"""Fits of several targets, or of several classes with groups, held against Clarabel."""

import dataclasses
from typing import Any

import cvxpy as cp
import numpy as np

import fastprox as fp
from fastprox import penalties
from scripts.stress_cases.case import Answer, Case, require, require_honest_gap
from scripts.stress_cases.conic import ZERO_ROW, bound_constraints, minimize
from scripts.stress_cases.data import Data, answer_of, draw_alpha, draw_bounds, draw_data, draw_tol
from scripts.stress_cases.families import FAMILIES, MULTINOMIAL, pick
from scripts.stress_cases.optimum import null_loss

_GROUPED = ("rows", "elastic rows", "blocks", "sparse blocks")


def _draw_penalty(rng: np.random.Generator, kind: str, p: int) -> tuple[dict[str, Any], Any]:
    """Return an estimator's options, and their penalty on a matrix with a row for each feature."""
    f = rng.uniform(0.3, 3, p // 3 if "blocks" in kind else p - ("fused" in kind))

    def norms(W: Any) -> Any:
        return cp.norm(cp.reshape(W, (len(f), -1), order="C"), axis=1)

    lasso, steps = penalties.L1(), fp.linear.Difference(p)
    penalty, B, expression = {
        "lasso": (lasso, None, lambda W: cp.sum(f @ cp.abs(W))),
        "fused": (lasso, steps, lambda W: cp.sum(f @ cp.abs(cp.diff(W)))),
        "fused rows": (penalties.Group(lasso), steps, lambda W: f @ norms(cp.diff(W))),
        "rows": (penalties.Group(lasso), None, lambda W: f @ norms(W)),
        "blocks": (penalties.Group(lasso, 3), None, lambda W: f @ norms(W)),
        "elastic rows": (
            penalties.Group(penalties.ElasticNet(1, 0.5)),
            None,
            lambda W: f @ norms(W) / 2 + cp.sum(f @ cp.square(W)) / 4,
        ),
        "sparse blocks": (
            penalties.SparseGroup(1, 3, 0.5),
            None,
            lambda W: (f @ norms(W) + cp.sum(cp.abs(W))) / 2,
        ),
    }[kind]
    return {"penalty": penalty, "B": B, "penalty_factor": f}, expression


def _reference(data: Data, penalty: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    rows, units = data.weights[:, 0] > 0, np.append(data.spreads, 1)[:, None]
    y, shares = data.y[rows], data.shares[rows, 0]
    scaled, eta = cp.Variable((len(units), y.shape[1])), cp.Variable(y.shape)
    constraints = [eta == data.Z[rows] / units.T @ scaled + data.offset[rows]]
    constraints += bound_constraints(scaled, units, lower[:, None], upper[:, None])
    if data.family is MULTINOMIAL:
        loss = shares @ (cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(y, eta), axis=1))
    else:
        loss = cp.sum(shares @ cp.square(eta - y)) / 2
    seen = cp.multiply(scaled[:-1], (data.scales / data.spreads)[:, None])
    minimize(len(rows) * (loss + penalty(seen)), constraints)
    point = scaled.value / units
    return np.vstack([np.clip(point[:-1], lower[:, None], upper[:, None]), point[-1]])


def _case(rng: np.random.Generator, data: Data, kind: str, null: float) -> Case:
    p, has_classes = data.X.shape[1], data.family is MULTINOMIAL
    options, expression = _draw_penalty(rng, kind, p)
    options["penalty_factor"][0] *= has_classes or rng.random() < 0.7
    alpha, tol, bounds = draw_alpha(rng, data, 3), draw_tol(rng, data), draw_bounds(rng, p)
    options |= data.options | {"alpha": alpha, "bounds": bounds, "tol": tol}

    def solve() -> list[Answer]:
        if has_classes:
            model = fp.PenalizedClassifier(**options, multiclass="multinomial")
            return [answer_of(model.fit(**data.arguments()))]
        model = fp.PenalizedRegressor(**options | {"family": "multitask"})
        return [answer_of(model.fit(**data.arguments() | {"y": data.y}))]

    def objective(point: np.ndarray) -> float:
        # The classes' common level is free, and beside a timestamp it would cost the loss digits.
        point[-1] -= has_classes * point[-1].mean()
        penalty = expression(cp.Constant(point[:-1] * data.scales[:, None])).value
        return data.loss(data.predictor(point)) + alpha * penalty

    def check(answers: list[Answer]) -> None:
        coefs = answers[0].values.T
        require(((bounds[0] <= coefs) & (coefs <= bounds[1])).all(), "out of bounds")
        best = _reference(data, lambda W: alpha * expression(W), *bounds)
        error = objective(data.point(answers[0])) - objective(best)
        if options["B"] is not None:
            weight = 2 * alpha * options["penalty_factor"].sum() * len(coefs)
            error -= ZERO_ROW * np.abs(coefs * data.scales).max() * weight
        require_honest_gap(error, answers[0].gap, tol, null)

    return Case(f"{kind} {data}", solve, check)


def multitask(rng: np.random.Generator) -> Case:
    n, p, count = rng.integers(8, 90), 3 * rng.integers(1, 14), rng.integers(2, 6)
    data = draw_data(rng, FAMILIES["gaussian"], n, p, single=0)
    y = data.y * rng.normal(size=count) + rng.normal(size=(n, count)) * pick(rng, (0, 0.1, 1))
    y *= 10 ** rng.uniform(-1, 1, count)
    data = dataclasses.replace(data, y=y, offset=data.offset * rng.normal(size=count))
    residuals = y - data.offset
    residuals = residuals - data.intercept * (data.shares * residuals).sum(axis=0)
    kind = pick(rng, (*_GROUPED, "rows", "lasso", "fused", "fused rows"))
    return _case(rng, data, kind, float((data.shares * residuals**2).sum() / 2))


def grouped_classes(rng: np.random.Generator) -> Case:
    data = draw_data(rng, MULTINOMIAL, rng.integers(15, 90), 3 * rng.integers(1, 10), single=0)
    return _case(rng, data, pick(rng, _GROUPED), null_loss(data))
