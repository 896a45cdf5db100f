import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.metrics import mean_poisson_deviance
from sklearn.utils.estimator_checks import parametrize_with_checks

from fastprox import PoissonRegressor
from tests.support.data import table

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 6))
y = rng.poisson(np.exp(0.5 + X[:, 0] - 0.5 * X[:, 1]))
WEIGHTS = np.arange(120.0) % 4


@parametrize_with_checks([PoissonRegressor()])
def test_follows_scikit_learns_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("l1_ratio", [0.4, 1.0])
def test_elastic_net_meets_the_optimality_conditions(l1_ratio):
    model = PoissonRegressor(alpha=0.3, l1_ratio=l1_ratio, solver="newton-cd").fit(X, y, WEIGHTS)
    w, residual = model.coef_, WEIGHTS * (y - model.predict(X)) / WEIGHTS.sum()
    pull = (X.T @ residual / 0.3 - (1 - l1_ratio) * w) / l1_ratio
    assert 0 < np.count_nonzero(w) < 6
    np.testing.assert_allclose(pull, np.where(w == 0, pull.clip(-1, 1), np.sign(w)), atol=1e-4)
    assert residual.sum() == pytest.approx(0, abs=1e-5)
    if "l1_ratio" in linear_model.PoissonRegressor().get_params():
        theirs = linear_model.PoissonRegressor(alpha=0.3, l1_ratio=l1_ratio, tol=1e-10)
        np.testing.assert_allclose(w, theirs.fit(X, y, WEIGHTS).coef_, atol=2e-5)


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("options", [{}, {"alpha": 0}, {"fit_intercept": False}], ids=str)
def test_gives_scikit_learns_model(convert, options):
    theirs = linear_model.PoissonRegressor(solver="newton-cholesky", tol=1e-12, **options)
    theirs.fit(X, y, WEIGHTS)
    model = PoissonRegressor(**options).fit(convert(X), y, WEIGHTS)
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=2e-5)
    assert model.intercept_ == pytest.approx(theirs.intercept_, abs=2e-5)
    np.testing.assert_allclose(model.predict(X), theirs.predict(X), rtol=1e-4)
    assert model.score(X, y, WEIGHTS) == pytest.approx(theirs.score(X, y, WEIGHTS), abs=1e-5)


@pytest.mark.parametrize("alpha", [1e-3, 1.0])
def test_defaults_are_at_least_as_accurate(alpha):
    def objective(estimator):
        model = estimator(alpha=alpha).fit(X, y)
        return mean_poisson_deviance(y, model.predict(X)) + alpha * model.coef_ @ model.coef_

    assert objective(PoissonRegressor) <= objective(linear_model.PoissonRegressor)


def test_published_deviance_of_the_insurance_claims():
    claims = table("insurance")
    design = pd.get_dummies(claims[["District", "Group", "Age"]].astype(str), drop_first=True)
    exposure = np.log(claims["Holders"])
    model = PoissonRegressor(alpha=0).fit(design, claims["Claims"], offset=exposure)
    means = model.predict(design, offset=exposure)
    assert 64 * mean_poisson_deviance(claims["Claims"], means) == pytest.approx(51.42003, abs=1e-5)


def test_dask_input_gives_the_fit_in_memory():
    model = PoissonRegressor().fit(da.from_array(X, (50, 6)), da.from_array(y, 50))
    np.testing.assert_allclose(model.coef_, PoissonRegressor().fit(X, y).coef_, atol=1e-4)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="y must not be negative"):
        PoissonRegressor().fit(X, y - 1)
    with pytest.raises(ValueError, match="alpha"):
        PoissonRegressor(alpha=-1).fit(X, y)
    with pytest.raises(ValueError, match="l1_ratio"):
        PoissonRegressor(l1_ratio=2).fit(X, y)
    with pytest.raises(ValueError, match="solver"):
        PoissonRegressor(solver="saga").fit(X, y)
