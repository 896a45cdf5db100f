"""LogisticRegressionCV, beside scikit-learn's and beside a search written out by hand."""

import numpy as np
import pytest
import scipy.sparse
import sklearn
import sklearn.linear_model as reference
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, log_loss, make_scorer
from sklearn.model_selection import GroupKFold, StratifiedKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import fastprox as fp

RELEASE = tuple(int(part) for part in sklearn.__version__.split(".")[:2])
NEW = {"use_legacy_attributes": False}
CS = [0.3, 0.01, 5.0]


def labelled(n_classes=2, n=90):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 5))
    scores = X[:, :3] @ rng.normal(size=(3, n_classes)) + rng.gumbel(size=(n, n_classes))
    return X, np.array(list("abc"))[scores.argmax(axis=1)], rng.uniform(0.5, 2, n)


@parametrize_with_checks([fp.LogisticRegressionCV(Cs=[0.1, 1], cv=3)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scoring": "neg_log_loss", "refit": False},
        {"scoring": "balanced_accuracy", "fit_intercept": False},
        {"scoring": "neg_log_loss", "class_weight": {"a": 2.0}},
    ],
    ids=str,
)
def test_attributes_are_those_of_the_installed_release(n_classes, options):
    X, y, weights = labelled(n_classes)
    if RELEASE < (1, 8):  # their dict of class weights and their scorers needed numbers
        y, options = np.unique(y, return_inverse=True)[1], options | {"class_weight": None}
    ours, theirs = (
        home.LogisticRegressionCV(Cs=CS, cv=3, tol=1e-9, max_iter=1000, **options).fit(
            X, y, weights
        )
        for home in (fp, reference)
    )
    for name in ("coef_", "intercept_", "C_", "Cs_", "scores_", "coefs_paths_"):
        got, expected = getattr(ours, name), getattr(theirs, name)
        if isinstance(expected, dict):
            assert list(got) == list(expected)
            got, expected = list(got.values()), list(expected.values())
        assert np.shape(got) == np.shape(expected), name
        assert_allclose(got, expected, atol=2e-5, err_msg=name)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    assert np.shape(ours.l1_ratio_) == np.shape(theirs.l1_ratio_)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-6)


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", "neg_brier_score"])
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "liblinear", "intercept_scaling": 2}, {"multi_class": "multinomial"}],
    ids=str,
)
def test_each_score_is_that_of_a_single_fit(scoring, options):
    X, y, _ = labelled()
    X, ratios = scipy.sparse.csr_array(X), [1.0, 0.2]
    search = {"Cs": CS, "l1_ratios": ratios, "cv": 3, "scoring": scoring}
    model = fp.LogisticRegressionCV(**search, **options, **NEW).fit(X, y)
    train, test = list(StratifiedKFold(3).split(X, y))[2]
    for (row, column), score in np.ndenumerate(model.scores_[2]):
        one = fp.LogisticRegression(C=CS[column], l1_ratio=ratios[row], **options)
        one.fit(X[train], y[train])
        chances = one.predict_proba(X[test])
        expected = {
            "accuracy": one.score(X[test], y[test]),
            "neg_log_loss": -log_loss(y[test], chances),
            "neg_brier_score": -np.mean((chances[:, 1] - (y[test] == "b")) ** 2),
        }
        assert score == pytest.approx(expected[scoring], abs=1e-5)
    best = fp.LogisticRegression(C=model.C_, l1_ratio=model.l1_ratio_, **options).fit(X, y)
    assert_allclose(model.predict_proba(X), best.predict_proba(X), atol=1e-5)


def test_classes_against_the_rest_each_choose():
    X, y, _ = labelled(3)
    folds = list(StratifiedKFold(3).split(X, y))
    options = {"Cs": CS, "cv": folds, "scoring": "neg_log_loss", "solver": "liblinear"}
    model = fp.LogisticRegressionCV(**options).fit(X, y)
    for code, label in enumerate("abc"):
        alone = fp.LogisticRegressionCV(**options, **NEW).fit(X, y == label)
        assert model.C_[code] == alone.C_
        assert_allclose(model.coef_[code], alone.coef_[0], atol=1e-9)
        assert_allclose(model.scores_[label].ravel(), alone.scores_.ravel())
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def test_both_spellings_of_the_grid_and_an_offset():
    X, y, offset = labelled()
    scorers = (
        "neg_log_loss",
        make_scorer(log_loss, greater_is_better=False, response_method="predict_proba"),
    )
    by_C = fp.LogisticRegressionCV(Cs=CS, scoring=scorers[0], **NEW).fit(X, y, offset=offset)
    by_alpha = fp.LogisticRegressionCV(alphas=1 / np.array(CS), scoring=scorers[1], **NEW)
    by_alpha.fit(X, y, offset=offset)
    assert_allclose(by_C.scores_, by_alpha.scores_)
    assert (by_C.alpha_, by_C.C_) == pytest.approx((by_alpha.alpha_, by_alpha.C_))
    expected = -log_loss(y, by_C.predict_proba(X, offset=offset))
    assert by_C.score(X, y, offset=offset) == pytest.approx(expected)


def test_groups_and_weights_are_routed():
    X, y, weights = labelled()
    groups = np.arange(len(y)) % 3
    plain = fp.LogisticRegressionCV(Cs=CS, cv=list(GroupKFold(3).split(X, y, groups)), **NEW)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(accuracy_score).set_score_request(sample_weight=True)
        routed = fp.LogisticRegressionCV(Cs=CS, cv=GroupKFold(3), scoring=scorer, **NEW)
        score = routed.fit(X, y, weights, groups=groups).score(X, y, sample_weight=weights)
    assert_allclose(routed.scores_, plain.fit(X, y, weights).scores_)
    assert score == pytest.approx(plain.score(X, y, weights))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Cs": [1, 0]}, "Cs must"),
        ({"alphas": [-1.0]}, "alphas must"),
        ({"Cs": 3, "alphas": 4}, "not both"),
        ({"l1_ratios": [2]}, "l1_ratios must"),
        ({"penalty": "elasticnet"}, "l1_ratios must"),
        ({"penalty": None}, "penalty"),
    ],
    ids=str,
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.LogisticRegressionCV(**options).fit(*labelled())


@pytest.mark.parametrize("max_iter", [0, 1])
def test_a_small_max_iter_limits_a_ridge(max_iter):
    X, y, _ = labelled()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fp.LogisticRegression(max_iter=max_iter).fit(X, y)
    assert model.n_iter_.tolist() == [max_iter]
    assert model.coef_.any() == max_iter


@pytest.mark.parametrize(("n_classes", "options"), [(2, {"solver": "liblinear"}), (3, {})])
def test_wide_folds_give_the_coefficients_of_single_fits(n_classes, options):
    X, y, weights = labelled(n_classes, n=30)
    X = np.c_[X, np.random.default_rng(0).normal(5, size=(30, 150))]
    model = fp.LogisticRegressionCV(Cs=CS, cv=2, tol=1e-6, **options, **NEW).fit(X, y, weights)
    train, _ = next(StratifiedKFold(2).split(X, y))
    one = fp.LogisticRegression(C=CS[2], tol=1e-6, **options)
    one.fit(X[train], y[train], weights[train])
    assert_allclose(model.coefs_paths_[0, 0, 2], np.c_[one.coef_, one.intercept_], atol=1e-4)
