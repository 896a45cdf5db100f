"""Cox fits with ties, strata and late entry, under any convex penalty, held against Clarabel."""

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp

import fastprox as fp
from scripts.stress_cases.case import Answer, Case, require, require_honest_gap
from scripts.stress_cases.conic import DrawnPenalty, bound_constraints, draw_penalty, minimize
from scripts.stress_cases.data import answer_of, draw_alpha, draw_bounds, draw_data, draw_tol
from scripts.stress_cases.families import FAMILIES, can_gain, pick, unit_columns
from scripts.stress_cases.risk_sets import risk_sets

_STRUCTURES = ("power", "group", "sparse-group", "fused", "smooth", "generalized")


def _draw_times(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    n, grain = len(signal), pick(rng, (2, 8, 1e6))
    lasts = np.ceil(grain * rng.exponential(np.exp(3 - signal)))
    starts = np.floor(grain * 2 * rng.random(n)) * (late := rng.random() < 0.4)
    events = (rng.random(n) < pick(rng, (0.2, 0.7, 1))) | (np.arange(n) < 2)
    return np.column_stack([starts, starts + lasts, events])[:, int(not late) :]


def _draw_elastic_net(rng: np.random.Generator, p: int) -> DrawnPenalty:
    share, f = pick(rng, (1, 1, 0.5, 0)), rng.uniform(0.3, 3, p)
    f[:2] *= rng.random() < 0.7
    options = {"penalty": fp.penalties.ElasticNet(1, share), "penalty_factor": f}
    return DrawnPenalty(
        options, lambda w: f @ (share * cp.abs(w) + (1 - share) * w**2 / 2), np.eye(p)[f > 0]
    )


def cox(rng: np.random.Generator) -> Case:
    n, p = rng.integers(8, 45), 3 * rng.integers(1, 14)
    kind, ties = pick(rng, ("elastic",) * 4 + _STRUCTURES), pick(rng, ("efron", "breslow"))
    single = 0 if kind in ("smooth", "generalized") else 0.15
    data = draw_data(rng, FAMILIES["gaussian"], n, p, single=single)
    y, strata = _draw_times(rng, data.y[:, 0]), rng.integers(pick(rng, (1, 1, 3)), size=n)
    penalty = _draw_elastic_net(rng, p) if kind == "elastic" else draw_penalty(rng, kind, p)
    alpha, tol, bounds = draw_alpha(rng, data, 3), draw_tol(rng, data), draw_bounds(rng, p)
    weights, offset, Z = data.weights[:, 0], data.offset[:, 0], data.X - data.X[0]
    sets, events = list(risk_sets(y, ties, weights, strata)), data.shares[:, 0] * y[:, -1]
    above = [(i, j) for i in np.flatnonzero(events) for j in np.flatnonzero(_rivals(y, strata, i))]

    def solve() -> list[Answer]:
        given = penalty.options | {"alpha": alpha, "bounds": bounds, "tol": tol}
        model = fp.PenalizedRegressor(**data.options | given | {"family": fp.families.Cox(ties)})
        return [answer_of(model.fit(**data.arguments() | {"y": y, "strata": strata}))]

    def loss(coefs: np.ndarray) -> float:
        eta = Z @ coefs + offset
        logs = [total * logsumexp(eta[at > 0], b=at[at > 0]) for total, at in sets]
        return float(sum(logs) - events @ eta)

    def objective(coefs: np.ndarray) -> float:
        return loss(coefs) + alpha * penalty.expression(cp.Constant(coefs * data.scales)).value

    def reference() -> np.ndarray:
        scaled, eta, logs = cp.Variable(p), cp.Variable(n), cp.Variable(len(sets))
        totals, present = map(np.array, zip(*sets, strict=True))
        terms, rows = np.nonzero(present)
        shares = cp.exp(eta[rows] + np.log(present[terms, rows]) - logs[terms])
        constraints = [np.eye(len(sets))[terms].T @ shares <= 1]
        constraints.append(eta == (weights > 0)[:, None] * Z / data.spreads @ scaled + offset)
        constraints += bound_constraints(scaled, data.spreads, *bounds)
        cost = penalty.expression(cp.multiply(scaled, data.scales / data.spreads))
        minimize(n * (totals @ logs - events @ eta + alpha * cost), constraints)
        return np.clip(scaled.value / data.spreads, *bounds)

    def check(answers: list[Answer]) -> None:
        coefs = answers[0].values[:, 0].astype(float)
        require(((bounds[0] <= coefs) & (coefs <= bounds[1])).all(), "out of bounds")
        require(answers[0].intercept == 0, "it has an intercept")
        error = objective(coefs) - objective(reference())
        error -= penalty.zero_rows_allowance(alpha, coefs * data.scales)
        # The loss that the fit is measured by is less its least value, so it is below this.
        ceiling = loss(np.zeros(p)) - events[events > 0] @ np.log(weights[events > 0])
        require_honest_gap(error, answers[0].gap, tol, max(ceiling, events.sum()))

    def is_separated(answers: list[Answer]) -> bool:
        moves = unit_columns((weights > 0)[:, None] * Z @ penalty.free_directions(data))
        gains = np.array([moves[i] - moves[j] for i, j in above if weights[j]])
        return can_gain(gains, held=moves[:0])

    label = f"{kind} {ties} {y.shape} {data.X.shape} {data.form} {data.dtype.__name__}"
    return Case(label, solve, check, is_separated)


def _rivals(y: np.ndarray, strata: np.ndarray, row: int) -> np.ndarray:
    entered = y[:, 0] < y[row, 1] if y.shape[1] == 3 else True
    return entered & (y[:, -2] >= y[row, -2]) & (strata == strata[row])
