"""On a float32 X, the gap and the predictions are those of the coefficients returned."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from sklearn.base import clone, is_classifier

import fastprox as fp

RNG = np.random.default_rng(0)
STEPS = RNG.integers(-7, 8, (200, 2)) * 2.0
SIGNAL = STEPS @ [0.1, -0.05]
NOISY = SIGNAL + RNG.logistic(size=200)
CASES = {
    "gaussian": (fp.Lasso(1e-3), SIGNAL + 0.1 * RNG.normal(size=200)),
    "poisson": (fp.Lasso(1e-3, family="poisson"), RNG.poisson(np.exp(SIGNAL + 3))),
    "classes": (fp.PenalizedClassifier(alpha=1e-3), NOISY > 0),
    "multinomial": (fp.PenalizedClassifier(alpha=1e-3), np.digitize(NOISY, [-1, 1])),
    "targets": (fp.Lasso(1e-3), np.column_stack([NOISY, 5 - NOISY])),
    "refit": (fp.LassoCV(alphas=[1e-3], cv=2), NOISY),
    "path": (fp.PenalizedRegressorCV(alphas=[1e-3], cv=2, scoring="r2"), NOISY),
}
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "dask": da.from_array}
RUNS = [(c, f) for c in CASES for f in FORMS if f != "dask" or c in list(CASES)[:3]]


def objective(model, X, y):
    coefs = np.atleast_2d(model.coef_).astype(float)
    eta, y = X @ coefs.T + np.asarray(model.intercept_, float), y.reshape(len(y), -1)
    if len(getattr(model, "classes_", ())) > 2:
        losses = logsumexp(eta, 1, keepdims=True) - np.take_along_axis(eta, y, 1)
    elif is_classifier(model):
        losses = np.logaddexp(0, eta) - y * eta
    else:
        losses = np.exp(eta) - y * eta if model.family == "poisson" else (y - eta) ** 2 / 2
    return losses.mean(axis=0).sum() + 1e-3 * np.abs(coefs).sum()


@pytest.mark.parametrize("centre", [0.0, 100.0, 20240100.0])
@pytest.mark.parametrize(("case", "form"), RUNS)
def test_the_gap_bounds_the_error_of_what_is_returned(case, form, centre):
    (model, y), X = CASES[case], STEPS + centre
    best = clone(model).set_params(tol=1e-12).fit(STEPS, y)
    narrow = FORMS[form](X.astype(np.float32))
    found = clone(model).set_params(tol=1e-9).fit(narrow, y)
    excess = objective(found, X, y) - objective(best, STEPS, y)
    rounding = 1e-13 + 1e-16 * centre  # of `objective` itself
    assert excess <= np.sum(found.dual_gap_) + rounding < 1e-7
    method = "predict_proba" if is_classifier(model) else "predict"
    predicted = getattr(found, method)(narrow)
    assert_allclose(predicted, getattr(best, method)(STEPS), rtol=1e-3, atol=1e-3)
    if centre == 0:
        assert found.coef_.dtype == predicted.dtype == np.float32


def test_float32_coefficients_do_not_cancel_in_predictions():
    model = fp.Lasso()
    model.coef_, model.intercept_ = np.float32([0.375, 0.375]), np.float32(-0.75 * 20240100)
    predicted = model.predict((STEPS + 20240100).astype(np.float32))
    assert_allclose(predicted, 0.375 * STEPS.sum(axis=1))


def test_rounding_does_not_cross_a_bound():
    model = fp.Lasso(1e-3, bounds=(-0.001, 0.001)).fit(STEPS.astype(np.float32), SIGNAL)
    assert model.coef_.tolist() == [0.001, -0.001]
