import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import penalties
from tests.support.blocks import (
    FAMILIES,
    assert_fits_as_in_memory,
    lazy,
    mean_loss,
    objective,
    simulate,
)

TIGHT = 1e-12
GROUPS = np.arange(12) % 4
pytestmark = pytest.mark.usefixtures("replies")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": False},
        {"standardize": True, "bounds": (-0.2, 0.3)},
        {"standardize": True, "fit_intercept": False},
        {"positive": True},
        {"bounds": (0.1, 1.0)},
        {"penalty_factor": [0, np.inf, 2] * 4},
        {"alpha": 0.0},
        {"alpha": np.inf},
    ],
    ids=str,
)
def test_options(family, options):
    model = fp.Lasso(**{"alpha": 0.02} | options, family=family, tol=TIGHT)
    assert_fits_as_in_memory(model, *simulate(family))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("sparse", [True, False])
def test_weights_offsets_and_trials(family, intercept, sparse):
    X, y = simulate(family)
    X = scipy.sparse.csr_array(X * (X > 0.5)) if sparse else X
    rng = np.random.default_rng(1)
    extras = {"sample_weight": rng.integers(0, 4, 300), "offset": rng.normal(size=300) + 3}
    extras["sample_weight"][70:140] = 0  # a whole block
    if family == "binomial":
        extras["trials"] = rng.integers(1, 4, 300)
    model = fp.Lasso(0.02, family=family, fit_intercept=intercept, tol=TIGHT)
    assert_fits_as_in_memory(model, X, y, **extras)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": penalties.SquaredL2()},
        {"penalty": penalties.Huber(0.3, 1.0)},
        {"penalty": penalties.Group(penalties.L1(), GROUPS)},
        {"penalty": penalties.SparseGroup(1.0, GROUPS, 0.5)},
        {"penalty": penalties.L1Ball(1.0)},
        {"penalty": penalties.Simplex()},
        {"penalty": penalties.TotalVariation()},
        {"B": np.random.default_rng(0).normal(size=(15, 12)), "b": 0.1},
    ],
    ids=lambda options: type(options.get("penalty")).__name__,
)
def test_penalties(family, options):
    model = fp.PenalizedRegressor(**options, alpha=0.03, family=family, tol=1e-11)
    assert_fits_as_in_memory(model, *simulate(family))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("least", [256, 4])
def test_lq_is_a_coordinate_wise_minimum(family, least, gram_columns):
    gram_columns(least, 100)
    X, y = simulate(family, columns=30)
    alpha = 0.01
    model = fp.Bridge(alpha, q=0.5, family=family, tol=1e-8).fit(lazy(X), lazy(y))
    mean, w = model.predict(X), model.coef_
    curvature = {"gaussian": np.ones(300), "binomial": mean * (1 - mean), "poisson": mean}[family]
    gradient, used = X.T @ (mean - y) / 300, w != 0
    assert 2 <= used.sum() < 30
    slopes = alpha * np.sign(w[used]) / (2 * np.sqrt(np.abs(w[used])))
    np.testing.assert_allclose(gradient[used], -slopes, atol=1e-6)
    squares = curvature @ (X - X.mean(axis=0)) ** 2 / 300
    assert (np.abs(gradient) <= squares * 1.5 * (alpha / squares) ** (2 / 3))[~used].all()


