"""Figures printed by others, on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import kl_div

import fastprox as fp
from fastprox import penalties
from tests.support.data import table


def test_prostate_lasso_column_of_the_elements_of_statistical_learning():
    prostate = table("prostate")
    X, y, train = prostate.iloc[:, :8], prostate["lpsa"], prostate["train"] == 1
    X = (X - X.mean()) / X.std()
    model = fp.Lasso(0.2092, standardize=True).fit(X[train], y[train])
    assert model.coef_.round(3).tolist() == [0.533, 0.169, 0, 0.002, 0.094, 0, 0, 0]
    assert round(model.intercept_, 3) == 2.468
    assert round(np.mean((model.predict(X[~train]) - y[~train]) ** 2), 3) == 0.479


def test_insurance_deviance_with_its_offset():
    insurance = table("insurance")
    X = pd.get_dummies(insurance[["District", "Group", "Age"]].astype(str), drop_first=True)
    y, offset = insurance["Claims"], np.log(insurance["Holders"])
    model = fp.PenalizedRegressor(alpha=0, family="poisson").fit(X, y, offset=offset)
    deviance = 2 * kl_div(y, model.predict(X, offset=offset)).sum()
    assert deviance == pytest.approx(51.42003, abs=5e-6)
    assert_allclose(model.coef_[:3], [0.025868, 0.038524, 0.234205], atol=1e-6)
    path = fp.regularization_path(X, y, family="poisson", alphas=[0], offset=offset)
    assert round(deviance / (1 - path.deviance_explained[0]), 1) == 236.3


def test_menarche_coefficients_with_trial_counts():
    menarche = table("menarche")
    X, y, trials = menarche[["Age"]], menarche["Menarche"], menarche["Total"]
    model = fp.PenalizedRegressor(alpha=0, family="binomial").fit(X, y, trials=trials)
    assert_allclose([model.intercept_, *model.coef_], [-21.22639, 1.63197], atol=5e-6)
    assert model.score(X, y, trials=trials) == pytest.approx(1 - 26.703 / 3693.884, abs=2e-7)
    assert model.predict(X, trials=trials).sum() == pytest.approx(y.sum())


def test_the_prostate_bridge_path_jumps():
    prostate = table("prostate")
    X = prostate.iloc[:, :8] - prostate.iloc[:, :8].mean()
    X /= np.linalg.norm(X, axis=0)
    path = fp.regularization_path(X, prostate["lpsa"], penalties.Lq(1, 0.5), alphas=200, eps=1e-4)
    assert path.alphas[0] * len(X) == pytest.approx(13.0321, abs=1e-4)
    assert (path.n_nonzero[:2].tolist(), path.convex) == ([0, 1], False)
    assert path.coefs[1, 0] > 5.5
    least_squares = np.linalg.lstsq(X, prostate["lpsa"])[0]
    assert_allclose(path.coefs[-1], least_squares, atol=0.01)
