"""Simulated data. The large ones are built in place, so that they fit in memory once."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.special import entr, expit

CORRELATION = 0.6


def dense(n_samples: int, n_features: int, order: str = "F", dtype: Any = np.float64) -> Any:
    """Return Gaussian columns, each correlated with the one before."""
    columns = np.random.default_rng(0).standard_normal((n_features, n_samples), dtype)
    for j in range(1, n_features):
        columns[j] = CORRELATION * columns[j - 1] + (1 - CORRELATION**2) ** 0.5 * columns[j]
    return np.ascontiguousarray(columns.T) if order == "C" else columns.T


def sparse(n_samples: int, n_features: int, per_column: int) -> Any:
    """Return a CSC matrix whose columns have one entry in each of `per_column` bands of rows."""
    rng, band = np.random.default_rng(0), n_samples // per_column
    rows = rng.integers(band, size=(n_features, per_column), dtype=np.int32)
    rows += band * np.arange(per_column, dtype=np.int32)
    starts = per_column * np.arange(n_features + 1, dtype=np.int32)
    values = rng.standard_normal(rows.size)
    return scipy.sparse.csc_array((values, rows.ravel(), starts), (n_samples, n_features))


def genotypes(n_samples: int, n_features: int, dtype: str, layout: str) -> Any:
    """Return counts of 0, 1 or 2 in C or Fortran order, or as a "strided" view of the former."""
    rng, spare = np.random.default_rng(0), layout == "strided"
    frequencies = rng.uniform(0.05, 0.5, n_features + spare)
    counts = rng.binomial(2, frequencies, (n_samples, len(frequencies)))
    return counts.astype(dtype, order="F" if layout == "F" else "C")[:, :n_features]


def one_hot(n_samples: int, n_factors: int, n_levels: int) -> Any:
    """Return a CSR matrix of factors with all their levels, so that its columns are dependent."""
    codes = np.random.default_rng(0).integers(n_levels, size=(n_samples, n_factors))
    columns = (codes + n_levels * np.arange(n_factors)).ravel()
    entries = np.ones(codes.size), columns, n_factors * np.arange(n_samples + 1)
    return scipy.sparse.csr_matrix(entries, (n_samples, n_factors * n_levels))


def observe(eta: NDArray[Any], family: str) -> NDArray[Any]:
    """Draw a response around a linear predictor, once that is standardised."""
    rng, eta = np.random.default_rng(1), (eta - eta.mean(axis=0)) / eta.std(axis=0)
    if family == "multinomial":
        return (3 * eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    if family == "binomial":
        return (rng.random(eta.shape) < expit(3 * eta)).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    return eta + rng.standard_normal(eta.shape) / 3


def _float_type(X: Any) -> Any:
    return np.float32 if X.dtype == np.float32 else np.float64


def response(X: Any, family: str = "gaussian", *, n_used: int = 100, run: int = 1) -> NDArray[Any]:
    """Draw a response from `n_used` effects, each shared by a run of neighbouring columns."""
    rng, outputs = np.random.default_rng(2), (5,) if family == "multinomial" else ()
    effects = np.zeros((X.shape[1] // run, *outputs), _float_type(X))
    effects[rng.choice(len(effects), n_used, replace=False)] = rng.normal(size=(n_used, *outputs))
    return observe((X @ np.repeat(effects, run, axis=0)).astype(float), family)


def correlations(X: Any, y: NDArray[Any]) -> NDArray[Any]:
    """Return the negated gradient at the null model; its largest size is the lasso's alpha_max."""
    return X.T @ (y - y.mean()).astype(_float_type(X)) / len(y)


def null_loss(y: NDArray[Any], family: str) -> float:
    """Return half the mean deviance of the intercept alone."""
    if family == "gaussian":
        return float(y.var() / 2)
    if family == "poisson":
        return float(entr(y.mean()) - entr(y).mean())
    return float(entr(np.unique(y, return_counts=True)[1] / len(y)).sum())
