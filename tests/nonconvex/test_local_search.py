"""The search among supports, against enumeration and against figures from peers."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit

import fastprox as fp
from fastprox import penalties
from tests.support.data import design_and_response

L0 = penalties.Lq(q=0)
# The objectives that skglm reaches, with AndersonCD(ws_strategy="fixpoint").
RECORDED = [
    ("golub_leukemia", 1 / 2, 0.0401548),
    ("golub_leukemia", 2 / 3, 0.0318512),
    ("gasoline_nir", 1 / 2, 0.212977),
    ("gasoline_nir", 2 / 3, 0.43279),
    ("permeability", 1 / 2, 38.6419),
    ("permeability", 2 / 3, 45.7504),
]


def correlated(seed, n=40, p=12, used=6):
    rng = np.random.default_rng(seed)
    X = lfilter([np.sqrt(1 - 0.81)], [1, -0.9], rng.normal(size=(n, p + 30)))[:, 30:]
    return X, X @ (rng.normal(size=p) * (rng.permutation(p) < used)), rng


def objective(X, y, q, alpha, coef, intercept):
    return np.mean((y - X @ coef - intercept) ** 2) / 2 + alpha * np.sum(abs(coef[coef != 0]) ** q)


def fitted(X, y, penalty, alpha, **options):
    model = fp.PenalizedRegressor(penalty, alpha=alpha, **options).fit(X, y)
    return objective(X, y, penalty.q, alpha, model.coef_, model.intercept_)


def all_subsets(X, y):
    """Return each subset's mask, least-squares coefficients and loss."""
    masks = np.array(list(itertools.product([0.0, 1.0], repeat=X.shape[1])))
    Z = X - X.mean(axis=0)
    gram, products = Z.T @ Z / len(y), Z.T @ y / len(y)
    grams = gram * masks[:, :, None] * masks[:, None] + np.eye(len(gram)) * (1 - masks)[:, None]
    coefs = np.linalg.solve(grams, (products * masks)[..., None])[..., 0]
    return masks, coefs, (y.var() - coefs @ products) / 2


def test_single_fits_and_paths_find_the_best_subset():
    alphas, singles, paths, plain = np.geomspace(0.1, 0.001, 5), [], [], []
    for seed in range(20):
        X, mean, rng = correlated(seed)
        y = mean + 0.7 * rng.normal(size=40)
        masks, _, losses = all_subsets(X, y)
        path = fp.regularization_path(X, y, L0, alphas=alphas)
        for alpha, *fit in zip(alphas, path.coefs, path.intercepts, strict=True):
            best = (losses + alpha * masks.sum(axis=1)).min() + 1e-10
            singles.append(fitted(X, y, L0, alpha) < best)
            paths.append(objective(X, y, 0, alpha, *fit) < best)
            plain.append(fitted(X, y, L0.with_params(local_search=False), alpha) < best)
    assert min(np.mean(singles), np.mean(paths)) >= 0.95 > 0.5 > np.mean(plain)


def test_factors_and_signs_are_kept():
    hits, factors = [], np.r_[0, np.inf, np.linspace(0.5, 2, 10)]
    for seed in range(20):
        X, mean, rng = correlated(seed)
        y = mean + X.sum(axis=1) / 2 + rng.normal(size=40)
        masks, coefs, losses = all_subsets(X, y)
        allowed = (coefs >= 0).all(axis=1) & (masks[:, 1] == 0)
        best = (losses + 0.02 * masks[:, 2:] @ factors[2:])[allowed].min()
        model = fp.PenalizedRegressor(L0, alpha=0.02, penalty_factor=factors, positive=True)
        coef = model.fit(X, y).coef_
        assert coef.min() == coef[1] == 0
        found = np.mean((y - model.predict(X)) ** 2) / 2 + 0.02 * (coef[2:] != 0) @ factors[2:]
        hits.append(found < best + 1e-10)
    assert np.mean(hits) >= 0.9


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_other_families_find_the_best_subset(family):
    mean, cumulant = (expit, lambda eta: np.logaddexp(0, eta))
    if family == "poisson":
        mean = cumulant = np.exp
    hits = []
    for seed in range(6):
        X, eta, rng = correlated(seed, 150, 7, 4)
        chance = mean(eta / eta.std())
        y = rng.poisson(chance) if family == "poisson" else rng.random(150) < chance
        losses, sizes = [], []
        for mask in itertools.product([False, True], repeat=7):
            Z = np.c_[np.ones(150), X[:, mask]]
            found = minimize(
                lambda w, Z=Z, y=y: (
                    np.mean(cumulant(Z @ w) - y * (Z @ w)),
                    (mean(Z @ w) - y) @ Z / 150,
                ),
                np.zeros(Z.shape[1]),
                jac=True,
            )
            losses.append(found.fun)
            sizes.append(sum(mask))
        for alpha in 0.02, 0.005, 0.001:
            model = fp.PenalizedRegressor(L0, alpha=alpha, family=family).fit(X, y)
            eta = model.decision_function(X)
            found = np.mean(cumulant(eta) - y * eta) + alpha * np.count_nonzero(model.coef_)
            hits.append(found < min(losses + alpha * np.array(sizes)) + 1e-7)
    assert np.mean(hits) >= 0.9


@pytest.mark.parametrize("form", [scipy.sparse.csc_array, scipy.sparse.csr_array])
def test_sparse_input_gives_the_dense_fit(form):
    X, mean, rng = correlated(0, 80, 30)
    X[X < 0] = 0
    y, model = mean + rng.normal(size=80), fp.PenalizedRegressor(penalties.Lq(), alpha=0.03)
    np.testing.assert_allclose(model.fit(form(X), y).coef_, model.fit(X, y).coef_, atol=1e-7)


def test_near_copies_are_found_among_many_columns():
    X, mean, rng = correlated(1, 200, 3000, 10)
    y, truth = mean + 0.02 * rng.normal(size=200), fp.Lasso(1e-4, tol=1e-10).fit(X, mean).coef_
    model = fp.PenalizedRegressor(L0, alpha=1e-4).fit(X, y)
    np.testing.assert_array_equal(model.coef_ != 0, abs(truth) > 0.015)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.2, 0.5, 2 / 3, 0.9]), st.floats(-3, -0.5))
def test_the_search_never_ends_higher(seed, q, exponent):
    X, mean, rng = correlated(seed, 25, 40)
    X[:, 1], X[:, 2], y = X[:, 0], 1.0, mean + rng.normal(size=25)
    on, off = (
        fitted(X, y, penalties.Lq(q=q, local_search=flag), 10**exponent) for flag in (True, False)
    )
    assert on <= off + 1e-10


@pytest.mark.parametrize(("name", "q", "skglm"), RECORDED)
def test_real_tables_end_below_skglm(name, q, skglm):
    X, y = design_and_response(name)
    alpha = 0.05 * abs(X.T @ (y - y.mean())).max() / len(y)
    assert fitted(X, y, penalties.Lq(q=q), alpha) <= skglm


def test_a_path_starts_from_the_null_model_even_if_only_a_pair_gains():
    rng = np.random.default_rng(0)
    common, y = rng.normal(size=(2, 60))
    X = np.c_[common + y / 10, common - y / 10, rng.normal(size=(60, 3))]
    path = fp.regularization_path(X, y, L0, alphas=10, eps=0.1)
    assert path.n_nonzero.tolist() == [0] + [2] * 9


def test_the_switch_must_be_a_flag():
    with pytest.raises((TypeError, ValueError), match="local_search"):
        penalties.Lq(local_search="no")
