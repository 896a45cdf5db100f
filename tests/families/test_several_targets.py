"""The multitask family, and groups over the classes of a softmax."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

import fastprox as fp
from fastprox import penalties
from fastprox.fitting.working_set import backend, plans
from tests.support.data import locate

ROWS = penalties.Group(penalties.L1())


def several(n=60, p=12, count=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(1, size=(n, 1))
    return X, X[:, :3] @ rng.normal(size=(min(p, 3), count)) + rng.normal(4, size=(n, count))


def joint(penalty=ROWS, alpha=0.1, **options):
    return fp.PenalizedRegressor(penalty, alpha=alpha, family="multitask", **options)


def assert_rows_are_optimal(X, slopes, coefs, alpha, accuracy=1e-4):
    """`slopes` are the mean loss's, by row and output."""
    gradient, norms = X.T @ slopes, np.linalg.norm(coefs, axis=0)
    used = norms > 0
    assert_allclose(slopes.sum(axis=0), 0, atol=accuracy * alpha)
    assert_allclose(
        gradient[used], -alpha * (coefs[:, used] / norms[used]).T, atol=accuracy * alpha
    )
    assert (np.linalg.norm(gradient[~used], axis=1) <= alpha * (1 + accuracy)).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(3, 70), st.integers(1, 40), st.integers(1, 6), st.floats(0.003, 1), st.booleans()
)
def test_weighted_fits_with_offsets_are_optimal(n, p, count, alpha, sparse):
    X, y = several(n, p, count, seed=n)
    rng = np.random.default_rng(p)
    weights, offset = np.append(1, rng.integers(0, 3, n - 1)), rng.normal(size=y.shape)
    given = scipy.sparse.csr_array(X) if sparse else X
    model = joint(alpha=alpha, tol=1e-13).fit(given, y, weights, offset=offset)
    assert model.coef_.shape == (count, p)
    slopes = (model.predict(given, offset=offset) - y) * (weights / weights.sum())[:, None]
    assert_rows_are_optimal(X, slopes, model.coef_, alpha)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize(
    "penalty", [ROWS, penalties.SparseGroup(1, 2, 0.5), penalties.Group(penalties.MCP(1, 30), 3)]
)
def test_a_residual_gives_what_the_gram_matrix_does(penalty, form, monkeypatch):
    X, y = several()
    model = joint(penalty, bounds=(-0.8, None), tol=1e-12)
    expected = model.fit(X, y).coef_
    monkeypatch.setattr(backend, "plans_for", lambda *_: [plans.RESIDUAL])
    assert_allclose(model.fit(form(X), y).coef_, expected, atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        fp.ElasticNet(0.1, positive=True, tol=1e-9),
        fp.Bridge(0.05, standardize=True),
        fp.PenalizedRegressor(penalties.MCP(), alpha=0.2),
        fp.FusedLasso(0.1, sparsity=0.02),
    ],
    ids=repr,
)
def test_a_separable_penalty_fits_each_target_on_its_own(model):
    X, y = several()
    apart = model.fit(X, y).coef_, model.intercept_
    together = type(model)(**model.get_params(deep=False) | {"family": "multitask"}).fit(X, y)
    assert_allclose(together.coef_, apart[0], atol=1e-6)
    assert_allclose(together.intercept_, apart[1], atol=1e-6)


def test_a_group_on_differences_gives_all_targets_the_same_knots():
    X, _ = several(200)
    truth = np.repeat([[1.0, -2], [0, 1], [3, 2]], 4, axis=0)
    model = joint(B=fp.linear.Difference(12), alpha=0.05).fit(X, X @ truth)
    jumps = np.abs(np.diff(model.coef_)) > 0.1
    assert np.flatnonzero(jumps.all(axis=0)).tolist() == [3, 7]
    assert_allclose(model.coef_, truth.T, atol=0.1)
    path = fp.regularization_path(
        X, X @ truth, ROWS, family="multitask", B=model.B, alphas=2, eps=0.9
    )
    assert np.ptp(path.coefs[0], axis=1).max() < 1e-8 < np.ptp(path.coefs[1], axis=1).max()


@pytest.mark.parametrize("penalty", [ROWS, penalties.L1(), penalties.Group(penalties.Lq(1, 0.5))])
def test_a_path_starts_where_the_first_feature_enters(penalty):
    X, y = several()
    path = fp.regularization_path(X, y, penalty, family="multitask", alphas=2, eps=0.999)
    assert path.coefs.shape == (2, 3, 12)
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    assert_allclose(path.intercepts[0], y.mean(axis=0))
    assert path.predict(X).shape == (60, 2, 3)


def test_held_out_errors_sum_over_the_targets():
    X, y = several()
    model = fp.PenalizedRegressorCV(ROWS, family="multitask", alphas=[1, 0.1, 0.01], cv=3).fit(X, y)
    train, test = next(KFold(3).split(X))
    errors = joint().fit(X[train], y[train]).predict(X[test]) - y[test]
    assert model.cv_errors_[1, 0] == pytest.approx((errors**2).sum(axis=1).mean(), rel=1e-5)
    assert_allclose(model.coef_, joint(alpha=model.alpha_).fit(X, y).coef_, atol=1e-4)
    model.set_params(scoring="neg_mean_squared_error").fit(X, y)
    assert model.cv_errors_[1, 0] == pytest.approx((errors**2).mean(), rel=1e-5)


