"""Ridges and elastic nets on far more columns than rows, judged by optimality conditions."""

import numpy as np
import pytest

import fastprox as fp
from fastprox import penalties
from tests.support.glm import FAMILIES, mean_of, simulate


@pytest.mark.parametrize("l1_ratio", [0.0, 1e-4])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_path_with_mixed_scales_free_columns_and_bounds(family, l1_ratio):
    X, y = simulate(family, 61, 900)
    rng = np.random.default_rng(0)
    X[:, 10:20], X[:, 20] = X[:, 30:40], 1.0
    X = X * 10 ** rng.uniform(-1.5, 1.5, 900)
    weights, factors = rng.integers(0, 4, 61) / 1.0, rng.uniform(0.5, 2, 900)
    factors[:2], lower = 0.0, np.where(np.arange(900) % 9 == 8, 0.0, -np.inf)
    options = {"sample_weight": weights, "penalty_factor": factors, "bounds": (lower, None)}
    penalty, alphas = penalties.ElasticNet(1.0, l1_ratio), np.geomspace(100, 0.01, 9)
    path = fp.regularization_path(X, y, penalty, family=family, alphas=alphas, tol=1e-13, **options)

    assert path.n_nonzero.max() > 5 * len(y)
    for alpha, w, intercept in zip(alphas, path.coefs, path.intercepts, strict=True):
        residual = weights / weights.sum() * (mean_of(family, X @ w + intercept) - y)
        step = w - X.T @ residual - alpha * factors * (1 - l1_ratio) * w
        step -= np.clip(step, -alpha * factors * l1_ratio, alpha * factors * l1_ratio)
        assert np.abs(np.maximum(step, lower) - w).max() < 1e-6
        assert abs(residual.sum()) < 1e-8
