"""Group penalties on each group's part of the fit, against columns made orthonormal by hand."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fastprox as fp
from fastprox import losses, penalties

LABELS = np.repeat([3, 0, 1, 4, 2, 5, 6], [5, 4, 4, 3, 1, 2, 2])
FACTORS = np.sqrt(np.bincount(LABELS))


def table(seed=0, n=150):
    """All levels of a factor, all but one, powers, copies, a constant, timestamps, and noise."""
    rng = np.random.default_rng(seed)
    t, z = rng.uniform(1, 2, n), rng.normal(size=(n, 5)) * (rng.random((n, 5)) < 0.4)
    X = np.column_stack(
        [
            np.eye(5)[rng.integers(5, size=n)],
            np.eye(5)[rng.integers(5, size=n), 1:] * [1, 2, 1e3, 1],
            t[:, None] ** np.arange(1, 5),
            z[:, [0, 0, 1]] * [1, 1e-4, 1e4],
            np.full(n, 7.0),
            z[:, 2:4] + np.array([1e6, 0]),
            rng.normal(size=(n, 2)),
        ]
    )
    eta = X[:, 0] - X[:, 5] + np.sin(5 * t) + z[:, 0] + z[:, 2] / 2
    weights = rng.integers(0, 4, n).astype(float)
    return X, eta + rng.normal(size=n), weights


def by_hand(X, weights, center=True):
    """Return orthonormal columns with the span of each group's, and their labels."""
    shares = weights / weights.sum()
    X = X - center * X[0]
    X, blocks = X - center * (shares @ X), []
    for g in range(len(FACTORS)):
        block = X[:, g == LABELS]
        block = block / np.where(block.any(axis=0), np.linalg.norm(block, axis=0), 1)
        _, values, right = scipy.linalg.svd(np.sqrt(shares)[:, None] * block, full_matrices=False)
        kept = values > 1e-9 * values[0]
        blocks.append(block @ right[kept].T / values[kept] if kept.any() else block)
    return np.hstack(blocks), np.repeat(np.arange(len(blocks)), [b.shape[1] for b in blocks])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_paths_match_those_on_columns_made_orthonormal_by_hand(family, form):
    X, y, weights = table()
    y = {"gaussian": y, "binomial": 1.0 * (y > 0), "multinomial": np.digitize(y, [-1, 1])}[family]
    options = {"family": family, "sample_weight": weights, "alphas": 6, "eps": 0.02, "tol": 1e-12}
    penalty = penalties.Group(penalties.L1(), LABELS, orthonormalize=True)
    ours = fp.regularization_path(form(X), y, penalty, **options)
    Q, labels = by_hand(X, weights)
    plain = penalties.Group(penalties.L1(), labels)
    theirs = fp.regularization_path(Q, y, plain, penalty_factor=FACTORS, **options)
    np.testing.assert_allclose(ours.alphas, theirs.alphas, rtol=1e-8)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(Q), atol=1e-6)
    assert not ours.coefs[0].any()
    assert not ours.coefs[..., LABELS == 2].any()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("radial", [penalties.L1(), penalties.MCP(), penalties.SCAD()], ids=repr)
@pytest.mark.parametrize("center", [True, False])
def test_single_fits_and_warm_starts(radial, form, center):
    X, y, weights = table(1)
    Q, labels = by_hand(X, weights, center)
    options = {"alpha": 0.08, "fit_intercept": center, "tol": 1e-12}
    theirs = fp.PenalizedRegressor(penalties.Group(radial, labels), **options)
    theirs.set_params(penalty_factor=FACTORS).fit(Q, y, sample_weight=weights)
    penalty = penalties.Group(radial, LABELS, orthonormalize=True)
    ours = fp.PenalizedRegressor(penalty, warm_start=True, **options)
    for _ in range(2):
        ours.fit(form(X), y, sample_weight=weights)
        np.testing.assert_allclose(ours.predict(X), theirs.predict(Q), atol=1e-5)
    assert ours.n_iter_ <= 1


def test_each_fold_is_orthonormalised_on_its_own_rows():
    X, y, _ = table(2)
    penalty, train = penalties.Group(penalties.L1(), LABELS, orthonormalize=True), np.arange(90)
    folds = [(train, np.arange(90, 150))]
    chosen = fp.PenalizedRegressorCV(penalty, alphas=[0.2, 0.05, 0], cv=folds).fit(X, y)
    Q, labels = by_hand(X, np.isin(np.arange(150), train) * 1.0)
    plain = penalties.Group(penalties.L1(), labels)
    path = fp.regularization_path(
        Q[:90], y[:90], plain, alphas=[0.2, 0.05, 0], penalty_factor=FACTORS
    )
    errors = ((path.predict(Q[90:]) - y[90:, None]) ** 2).mean(axis=0)
    np.testing.assert_allclose(chosen.cv_errors_.ravel(), errors, rtol=1e-5)


def test_a_sparse_factor_with_many_levels_stays_sparse():
    rng = np.random.default_rng(3)
    levels = rng.integers(20_000, size=100_000)
    X = scipy.sparse.csr_array((np.ones(len(levels)), (np.arange(len(levels)), levels)))
    y = rng.normal(size=len(levels))
    penalty = penalties.Group(penalties.L1(), X.shape[1], orthonormalize=True)
    model = fp.PenalizedRegressor(penalty, alpha=0.1, penalty_factor=[1.0]).fit(X, y)
    means = (np.bincount(levels, y) / np.maximum(np.bincount(levels), 1))[levels] - y.mean()
    np.testing.assert_allclose(
        model.predict(X), y.mean() + means * (1 - 0.1 / means.std()), atol=1e-5
    )


def test_what_cannot_see_the_columns_is_refused():
    X, y, _ = table()
    penalty = penalties.Group(penalties.L1(), LABELS, orthonormalize=True)
    for call in (
        lambda: fp.PenalizedRegressor(penalty, positive=True).fit(X, y),
        lambda: fp.PenalizedRegressor(penalties.Scaled(penalty, 2.0)).fit(X, y),
        lambda: fp.minimize(losses.Gaussian(X, y), penalty),
        lambda: penalty.prox(X[0]),
    ):
        with pytest.raises(ValueError, match="orthonormalize"):
            call()
