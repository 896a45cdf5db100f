"""Scalar proxes against global minimisation of their definitions in 90-digit arithmetic."""

import json
from pathlib import Path

import pytest

from fastprox import penalties

CASES = json.loads(Path(__file__).with_name("scalar_prox.json").read_text())
MAKERS = {
    "laplace": lambda omega: penalties.L1(omega),
    "gaussian": lambda tau: penalties.SquaredL2(tau),
    "power": lambda kappa, p: penalties.Power(kappa, p),
    "power_4_3": lambda kappa: penalties.Power(kappa, 4 / 3),
    "power_3_2": lambda kappa: penalties.Power(kappa, 3 / 2),
    "power_3": lambda kappa: penalties.Power(kappa, 3),
    "power_4": lambda kappa: penalties.Power(kappa, 4),
    "gamma": penalties.Gamma,
    "chi": penalties.Chi,
    "double_pareto": lambda gamma, a: penalties.DoublePareto(gamma, a),
    "huber": penalties.Huber,
    "max_entropy": penalties.MaxEntropy,
    "smoothed_laplace": penalties.SmoothedLaplace,
    "exponential": penalties.Exponential,
    "uniform": lambda omega: penalties.Box(-omega, omega),
    "triangular": penalties.Triangular,
    "weibull": penalties.Weibull,
    "gig": penalties.GeneralizedInverseGaussian,
    "lq": lambda lam, q: penalties.Lq(lam, q),
    "lq_0": lambda lam: penalties.Lq(lam, 0),
    "lq_1_2": lambda lam: penalties.Lq(lam, 1 / 2),
    "lq_2_3": lambda lam: penalties.Lq(lam, 2 / 3),
}


@pytest.mark.parametrize("name", sorted({case["name"] for case in CASES}))
def test_prox_matches_reference(name):
    for case in CASES:
        if case["name"] == name:
            found = MAKERS[name](**case["params"]).prox(case["v"], case["step"])
            assert found == pytest.approx(case["prox"], rel=1e-9, abs=0), case
