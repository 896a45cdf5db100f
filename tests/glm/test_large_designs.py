"""The short cuts that only large data take, judged by optimality conditions."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import penalties
from fastprox.fitting.working_set import assembly, backend, group_parts, plans
from tests.support.glm import FAMILIES, mean_loss, mean_of, simulate


def spy(monkeypatch, module, name):
    results, original = [], getattr(module, name)

    def recorded(*arguments, **keywords):
        results.append(original(*arguments, **keywords))
        return results[-1]

    monkeypatch.setattr(module, name, recorded)
    return results


def assert_optimal(path, X, y, family="gaussian", weights=None):
    weights = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    residuals = weights[:, None] * (
        mean_of(family, X @ path.coefs.T + path.intercepts) - y[:, None]
    )
    pulls, signs = residuals.T @ X / path.alphas[:, None], np.sign(path.coefs)
    assert np.where(signs, np.abs(pulls + signs), np.abs(pulls) - 1).max() < 1e-5
    assert np.abs(residuals.sum(axis=0)).max() < 1e-8


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_sketched_path_on_heavy_tailed_columns(family, order, monkeypatch):
    sketches = spy(monkeypatch, assembly, "_sketch")
    X, y = simulate(family, 301, 7001)
    rng = np.random.default_rng(0)
    X[:, 100:1100] = rng.standard_t(2, (301, 1000)) / 20
    X[:, 50], weights = 1.0, rng.integers(0, 3, len(y)).astype(float)
    X = np.asarray(X, order=order)
    options = {"family": family, "sample_weight": weights, "alphas": 25, "eps": 0.05, "tol": 1e-11}
    assert_optimal(fp.regularization_path(X, y, **options), X, y, family, weights)
    assert sketches


@pytest.mark.parametrize(
    "penalty", [penalties.Lq(1, 0.5), penalties.SparseGroup(1, 5, 0.3)], ids=repr
)
def test_a_sketch_changes_no_path(penalty, monkeypatch):
    X, y = simulate("gaussian", 300, 7000)
    sketches = spy(monkeypatch, assembly, "_sketch")
    sketched = fp.regularization_path(X, y, penalty, alphas=12, eps=0.1)
    assert sketches
    monkeypatch.setattr(plans, "_MOST_SKETCH_BYTES", 0)
    plain = fp.regularization_path(X, y, penalty, alphas=12, eps=0.1)
    np.testing.assert_allclose(sketched.coefs, plain.coefs, atol=1e-6)


def test_a_sketch_forgets_an_abandoned_warm_start(monkeypatch):
    sketches = spy(monkeypatch, assembly, "_sketch")
    X, y = simulate("gaussian", 301, 7001)
    alpha = 0.03 * np.abs(X.T @ (y - y.mean())).max() / len(y)
    model = fp.Lasso(alpha, warm_start=True).fit(X, y)
    expected, model.coef_ = model.coef_, 1e200 * model.coef_
    np.testing.assert_allclose(model.fit(X, y).coef_, expected, atol=1e-8)
    assert sketches


@pytest.mark.parametrize("order", "CF")
def test_a_compressed_path_with_repeated_constant_and_far_columns(order, monkeypatch):
    compressions = spy(monkeypatch, backend, "compress")
    X, y = simulate("gaussian", 9001, 45)
    X[:, 10], X[:, 11], X[:, 12] = X[:, 0], 7.0, X[:, 12] + 1e3
    X, weights = np.asarray(X, order=order), np.arange(len(y)) % 3.0
    path = fp.regularization_path(X, y, sample_weight=weights, alphas=30)
    assert_optimal(path, X, y, weights=weights)
    assert not path.coefs[0].any()
    assert [data is not None for data in compressions] == [True]


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True, "bounds": (-0.2, 0.3)},
        {"fit_intercept": False, "penalty_factor": np.arange(40) % 3},
        {"B": fp.linear.Difference(40)},
        {"penalty": penalties.SparseGroup(1, 5, 0.3)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_compression_changes_no_path(options, monkeypatch):
    X, y = simulate("gaussian", 9000, 40)
    X *= np.linspace(1, 3, 40)
    compressions = spy(monkeypatch, backend, "compress")
    compressed = fp.regularization_path(X, y, alphas=30, **options)
    assert compressions
    monkeypatch.setattr(backend, "should_compress", lambda *_: False)
    plain = fp.regularization_path(X, y, alphas=30, **options)
    np.testing.assert_allclose(compressed.coefs, plain.coefs, atol=1e-5)
    np.testing.assert_allclose(compressed.intercepts, plain.intercepts, atol=1e-5)


def test_a_fit_too_ill_conditioned_for_its_gram_matrix_is_finished_on_the_rows(monkeypatch):
    compressions = spy(monkeypatch, backend, "compress")
    X, y = simulate("gaussian", 9000, 20)
    signal = X[:, 0].copy()
    X[:, 0] = X[:, 7] + 1e-4 * signal
    path = fp.regularization_path(X, y, alphas=np.r_[np.geomspace(0.1, 1e-3, 30), 0.0])
    design = np.column_stack([X, np.ones(len(y))])
    least = mean_loss("gaussian", y, design @ np.linalg.lstsq(design, y)[0])
    assert compressions
    ours = mean_loss("gaussian", y, X @ path.coefs[-1] + path.intercepts[-1])
    assert ours == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("n_rows", [200, 30_000])
@pytest.mark.parametrize("distance", [1e-6, 3e-7, 1e-7, 1e-8, 1e-10])
def test_nearly_equal_free_columns_are_solved_or_warned_of(distance, n_rows):
    X, y = simulate("gaussian", n_rows, 20)
    X[:, 0] = X[:, 7] + distance * X[:, 0]
    design = np.column_stack([(X[:, 0] - X[:, 7]) / distance, X[:, 1:], np.ones(len(y))])
    least = mean_loss("gaussian", y, design @ np.linalg.lstsq(design, y)[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = fp.regularization_path(X, y, alphas=np.r_[np.geomspace(0.1, 0.01, 8), 0.0])
    ours = mean_loss("gaussian", y, X @ path.coefs[-1] + path.intercepts[-1])
    warned = any(warning.category is ConvergenceWarning for warning in caught)
    assert warned or ours == pytest.approx(least, abs=1e-9)


def log_of_factors(levels, n_rows, form="csr"):
    """Return a one-hot table with all levels, some of them rare or absent, and a response."""
    rng = np.random.default_rng(0)
    codes = [rng.choice(k, n_rows, p=rng.dirichlet(np.ones(k))) for k in levels]
    blocks = [
        sp.csr_array((np.ones(n_rows), (np.arange(n_rows), code)), (n_rows, k))
        for code, k in zip(codes, levels, strict=True)
    ]
    X = sp.hstack([*blocks, sp.csr_array(rng.normal(2, 1, (n_rows, 1)))], form)
    return X, 3 + X @ rng.normal(size=X.shape[1]) + rng.normal(size=n_rows)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    ("levels", "route"),
    [((5, 20, 40), "should_compress"), ((300, 3000), "should_keep_covariances")],
)
def test_a_tall_sparse_path_leaves_its_rows(levels, route, form, weighted, monkeypatch):
    chosen, (X, y) = spy(monkeypatch, backend, route), log_of_factors(levels, 20_000, form)
    weights = np.arange(len(y)) % 3.0 if weighted else None
    path = fp.regularization_path(X, y, sample_weight=weights, alphas=30, eps=1e-4, tol=1e-11)
    assert any(chosen)
    assert path.converged.all()
    assert_optimal(path, X, y, weights=weights)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True, "bounds": (-0.2, 0.3)},
        {"fit_intercept": False, "penalty_factor": 1 + np.arange(3301) % 3},
        {"penalty": penalties.ElasticNet(1, 0.2), "offset": np.arange(20_000) % 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_covariances_change_no_predictions(options, monkeypatch):
    X, y = log_of_factors((300, 3000), 20_000)
    chosen, X = spy(monkeypatch, backend, "should_keep_covariances"), X.astype(np.float32)
    kept = fp.regularization_path(X, y, alphas=15, tol=1e-12, **options)
    assert any(chosen)
    monkeypatch.setattr(backend, "should_keep_covariances", lambda *_: False)
    plain = fp.regularization_path(X, y, alphas=15, tol=1e-12, **options)
    np.testing.assert_allclose(kept.predict(X), plain.predict(X), atol=1e-4)
    np.testing.assert_allclose(kept.deviance_explained, plain.deviance_explained, atol=1e-6)


def test_compressed_dummies_reach_least_squares(monkeypatch):
    compressions, (X, y) = (
        spy(monkeypatch, backend, "compress"),
        log_of_factors((5, 20, 40), 50_000),
    )
    path = fp.regularization_path(X, y, alphas=np.r_[np.geomspace(0.1, 1e-12, 30), 0.0])
    least = mean_loss("gaussian", y, X @ np.linalg.lstsq(X.toarray(), y)[0])
    assert compressions
    assert path.converged.all()
    ours = mean_loss("gaussian", y, X @ path.coefs[-1] + path.intercepts[-1])
    assert ours == pytest.approx(least, rel=1e-11)


@pytest.mark.parametrize("spread", [0, 4])
@pytest.mark.parametrize("family", FAMILIES)
def test_one_wide_fit_on_a_packed_copy(family, spread, monkeypatch):
    models, (X, y) = spy(monkeypatch, group_parts, "packed_model"), simulate(family, 301, 3500)
    X *= np.logspace(-spread / 2, spread / 2, X.shape[1])[::-1]
    X[:, 20], X[:, 21], weights = X[:, 0], X[:, 21] + 1e3, np.arange(len(y)) % 3.0
    alpha = 0.02 * np.abs(X.T @ (y - y.mean())).max() / len(y)
    options = {"family": family, "sample_weight": weights, "alphas": [alpha], "tol": 1e-11}
    assert_optimal(fp.regularization_path(X, y, **options), X, y, family, weights)
    assert models


@pytest.mark.parametrize("form", [sp.csr_array, np.int8], ids=["sparse", "bytes"])
def test_a_compact_design_gets_no_packed_copy(form, monkeypatch):
    models, (X, y) = spy(monkeypatch, group_parts, "packed_model"), simulate("poisson", 301, 3500)
    X = X.round()
    path = fp.regularization_path(form(X), y, family="poisson", alphas=[0.05], tol=1e-11)
    assert_optimal(path, X, y, "poisson")
    assert not models


@pytest.mark.parametrize(
    ("penalty", "alpha", "scale"),
    [(penalties.L1(0.0), 1.0, 1.0), (penalties.SquaredL2(), 1e-22, 1e-14)],
    ids=["weightless", "negligible"],
)
def test_near_copies_without_a_real_penalty_keep_their_rows(penalty, alpha, scale):
    rng, n, p = np.random.default_rng(0), 60_000, 3000
    X = sp.csr_array((rng.normal(size=n), rng.integers(p, size=n), np.arange(n + 1)), (n, p))
    y = scale * (X @ rng.normal(size=p) + rng.normal(size=n))
    least = 1 - fp.Lasso(0.0).fit(X, y).score(X, y)
    X = sp.hstack([X, X[:, :100].astype(np.float32).astype(float)], "csr")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = fp.PenalizedRegressor(penalty, alpha=alpha, max_iter=20).fit(X, y)
    assert 1 - model.score(X, y) < least + 1e-6


@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
def test_a_compressed_fit_that_drifts_is_not_certified(form):
    rng = np.random.default_rng(1)
    X = rng.random((100_000, 30)) * (rng.random((100_000, 30)) < 0.1)
    y = X @ rng.normal(size=30) + rng.normal(size=len(X))
    apart = X[:, :10] * rng.normal(size=(len(X), 10))
    design = np.column_stack([X, apart, np.ones(len(y))])
    least = mean_loss("gaussian", y, design @ np.linalg.lstsq(design, y)[0])
    X = form(np.column_stack([X, X[:, :10] + 1e-7 * apart]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = fp.regularization_path(
            X, y, alphas=np.r_[np.geomspace(0.1, 0.01, 8), 0.0], max_iter=100
        )
    excess = mean_loss("gaussian", y, path.predict(X)[:, -1]) - least
    assert excess < (2e-4 if caught else 1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_weak_elastic_net_on_wide_data_takes_few_rounds(family, form):
    X, y = simulate(family, 100, 3000)
    options = {"family": family, "alphas": [1e-5], "max_iter": 30}
    path = fp.regularization_path(form(X), y, penalties.ElasticNet(1.0, 0.5), **options)
    assert path.converged.all()


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("l1_ratio", [0, 0.01])
def test_a_weak_ridge_on_few_sparse_rows_of_mixed_scales(l1_ratio, form):
    X, y = simulate("poisson", 100, 11_000)
    rng = np.random.default_rng(0)
    X *= (rng.random(X.shape) < 0.02) * 10 ** rng.uniform(-2, 2, X.shape[1])
    options = {"family": "poisson", "alphas": [1e-2, 1e-3], "tol": 1e-12, "max_iter": 50}
    path = fp.regularization_path(form(X), y, penalties.ElasticNet(1.0, l1_ratio), **options)
    w, alpha = path.coefs[-1], path.alphas[-1]
    pull = X.T @ (np.exp(X @ w + path.intercepts[-1]) - y) / len(y) / alpha + (1 - l1_ratio) * w
    excess = np.where(w != 0, np.abs(pull + l1_ratio * np.sign(w)), np.abs(pull) - l1_ratio)
    assert path.converged.all()
    assert excess.max() < 1e-4
