"""Small simulated problems for the estimators' tests."""

import numpy as np
from scipy.special import expit

FAMILIES = ("gaussian", "binomial", "poisson")


def simulate(family="gaussian", n=60, p=8, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    eta = 0.3 + 0.6 * X[:, 0] - X[:, 1]
    if family == "gaussian":
        return X, eta + 0.5 * rng.normal(size=n)
    if family == "binomial":
        return X, rng.binomial(1, expit(2 * eta)).astype(float)
    return X, rng.poisson(np.exp(eta)).astype(float)


def simulate_classes(n_classes=3, n=90, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    scores = 1.5 * X[:, :n_classes] + rng.gumbel(size=(n, n_classes))
    return X, np.array(["ant", "bee", "cat", "dog"])[scores.argmax(axis=1)]
