"""Made-up designs, responses and signals."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.random import Generator
from problem import Array


def correlated(rng: Generator, n: int = 1000, p: int = 10_000, correlation: float = 0.6) -> Array:
    X = np.asfortranarray(rng.standard_normal((n, p)))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X


def text_like(rng: Generator, n: int = 20_000, p: int = 50_000, per_row: int = 75) -> Any:
    frequency = 1 / (np.arange(p) + 10.0)
    columns = rng.choice(p, n * per_row, p=frequency / frequency.sum())
    entries = rng.exponential(size=n * per_row), (np.repeat(np.arange(n), per_row), columns)
    X = scipy.sparse.csr_matrix(entries, (n, p))
    return (scipy.sparse.diags(1 / np.sqrt(np.ravel(X.multiply(X).sum(axis=1)))) @ X).tocsc()


def response(rng: Generator, eta: Array, family: str) -> Array:
    eta = (eta - eta.mean()) / eta.std()
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta)) / 3
    if family == "binomial":
        return (rng.random(len(eta)) < 1 / (1 + np.exp(-3 * eta))).astype(float)
    return rng.poisson(np.exp(eta)).astype(float)


def sparse_truth(rng: Generator, X: Any, family: str = "gaussian") -> tuple[Any, Array, str]:
    p = X.shape[1]
    pool, used = (p // 10, 500) if scipy.sparse.issparse(X) else (p, 100)
    truth = np.zeros(p)
    truth[rng.choice(pool, used, replace=False)] = rng.standard_normal(used)
    return X, response(rng, X @ truth, family), family


def grouped_truth(rng: Generator, X: Array, used: int, size: int = 1) -> tuple[Array, Array]:
    """Return X standardised, and a response to `used` runs of `size` columns."""
    X, p = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), X.shape[1]
    truth = np.repeat(rng.permutation(p // size) < used, size) * rng.standard_normal(p)
    return X, response(rng, X @ truth, "gaussian")


def with_outliers(rng: Generator, X: Array, used: int) -> tuple[Array, Array]:
    X, y = grouped_truth(rng, X, used)
    return X, y + rng.standard_t(2, len(y)) / 3


def stepped_truth(rng: Generator, family: str = "gaussian") -> tuple[Array, Array, str]:
    X = correlated(rng, 1000, 8000, 0.5)
    truth = np.repeat(rng.standard_normal(40) * (rng.random(40) < 0.3), 200)
    return X, response(rng, X @ truth, family), family


def steps(rng: Generator, n: int) -> Array:
    return np.repeat(rng.standard_normal(n // 1000), 1000) + rng.standard_normal(n)


def wave(rng: Generator, n: int) -> Array:
    return np.sin(4 / (np.linspace(0, 1, n) + 0.2)) + 0.3 * rng.standard_normal(n)