@given(
    family=st.sampled_from(FAMILIES),
    seed=st.integers(0, 1000),
    tol=st.sampled_from([1e-1, 1e-2, 1e-4, 1e-7]),
    alpha=st.sampled_from([1e-3, 1e-2, 1e-1]),
    rows=st.integers(20, 200),
)
def test_gap_bounds_the_true_error_and_meets_tol(family, seed, tol, alpha, rows):
    X, y = simulate(family, rows=120, seed=seed)
    model = fp.PenalizedRegressor(alpha=alpha, family=family, tol=tol)
    model.fit(lazy(X, rows), lazy(y, 50))
    best = fp.Lasso(alpha, family=family, tol=TIGHT).fit(X, y)
    null_loss = mean_loss(family, fp.Lasso(np.inf, family=family).fit(X, y), X, y)
    assert objective(model, X, y) - objective(best, X, y) <= model.dual_gap_ + 1e-14
    assert model.dual_gap_ <= tol * null_loss


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("penalty", [None, penalties.Group(penalties.L1(), np.arange(60) % 20)])
@pytest.mark.parametrize("least", [256, 6])
def test_paths_with_and_without_a_working_set(family, penalty, least, gram_columns):
    gram_columns(least, 100)
    X, y = simulate(family, columns=60)
    options = {"family": family, "alphas": 6, "tol": TIGHT}
    expected = fp.regularization_path(X, y, penalty, **options)
    found = fp.regularization_path(lazy(X), lazy(y), penalty, **options)
    np.testing.assert_allclose(found.alphas, expected.alphas, rtol=1e-6)
    np.testing.assert_allclose(found.coefs, expected.coefs, atol=1e-4)
    assert not found.coefs[0].any()


def test_wide_sparse_blocks_send_no_full_gram_matrix(replies):
    X = scipy.sparse.random_array((600, 20_000), density=0.005, format="csr", rng=0)
    y = (X[:, :40].sum(axis=1) > 0).astype(float)
    model = fp.Lasso(0.002, family="binomial", tol=TIGHT)
    found = assert_fits_as_in_memory(model, X, y, lazy(X, 200), atol=1e-4)
    assert found.coef_.any()
    assert max(replies) < 8 * (3 * 20_000 + 300**2)


def test_rounds_are_few_and_replies_do_not_grow_with_the_rows(replies):
    def sizes(family, rows):
        replies.clear()
        X, y = simulate(family, rows=rows)
        fp.Lasso(0.01, family=family).fit(lazy(X, 100), lazy(y, 100))
        return list(replies)

    few, many = sizes("binomial", 300), sizes("binomial", 6000)
    assert len(many) <= 7
    assert max(many) <= max(few) + 16
    assert len(sizes("gaussian", 300)) == 1


def test_a_gaussian_path_takes_one_round(replies):
    X, y = simulate("gaussian")
    fp.regularization_path(lazy(X), lazy(y), alphas=20, tol=1e-5)
    assert len(replies) == 1


