"""Filling the disk cache ahead of use."""

import itertools

import numpy as np
import scipy.sparse

from fastprox.estimators.logistic import LogisticRegression
from fastprox.estimators.regressors import Bridge, FusedLasso, Lasso
from fastprox.estimators.regularization_path import regularization_path
from fastprox.signals.denoise import denoise_tv
from fastprox.signals.trend import trend_filter

_LAYOUTS = np.array, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array


def _compile_for_large_data(rng: np.random.Generator) -> None:
    wide, tall = rng.normal(size=(250, 9000)), rng.normal(size=(10_000, 20))
    for layout, dtype in itertools.product(_LAYOUTS, (np.float64, np.float32)):
        design = layout((wide * (wide > 2)).astype(dtype))
        for family in ("gaussian", "binomial"):
            Lasso(0.05, family=family).fit(design, wide[:, 0] > 0)
        regularization_path(layout(tall.astype(dtype)), tall[:, 0], alphas=30, eps=0.5)


def precompile() -> None:
    """Compile the common fits into the disk cache, so that no later process waits for them.

    They are the lasso, elastic net, bridge and fused lasso with Gaussian, binomial and Poisson
    losses, with their paths and cross-validation; logistic regression; `denoise_tv` and
    `trend_filter`. X may be dense in either order, CSR or CSC, in float64 or float32. Any other
    fit still compiles its own small part on first use.

    For a container image, set ``NUMBA_CACHE_DIR`` and run this as a step of the build.
    The cache serves only processors of the kind that built it.
    """
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 6))
    y = (X[:, 0] + rng.normal(size=40) > 0).astype(float)
    three_classes = np.arange(40) % 3

    for layout, dtype in itertools.product(_LAYOUTS, (np.float64, np.float32)):
        design = layout(X.astype(dtype))
        for family in ("gaussian", "binomial", "poisson"):
            for estimator in (Lasso, Bridge, FusedLasso):
                estimator(0.02, family=family, tol=1e-4).fit(design, y)
        regularization_path(design, y, alphas=3, tol=1e-4)
        for labels in (y, three_classes):
            LogisticRegression().fit(design, labels)

    _compile_for_large_data(rng)
    ring = np.c_[np.arange(40), np.roll(np.arange(40), 1)]
    for family in ("gaussian", "binomial", "poisson"):
        denoise_tv(y, 0.5, family=family)
        denoise_tv(y.reshape(5, 8), 0.2, family=family)
        denoise_tv(y, 0.5, edges=ring, family=family)
        trend_filter(y, 2.0, family=family)
