"""The problems of the race, and the one objective by which every answer is judged."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.random import Generator
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class UnavailableError(Exception):
    """A workload's data are not on this machine."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """`kind` is "l1", "path", "lq" or "fused" for a regression, and "tv" or "trend" otherwise."""

    kind: str
    y: Array
    alphas: Array
    X: Any = None
    family: str = "gaussian"
    q: float = 1.0
    order: int = 0

    @property
    def alpha(self) -> float:
        return float(self.alphas[0])

    def objective(self, coefs: Array, intercepts: Any) -> Array:
        """Return a value for each alpha. Regressions use the mean loss, and signals the sum."""
        if self.X is None:
            fit = np.reshape(coefs, self.y.shape)
            steps = (np.diff(fit, self.order + 1, axis) for axis in range(fit.ndim))
            roughness = sum(np.abs(step).sum() for step in steps)
            return ((fit - self.y) ** 2).sum() / 2 + self.alphas * roughness
        columns = np.reshape(coefs, (len(self.alphas), -1)).T
        eta, y = self.X @ columns + np.ravel(intercepts), self.y[:, None]
        if self.family == "gaussian":
            loss = (y - eta) ** 2 / 2
        elif self.family == "binomial":
            loss = np.logaddexp(0, eta) - y * eta
        else:  # half the deviance: its optimum is positive, so a relative error has a meaning
            loss = np.exp(eta) - y * eta - y + y * np.log(np.maximum(y, 1))
        terms = np.diff(columns, axis=0) if self.kind == "fused" else columns
        return loss.mean(axis=0) + self.alphas * (np.abs(terms) ** self.q).sum(axis=0)


def lasso_alpha_max(X: Any, y: Array) -> float:
    return float(np.abs(X.T @ (y - y.mean())).max() / len(y))


def _correlated(rng: Generator, n: int, p: int, correlation: float = 0.6) -> Array:
    X = np.asfortranarray(rng.standard_normal((n, p)))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X


def _text_like(rng: Generator, n: int = 20_000, p: int = 50_000, per_row: int = 75) -> Any:
    frequency = 1 / (np.arange(p) + 10.0)
    columns = rng.choice(p, n * per_row, p=frequency / frequency.sum())
    entries = rng.exponential(size=n * per_row), (np.repeat(np.arange(n), per_row), columns)
    X = scipy.sparse.csr_matrix(entries, (n, p))
    return (scipy.sparse.diags(1 / np.sqrt(np.ravel(X.multiply(X).sum(axis=1)))) @ X).tocsc()


def _response(rng: Generator, eta: Array, family: str) -> Array:
    eta = (eta - eta.mean()) / eta.std()
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta)) / 3
    if family == "binomial":
        return (rng.random(len(eta)) < 1 / (1 + np.exp(-3 * eta))).astype(float)
    return rng.poisson(np.exp(eta)).astype(float)


def _separable(X: Any, y: Array, family: str, share: float, kind: str) -> Problem:
    shares = np.geomspace(1, share, 100) if kind == "path" else np.array([share])
    return Problem(kind, y, lasso_alpha_max(X, y) * shares, X, family, 0.5 if kind == "lq" else 1)


def _sparse_truth(rng: Generator, X: Any, family: str, share: float, kind: str = "l1") -> Problem:
    p = X.shape[1]
    pool, used = (p // 10, 500) if scipy.sparse.issparse(X) else (p, 100)
    truth = np.zeros(p)
    truth[rng.choice(pool, used, replace=False)] = rng.standard_normal(used)
    return _separable(X, _response(rng, X @ truth, family), family, share, kind)


def _fused(X: Array, y: Array, family: str) -> Problem:
    flat_at = np.abs(np.cumsum(X.T @ (y - y.mean()))).max() / len(y)
    return Problem("fused", y, np.array([1e-3 * flat_at]), X, family)


def _stepped_truth(rng: Generator, family: str) -> Problem:
    X = _correlated(rng, 1000, 8000, 0.5)
    truth = np.repeat(rng.standard_normal(40) * (rng.random(40) < 0.3), 200)
    return _fused(X, _response(rng, X @ truth, family), family)


def _stored(name: str) -> tuple[Array, Array]:
    folder = os.environ.get("FASTPROX_DATA")
    if folder is None or not Path(folder, name).exists():
        raise UnavailableError(f"set FASTPROX_DATA to a folder that holds {name}")
    with np.load(Path(folder, name)) as arrays:
        return arrays["X"].astype(float), arrays["y"].astype(float)


def _steps(rng: Generator, n: int = 5_000_000) -> Problem:
    y = np.repeat(rng.standard_normal(n // 1000), 1000) + rng.standard_normal(n)
    return Problem("tv", y, np.array([10.0]))


def _photograph(rng: Generator) -> Problem:
    try:
        from skimage.data import camera
    except ImportError:
        raise UnavailableError("install scikit-image, which ships the photograph") from None
    return Problem("tv", camera() / 255 + 0.1 * rng.standard_normal((512, 512)), np.array([0.1]))


def _wave(rng: Generator, n: int = 50_000) -> Problem:
    y = np.sin(4 / (np.linspace(0, 1, n) + 0.2)) + 0.3 * rng.standard_normal(n)
    return Problem("trend", y, np.array([5000.0]), order=1)


def _wide(rng: Generator) -> Array:
    return _correlated(rng, 1000, 10_000)


WORKLOADS: dict[str, Callable[[Generator], Problem]] = {
    "lasso-wide": lambda rng: _sparse_truth(rng, _wide(rng), "gaussian", 0.02),
    "lasso-tall": lambda rng: _sparse_truth(rng, _correlated(rng, 100_000, 300), "gaussian", 0.005),
    "lasso-sparse": lambda rng: _sparse_truth(rng, _text_like(rng), "gaussian", 0.005),
    "lasso-path": lambda rng: _sparse_truth(rng, _wide(rng), "gaussian", 0.01, "path"),
    "logistic-wide": lambda rng: _sparse_truth(rng, _wide(rng), "binomial", 0.05),
    "logistic-sparse": lambda rng: _sparse_truth(rng, _text_like(rng), "binomial", 0.01),
    "logistic-genes": lambda _: _separable(
        *_stored("golub_leukemia.npz"), "binomial", 0.01, "path"
    ),
    "poisson": lambda rng: _sparse_truth(rng, _correlated(rng, 5000, 2000), "poisson", 0.02),
    "lq-half": lambda rng: _sparse_truth(rng, _wide(rng), "gaussian", 0.005, "lq"),
    "fused-gaussian": lambda rng: _stepped_truth(rng, "gaussian"),
    "fused-binomial": lambda rng: _stepped_truth(rng, "binomial"),
    "fused-poisson": lambda rng: _stepped_truth(rng, "poisson"),
    "fused-spectra": lambda _: _fused(*_stored("gasoline_nir.npz"), "gaussian"),
    "tv-1d": _steps,
    "tv-2d": _photograph,
    "trend": _wave,
}
