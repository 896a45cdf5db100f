"""Group lassos large enough for exact blocks on a packed copy, against optimality conditions."""

import numpy as np
import pytest
import scipy.special

import fastprox as fp
from fastprox import penalties


def design(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 800, 5)) + 2 * rng.normal(size=(250, 800, 1))
    eta = X[:, :6, 0].sum(axis=1) / 4 + rng.normal(size=250)
    if kind == "dependent":
        X[:, :, 4], X[:, ::3, 3], X[:, 7] = X[:, :, 0] + X[:, :, 1], 5.0, X[:, 0]
    if kind == "mixed":
        X *= 10 ** rng.uniform(-2, 2, X.shape[1:])
    return X.reshape(250, -1), eta


def test_a_constant_column_in_a_group_stays_at_zero_whatever_the_units():
    X, y = design("dependent")
    X, penalty = X[:, :60], penalties.Group(penalties.L1(), 10)
    plain, large = (
        fp.regularization_path(X, y * s, penalty, alphas=4, eps=0.05) for s in (1, 1e25)
    )
    np.testing.assert_allclose(large.coefs / 1e25, plain.coefs, atol=1e-4)
    assert not large.coefs[:, 3].any()


@pytest.mark.parametrize(
    ("kind", "family", "eps"),
    [
        ("plain", "gaussian", 3e-3),
        ("dependent", "gaussian", 1e-2),
        ("mixed", "gaussian", 1e-2),
        ("dependent", "binomial", 1e-2),
    ],
)
def test_paths_are_optimal(kind, family, eps):
    X, eta = design(kind)
    y, factors = 1.0 * (eta > 0) if family == "binomial" else eta, np.append(0, np.ones(799))
    options = {"family": family, "alphas": 4, "eps": eps, "penalty_factor": factors, "tol": 1e-11}
    path = fp.regularization_path(X, y, penalties.Group(penalties.L1(), 5), **options)
    for alpha, w, b in zip(path.alphas, path.coefs, path.intercepts, strict=True):
        mean = scipy.special.expit(X @ w + b) if family == "binomial" else X @ w + b
        pulls, w = (X.T @ (y - mean) / 250).reshape(-1, 5), w.reshape(-1, 5)
        assert (np.linalg.norm(pulls, axis=1) <= alpha * (factors + 1e-5)).all()
        assert np.vdot(pulls, w) == pytest.approx(alpha * factors @ np.linalg.norm(w, axis=1))
