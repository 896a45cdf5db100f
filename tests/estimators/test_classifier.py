"""Labels, class weights and the two ways to fit many classes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import fastprox as fp
from fastprox import penalties
from tests.support.regressions import simulate_classes


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"ant": 3.0}])
def test_the_ridge_is_scikit_learns_logistic_regression(n_classes, class_weight):
    X, labels = simulate_classes(n_classes)
    total = 90 + 2 * np.sum(labels == "ant") * isinstance(class_weight, dict)
    theirs = LogisticRegression(C=0.5, class_weight=class_weight, tol=1e-10).fit(X, labels)
    ours = fp.PenalizedClassifier(penalties.SquaredL2(), alpha=1 / total, class_weight=class_weight)
    ours.fit(X, labels)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4, strict=True)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    assert_array_equal(ours.predict(X), theirs.predict(X))


def test_other_penalties_fit_each_class_against_the_rest():
    X, labels = simulate_classes()
    penalty = penalties.Group(penalties.L1(), 2)
    model = fp.PenalizedClassifier(penalty, alpha=0.03).fit(X, labels)
    single = fp.PenalizedRegressor(penalty, alpha=0.03, family="binomial")
    chances = np.column_stack([single.fit(X, labels == one).predict(X) for one in model.classes_])
    assert model.family_ == "one_vs_rest"
    assert_allclose(model.predict_proba(X), chances / chances.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    "relabel",
    [
        lambda flags: flags,
        lambda flags: np.where(flags, 7, -1).tolist(),
        lambda flags: pd.Series(np.where(flags, "yes", "no"), dtype="category"),
        lambda flags: pd.Series(np.where(flags, "yes", "no"), dtype="string"),
        lambda flags: pd.Series(flags, dtype="boolean"),
        lambda flags: pd.Series(flags).astype("Int64"),
    ],
)
def test_labels_of_any_type(relabel):
    X, labels = simulate_classes(2)
    flags = labels == "bee"
    expected = fp.PenalizedClassifierCV(alphas=3, scoring="accuracy").fit(X, flags * 1.0)
    model = fp.PenalizedClassifierCV(alphas=3, scoring="accuracy").fit(X, relabel(flags))
    assert_array_equal(model.coef_, expected.coef_)
    assert model.score(X, relabel(flags)) == expected.score(X, flags) > 0.7


@pytest.mark.parametrize(
    ("n_classes", "penalty"), [(2, None), (3, None), (3, penalties.Group(penalties.L1(), 2))]
)
def test_a_warm_start_resumes(n_classes, penalty):
    X, labels = simulate_classes(n_classes, p=80)
    model = fp.PenalizedClassifier(penalty, alpha=0.02, warm_start=True).fit(X + 5, labels)
    cold, chances = np.max(model.n_iter_), model.predict_proba(X + 5)
    assert np.max(model.fit(X + 5, labels).n_iter_) < cold
    assert_allclose(model.predict_proba(X + 5), chances, atol=1e-4)


@pytest.mark.parametrize(
    ("labels", "options", "cause"),
    [
        (["a"] * 4, {}, "one class"),
        ([0.5, 1.5, 0.1, 2], {}, "Unknown label type"),
        ([0, 1, np.nan, 1], {}, "NaN"),
        (["a", None, "b", "a"], {}, "missing"),
        (pd.Series(["a", None, "b", "a"], dtype="string"), {}, "missing"),
        (np.ma.array([0, 1, 0, 1], mask=[0, 0, 0, 1]), {}, "masked"),
        ([0, 1, 1], {}, "4 entries"),
        ([0, 1, 0, 1], {"class_weight": {0: -1}}, "class_weight"),
        ([0, 1, 0, 1], {"class_weight": {"0": 2}}, "class_weight"),
    ],
)
def test_bad_labels_are_refused(labels, options, cause):
    with pytest.raises(ValueError, match=cause):
        fp.PenalizedClassifier(**options).fit(np.eye(4), labels)
