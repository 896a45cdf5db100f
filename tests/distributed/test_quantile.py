"""The quantile family on Dask reaches the objective of the fit in memory."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone

import fastprox as fp
from fastprox import penalties
from fastprox.distributed import hinge_band
from fastprox.families import Quantile
from tests.support.blocks import lazy

pytestmark = pytest.mark.usefixtures("replies")

RNG, N = np.random.default_rng(0), 4000
LEVELS = np.eye(3)[RNG.choice(3, N, p=[0.6, 0.398, 0.002])]
X = np.c_[RNG.standard_t(3, (N, 3)) * [1, 100, 0.01], LEVELS, np.full(N, 0.1)]
Y = X[:, 0] + 9 * LEVELS[:, 2] + np.exp(X[:, 0].clip(-3, 3) / 2) * RNG.standard_t(2, N)
WEIGHTS, OFFSET = RNG.integers(0, 4, N) * 1.0, RNG.normal(size=N)


def objective(model, y):
    r, tau = y - model.predict(X, offset=OFFSET), model.family.tau
    means = np.average(X, 0, WEIGHTS)
    spreads = np.sqrt(np.average((X - means) ** 2, 0, WEIGHTS)) if model.standardize else 1
    w = model.coef_ * spreads
    penalty = model.penalty(w if model.B is None else model.B @ w)
    return np.average(r * (tau - (r < 0)), weights=WEIGHTS) + model.alpha * penalty


@pytest.mark.parametrize("y", [Y, Y.round()], ids=["continuous", "tied"])
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.0},
        {"alpha": 0.01, "standardize": True, "bounds": (-0.5, 0.5)},
        {"alpha": 0.001, "fit_intercept": False},
        {"alpha": 0.01, "B": fp.linear.Difference(7)},
        {"alpha": 0.01, "penalty": penalties.ElasticNet()},
    ],
    ids=str,
)
def test_a_fit_is_that_in_memory(options, y):
    model = fp.PenalizedRegressor(**{"penalty": penalties.L1()} | options, family=Quantile(0.8))
    local = clone(model).fit(X, y, WEIGHTS, offset=OFFSET)
    model.fit(lazy(X), lazy(y), lazy(WEIGHTS), offset=OFFSET)
    assert objective(model, y) == pytest.approx(objective(local, y), rel=1e-8)
    assert model.dual_gap_ < 1e-8


def test_a_band_that_is_too_narrow_grows(monkeypatch):
    monkeypatch.setattr(hinge_band, "_BAND_SIZE", 0.05)
    model = fp.Lasso(1e-4, family="quantile", tol=1e-10)
    found = clone(model).fit(lazy(X).map_blocks(scipy.sparse.csr_matrix), Y)
    assert found.score(X, Y) == pytest.approx(model.fit(X, Y).score(X, Y), rel=1e-7)


@pytest.mark.parametrize("rows", [20, N])
def test_a_path_and_its_folds_are_those_in_memory(rows):
    model = fp.PenalizedRegressorCV(family=Quantile(0.33), alphas=4, eps=0.01, cv=2)
    Z, y = X[:rows, :3], Y[:rows]
    local, found = clone(model).fit(Z, y), model.fit(lazy(Z), y)
    assert_allclose(found.alphas_, local.alphas_, rtol=1e-7)
    assert_allclose(found.cv_errors_[1:], local.cv_errors_[1:], rtol=1e-6)
    assert_allclose(
        found.path_.deviance_explained[1:], local.path_.deviance_explained[1:], atol=1e-8
    )


def test_groups_are_not_orthonormalised_on_the_band_alone():
    penalty = penalties.Group(penalties.L1(), 7, orthonormalize=True)
    with pytest.raises(ValueError, match=r"orthonormalize.*Dask"):
        fp.PenalizedRegressor(penalty, family="quantile").fit(lazy(X), Y)
