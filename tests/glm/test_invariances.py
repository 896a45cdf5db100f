import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import fastprox as fp
from tests.support.glm import FAMILIES, FORMATS, simulate

problems = st.tuples(
    st.sampled_from(FAMILIES), st.integers(30, 60), st.integers(1, 70), st.integers(0, 10**6)
)
models = st.sampled_from([fp.Lasso, fp.ElasticNet, fp.FusedLasso])


def fitted(model, family, X, y, alpha=0.03, weights=None, **options):
    return model(alpha, family=family, tol=1e-12, **options).fit(X, y, weights)


def assert_same(left, right):
    np.testing.assert_allclose(left, right, atol=1e-6)


@given(problems, models)
def test_row_order(problem, model):
    X, y = simulate(*problem)
    order = np.random.default_rng(0).permutation(len(y))
    assert_same(
        fitted(model, problem[0], X[order], y[order]).coef_, fitted(model, problem[0], X, y).coef_
    )


@given(problems, models)
def test_column_order(problem, model):
    X, y = simulate(*problem)
    assert_same(
        fitted(model, problem[0], X[:, ::-1], y).coef_[::-1], fitted(model, problem[0], X, y).coef_
    )


@given(problems, st.sampled_from([fp.Lasso, fp.FusedLasso]), st.integers(-9, 9))
def test_units_of_the_columns(problem, model, power):
    X, y = simulate(*problem)
    unit = 10.0**power
    scaled = fitted(model, problem[0], X * unit, y, 0.03 * unit)
    assert_same(scaled.coef_ * unit, fitted(model, problem[0], X, y).coef_)


@given(problems, models, st.booleans())
def test_weights_against_repeated_rows(problem, model, standardize):
    X, y = simulate(*problem)
    counts = np.arange(len(y)) % 4
    weighted = fitted(model, problem[0], X, y, weights=counts, standardize=standardize)
    repeated = fitted(
        model, problem[0], X.repeat(counts, 0), y.repeat(counts), standardize=standardize
    )
    assert_same(weighted.predict(X), repeated.predict(X))


@given(problems, models, st.sampled_from(list(FORMATS)))
def test_sparse_against_dense(problem, model, form):
    X, y = simulate(*problem)
    X *= np.abs(X) > 0.5
    stored, dense = (fitted(model, problem[0], matrix, y) for matrix in (FORMATS[form](X), X))
    assert_same(stored.predict(X), dense.predict(X))


@given(problems, models, st.floats(0.005, 1))
def test_warm_against_cold(problem, model, other_alpha):
    X, y = simulate(*problem)
    warm = model(other_alpha, family=problem[0], warm_start=True).fit(X, y)
    warm.set_params(alpha=0.03, tol=1e-12).fit(X, y)
    assert_same(warm.coef_, fitted(model, problem[0], X, y).coef_)