@pytest.mark.parametrize("least", [256, 4])
def test_a_warm_start_saves_rounds(least, gram_columns):
    gram_columns(least, 100)
    X, y = simulate("binomial", columns=30)
    model = fp.Lasso(0.03, family="binomial", tol=1e-10, warm_start=True).fit(lazy(X), y)
    cold, cold_iterations = model.coef_.copy(), model.n_iter_
    assert model.fit(lazy(X), y).n_iter_ == 1 < cold_iterations
    np.testing.assert_allclose(model.coef_, cold, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("sparse", [True, False])
def test_timestamps_and_constant_columns(family, sparse):
    X, y = simulate(family)
    X[:, 5], X[:, 6] = 0.1, 0.0
    shifted = X + 1e8 * (np.arange(12) < 2)
    shifted = scipy.sparse.csr_array(shifted) if sparse else shifted
    model = fp.Lasso(0.01, family=family, standardize=True, tol=TIGHT)
    expected = model.fit(X, y).coef_
    np.testing.assert_allclose(model.fit(lazy(shifted), y).coef_, expected, atol=1e-5)
    assert not model.coef_[5:7].any()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("alpha", [0.0, 0.01])
def test_duplicated_columns(family, alpha):
    X, y = simulate(family)
    X[:, 1] = X[:, 0]
    model = fp.Lasso(alpha, family=family, tol=1e-10)
    expected = objective(model.fit(X, y), X, y)
    assert objective(model.fit(lazy(X), y), X, y) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("units", [1e-8, 1e8])
def test_the_units_of_y_do_not_matter(units):
    X, y = simulate("gaussian")
    expected = fp.Lasso(0.05, tol=TIGHT).fit(X, y).coef_
    found = fp.Lasso(0.05 * units, tol=TIGHT).fit(lazy(X), units * y).coef_
    np.testing.assert_allclose(found / units, expected, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_constant_response(family):
    X, _ = simulate(family)
    model = fp.Lasso(0.1, family=family).fit(lazy(X), np.full(300, 7.0))
    assert not model.coef_.any()
    np.testing.assert_allclose(model.predict(X), 7.0)


def test_huge_counts():
    X = np.random.default_rng(0).normal(size=(200, 8))
    y = np.random.default_rng(1).poisson(np.exp(6 * X[:, 0])).astype(float)
    assert_fits_as_in_memory(fp.Lasso(0.1, family="poisson", tol=TIGHT), X, y, atol=1e-4)


def test_separation_converges_with_a_penalty_and_warns_without():
    X = np.random.default_rng(0).normal(size=(100, 8))
    y = (X[:, 0] > 0).astype(float)
    model = fp.Lasso(1e-6, family="binomial", tol=1e-9).fit(lazy(X, 30), y)
    gradient = X.T @ (expit(X @ model.coef_ + model.intercept_) - y) / 100
    assert np.abs(gradient).max() == pytest.approx(1e-6, rel=1e-2)
    for weak in (fp.Lasso(0.0), fp.PenalizedRegressor(penalties.MCP(1.0, 3.0), alpha=0.01)):
        with pytest.warns(ConvergenceWarning, match="separation"):
            weak.set_params(family="binomial").fit(lazy(X, 30), y)
        assert np.isfinite(weak.coef_).all()
        assert weak.n_iter_ < 20


def test_all_zero_counts_warn():
    with pytest.warns(ConvergenceWarning, match="all-zero counts"):
        model = fp.Lasso(0.1, family="poisson").fit(lazy(simulate("poisson")[0]), np.zeros(300))
    assert np.isfinite(model.intercept_)


def test_stopping_short_warns_with_a_true_gap():
    X, y = simulate("binomial")
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fp.Lasso(0.01, family="binomial", max_iter=1).fit(lazy(X), y)
    best = fp.Lasso(0.01, family="binomial", tol=TIGHT).fit(X, y)
    assert 0 < objective(model, X, y) - objective(best, X, y) <= model.dual_gap_ < 1


@pytest.mark.filterwarnings("ignore:.*floor of floating-point precision")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_tol_of_zero_ends_promptly(family):
    X, y = simulate(family)
    model = fp.Lasso(0.01, family=family, tol=0).fit(lazy(X), y)
    assert model.n_iter_ < 20
    assert model.dual_gap_ < 1e-14


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": penalties.Box(0.0, np.inf)},
        {"penalty": penalties.SparseGroup(1.0, np.arange(30) % 10, 0.5), "standardize": True},
        {"bounds": ([0.1, -1.0, 0.0] * 10, 1.0)},
        {"penalty_factor": [0, np.inf, 2] * 10},
        {"penalty_factor": [0, np.inf, 2] * 10, "alpha": np.inf},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_working_set_misses_no_column(options, gram_columns):
    gram_columns(4, 100)
    model = fp.PenalizedRegressor(**{"alpha": 0.05} | options, family="poisson", tol=1e-11)
    assert_fits_as_in_memory(model, *simulate("poisson", columns=30))


def test_a_working_set_allows_for_sparsity(gram_columns):
    gram_columns(4, 100)
    X, y = simulate("gaussian", columns=30)
    options = {"sparsity": 0.1, "alphas": 3, "tol": 1e-11}
    expected, found = (fp.regularization_path(rows, y, **options) for rows in (X, lazy(X)))
    np.testing.assert_allclose(found.coefs, expected.coefs, atol=1e-5)
