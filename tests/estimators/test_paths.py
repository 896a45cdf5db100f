"""`regularization_path` and the object that it returns."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import penalties
from fastprox.linear import Difference
from tests.support.regressions import FAMILIES, simulate

MODELS = {
    "lasso": {},
    "elastic net": {"penalty": penalties.ElasticNet(1, 0.3), "standardize": True},
    "bounded": {"bounds": (-0.2, 5), "penalty_factor": [2, 1, 1, 1, 0, np.inf, 1, 1]},
    "positive": {"positive": True, "fit_intercept": False},
    "group": {"penalty": penalties.Group(penalties.L1(), 2)},
    "fused": {"B": Difference(8)},
    "trend": {"B": Difference(8, order=1), "b": np.full(6, 0.1)},
    "bridge": {"penalty": penalties.Lq(1, 0.5)},
    "mcp": {"penalty": penalties.MCP(1, 30)},
}


def rows_for(family):
    rng = np.random.default_rng(2)
    rows = {"sample_weight": np.arange(60) % 4, "offset": rng.normal(0, 0.3, 60)}
    return rows | ({"trials": rng.integers(1, 4, 60)} if family == "binomial" else {})


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", MODELS)
def test_the_grid_starts_where_the_model_turns_null(family, name):
    X, y = simulate(family)
    options = MODELS[name] | rows_for(family)
    path = fp.regularization_path(X, y, family=family, alphas=2, eps=0.98, **options)
    terms = (options["B"] @ path.coefs.T).T if "B" in options else path.coefs
    terms = (terms - options.get("b", 0)) * np.not_equal(options.get("penalty_factor", 1), 0)
    assert np.abs(terms[0]).max() <= (1e-12 if name == "trend" else 0)
    assert np.abs(terms[1]).max() > 1e-5


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", ["lasso", "elastic net", "bounded", "group", "fused", "trend"])
def test_each_point_is_the_single_fit(family, name):
    X, y = simulate(family)
    rows = rows_for(family)
    path = fp.regularization_path(X, y, family=family, alphas=5, eps=0.02, **MODELS[name], **rows)
    model = fp.PenalizedRegressor(alpha=path.alphas[3], family=family, **MODELS[name])
    model.fit(X, y, **rows)
    del rows["sample_weight"]
    expected = model.predict(X, **rows)
    assert_allclose(path.coefs[3], model.coef_, atol=1e-4)
    assert_allclose(path.predict(X, **rows)[:, 3], expected, rtol=1e-3, atol=1e-4)
    assert_allclose(path.predict(X, alpha=model.alpha, **rows), expected, rtol=1e-3, atol=1e-4)
    assert path.converged.all()
    assert (np.diff(path.deviance_explained) > 0).all()


@pytest.mark.parametrize(
    ("penalty", "eps"),
    [
        (penalties.SquaredL2(), 1e-7),
        (penalties.Huber(1, 1), 1e-7),
        (penalties.MCP(), 1e-3),
        (penalties.TotalVariation(), 1e-3),
    ],
    ids=repr,
)
def test_the_default_grid_reaches_the_unpenalised_fit(penalty, eps):
    X, y = simulate()
    path = fp.regularization_path(X, y, penalty, alphas=3)
    assert path.alphas[-1] == pytest.approx(eps * path.alphas[0])
    assert_allclose(path.coefs[-1], fp.Lasso(0).fit(X, y).coef_, atol=0.01)


def test_only_alpha_moves_along_a_sparse_fused_path():
    X, y = simulate()
    path = fp.regularization_path(X, y, B=Difference(8), sparsity=0.05, alphas=[0, 0.1])
    assert path.alphas.tolist() == [0.1, 0]
    assert_allclose(path.coefs[0], fp.FusedLasso(0.1, sparsity=0.05).fit(X, y).coef_, atol=1e-5)
    assert_allclose(path.coefs[1], fp.Lasso(0.05, tol=1e-12).fit(X, y).coef_, atol=1e-5)


def test_between_alphas_a_path_interpolates_unless_it_may_jump():
    X, y = simulate()
    lasso = fp.regularization_path(X, y, alphas=[np.inf, 0.3, 0.2])
    assert_allclose(lasso.at(0.22)[0], fp.Lasso(0.22, tol=1e-12).fit(X, y).coef_, atol=1e-5)
    assert not lasso.at(np.inf)[0].any()
    bridge = fp.regularization_path(X, y, penalties.Lq(1, 0.5), alphas=[0.3, 0.2])
    assert_array_equal(bridge.at(0.22)[0], bridge.coefs[1])
    assert bridge.dual_gaps is None
    with pytest.raises(ValueError, match="alpha must be within"):
        lasso.predict(X, alpha=0.1)


def test_a_path_prints_a_short_table_and_pickles():
    X, y = simulate()
    path = pickle.loads(pickle.dumps(fp.regularization_path(X, y)))
    lines = repr(path).splitlines()
    assert len(lines) == 14
    assert lines[2].split() == ["0", f"{path.alphas[0]:.4g}", "0", "0.00%"]
    explained = 1 - np.var(y - path.predict(X)[:, -1]) / np.var(y)
    assert lines[-1].split()[2:] == [str(np.count_nonzero(path.coefs[-1])), f"{explained:.2%}"]


@pytest.mark.parametrize("positive", [False, True])
def test_no_signal_gives_a_finite_grid_and_the_null_model(positive):
    for X, y in [(simulate()[0], np.full(60, 7.0)), ([[1], [-1], [1], [-1]], [0, 0, 1, 1])]:
        path = fp.regularization_path(X, y, positive=positive)
        assert np.isfinite(np.log(path.alphas)).all()
        assert not path.coefs.any()
        assert_allclose(path.deviance_explained, 0, atol=1e-15)
        assert_allclose(path.predict(X, alpha=path.alphas[3]), np.mean(y))
        for kind in (fp.LassoCV, fp.PenalizedRegressorCV):
            assert_allclose(kind(cv=2, positive=positive).fit(X, y).predict(X), np.mean(y))


def test_fits_that_fall_short_are_counted_in_one_warning():
    X, y = simulate("poisson", p=100)
    with pytest.warns(ConvergenceWarning, match="of 3 fits fell short") as caught:
        path = fp.regularization_path(X, y, family="poisson", alphas=3, max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert "did not converge" in repr(path)


@pytest.mark.parametrize(
    "options",
    [{"alphas": 0}, {"alphas": []}, {"alphas": [1, -1]}, {"alphas": [np.nan]}, {"eps": 0}],
    ids=str,
)
def test_a_bad_grid_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fp.regularization_path(*simulate(), **options)