def test_no_copy_of_a_large_design_is_made():
    X, y = several(10_000, 200, 3)
    joint().fit(X[:5000], y[:5000])
    tracemalloc.start()
    model = joint(alpha=0.01).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert_rows_are_optimal(X, (model.predict(X) - y) / len(y), model.coef_, 0.01, 1e-3)


def test_a_tall_lasso_path_is_that_of_each_target():
    X, y = several(6000, 60)
    X[:, 1] = X[:, 0] + 2e-3 * X[:, 1]
    path = fp.regularization_path(X, y, family="multitask", alphas=np.geomspace(1, 1e-6, 12))
    alone = fp.regularization_path(X, y[:, 2], alphas=path.alphas)
    assert_allclose(path.predict(X)[..., 2], alone.predict(X), atol=1e-3)
    assert path.dual_gaps.max() <= 1e-9 * y.var(axis=0).sum() / 2


def test_the_path_of_stations_is_glmnets():
    # glmnet(X, y, "mgaussian", weights, nlambda = 8, lambda.min.ratio = 1e-3, thresh = 1e-14)
    riders = np.loadtxt(locate("chicago_stations.csv.gz"), delimiter=",", skiprows=1)
    X, y = np.hstack([riders[7 - lag : -lag] for lag in (1, 2, 7)]), riders[7:]
    options = {"sample_weight": 1 + np.arange(len(y)) % 3, "standardize": True, "alphas": 8}
    path = fp.regularization_path(X, y, ROWS, family="multitask", **options)
    assert path.alphas[0] == pytest.approx(10.14111452564)
    assert path.n_nonzero.tolist() == [0, 4, 5, 9, 14, 20, 39, 56]
    explained = [0.8232147985, 0.8522005765, 0.8714528021]
    assert_allclose(path.deviance_explained[[2, 4, 7]], explained, atol=1e-6)


@pytest.mark.parametrize(("plan", "count"), [(plans.SINGLE_GRAM, 5), (plans.DOUBLE_GRAM, 3)])
def test_grouped_classes_converge_like_newtons_method(plan, count, monkeypatch):
    # More rows than a slab, and more features than a panel.
    X, scores = several(1100, 40, count)
    labels, plans_for = (scores - scores.mean(axis=0)).argmax(axis=1), lambda *_: [plan]
    monkeypatch.setattr(backend, "plans_for", plans_for)
    path = fp.regularization_path(X, labels, ROWS, family="multinomial", alphas=[0.02, 0.002])
    assert path.n_nonzero[1] > 32
    assert path.n_iters.max() < 8
    slopes = (path.predict(X)[:, 1] - np.eye(count)[labels]) / len(X)
    assert_rows_are_optimal(X, slopes, path.coefs[1], 0.002, 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"B": np.eye(12)}, {"penalty": penalties.L1()}], ids=["rows", "B", "lasso"]
)
def test_constant_data_give_the_means(options):
    X, y = several()
    for design, targets in ((X, 0 * y + [1, 2, 3]), (0 * X, 0 * y), (0 * X + 2, y)):
        model = joint(**options).fit(design, targets)
        assert not model.coef_.any()
        assert_allclose(model.intercept_, targets.mean(axis=0))


def test_bad_input_is_named():
    X, y = several()
    for bad in (y[:, 0], y[1:], y[:, :0], y[..., None]):
        with pytest.raises(ValueError, match="y must have shape"):
            joint().fit(X, bad)
    with pytest.raises(ValueError, match="y contains NaN"):
        joint().fit(X, np.where(y > 5, np.nan, y))
    with pytest.raises(ValueError, match="offset must have shape"):
        joint().fit(X, y, offset=y[:, :2])
    with pytest.raises(ValueError, match="trials"):
        joint().fit(X, y, trials=np.ones(60))
    with pytest.raises(ValueError, match=r"multitask family .* Dask"):
        joint().fit(da.from_array(X), y)
    with pytest.raises(ValueError, match="multitask family has one for each target"):
        fp.denoise_tv(y, 1.0, family="multitask")


@pytest.mark.parametrize("penalty", [ROWS, penalties.L1()])
def test_classes_on_sparse_factors_use_a_gram_matrix(penalty, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(15)[rng.integers(15, size=7000)] for _ in range(3)])
    labels = (X @ rng.normal(size=(45, 4)) + rng.gumbel(size=(7000, 4))).argmax(axis=1)
    model = fp.PenalizedClassifier(penalty, alpha=0.003)
    expected = model.fit(X, labels).predict_proba(X)
    monkeypatch.setattr(backend, "plans_for", lambda *_: [plans.DOUBLE_GRAM])
    assert_allclose(
        model.fit(scipy.sparse.csr_array(X), labels).predict_proba(X), expected, atol=1e-4
    )
    assert model.n_iter_ < 10
