"""MCP and SCAD on losses that curve less than they do, and paths that meet separation."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import losses, penalties
from fastprox.linear import Difference

SLOPES = {
    penalties.MCP: lambda size, alpha: np.maximum(alpha - size / 3, 0),
    penalties.SCAD: lambda size, alpha: np.clip((3.7 * alpha - size) / 2.7, 0, alpha),
}


def wide(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 1.0 * (rng.random(n) < expit(1.5 * X[:, :5].sum(axis=1)))


def largest_slope(X, y):
    return abs(X.T @ (y - y.mean())).max() / len(y)


@pytest.mark.parametrize("seed", [1, 2, 6])
@pytest.mark.parametrize("kind", SLOPES)
def test_a_logistic_fit_is_a_strict_local_minimum(kind, seed):
    X, y = wide(100, 500, seed)
    alpha = 0.4 * largest_slope(X, y)
    model = fp.PenalizedRegressor(kind(), alpha=alpha, family="binomial").fit(X, y)
    coef, chance = model.coef_, model.predict(X)
    gradient, used = X.T @ (chance - y) / 100, coef != 0
    assert 3 <= used.sum() <= 6
    assert abs(coef).max() < 4
    sizes, Z = abs(coef[used]), np.c_[X[:, used], np.ones(100)]
    slopes = SLOPES[kind](sizes, alpha)
    np.testing.assert_allclose(-gradient[used], np.sign(coef[used]) * slopes, atol=1e-8)
    bends = np.append(SLOPES[kind](sizes + 1e-6, alpha) - slopes, 0) / 1e-6
    assert np.linalg.eigvalsh(Z.T * chance * (1 - chance) @ Z / 100 + np.diag(bends))[0] > 0
    assert abs(gradient[~used]).max() < alpha


def test_a_path_starts_where_the_lasso_does():
    X, y = wide(100, 50)
    for penalty in penalties.MCP(), penalties.Group(penalties.SCAD(), 1):
        path = fp.regularization_path(X, y, penalty, family="binomial", alphas=2, eps=0.999)
        assert path.alphas[0] == pytest.approx(largest_slope(X, y))
        assert path.n_nonzero.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("penalty", "family"),
    [
        (penalties.MCP(), "binomial"),
        (penalties.Group(penalties.MCP(), 2), "binomial"),
        (penalties.Lq(q=0), "binomial"),
        (penalties.SCAD(), "multinomial"),
    ],
)
def test_a_path_stops_where_the_data_separate(penalty, family):
    X, y = wide(100, 300)
    with pytest.warns(ConvergenceWarning, match="separation.*path stops") as caught:
        path = fp.regularization_path(X, y, penalty, family=family)
    count = path.converged.sum()
    assert len(caught) == 1
    assert 5 < count < len(path) == 100
    assert path.converged[:count].all()
    assert (path.coefs[count:] == path.coefs[count - 1]).all()
    assert not path.n_iters[count + 1 :].any()


def test_cross_validation_gives_a_useful_model_and_one_warning():
    X, y = wide(700, 1000)
    with pytest.warns(ConvergenceWarning, match="separation") as caught:
        model = fp.PenalizedClassifierCV(penalties.MCP()).fit(X[:200], y[:200])
    assert len(caught) == 1
    assert model.path_.converged[model.alphas_ == model.alpha_].all()
    assert model.coef_[0, :5].all()
    assert model.score(X[200:], y[200:]) > 0.8


def test_a_feature_that_truly_separates_is_kept():
    X, _ = wide(200, 20)
    with pytest.warns(ConvergenceWarning, match="separation"):
        model = fp.PenalizedClassifierCV(penalties.MCP(), scoring="accuracy").fit(X, X[:, 3] > 0)
    assert np.flatnonzero(model.coef_).tolist() == [3]
    assert model.score(X, X[:, 3] > 0) == 1


def test_every_fit_with_a_level_without_events_is_marked():
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(200) < 30, rng.normal(size=(200, 5))]
    y = rng.poisson(np.exp(1 + X[:, 1] / 2 + X[:, 2] / 10)) * (1 - X[:, 0])
    with pytest.warns(ConvergenceWarning, match="separation"):
        path = fp.regularization_path(X, y, penalties.MCP(), family="poisson", alphas=30)
    np.testing.assert_array_equal(path.converged, path.coefs[:, 0] == 0)
    assert path.coefs[-1].all()


def by_coordinates(Z, y, alphas, slope):
    """The adaptive rescaling of Breheny and Huang (2011), one coefficient at a time."""
    coef, intercept = np.zeros(Z.shape[1]), 0.0
    for alpha in alphas:
        sizes = alpha * np.array([0, 1, 3, 3.7, 1e6])  # the knots of either penalty
        for _ in range(150):
            chance = expit(intercept + Z @ coef)
            weights, residual = chance * (1 - chance), y - chance
            intercept += (shift := residual.sum() / weights.sum())
            residual -= weights * shift
            for j, z in enumerate(Z.T):
                curvature = np.mean(weights * z * z)
                pull = np.mean(z * residual) + curvature * coef[j]
                size = np.interp(abs(pull), sizes + slope(sizes, alpha), sizes)
                new = np.sign(pull) * size / curvature
                residual, coef[j] = residual - weights * z * (new - coef[j]), new
        yield coef.copy()


@pytest.mark.parametrize("kind", SLOPES)
def test_rescaling_agrees_with_the_published_algorithm(kind):
    X, y = wide(200, 8)
    X *= np.arange(1, 9)
    alphas, options = np.geomspace(0.15, 0.02, 5), {"family": "binomial", "standardize": True}
    path = fp.regularization_path(X, y, kind(rescale=True), alphas=alphas, **options)
    expected = list(by_coordinates((X - X.mean(axis=0)) / X.std(axis=0), y, alphas, SLOPES[kind]))
    np.testing.assert_allclose(path.coefs * X.std(axis=0), expected, atol=1e-5)


def test_rescaled_paths_converge_on_wide_data():
    X, y = wide(100, 300)
    path = fp.regularization_path(X, y, penalties.MCP(rescale=True), family="binomial", eps=0.05)
    assert path.converged.all()


def test_rescaling_is_refused_where_it_has_no_meaning():
    (X, y), rescaled = wide(30, 6), penalties.MCP(rescale=True)
    for penalty, B in (rescaled, Difference(6)), (penalties.Group(rescaled, 2), None):
        with pytest.raises(ValueError, match="rescale=True"):
            fp.PenalizedRegressor(penalty, B=B).fit(X, y)
    with pytest.raises(ValueError, match="rescale=True"):
        fp.minimize(losses.Gaussian(X, y), rescaled)
