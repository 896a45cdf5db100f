"""SLOPE and the nuclear norm in fits, against Clarabel and optimality conditions in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import fastprox as fp
from fastprox import losses, penalties


def sequence(size, fdr=0.1):
    return scipy.special.ndtri(1 - fdr * np.arange(1, size + 1) / (2 * size))


def draw(family, n=60, p=12, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * (rng.random((n, p)) < 0.7)
    eta = X[:, :4] @ rng.normal(size=(4, 2)) @ rng.normal(size=(2, 4)) / 3
    y = {
        "gaussian": eta[:, 0] + rng.normal(size=n),
        "binomial": 1.0 * (eta[:, 0] > rng.logistic(size=n)),
        "poisson": 1.0 * rng.poisson(np.exp(np.clip(eta[:, 0], -3, 3))),
        "multinomial": np.append(range(4), (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)[4:]),
        "multitask": eta + rng.normal(size=eta.shape),
    }[family]
    return X * 10 ** rng.uniform(-spread, spread, p), y


def gradient(family, X, y, coefs, intercept):
    """Return the mean loss's gradient in the coefficients, and in the intercepts."""
    eta = X @ coefs.T + intercept
    if family == "multinomial":
        residual = scipy.special.softmax(eta, axis=1) - np.eye(eta.shape[1])[y]
    else:
        residual = {"binomial": scipy.special.expit, "poisson": np.exp}.get(family, np.array)(
            eta
        ) - y
    return residual.T @ X / len(y), residual.mean(axis=0)


def sorted_norms(w, g):
    """Return SLOPE's norm of w and its dual norm of g."""
    weights, ranked = sequence(w.size), np.sort(abs(g), axis=None)[::-1]
    return weights @ np.sort(abs(w), axis=None)[::-1], (ranked.cumsum() / weights.cumsum()).max()


def spectral_norms(w, g):
    w, g = (v.reshape(3, -1) if v.ndim == 1 else v for v in (w, g))
    return np.linalg.norm(w, "nuc"), np.linalg.norm(g, 2)


def norm_for(kind, family, p):
    if kind == "sorted":
        return penalties.SortedL1(), sorted_norms
    return penalties.Nuclear(shape=None if "multi" in family else (3, p // 3)), spectral_norms


def assert_optimal(family, X, y, path, norms, rtol=1e-5):
    for alpha, w, b in zip(path.alphas, path.coefs, path.intercepts, strict=True):
        g, level = gradient(family, X, y, w, b)
        norm, dual = norms(w, g)
        assert dual <= alpha * (1 + rtol)
        assert -np.vdot(g, w) == pytest.approx(alpha * norm, rel=rtol, abs=1e-9)
        assert abs(level).max() < 1e-5


@pytest.mark.parametrize("kind", ["sorted", "spectral"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "multinomial", "multitask"])
def test_paths_are_optimal_and_start_at_the_largest_alpha(kind, family):
    X, y = draw(family)
    penalty, norms = norm_for(kind, family, 12)
    path = fp.regularization_path(X, y, penalty, family=family, alphas=8, tol=1e-11)
    assert_optimal(family, X, y, path, norms)
    assert not path.coefs[0].any()
    null_gradient = gradient(family, X, y, path.coefs[0], path.intercepts[0])[0]
    assert path.alphas[0] == pytest.approx(norms(path.coefs[0], null_gradient)[1])


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["sorted", "spectral"]),
    st.sampled_from(["gaussian", "binomial", "multitask"]),
    st.integers(10, 70),
    st.integers(2, 30),
    st.sampled_from([0.0, 2.0]),
    st.integers(0, 1000),
)
def test_any_shape_with_copies_and_mixed_scales(kind, family, n, thirds, spread, seed):
    X, y = draw(family, n, 3 * thirds, seed, spread)
    X[:, -1], X[:, -2] = X[:, 0], 1.0
    penalty, norms = norm_for(kind, family, 3 * thirds)
    if family != "binomial" or np.ptp(y):
        path = fp.regularization_path(X, y, penalty, family=family, alphas=3, tol=1e-11)
        assert_optimal(family, X, y, path, norms, rtol=1e-4)


