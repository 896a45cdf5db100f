"""Quantile fits, often with ties and repeated rows, held against HiGHS and Clarabel."""

import dataclasses
import functools
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import fastprox as fp
from fastprox import families, penalties
from scripts.stress_cases import conic
from scripts.stress_cases.case import Answer, Case, require, require_honest_gap
from scripts.stress_cases.data import Data, answer_of, draw_alpha, draw_bounds, draw_data, draw_tol
from scripts.stress_cases.families import Family, pick

_TAUS = (0.5, 0.5, 0.25, 0.9, 0.02, 0.99)
_STIFFEST = 1e4  # Clarabel cannot judge trends under a larger alpha
_TIGHTEST_TOL = 1e-9  # an interior point's last digits are lost to rounding
_NEARLY_ZERO = 1e-11  # a coefficient this small, on a column of unit size, is a rounded zero
_KINDS = ("ridge", "elastic", "power", "group", "sparse-group", "fused", "smooth", "generalized")


def pinball(tau: float, y: Any, eta: Any) -> Any:
    return np.maximum(tau * (y - eta), (1 - tau) * (eta - y))


def _draw(rng: np.random.Generator, n: int, p: int, **options: Any) -> tuple[Data, float]:
    tau = pick(rng, _TAUS)
    family = Family(
        {"family": families.Quantile(tau)},
        draw=lambda rng, eta: 3 + eta + rng.standard_t(2, eta.shape) / 2,
        loss=lambda y, eta: pinball(tau, y, eta),
        slope=lambda y, eta: (y.argsort(0).argsort(0) < tau * (len(y) - 1)) - tau,
        curvature=lambda y, eta: 0 * eta,
        conic=lambda y, eta: cp.maximum(tau * (y - eta), (1 - tau) * (eta - y)),
    )
    data = draw_data(rng, family, n, p, **options)
    if rng.random() < 0.4:
        data.y[:] = np.round(data.y) if rng.random() < 0.7 else np.maximum(data.y - 3, 0)
        data.y[:2, 0] = 0, 1
    if rng.random() < 0.2 and not sp.issparse(data.X):
        rows = np.append([0, 1], rng.integers(n // 3, size=n - 2))
        data = dataclasses.replace(data, X=data.X[rows], y=data.y[rows], offset=data.offset[rows])
    return data, tau


def _null_loss(data: Data, tau: float) -> float:
    rest, shares = (data.y - data.offset)[:, 0], data.shares[:, 0]
    level = np.quantile(rest, tau, weights=shares, method="inverted_cdf") * data.intercept
    return float(shares @ pinball(tau, rest, level))


def _intercept_rounding(answer: Answer) -> float:
    """Return what the intercept's last digits cost, which at a kink is of first order."""
    return float(8 * np.spacing(abs(answer.intercept)))


def _linear_programme(data: Data, tau: float, levels: Any, lower: Any, upper: Any) -> np.ndarray:
    """Return HiGHS's point for a weighted lasso."""
    units, n = np.append(data.spreads, 1), len(data.y)
    Z, eye, shares = sp.csc_array(data.Z / units), sp.eye_array(n), data.shares[:, 0]
    lower, upper = np.append(lower, -np.inf) * units, np.append(upper, np.inf) * units
    costs = np.append(levels, 0) / units
    ends = np.append(np.maximum(upper, 0), np.maximum(-lower, 0))
    found = linprog(
        n * np.concatenate([costs, costs, tau * shares, (1 - tau) * shares]),
        A_eq=sp.hstack([Z, -Z, eye, -eye]),
        b_eq=(data.y - data.offset)[:, 0],
        bounds=np.column_stack([np.zeros(len(ends) + 2 * n), np.append(ends, [np.inf] * 2 * n)]),
    )
    if not found.success:  # it can take a tiny alpha for none, and the problem for unbounded
        limits = lower[:-1] / data.spreads, upper[:-1] / data.spreads
        return conic.reference(data, lambda w: levels / data.scales @ cp.abs(w), *limits)
    point = found.x[: len(units)] - found.x[len(units) : len(ends)]
    return (np.clip(point, lower, upper) / units)[:, None]


def lasso(heights: tuple[int, int], widths: tuple[int, int], rng: np.random.Generator) -> Case:
    """One fit, or a short path that must start at the least alpha with no coefficients."""
    n, p = rng.integers(*heights), rng.integers(*widths)
    data, tau = _draw(rng, n, p)
    factors = pick(rng, (np.ones(p), rng.uniform(0.3, 3, p) * (rng.random(p) < 0.9)))
    alpha, tol = draw_alpha(rng, data, 4) * (rng.random() < 0.9), draw_tol(rng, data)
    (lower, upper), is_path = draw_bounds(rng, p), rng.random() < 0.3
    options = data.options | {"penalty_factor": factors, "bounds": (lower, upper), "tol": tol}

    def solve() -> list[Answer]:
        if not is_path:
            return [answer_of(fp.Lasso(alpha, **options).fit(**data.arguments()))]
        path = fp.regularization_path(**data.arguments(), alphas=4, eps=0.02, **options)
        fits = zip(path.coefs, path.intercepts, path.dual_gaps, strict=True)
        return [Answer(coefs[:, None], *rest, path) for coefs, *rest in fits]

    def error(answer: Answer, alpha: float) -> float:
        levels = alpha * factors * data.scales
        ours, best = (
            data.loss(data.predictor(point)) + levels @ np.abs(point[:-1, 0])
            for point in (data.point(answer), _linear_programme(data, tau, levels, lower, upper))
        )
        return ours - best

    def check(answers: list[Answer]) -> None:
        alphas, null = answers[0].fit.alphas if is_path else [alpha], _null_loss(data, tau)
        for answer, own in zip(answers, alphas, strict=True):
            coefs = answer.values[:, 0]
            require(((lower <= coefs) & (coefs <= upper)).all(), "out of bounds")
            sizes = np.abs(coefs * data.spreads)[factors * own > 0]
            require(not ((sizes > 0) & (sizes < _NEARLY_ZERO)).any(), "a zero is not exact")
            require_honest_gap(
                error(answer, own) - _intercept_rounding(answer), answer.gap, tol, null
            )
        if is_path and alphas[0] > alphas[-1]:
            require(not answers[0].values[factors > 0].any(), "the path starts too late")
            require(error(answers[0], 0.99 * alphas[0]) > 0, "the path starts too early")

    return Case(f"{data} {'path' if is_path else alpha}", solve, check)


def structured(rng: np.random.Generator) -> Case:
    kind, n, p = pick(rng, _KINDS), rng.integers(8, 150), 3 * rng.integers(1, 20)
    data, tau = _draw(rng, n, p, single=0)
    if kind in ("ridge", "elastic"):
        share = 0.7 * (kind == "elastic")
        penalty = conic.DrawnPenalty(
            {"penalty": penalties.ElasticNet(1, share)},
            lambda w: share * cp.norm1(w) + (1 - share) * cp.sum_squares(w) / 2,
            np.eye(p),
        )
    else:
        penalty = conic.draw_penalty(rng, kind, p)
    alpha, tol, bounds = draw_alpha(rng, data, 3), draw_tol(rng, data), draw_bounds(rng, p)
    tol, null = max(tol, _TIGHTEST_TOL), functools.partial(_null_loss, tau=tau)
    label = f"{kind} {data}"
    return conic.conic_case(label, data, penalty, alpha, tol, bounds, null, _intercept_rounding)


def signal(rng: np.random.Generator) -> Case:
    """A trend filter, perhaps at uneven positions, with weights or with ties."""
    n, order, tau = int(10 ** rng.uniform(1, 3.3)), int(rng.integers(4)), pick(rng, _TAUS)
    x = np.cumsum(rng.uniform(0.2, 2, n)) if rng.random() < 0.5 else np.arange(n) * 1.0
    y = np.sin(9 * x / n) + (x > n / 2) + pick(rng, (0.01, 0.3)) * rng.standard_t(2, n)
    y = (np.round(2 * y) if rng.random() < 0.3 else y) * 10 ** rng.uniform(-3, 3)
    weights = np.append([1] * 5, rng.integers(0, 4, n - 5)) if rng.random() < 0.4 else np.ones(n)
    alpha = min(tau, 1 - tau) * min((n / 5) ** (rng.uniform(-0.1, 1) * (order + 1)), _STIFFEST)
    tol, D = 10.0 ** -rng.integers(4, 9), sp.eye_array(n, format="csr")
    for k in range(order + 1):
        D = sp.diags_array(k / (x[k:] - x[:-k])) @ D if k else D
        D = D[1:] - D[:-1]

    def solve() -> list[Answer]:
        options = {"order": order, "x": x, "weights": weights, "tol": tol, "full_output": True}
        fit = fp.trend_filter(y, alpha, family=families.Quantile(tau), **options)
        return [Answer(fit.eta, gap=fit.gap, fit=fit)]

    def objective(values: np.ndarray) -> float:
        return weights @ pinball(tau, y, values) + alpha * np.abs(D @ values).sum()

    def check(answers: list[Answer]) -> None:
        level = np.quantile(y, tau, weights=weights, method="inverted_cdf")
        null, unit, best = weights @ pinball(tau, y, level), y.std(), cp.Variable(n)
        rest = y / unit - best
        cost = weights @ cp.maximum(tau * rest, (tau - 1) * rest) + alpha * cp.norm1(D @ best)
        conic.minimize(cost)
        error = objective(answers[0].values) - objective(unit * best.value)
        error -= alpha * abs(D).sum() * np.spacing(np.abs(answers[0].values).max())
        require_honest_gap(error, answers[0].gap, tol, null)

    return Case(
        f"quantile {tau} trend of order {order}, n = {n}, alpha = {alpha:.1e}", solve, check
    )
