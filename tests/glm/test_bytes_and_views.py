"""Bytes and strided views are read in place, and give the fit of their float64 copy."""

import tracemalloc

import numpy as np
import pytest

import fastprox as fp
from fastprox import penalties

VIEWS = {
    "int8": lambda X: (X - 1).astype(np.int8),
    "uint8, Fortran": lambda X: np.asfortranarray(X * 127, np.uint8),
    "bool": lambda X: X > 0,
    "all but a column": lambda X: (X * 1.0)[:, :-1],
    "every other row": lambda X: X.astype(np.uint8).repeat(2, axis=0)[::2],
    "all but a row": lambda X: np.asfortranarray(np.vstack([X, X[:1]]), np.float32)[:-1],
    "reversed": lambda X: X.astype(np.int8)[::-1, ::2],
    "one row repeated": lambda X: np.broadcast_to(X[:1].astype(np.int8), X.shape),
}
MODELS = {
    "lasso": lambda: fp.Lasso(0.03, standardize=True, tol=1e-10),
    "fused": lambda: fp.FusedLasso(0.05, sparsity=0.02, standardize=True, tol=1e-10),
    "classes": lambda: fp.PenalizedClassifier(penalties.L1(), alpha=0.03, standardize=True),
    "liblinear": lambda: fp.LogisticRegression(C=1e-3, solver="liblinear", intercept_scaling=2.5),
    "search": lambda: fp.LassoCV(alphas=4, eps=0.1, cv=2, tol=1e-10),
}


def genotypes(n_rows, n_columns):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (n_rows, n_columns), dtype=np.int8)
    return X, X[:, :5] @ rng.normal(size=5) + rng.normal(size=n_rows)


@pytest.mark.parametrize(
    ("view", "model"),
    [*((view, "lasso") for view in VIEWS), *(("int8", model) for model in list(MODELS)[1:])],
)
def test_the_fit_is_that_of_the_float64_copy(view, model):
    X, y = genotypes(700, 200)
    X = VIEWS[view](X.astype(int))
    y = y > 0 if model == "liblinear" else np.digitize(y, [-1, 1]) if model == "classes" else y
    ours, plain = MODELS[model]().fit(X, y), MODELS[model]().fit(np.array(X, float), y)
    np.testing.assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(X), plain.predict(np.array(X, float)), atol=1e-5)


@pytest.mark.parametrize("view", list(VIEWS)[:4])
def test_a_memory_mapped_view_is_not_copied(view, tmp_path):
    X, y = genotypes(2000, 4000)
    X = VIEWS[view](X.astype(np.int16))
    if X.base is None:
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = fp.Lasso(0.1, standardize=True).fit(X, y)
    tracemalloc.start()
    model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_any_byte_but_zero_is_true():
    rng = np.random.default_rng(0)
    mask = rng.random((50, 4)) < 0.5
    y, bitmap = 2.0 * mask[:, 0], (mask * np.uint8(255)).view(bool)
    model = fp.Lasso(0.01).fit(bitmap, y)
    np.testing.assert_allclose(model.coef_, fp.Lasso(0.01).fit(1.0 * mask, y).coef_)
    np.testing.assert_allclose(model.predict(bitmap), model.predict(1.0 * mask))