@pytest.mark.parametrize("kind", ["sorted", "spectral"])
def test_a_large_sparse_design(kind):
    rng = np.random.default_rng(1)
    X = scipy.sparse.random_array((900, 1200), density=0.01, rng=rng, format="csc")
    y = X[:, :30].sum(axis=1) + rng.normal(size=900) / 3
    penalty, norms = norm_for(kind, "gaussian", 1200)
    path = fp.regularization_path(X, y, penalty, alphas=3, eps=0.05, tol=1e-11)
    assert_optimal("gaussian", X, y, path, norms)


@pytest.mark.parametrize("bounds", [None, (0, None), (-0.1, 0.2)])
def test_slope_with_factors_and_bounds_against_clarabel(bounds):
    X, y = draw("gaussian", seed=3)
    factors, weights = np.array([0, np.inf, *np.linspace(0.5, 2, 10)]), np.linspace(2, 0, 12)
    options = {"alpha": 0.04, "penalty_factor": factors, "bounds": bounds}
    model = fp.PenalizedRegressor(penalties.SortedL1(weights), **options).fit(X, y)
    w, b = cp.Variable(12), cp.Variable()
    norm = cp.dotsort(cp.abs(cp.multiply(np.nan_to_num(factors, posinf=0), w)), weights)
    cost, (low, high) = cp.sum_squares(X @ w + b - y) / 120 + 0.04 * norm, bounds or (None, None)
    inside = [w[1] == 0, w >= (-99 if low is None else low), w <= (high or 99)]
    best = cp.Problem(cp.Minimize(cost), inside).solve("CLARABEL")
    np.testing.assert_allclose(model.coef_, w.value, atol=1e-4)
    w.value, b.value = model.coef_, model.intercept_
    assert cost.value <= best + 1e-8


def test_a_wide_quantile_slope_against_clarabel():
    X, y = draw("gaussian", n=25, p=40)
    path = fp.regularization_path(X, y, penalties.SortedL1(), family="quantile", alphas=4)
    w, b = cp.Variable(40), cp.Variable()
    for alpha, coefs, intercept in zip(path.alphas, path.coefs, path.intercepts, strict=True):
        cost = cp.norm1(X @ w + b - y) / 50 + alpha * cp.dotsort(cp.abs(w), sequence(40))
        best = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
        w.value, b.value = coefs, intercept
        assert cost.value <= best + 1e-8


def test_nuclear_with_free_and_held_features_against_clarabel():
    X, Y = draw("multitask", seed=4)
    factors = np.array([0, np.inf, *np.linspace(0.5, 2, 10)])
    options = {"family": "multitask", "alpha": 0.8, "penalty_factor": factors}
    model = fp.PenalizedRegressor(penalties.Nuclear(0.5), **options).fit(X, Y)
    W = cp.Variable((12, 4))
    cost = cp.sum_squares((X - X.mean(axis=0)) @ W - (Y - Y.mean(axis=0))) / 120
    cost += 0.4 * cp.normNuc(np.diag(factors[2:]) @ W[2:])
    cp.Problem(cp.Minimize(cost), [W[1] == 0]).solve("CLARABEL")
    np.testing.assert_allclose(model.coef_, W.value.T, atol=1e-4)
    assert np.linalg.matrix_rank(model.coef_[:, 2:]) == np.linalg.matrix_rank(W.value[2:], 1e-5) < 4


def test_clusters_are_exact():
    X, y = draw("gaussian", n=40, p=90, seed=5)
    w = fp.PenalizedRegressor(penalties.SortedL1(fdr=0.5), alpha=0.02).fit(X, y).coef_
    sizes = np.unique(abs(w))
    assert len(sizes) < np.count_nonzero(w)
    assert np.diff(sizes).min() > 1e-7


