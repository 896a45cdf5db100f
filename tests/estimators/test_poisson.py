import inspect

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


def test_takes_every_argument_with_the_same_default():
    ours = inspect.signature(PoissonRegressor).parameters
    for name, theirs in inspect.signature(linear_model.PoissonRegressor).parameters.items():
        assert (ours[name].kind, ours[name].default) == (theirs.kind, theirs.default)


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
    with pytest.raises(ValueError, match="solver"):
        PoissonRegressor(solver="saga").fit(X, y)
