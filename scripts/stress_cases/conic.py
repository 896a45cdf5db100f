"""Small fits with groups, powers or a matrix B, held against Clarabel."""

import contextlib
import itertools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg

import fastprox as fp
from fastprox import penalties
from scripts.stress_cases.case import Answer, Case, UnjudgedError, require, require_honest_gap
from scripts.stress_cases.data import Data, answer_of, draw_alpha, draw_bounds, draw_data, draw_tol
from scripts.stress_cases.families import FAMILIES, pick
from scripts.stress_cases.optimum import null_loss

# The manual counts a row of B w as zero below this share of the largest coefficient.
_ZERO_ROW = 1.5e-14


def minimize(cost: Any, constraints: Any = ()) -> None:
    """Leave Clarabel's point in the variables. Even a rough one bounds the optimum from above."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    # Clarabel can stall on exponential cones, and then gets through with shorter steps or
    # without its own scaling.
    for scaled, step in itertools.product((True, False), (0.99, 0.8, 0.5)):
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve(
                "CLARABEL", max_step_fraction=step, equilibrate_enable=scaled, **tolerances
            )
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
    raise UnjudgedError(f"Clarabel ended as {problem.status}")


def _draw_penalty(rng: np.random.Generator, kind: str, p: int) -> tuple[Any, Any, np.ndarray]:
    """Return an estimator's options, their penalty in CVXPY, and the rows that it sees."""
    order = rng.integers(1, 3) * (kind == "smooth" and p > 3)
    B = np.diff(np.eye(p), order + 1, axis=0) if kind in ("fused", "smooth") else np.eye(p)
    if kind == "generalized":
        B = rng.normal(size=(p + 2, p)) * (rng.random((p + 2, p)) < 3 / p)
    f = rng.uniform(0.3, 3, p // 3 if "group" in kind else len(B))
    f[0] *= rng.random() < 0.7

    def groups(w: Any) -> Any:
        return f @ cp.norm(cp.reshape(w, (p // 3, 3), order="C"), axis=1)

    options, expression = {
        "power": ({"penalty": penalties.Lq(1, 1.5)}, lambda w: f @ cp.abs(w) ** 1.5),
        "group": ({"penalty": penalties.Group(penalties.L1(), 3)}, groups),
        "sparse-group": (
            {"penalty": penalties.SparseGroup(1, 3, 0.5)},
            lambda w: (groups(w) + cp.norm1(w)) / 2,
        ),
    }.get(kind) or (
        {"B": B if kind == "generalized" else fp.linear.Difference(p, order)},
        lambda w: f @ cp.abs(B @ w),
    )
    seen = np.repeat(f > 0, len(B) // len(f)) | (kind == "sparse-group")
    return options | {"penalty_factor": f}, expression, B[seen]


def reference(data: Data, penalty: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return Clarabel's point."""
    rows, units = data.weights[:, 0] > 0, np.append(data.spreads, 1)
    scaled, eta = cp.Variable(len(units)), cp.Variable(rows.sum())
    constraints = [eta == data.Z[rows] / units @ scaled + data.offset[rows, 0]]
    for side, limit in ((1, lower), (-1, upper)):
        if (finite := np.flatnonzero(np.isfinite(limit))).size:
            constraints.append(side * scaled[finite] >= side * limit[finite] * units[finite])
    loss = data.shares[rows, 0] @ data.family.conic(data.y[rows, 0], eta)
    cost = loss + penalty(cp.multiply(scaled[:-1], data.scales / data.spreads))
    minimize(len(rows) * cost, constraints)
    point = scaled.value / units
    return np.append(np.clip(point[:-1], lower, upper), point[-1])[:, None]


def zero_rows_allowance(options: Any, B: np.ndarray, alpha: float, coefs: np.ndarray) -> float:
    """Return the most that rows of B w which count as zero can add to the objective."""
    if "B" not in options:
        return 0.0
    weight = alpha * options["penalty_factor"].max() * np.abs(B).sum()
    return _ZERO_ROW * np.abs(coefs).max() * weight


def structured(kind: str, rng: np.random.Generator) -> Case:
    n, p, family = rng.integers(8, 90), 3 * rng.integers(1, 20), pick(rng, FAMILIES.values())
    # Rounded to float32, the rows of a general B w are no longer zero.
    data = draw_data(rng, family, n, p, single=0 if kind in ("smooth", "generalized") else 0.15)
    options, expression, B = _draw_penalty(rng, kind, p)
    alpha, tol, (lower, upper) = (
        draw_alpha(rng, data, 3.5),
        draw_tol(rng, data),
        draw_bounds(rng, p),
    )

    def solve() -> list[Answer]:
        given = data.options | options | {"alpha": alpha, "bounds": (lower, upper), "tol": tol}
        return [answer_of(fp.PenalizedRegressor(**given).fit(**data.arguments()))]

    def objective(point: np.ndarray) -> float:
        penalty = expression(cp.Constant(point[:-1, 0] * data.scales)).value
        return data.loss(data.predictor(point)) + alpha * penalty

    def check(answers: list[Answer]) -> None:
        coefs = answers[0].values[:, 0]
        require(((lower <= coefs) & (coefs <= upper)).all(), "out of bounds")
        best = reference(data, lambda w: alpha * expression(w), lower, upper)
        error = objective(data.point(answers[0])) - objective(best)
        error -= zero_rows_allowance(options, B, alpha, coefs * data.scales)
        require_honest_gap(error, answers[0].gap, tol, null_loss(data))

    def is_separated(answers: list[Answer]) -> bool:
        unseen = scipy.linalg.null_space(B) if len(B) else np.eye(p)
        return data.is_separated(unseen / data.scales[:, None])

    return Case(str(data), solve, check, is_separated)
