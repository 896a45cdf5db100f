"""MCP, SCAD and Lq, judged by stationarity, and Lq also by what a single move would gain."""

import itertools

import numpy as np

import fastprox as fp
from fastprox import penalties
from scripts.stress_cases.case import Answer, Case, require
from scripts.stress_cases.data import Data, answer_of, draw_alpha, draw_data
from scripts.stress_cases.families import FAMILIES, TINY, pick
from scripts.stress_cases.optimum import null_loss


def _mcp(t: np.ndarray, a: float) -> np.ndarray:
    return np.maximum(a - t / 3, 0)


def _scad(t: np.ndarray, a: float) -> np.ndarray:
    return np.clip((3.7 * a - t) / 2.7, 0, a)


# Each penalty's slope at a size t, for a strength a.
_SLOPES = {
    "MCP": (penalties.MCP(gamma=3), _mcp),
    "SCAD": (penalties.SCAD(gamma=3.7), _scad),
    "rescaled MCP": (penalties.MCP(gamma=3, rescale=True), _mcp),
    "rescaled SCAD": (penalties.SCAD(gamma=3.7, rescale=True), _scad),
    "L0": (penalties.Lq(q=0), lambda t, a: np.where(t == 0, np.inf, 0)),
    "L1/2": (penalties.Lq(q=0.5), lambda t, a: a / (2 * np.sqrt(t))),
    "L2/3": (penalties.Lq(q=2 / 3), lambda t, a: 2 * a / (3 * np.cbrt(t))),
}
# A slope may be off by this much, for a column of unit size and a null loss of 1.
_STATIONARY = 1e-6
# Shares of the null loss that the fits' own error explains: a neighbouring support's gain, and a
# rise after the local search.
_SWAP_GAIN, _SEARCH_RISE = 1e-8, 1e-9
_DEPENDENT = 1e-7  # a relative singular value that rounding to float32 can leave of a zero


def _require_no_better_neighbor(data: Data, alpha: float, answer: Answer) -> None:
    """Refit by least squares each support that is one addition, removal or swap away."""
    roots, support = np.sqrt(data.shares), set(np.flatnonzero(answer.values).tolist())
    Z, target = roots * data.Z, (roots * (data.y - data.offset))[:, 0]
    Z = Z / np.maximum(np.linalg.norm(Z, axis=0), TINY)
    found = data.loss(data.predictor(data.point(answer))) + alpha * len(support)
    others = set(range(data.X.shape[1])) - support
    for out, new in itertools.product([None, *support], [None, *others]):
        columns = [*(support | {new}) - {out, None}, -1]
        residual = target - Z[:, columns] @ np.linalg.lstsq(Z[:, columns], target, _DEPENDENT)[0]
        gain = found - residual @ residual / 2 - alpha * (len(columns) - 1)
        require(gain <= _SWAP_GAIN * null_loss(data), f"{new} in place of {out} gains {gain:.1e}")


def nonconvex(rng: np.random.Generator) -> Case:
    family, name = pick(rng, FAMILIES.values()), pick(rng, _SLOPES)
    data = draw_data(rng, family, rng.integers(40, 250), rng.integers(3, 60), single=0)
    (penalty, slope_at), alpha = _SLOPES[name], draw_alpha(rng, data, 1.5)
    if name == "L0":
        alpha = null_loss(data) * 10 ** rng.uniform(-2.5, -0.5)
    positive, quadratic = rng.random() < 0.15, family is FAMILIES["gaussian"]

    def fit(penalty: penalties.Penalty) -> Answer:
        model = fp.PenalizedRegressor(penalty, alpha=alpha, positive=positive, **data.options)
        return answer_of(model.fit(**data.arguments()))

    def objective(answer: Answer) -> float:
        height = penalty(answer.values[:, 0] * data.scales)
        return data.loss(data.predictor(data.point(answer))) + alpha * height

    def check(answers: list[Answer]) -> None:
        point, shares = data.point(answers[0]), data.shares[:, 0]
        eta = data.predictor(point).clip(-600, 600)  # so that no exp overflows
        gradient, coefs = data.gradient(eta)[:, 0], point[:-1, 0]
        Z = data.Z[:, :-1] - data.intercept * (shares @ data.Z[:, :-1])
        sizes, stretches = np.sqrt(shares @ Z**2), 1.0
        if name.startswith("rescaled"):
            stretches = (shares * family.curvature(data.y, eta)[:, 0]) @ (Z / data.scales) ** 2
        slopes = slope_at(stretches * np.abs(coefs) * data.scales, alpha) * data.scales
        if name == "L1/2" and quadratic:
            # Zero is always stationary, so it must also beat the coordinate's other minimum.
            jump = 1.5 * np.cbrt(alpha * sizes) ** 2 * np.cbrt(data.scales)
            slopes = np.where(coefs == 0, jump, slopes)
        pulls = gradient[:-1]
        away = -pulls if positive else np.abs(pulls)
        excess = np.where(coefs, np.abs(pulls + np.sign(coefs) * slopes), away - slopes)
        worst = max((excess / np.where(sizes > 0, sizes, 1)).max(), abs(gradient[-1]))
        require(worst <= _STATIONARY * np.sqrt(null_loss(data)), f"a slope is off by {worst:.1e}")
        require(not positive or coefs.min() >= 0, "a coefficient is negative")
        if name.startswith("L") and quadratic:
            rise = objective(answers[0]) - objective(fit(penalty.with_params(local_search=False)))
            require(rise <= _SEARCH_RISE * null_loss(data), f"the search ends {rise:.1e} higher")
        if name == "L0" and quadratic and not positive:
            _require_no_better_neighbor(data, alpha, answers[0])
        flat = np.eye(len(coefs))[:, (coefs != 0) & (slopes == 0)]
        require(not data.is_separated(flat), "the data separate, and nothing says so")

    def is_separated(answers: list[Answer]) -> bool:
        support = answers[0].values[:, 0] != 0
        levels_off = name not in ("L1/2", "L2/3")
        return levels_off and data.is_separated(np.eye(len(support))[:, support])

    return Case(f"{data} {name}", lambda: [fit(penalty)], check, is_separated)
