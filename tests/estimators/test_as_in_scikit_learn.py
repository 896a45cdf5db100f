"""Weightless classes, attributes set by hand, and scores of too little data."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import r2_score

import fastprox as fp

X = np.random.default_rng(0).normal(size=(200, 3))
NOISY = X[:, 0] + np.random.default_rng(1).logistic(size=200)


def classes(count):
    return np.digitize(NOISY, np.linspace(-2, 2, count + 1)[1:-1])


@pytest.mark.parametrize(
    "ensemble",
    [
        lambda model: BaggingClassifier(model, n_estimators=100, random_state=0),
        lambda model: AdaBoostClassifier(model, n_estimators=5, random_state=0),
    ],
)
def test_ensembles_on_a_rare_class(ensemble):
    y = np.sort(NOISY)[-3] < NOISY
    ours = ensemble(fp.LogisticRegression()).fit(X, y)
    theirs = ensemble(linear_model.LogisticRegression(tol=1e-8)).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("count", "absent"), [(2, [0]), (2, [1]), (3, [1]), (3, [0, 2])])
def test_classes_without_weight(count, absent, fit_intercept):
    y = classes(count)
    weights = 1.0 * ~np.isin(y, absent)
    theirs = linear_model.LogisticRegression(fit_intercept=fit_intercept, tol=1e-9, max_iter=999)
    expected = theirs.fit(X, y, weights).predict_proba(X)
    model = fp.LogisticRegression(fit_intercept=fit_intercept)
    assert_allclose(model.fit(X, y, weights).predict_proba(X), expected, atol=1e-4)
    if count == 2:
        assert_allclose(
            model.fit(da.from_array(X), y, weights).predict_proba(X), expected, atol=1e-4
        )
    model.set_params(class_weight=dict.fromkeys(absent, 0))
    assert_allclose(model.fit(X, y).predict_proba(X), expected, atol=1e-4)


@pytest.mark.parametrize("absent", [[1], [0, 2]])
def test_a_class_without_weight_against_the_rest(absent):
    model = fp.PenalizedClassifier(fp.penalties.MCP(), alpha=0.05)
    model.set_params(class_weight=dict.fromkeys(absent, 0)).fit(X, classes(3))
    assert model.predict_proba(X)[:, absent].max() < 1e-9


@pytest.mark.parametrize("given", [np.asarray, np.ndarray.tolist])
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("model", [fp.LogisticRegression(), fp.PenalizedClassifierCV()])
def test_a_classifier_set_by_hand(model, count, given):
    theirs, ours = linear_model.LogisticRegression().fit(X, classes(count)), clone(model)
    for name in ("coef_", "intercept_", "classes_"):
        setattr(ours, name, given(getattr(theirs, name)))
    for design in (X, da.from_array(X)):
        assert_allclose(ours.predict_proba(design), theirs.predict_proba(X))
        assert_array_equal(ours.predict(design), theirs.predict(X))
    with pytest.raises(ValueError, match="expecting 3 features"):
        ours.predict(X[:, :2])


@pytest.mark.parametrize(
    ("model", "link"), [(fp.Lasso(), np.asarray), (fp.PoissonRegressor(), np.exp)]
)
def test_a_regressor_set_by_hand(model, link):
    model = clone(model)
    model.coef_, model.intercept_ = [1, 0, -1], 0.5
    for design in (X, da.from_array(X)):
        assert_allclose(model.predict(design), link(X[:, 0] - X[:, 2] + 0.5))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_one_row_has_no_score(family):
    model = fp.Lasso(0.01, family=family).fit(X, classes(2))
    with pytest.warns(UndefinedMetricWarning, match="less than two samples"):
        assert np.isnan(model.score(X[:1], [1]))


def test_constant_targets_score_as_in_scikit_learn():
    y = np.column_stack([NOISY, np.full(200, 2.0)])
    model = fp.Lasso(0.01).fit(X, y)
    for target, weights in [(y, None), (y[:, ::-1], None), (y, np.eye(200)[0])]:
        expected = r2_score(target, model.predict(X), sample_weight=weights)
        assert model.score(X, target, weights) == pytest.approx(expected)
