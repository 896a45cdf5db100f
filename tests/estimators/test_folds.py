"""Cross-validation on awkward folds, with class weights, with ties, and on too short a grid."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris, load_wine
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

import fastprox as fp
from fastprox import penalties
from tests.support.regressions import simulate, simulate_classes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ALPHAS = [0.2, 0.05, 0.01, 0.0]


def three_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 6))
    return X, np.digitize(3 * X[:, 0] - 2 * X[:, 1] + rng.logistic(size=500), [-1.5, 1.5])


@pytest.mark.parametrize("rule", ["min", "1se"])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "neg_brier_score", "accuracy"])
@pytest.mark.parametrize("penalty", [None, penalties.Group(penalties.L1(), 2)])
def test_a_class_that_a_fold_never_saw_does_not_empty_the_model(penalty, scoring, rule):
    if scoring == "neg_brier_score" and sklearn.__version__.startswith("1.6."):
        pytest.skip("the Brier score takes only two classes")
    X, y = three_classes()
    groups = np.arange(500) // 25
    model = fp.PenalizedClassifierCV(
        penalty, alphas=15, eps=0.005, rule=rule, scoring=scoring, cv=GroupKFold(5)
    )
    clean = model.fit(X, y, groups=groups).score(X, y)
    y[10:16] = 3
    with pytest.warns(UserWarning, match=r"fold \d have no class 3"):
        model.fit(X, y, groups=groups)
    assert np.isfinite(model.cv_errors_).all()
    assert model.score(X, y) > clean - 0.04 > 0.6


@pytest.mark.parametrize("by_weight", [False, True])
@pytest.mark.parametrize(
    ("model", "lack"),
    [
        (fp.PenalizedClassifierCV(rule="1se"), "no class 1"),
        (fp.PenalizedRegressorCV(family="binomial", rule="1se"), "no event"),
        (fp.PenalizedRegressorCV(family="poisson", rule="1se"), "no event"),
        (fp.LassoCV(family="poisson"), "no event"),
    ],
)
def test_a_fold_with_no_event_is_left_out(model, lack, by_weight):
    X, y = simulate("binomial", n=200)
    y, rows = y.astype(int), np.arange(200)
    splits = list(KFold(4).split(X[:160]))
    silent = rows[160:] if by_weight else rows[160:][y[160:] == 0]
    weights = np.where((rows >= 160) & (y == 1), 0.0, 1.0) if by_weight else None
    model = sklearn.clone(model).set_params(alphas=ALPHAS)
    expected = model.set_params(cv=splits).fit(X, y, weights).coef_
    with pytest.warns(UserWarning, match=f"fold 4 have {lack}") as caught:
        model.set_params(cv=[*splits, (silent, rows[:40])]).fit(X, y, weights)
    assert [warning.filename for warning in caught] == [__file__]
    assert expected.any()
    assert_array_equal(model.coef_, expected)


def one_fold_of_one_class(labels):
    X, y = simulate("binomial", n=120)
    first = np.flatnonzero(y == 0)[:10]
    return X, np.array(labels)[y.astype(int)], [(np.arange(60, 120), first), *KFold(3).split(X)]


@pytest.mark.parametrize("labels", [[0, 1], [1, 2], ["no", "yes"]])
def test_a_score_that_is_defined_runs_on_one_class(labels):
    X, y, splits = one_fold_of_one_class(labels)
    train, test = splits[0]
    chances = fp.PenalizedClassifier(alpha=0.05).fit(X[train], y[train]).predict_proba(X[test])
    expected = {"neg_log_loss": -np.log(chances[:, 0]), "neg_brier_score": chances[:, 1] ** 2}
    for scoring, errors in expected.items():
        model = fp.PenalizedClassifierCV(alphas=ALPHAS, cv=splits, scoring=scoring).fit(X, y)
        assert model.cv_errors_[1, 0] == pytest.approx(errors.mean(), rel=1e-4)


@pytest.mark.parametrize(
    "scoring",
    ["roc_auc", "average_precision", lambda fit, X, y: -log_loss(y, fit.predict_proba(X))],
)
def test_a_score_that_is_undefined_leaves_the_fold_out(scoring):
    X, y, splits = one_fold_of_one_class([0, 1])
    with pytest.warns(UserWarning, match="undefined on the held-out rows of fold 0"):
        model = fp.PenalizedClassifierCV(alphas=ALPHAS, cv=splits, scoring=scoring).fit(X, y)
    assert_allclose(model.cv_mean_, model.cv_errors_[:, 1:].mean(axis=1))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("n_classes", "class_weight"), [(2, {"ant": 1, "bee": 8}), (2, "balanced"), (3, "balanced")]
)
def test_class_weights_give_the_scores_of_a_grid_search(n_classes, class_weight, weighted):
    X, y = simulate_classes(n_classes)
    weights = np.arange(90) % 3 + 1.0 if weighted else None
    shared = {"cv": KFold(3), "scoring": "neg_log_loss"}
    model = fp.PenalizedClassifierCV(alphas=ALPHAS, class_weight=class_weight, **shared)
    model.fit(X, y, weights)
    single = fp.PenalizedClassifier(class_weight=class_weight)
    with sklearn.config_context(enable_metadata_routing=True):
        shared["scoring"] = get_scorer("neg_log_loss").set_score_request(sample_weight=True)
        search = GridSearchCV(
            single.set_fit_request(sample_weight=True), {"alpha": ALPHAS}, **shared
        )
        search.fit(X, y, **({"sample_weight": weights} if weighted else {}))
    assert_allclose(-model.cv_mean_, search.cv_results_["mean_test_score"], rtol=1e-4)


def test_trials_weigh_a_score_with_or_without_routing():
    X, y = simulate("binomial")
    model = fp.PenalizedRegressorCV(alphas=ALPHAS, family="binomial", scoring="r2")
    expected = model.fit(X, y, trials=np.arange(60) % 3 + 1).cv_errors_
    with sklearn.config_context(enable_metadata_routing=True):
        assert_array_equal(model.fit(X, y, trials=np.arange(60) % 3 + 1).cv_errors_, expected)


def test_a_tie_goes_to_the_largest_alpha():
    X, y = load_breast_cancer(return_X_y=True)
    folds = KFold(5, shuffle=True, random_state=2)
    model = fp.PenalizedClassifierCV(standardize=True, alphas=30, scoring="accuracy", cv=folds)
    model.fit(X[:500], y[:500])
    mistakes = np.round(100 * (1 + model.cv_errors_)).sum(axis=1)
    assert model.alpha_ == model.alphas_[mistakes.argmin()] == pytest.approx(0.00331, rel=0.01)


def test_a_tie_with_one_standard_error_counts_as_within_it():
    errors = {0.2: iter([0.1, 0.2]), 0.0: iter([0.0, 0.15])}
    model = fp.PenalizedRegressorCV(
        alphas=[0.2, 0], cv=2, n_jobs=1, scoring=lambda fit, X, y: -next(errors[fit.alpha_])
    )
    assert model.fit(*simulate()).alpha_1se_ == 0.2


def nearly_exact():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 6))
    return X, X @ np.arange(1.0, 7) + 0.3 * rng.normal(size=90)


@pytest.mark.parametrize(("l1_ratio", "unit"), [(1e-3, 1), (1e-6, 1), (0.5, 1e6), (0, 1e6)])
@pytest.mark.parametrize("scoring", [None, "r2"])
def test_an_automatic_grid_goes_on_while_the_error_falls(l1_ratio, unit, scoring):
    X, y = nearly_exact()
    model = fp.PenalizedRegressorCV(penalties.ElasticNet(1, l1_ratio), alphas=20, scoring=scoring)
    assert model.fit(X, unit * y).score(X, unit * y) > 0.99
    assert_allclose(np.diff(np.log(model.alphas_), 2), 0, atol=1e-9)
    assert_array_equal(model.path_.alphas, model.alphas_)


def test_a_grid_goes_on_until_accuracy_moves():
    X, _ = nearly_exact()
    y = X[:, 0] > 0.8
    model = fp.PenalizedClassifierCV(penalties.ElasticNet(1, 1e-4), alphas=20, scoring="accuracy")
    assert model.fit(X, y).score(X, y) > 0.95


@pytest.mark.parametrize("grid", [{"eps": 1e-3}, {"alphas": [100, 10, 3]}])
def test_a_given_grid_that_stops_too_high_is_pointed_out(grid):
    with pytest.warns(UserWarning, match="still falling"):
        model = fp.PenalizedRegressorCV(penalties.ElasticNet(1, 1e-3), **grid).fit(*nearly_exact())
    assert model.alpha_ == model.alphas_[-1] > 1


def test_ordinary_data_keep_their_grid():
    for X, y in [load_diabetes(return_X_y=True), nearly_exact(), simulate(n=2000, p=2)]:
        assert len(fp.PenalizedRegressorCV(standardize=True).fit(X, y).alphas_) == 100
    X, y = load_iris(return_X_y=True)
    assert len(fp.PenalizedClassifierCV(alphas=20).fit(X, y == 0).alphas_) == 20
    for load in (load_iris, load_wine):
        X, y = load(return_X_y=True)
        assert fp.PenalizedClassifierCV(alphas=20, standardize=True).fit(X, y).score(X, y) > 0.95
