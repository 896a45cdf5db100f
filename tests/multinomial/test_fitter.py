import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_iris, load_wine

from fastprox.checks import as_matrix
from fastprox.families import Multinomial
from fastprox.families.response import Response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.options import specify
from fastprox.fitting.problem import GlmData
from fastprox.kernels import status
from fastprox.penalties import L1, MCP, ElasticNet, SquaredL2

PENALTIES = [L1(), SquaredL2(), ElasticNet(1.0, 0.7)]


def sample(seed=0, rows=60, columns=6, classes=4):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.7) + 0.0
    scores = X[:, :3] @ rng.normal(size=(3, classes)) + rng.gumbel(size=(rows, classes))
    labels = scores.argmax(axis=1)
    labels[:classes] = range(classes)
    return X, labels


def fitter(X, labels, penalty, weights=None, offset=None, **options):
    weights = np.ones(len(labels)) if weights is None else np.asarray(weights, float)
    offset = np.zeros((len(labels), labels.max() + 1)) if offset is None else offset
    data = GlmData(as_matrix("X", X), Response(Multinomial(), labels * 1.0, weights, offset))
    return PathDriver(data, specify(X.shape[1], penalty, **options))


def fit(X, labels, penalty, alpha, *, tol=1e-11, max_iter=200, start=None, **options):
    solver = fitter(X, labels, penalty, **options)
    return solver.solve(np.array([alpha], float), tol=tol, max_iter=max_iter, start=start)


def probabilities(X, fits):
    assert fits.statuses[-1] == status.CONVERGED
    return softmax(X @ fits.coefs[-1].T + fits.intercepts[-1], axis=1)


def objectives(X, labels, penalty, alpha, fits, weights=None, offset=0.0, **options):
    """Return the objective of `fits`, and Clarabel's optimum."""
    weights = np.ones(len(X)) if weights is None else weights
    weights = weights / weights.sum()
    rules = specify(X.shape[1], penalty, **options)
    spread = np.sqrt(weights @ (X - weights @ X) ** 2) if rules.standardize else np.ones(X.shape[1])
    indicators = np.eye(labels.max() + 1)[labels]
    coefs, intercepts = cp.Variable(fits.coefs[0].shape), cp.Variable((1, indicators.shape[1]))
    scores = offset + X @ coefs.T + rules.fit_intercept * np.ones((len(X), 1)) @ intercepts
    losses = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(indicators, scores), axis=1)
    scaled = coefs @ np.diag(spread)
    terms = penalty.l1 * cp.abs(scaled) + penalty.l2 / 2 * cp.square(scaled)
    objective = weights @ losses + alpha * cp.sum(terms @ rules.factors)
    limits = [coefs[:, j] >= limit for j, limit in enumerate(rules.lower) if limit > -np.inf]
    limits += [coefs[:, j] <= limit for j, limit in enumerate(rules.upper) if limit < np.inf]
    best = cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL", canon_backend="SCIPY")
    assert ((rules.lower <= fits.coefs[0]) & (fits.coefs[0] <= rules.upper)).all()
    coefs.value, intercepts.value = fits.coefs[0], fits.intercepts
    return objective.value, best


OPTIONS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "weighted and standardized": {"weights": np.arange(60.0) % 4, "standardize": True},
    "standardized without intercept": {"standardize": True, "fit_intercept": False},
    "offset": {"offset": np.random.default_rng(1).normal(size=(60, 4))},
    "factors": {"penalty_factor": [0, 2, 1, 0, 0.5, 1]},
    "positive": {"positive": True, "penalty_factor": [0, 1, 1, 1, 1, 1]},
    "bounds": {"bounds": ([-0.2, 0.1, -np.inf, -1, 0, -2], [0.1, 1, 0.3, -0.5, 0, np.inf])},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("alpha", [0, 0.02])
@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_objective_matches_clarabel(penalty, alpha, options):
    X, labels = sample()
    fits = fit(X + 1, labels, penalty, alpha, **options)
    ours, best = objectives(X + 1, labels, penalty, alpha, fits, **options)
    assert fits.statuses[0] == status.CONVERGED
    assert ours == pytest.approx(best, rel=1e-6)
    assert fits.n_iters[0] <= 20


