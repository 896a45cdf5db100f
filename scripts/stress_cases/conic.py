"""Small fits with groups, powers or a matrix B, held against Clarabel."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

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
ZERO_ROW = 1.5e-14
_JUDGE_TOL = 1e-10  # Clarabel's default is too loose to show an error at our default tol


def minimize(cost: Any, constraints: Any = ()) -> None:
    """Leave Clarabel's point in the variables. Even a rough one bounds the optimum from above."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _JUDGE_TOL)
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


def bound_constraints(
    scaled: cp.Variable, units: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[Any]:
    """Return the finite bounds on the coefficients, for a variable that is `units` times them."""
    constraints = []
    for side, limit in ((1, lower), (-1, upper)):
        if (finite := np.flatnonzero(np.isfinite(limit))).size:
            constraints.append(side * scaled[finite] >= side * limit[finite] * units[finite])
    return constraints


class DrawnPenalty(NamedTuple):
    options: dict[str, Any]  # an estimator's
    expression: Callable[[Any], Any]  # in CVXPY
    rows: np.ndarray  # those of B that it sees

    def zero_rows_allowance(self, alpha: float, coefs: np.ndarray) -> float:
        """Return the most that rows of B w which count as zero can add to the objective."""
        if "B" not in self.options:
            return 0.0
        weight = alpha * self.options["penalty_factor"].max() * np.abs(self.rows).sum()
        return ZERO_ROW * np.abs(coefs).max() * weight

    def free_directions(self, data: Data) -> np.ndarray:
        """Return columns that span the coefficients which cost nothing."""
        unseen = scipy.linalg.null_space(self.rows) if len(self.rows) else np.eye(len(data.scales))
        return unseen / data.scales[:, None]


def draw_penalty(rng: np.random.Generator, kind: str, p: int) -> DrawnPenalty:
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
    return DrawnPenalty(options | {"penalty_factor": f}, expression, B[seen])


def reference(data: Data, penalty: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return Clarabel's point."""
    rows, units = data.weights[:, 0] > 0, np.append(data.spreads, 1)
    scaled, eta = cp.Variable(len(units)), cp.Variable(rows.sum())
    constraints = [eta == data.Z[rows] / units @ scaled + data.offset[rows, 0]]
    constraints += bound_constraints(scaled, units, lower, upper)
    loss = data.shares[rows, 0] @ data.family.conic(data.y[rows, 0], eta)
    cost = loss + penalty(cp.multiply(scaled[:-1], data.scales / data.spreads))
    minimize(len(rows) * cost, constraints)
    point = scaled.value / units
    return np.append(np.clip(point[:-1], lower, upper), point[-1])[:, None]


def conic_case(
    label: str,
    data: Data,
    penalty: DrawnPenalty,
    alpha: float,
    tol: float,
    bounds: tuple[np.ndarray, np.ndarray],
    find_null_loss: Callable[[Data], float] = null_loss,
    rounding: Callable[[Answer], float] = lambda answer: 0.0,
) -> Case:
    """Pose one fit for Clarabel to judge. `rounding` gives a further error that is excused."""

    def solve() -> list[Answer]:
        given = data.options | penalty.options | {"alpha": alpha, "bounds": bounds, "tol": tol}
        return [answer_of(fp.PenalizedRegressor(**given).fit(**data.arguments()))]

    def objective(point: np.ndarray) -> float:
        value = penalty.expression(cp.Constant(point[:-1, 0] * data.scales)).value
        return data.loss(data.predictor(point)) + alpha * value

    def check(answers: list[Answer]) -> None:
        coefs, (lower, upper) = answers[0].values[:, 0], bounds
        require(((lower <= coefs) & (coefs <= upper)).all(), "out of bounds")
        best = reference(data, lambda w: alpha * penalty.expression(w), lower, upper)
        error = objective(data.point(answers[0])) - objective(best) - rounding(answers[0])
        error -= penalty.zero_rows_allowance(alpha, coefs * data.scales)
        require_honest_gap(error, answers[0].gap, tol, find_null_loss(data))

    return Case(label, solve, check)


def structured(kind: str, rng: np.random.Generator) -> Case:
    n, p, family = rng.integers(8, 90), 3 * rng.integers(1, 20), pick(rng, FAMILIES.values())
    # Rounded to float32, the rows of a general B w are no longer zero.
    data = draw_data(rng, family, n, p, single=0 if kind in ("smooth", "generalized") else 0.15)
    penalty = draw_penalty(rng, kind, p)
    alpha, tol, bounds = draw_alpha(rng, data, 3.5), draw_tol(rng, data), draw_bounds(rng, p)
    case = conic_case(str(data), data, penalty, alpha, tol, bounds)
    return case._replace(is_separated=lambda _: data.is_separated(penalty.free_directions(data)))
