"""MCP, SCAD and the L1/2 penalty, judged by stationarity in each coordinate."""

import numpy as np

import fastprox as fp
from fastprox import penalties
from scripts.stress_cases.case import Answer, Case, require
from scripts.stress_cases.data import answer_of, draw_alpha, draw_data
from scripts.stress_cases.families import FAMILIES, pick
from scripts.stress_cases.optimum import null_loss

# Each penalty's slope at a size t, for a strength a.
_SLOPES = {
    "MCP": (penalties.MCP(gamma=3), lambda t, a: np.maximum(a - t / 3, 0)),
    "SCAD": (penalties.SCAD(gamma=3.7), lambda t, a: np.clip((3.7 * a - t) / 2.7, 0, a)),
    "L1/2": (penalties.Lq(q=0.5), lambda t, a: a / (2 * np.sqrt(t))),
}
# A slope may be off by this much, for a column of unit size and a null loss of 1.
_STATIONARY = 1e-6


def nonconvex(rng: np.random.Generator) -> Case:
    family, name = pick(rng, FAMILIES.values()), pick(rng, _SLOPES)
    data = draw_data(rng, family, rng.integers(40, 250), rng.integers(3, 60), single=0)
    (penalty, slope_at), alpha = _SLOPES[name], draw_alpha(rng, data, 1.5)

    def solve() -> list[Answer]:
        model = fp.PenalizedRegressor(penalty, alpha=alpha, **data.options)
        return [answer_of(model.fit(**data.arguments()))]

    def check(answers: list[Answer]) -> None:
        point, shares = data.point(answers[0]), data.shares[:, 0]
        gradient, coefs = data.gradient(data.predictor(point))[:, 0], point[:-1, 0]
        Z = data.Z[:, :-1] - data.intercept * (shares @ data.Z[:, :-1])
        sizes = np.sqrt(shares @ Z**2)
        slopes = slope_at(np.abs(coefs) * data.scales, alpha) * data.scales
        if name == "L1/2" and family is FAMILIES["gaussian"]:
            # Zero is always stationary, so it must also beat the coordinate's other minimum.
            jump = 1.5 * np.cbrt(alpha * sizes) ** 2 * np.cbrt(data.scales)
            slopes = np.where(coefs == 0, jump, slopes)
        pulls = gradient[:-1]
        excess = np.where(coefs, np.abs(pulls + np.sign(coefs) * slopes), np.abs(pulls) - slopes)
        worst = max((excess / np.where(sizes > 0, sizes, 1)).max(), abs(gradient[-1]))
        require(worst <= _STATIONARY * np.sqrt(null_loss(data)), f"a slope is off by {worst:.1e}")

    def is_separated(answers: list[Answer]) -> bool:
        support = answers[0].values[:, 0] != 0
        return name != "L1/2" and data.is_separated(np.eye(len(support))[:, support])

    return Case(f"{data} {name}", solve, check, is_separated)