@given(st.integers(0, 999), st.sampled_from(PENALTIES), st.sampled_from(list(OPTIONS)))
def test_gap_bounds_the_error_of_an_early_stop(seed, penalty, name):
    X, labels = sample(seed)
    fits = fit(X, labels, penalty, 0.01, max_iter=seed % 4, **OPTIONS[name])
    ours, best = objectives(X, labels, penalty, 0.01, fits, **OPTIONS[name])
    assert ours - best <= fits.gaps[0] + 1e-7


@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, scipy.sparse.csr_array])
def test_wide_path_meets_the_optimality_conditions(convert):
    X, labels = sample(rows=70, columns=700, classes=5)
    solver = fitter(convert(X), labels, L1())
    alphas = solver.alpha_max() * np.geomspace(1, 0.02, 6)
    fits = solver.solve(alphas, tol=1e-10, max_iter=200)
    assert not fits.statuses.any()
    for alpha, coefs, intercepts, loss in zip(
        alphas, fits.coefs, fits.intercepts, fits.losses, strict=True
    ):
        scores = X @ coefs.T + intercepts
        residuals = (softmax(scores, axis=1) - np.eye(5)[labels]) / len(X)
        gradient = residuals.T @ X
        assert np.abs(gradient).max() <= alpha * (1 + 1e-6)
        assert np.abs(gradient + alpha * np.sign(coefs))[coefs != 0].max(initial=0) < 1e-6
        assert np.abs(residuals.sum(axis=0)).max() < 1e-6
        assert loss == pytest.approx(np.mean(logsumexp(scores, axis=1) - scores[range(70), labels]))