def test_a_cluster_too_large_for_any_one_round_enters():
    X, y = scipy.sparse.eye_array(3000, format="csc"), np.resize([1.0, -1.0], 3000)
    top = 1 / sequence(3000).sum()
    model = fp.PenalizedRegressor(penalties.SortedL1(), alpha=0.99 * top, fit_intercept=False)
    np.testing.assert_allclose(model.fit(X, y).coef_, 0.01 * y)


def test_default_weights_are_those_of_benjamini_and_hochberg():
    for size, fdr in [(1, 0.1), (7, 0.999), (500, 1e-6)]:
        v = 100.0 * np.arange(size, 0, -1)
        shrinkage = v - penalties.SortedL1(fdr=fdr).prox(v)
        np.testing.assert_allclose(shrinkage, sequence(size, fdr), rtol=1e-7)


@pytest.mark.parametrize("penalty", [penalties.SortedL1(), penalties.Nuclear()], ids=repr)
def test_classifiers_fit_all_classes_at_once_and_cross_validate(penalty):
    X, y = draw("multinomial", n=150)
    model = fp.PenalizedClassifierCV(penalty, alphas=8, cv=3).fit(X, y)
    path = fp.regularization_path(X, y, penalty, family="multinomial", alphas=[model.alpha_])
    np.testing.assert_allclose(model.coef_, path.coefs[0], atol=1e-4)
    assert model.coef_.any()


@pytest.mark.parametrize("method", ["auto", "fista"])
@pytest.mark.parametrize("kind", ["sorted", "spectral"])
def test_the_toolbox_certifies_both(kind, method):
    X, y = draw("gaussian")
    penalty, norms = norm_for(kind, "gaussian", 12)
    result = fp.minimize(losses.Gaussian(X, y), penalty, method=method, tol=1e-10)
    g = X.T @ (X @ result.x - y)
    norm, dual = norms(result.x, g)
    assert result.gap < 1e-7
    assert dual == pytest.approx(1, abs=1e-3)
    assert -g @ result.x == pytest.approx(norm, rel=1e-3)


@pytest.mark.parametrize(
    "penalty",
    [penalties.SortedL1(sequence(48)), penalties.Nuclear(shape=(4, 12))],
    ids=["sorted", "spectral"],
)
def test_a_class_without_weight_has_zero_coefficients(penalty):
    X, y = draw("multinomial")
    model = fp.PenalizedClassifier(penalty, alpha=0.01).fit(X, y, sample_weight=y != 1)
    assert model.coef_.any(axis=1).tolist() == [True, False, True, True]


def test_bad_parameters_and_pairings_are_refused():
    (X, y), Y = draw("gaussian"), draw("multitask")[1]

    def fit(penalty, target, **options):
        family = "multitask" if target.ndim > 1 else "gaussian"
        return fp.PenalizedRegressor(penalty, family=family, **options).fit(X, target)

    for word, call in [
        ("never rise", lambda: penalties.SortedL1([1, 2])),
        ("above zero", lambda: penalties.SortedL1([0, 0])),
        ("negative", lambda: penalties.SortedL1([1, -1])),
        ("fdr", lambda: penalties.SortedL1(fdr=1)),
        ("each output", lambda: fit(penalties.SortedL1(sequence(12)), Y)),
        ("shape", lambda: penalties.Nuclear(shape=4)),
        ("shape", lambda: penalties.Nuclear()(y)),
        ("shape", lambda: fit(penalties.Nuclear(), y)),
        ("shape", lambda: fit(penalties.Nuclear(shape=(5, 2)), y)),
        ("shape", lambda: fit(penalties.Nuclear(shape=(3, 4)), Y)),
        ("shape", lambda: fp.minimize(losses.Gaussian(X, y), penalties.Nuclear())),
        ("multitask.*Nuclear", lambda: fit(penalties.Nuclear(), Y, positive=True)),
    ]:
        with pytest.raises(ValueError, match=word):
            call()
