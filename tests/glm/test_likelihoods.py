import numpy as np
import pytest
from scipy.special import xlogy

from fastprox.families.response import check_response
from fastprox.jit import kernel
from fastprox.kernels.calls import differentiate, fenchel_young_gap
from fastprox.kernels.linalg.elementary import exp, log
from tests.support.glm import FAMILIES, mean_loss, mean_of, simulate


@kernel
def elementary(exponents, numbers, fractions):
    for i in range(len(exponents)):
        exponents[i] = exp(exponents[i])
    for i in range(len(numbers)):
        numbers[i] = log(numbers[i], 0.0)
    for i in range(len(fractions)):
        fractions[i] = log(fractions[i], 1.0)


def test_exp_and_log_are_within_a_few_ulps_of_numpy():
    rng = np.random.default_rng(0)
    exponents = np.r_[rng.uniform(-700, 700, 5000), rng.normal(size=5000), 0, np.nan]
    numbers = np.exp(exponents[:-1])
    fractions = np.r_[np.exp(-np.abs(exponents[:-1])), 0]
    expected = np.exp(exponents), np.log(numbers), np.log1p(fractions)
    elementary(exponents, numbers, fractions)
    for ours, theirs in zip((exponents, numbers, fractions), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=7e-16)


@pytest.mark.parametrize("family", FAMILIES)
def test_loss_derivatives_and_gap_match_their_formulas(family):
    rng = np.random.default_rng(1)
    y = simulate(family)[1]
    weights, eta = rng.integers(0, 3, len(y)) * 1.0, 3 * rng.normal(size=len(y))
    likelihood = check_response(family, y, weights=weights).likelihood()
    gradient, curvature = np.empty((2, len(y)))
    loss = differentiate(likelihood, eta, gradient, curvature)
    mean = mean_of(family, eta)
    variance = {"gaussian": 1, "binomial": mean * (1 - mean), "poisson": mean}[family]
    assert loss == pytest.approx(weights.sum() * mean_loss(family, y, eta, weights), rel=1e-13)
    np.testing.assert_allclose(gradient, weights * (mean - y), rtol=1e-11)
    np.testing.assert_allclose(curvature, weights * variance, rtol=1e-11)

    dual = y + 0.7 * (mean - y)
    divergence = {
        "gaussian": lambda: (dual - mean) ** 2 / 2,
        "binomial": lambda: xlogy(dual, dual / mean) + xlogy(1 - dual, (1 - dual) / (1 - mean)),
        "poisson": lambda: xlogy(dual, dual / mean) - dual + mean,
    }[family]()
    assert fenchel_young_gap(likelihood, eta, gradient, 0.7) == pytest.approx(
        weights @ divergence, rel=1e-10
    )
    assert (fenchel_young_gap(likelihood, eta, gradient, -1.0) == np.inf) == (family != "gaussian")