@pytest.mark.parametrize(
    "convert", [np.array, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
def test_products_split_over_chunks_reach_a_stationary_point(convert):
    X, labels = sample(rows=1500, columns=300)
    fits = fit(convert(X), labels, SquaredL2(0.5), 0.1)
    residuals = (probabilities(X, fits) - np.eye(4)[labels]) / len(X)
    assert np.abs(residuals.T @ X + 0.1 * fits.coefs[0]).max() < 1e-6


@pytest.mark.parametrize("name", ["offset", "weighted and standardized", "factors", "positive"])
def test_alpha_max_is_where_the_model_turns_null(name):
    X, labels = sample()
    solver = fitter(X, labels, ElasticNet(2.0, 0.5), **OPTIONS[name])
    penalised = np.array(OPTIONS[name].get("penalty_factor", np.ones(6))) > 0
    fits = solver.solve(solver.alpha_max() * np.array([1.001, 0.999]), tol=1e-12, max_iter=100)
    assert not fits.coefs[0][:, penalised].any()
    assert fits.coefs[1][:, penalised].any()


@given(st.integers(0, 999), st.sampled_from(PENALTIES))
def test_weights_storage_order_and_start_change_nothing(seed, penalty):
    X, labels = sample(seed)
    repeats = 1 + np.arange(60) % 3
    expected = probabilities(X, fit(X, labels, penalty, 0.01, weights=repeats))
    rows = np.random.default_rng(seed).permutation(np.repeat(np.arange(60), repeats))
    other = fit(X, labels, L1(), 0.001)
    start = other.coefs[0], other.intercepts[0]
    for fits in (
        fit(X[rows], labels[rows], penalty, 0.01),
        fit(scipy.sparse.csc_array(X), labels, penalty, 0.01, weights=repeats * 1e-200),
        fit(X.astype(np.float32), labels, penalty, 0.01, weights=repeats),
        fit(X, labels, penalty, 0.01, weights=repeats, start=start),
    ):
        np.testing.assert_allclose(probabilities(X, fits), expected, atol=1e-4)


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_timestamps_huge_and_constant_columns(penalty, convert):
    X, labels = sample()
    awkward = np.c_[X * [1, 1e12, 1, 1, 1, 1] + [1e8, 0, 0, 0, 0, 0], np.full(60, 0.1)]
    fits = fit(convert(awkward), labels, penalty, 0.01)
    expected = fit(X, labels, penalty, 0.01, penalty_factor=[1, 0, 1, 1, 1, 1])
    np.testing.assert_allclose(probabilities(awkward, fits), probabilities(X, expected), atol=1e-4)
    assert np.abs(fits.coefs[0][:, -1]).max() < 1e-12


def test_infinite_factors_and_alpha_hold_coefficients_at_zero():
    X, labels = sample()
    fits = fit(X, labels, SquaredL2(), 0.01, penalty_factor=[1, 1, 1, np.inf, np.inf, np.inf])
    narrow = fit(X[:, :3], labels, SquaredL2(), 0.01)
    np.testing.assert_allclose(fits.coefs[0], np.c_[narrow.coefs[0], np.zeros((4, 3))], atol=1e-7)
    shares = probabilities(X, fit(X, labels, L1(), np.inf))
    np.testing.assert_allclose(shares, np.tile(np.bincount(labels) / 60, (60, 1)))


@pytest.mark.parametrize("load", [load_iris, load_wine])
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_separation_is_named_and_a_weak_penalty_cures_it(load, tol):
    X, labels = load(return_X_y=True)
    fits = fit(X, labels, L1(), 0, tol=tol)
    assert fits.statuses[0] == status.UNBOUNDED
    assert np.isfinite(fits.coefs).all()
    for penalty in PENALTIES:
        assert fit(X, labels, penalty, 1e-7, tol=tol).statuses[0] == status.CONVERGED


def test_duplicated_columns_are_not_mistaken_for_separation():
    X, labels = sample()
    expected = probabilities(X, fit(X, labels, L1(), 0))
    doubled = np.c_[X, X]
    found = probabilities(doubled, fit(doubled, labels, L1(), 0))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_class_without_weight_is_never_predicted(penalty):
    X, labels = sample()
    kept = labels < 3
    found = probabilities(X, fit(X, labels, penalty, 0.01, weights=kept))
    expected = probabilities(X, fit(X[kept], labels[kept], penalty, 0.01))
    np.testing.assert_allclose(found, np.c_[expected, np.zeros(60)], atol=1e-5)


def test_stopping_short_is_reported():
    X, labels = sample()
    assert fit(X, labels, L1(), 0.01, max_iter=1).statuses[0] == status.ITERATION_LIMIT
    assert fit(X, labels, L1(), 0.01, tol=0, max_iter=10**6).n_iters[0] < 50


def test_bad_input_is_refused():
    X, labels = sample()
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        fitter(X, labels, L1(), B=np.eye(6))
    with pytest.raises(ValueError, match="non-zero"):
        fitter(X, labels, L1(), weights=np.zeros(60))
    with pytest.raises(ValueError, match="start"):
        fit(X, labels, L1(), 0.1, start=(np.zeros((3, 6)), np.zeros(3)))


@pytest.mark.parametrize("seed", range(12))
def test_singular_faces_do_not_derail_a_lasso(seed):
    """With far more columns than rows, Newton's equations often have no solution."""
    rng = np.random.default_rng(seed)
    X = 0.2 * rng.normal(size=(12, 250)) + rng.normal(size=(12, 1))
    labels = np.arange(12) % 4
    options = {"weights": rng.exponential(size=12) ** 3, "standardize": True}
    alpha = 1e-3 * fitter(X, labels, L1(), **options).alpha_max()
    fits = fit(X, labels, L1(), alpha, tol=1e-10, **options)
    weights = options["weights"] / options["weights"].sum()
    residuals = weights[:, None] * (probabilities(X, fits) - np.eye(4)[labels])
    centered = X - weights @ X
    gradient = residuals.T @ centered / np.sqrt(weights @ centered**2)
    assert np.abs(gradient).max() == pytest.approx(alpha, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_along_the_flat_direction_does_not_stall_a_concave_path(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 8))
    labels = (0.1 * X[:, :3] + rng.gumbel(size=(2000, 3))).argmax(axis=1)
    solver = fitter(X, labels, MCP())
    fits = solver.solve(solver.alpha_max() * np.geomspace(1, 0.05, 10), tol=1e-9, max_iter=1000)
    assert not fits.statuses.any()
