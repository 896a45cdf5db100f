"""Cross-validation, against loops over single fits."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import kl_div
from sklearn.metrics import log_loss, mean_absolute_error, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import fastprox as fp
from fastprox import penalties
from fastprox.fitting import cross_validation
from fastprox.linear import Difference
from tests.support.regressions import FAMILIES, simulate, simulate_classes

ALPHAS = [0.2, 0.05, 0.01]


def deviance(y, mean, *, sample_weight, family):
    if family == "gaussian":
        return np.average((y - mean) ** 2, weights=sample_weight)
    terms = kl_div(y, mean) + (kl_div(1 - y, 1 - mean) if family == "binomial" else 0)
    return 2 * np.average(terms, weights=sample_weight)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
@pytest.mark.parametrize(
    "options", [{"standardize": True, "bounds": (-0.5, 1)}, {"B": Difference(8)}]
)
def test_errors_are_those_of_single_fits(family, scoring, options):
    X, y = simulate(family)
    rows = {"sample_weight": np.arange(60) % 4, "offset": np.linspace(-0.5, 0.5, 60)}
    trials = np.arange(60) % 3 + 1 if family == "binomial" else np.ones(60)
    rows |= {"trials": trials} if family == "binomial" else {}
    model = fp.PenalizedRegressorCV(alphas=ALPHAS, cv=3, family=family, scoring=scoring, **options)
    model.fit(X, y, **rows)
    train, test = list(KFold(3).split(X))[1]
    for index, alpha in enumerate(ALPHAS):
        single = fp.PenalizedRegressor(alpha=alpha, family=family, **options)
        single.fit(X[train], y[train], **{name: values[train] for name, values in rows.items()})
        pair = (y / trials)[test], single.predict(X[test], offset=rows["offset"][test])
        weights = (rows["sample_weight"] * trials)[test]
        if scoring is None:
            expected = deviance(*pair, sample_weight=weights, family=family)
        else:
            expected = mean_absolute_error(*pair, sample_weight=weights)
        assert model.cv_errors_[index, 1] == pytest.approx(expected, rel=1e-4)


def test_the_two_rules():
    X, y = simulate(p=30)
    model = fp.PenalizedRegressorCV(alphas=30, rule="1se").fit(X, y)
    means, spread = model.cv_errors_.mean(1), model.cv_errors_.std(1, ddof=1) / np.sqrt(5)
    assert_allclose(model.cv_standard_error_, spread)
    assert model.alpha_min_ == model.alphas_[means.argmin()] < model.alpha_
    within = model.alphas_[means <= means.min() + spread[means.argmin()]]
    assert model.alpha_ == model.alpha_1se_ == within.max()
    assert_allclose(model.coef_, fp.Lasso(model.alpha_, tol=1e-12).fit(X, y).coef_, atol=1e-5)
    assert model.set_params(rule="min").fit(X, y).alpha_ == model.alpha_min_


def test_a_nonconvex_choice_is_the_fit_on_the_path():
    X, y = simulate(p=30)
    model = fp.PenalizedRegressorCV(penalties.Lq(1, 0.5), alphas=20, eps=0.01, rule="1se").fit(X, y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1]
    assert_array_equal(model.coef_, model.path_.at(model.alpha_)[0])
    assert model.dual_gap_ is None


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("family", FAMILIES)
def test_weights_are_repeated_rows(form, family):
    X, y = simulate(family)
    counts, groups = np.arange(60) % 4, np.arange(60) // 20
    repeated = np.repeat(np.arange(60), counts)

    def fit(rows, weights):
        folds = [(groups[rows] != group, groups[rows] == group) for group in range(3)]
        model = fp.PenalizedRegressorCV(alphas=6, eps=0.05, cv=iter(folds), family=family)
        return model.fit(form(X[rows]), y[rows], weights)

    weighted, expanded = fit(np.arange(60), counts), fit(repeated, None)
    for name in ("alphas_", "cv_errors_", "coef_"):
        assert_allclose(getattr(weighted, name), getattr(expanded, name), rtol=1e-4, atol=1e-6)


def test_large_data_are_reweighted_and_scored_in_batches(monkeypatch):
    X, y = simulate("poisson")
    bootstrap = [(np.arange(60) ** 2 % 37, np.arange(40, 60)), (np.arange(20, 60), np.arange(20))]
    model = fp.PenalizedRegressorCV(alphas=ALPHAS, cv=bootstrap, family="poisson", standardize=True)
    copied = model.fit(X, y).cv_errors_
    monkeypatch.setattr(cross_validation, "_MOST_BYTES_COPIED", 0)
    monkeypatch.setattr(cross_validation, "_MOST_PREDICTIONS_AT_ONCE", 30)
    assert_allclose(model.fit(X, y).cv_errors_, copied, rtol=1e-4)


def test_groups_and_threads_change_nothing_else():
    X, y = simulate()
    groups = np.arange(60) % 5
    serial = fp.PenalizedRegressorCV(cv=list(GroupKFold(3).split(X, y, groups)), n_jobs=1).fit(X, y)
    spread = fp.PenalizedRegressorCV(cv=GroupKFold(3), n_jobs=2).fit(X, y, groups=groups)
    assert_array_equal(spread.cv_errors_, serial.cv_errors_)


def test_a_fold_without_weight_is_left_out():
    X, y = simulate()
    model = fp.PenalizedRegressorCV(alphas=ALPHAS, cv=3).fit(X, y, np.arange(60) >= 20)
    assert np.isnan(model.cv_errors_[:, 0]).all()
    assert_allclose(model.cv_mean_, model.cv_errors_[:, 1:].mean(axis=1))


def test_a_scorer_that_takes_no_weights_is_pointed_out():
    X, y = simulate()
    model = fp.PenalizedRegressorCV(
        alphas=ALPHAS, scoring=lambda fit, X, y: -abs(fit.alpha_ - 0.06)
    )
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        assert model.fit(X, y, np.arange(60)).alpha_ == 0.05


@pytest.mark.parametrize(
    ("n_classes", "penalty", "scoring"),
    [
        (2, None, None),
        (2, None, "roc_auc"),
        (3, None, None),
        (3, None, "neg_log_loss"),
        (3, penalties.Group(penalties.L1(), 2), "neg_log_loss"),
    ],
)
def test_classifier_errors_are_those_of_single_fits(n_classes, penalty, scoring):
    X, labels = simulate_classes(n_classes)
    offset = np.random.default_rng(0).normal(0, 0.3, (90, 3) if n_classes == 3 else 90)
    model = fp.PenalizedClassifierCV(penalty, alphas=ALPHAS, cv=3, scoring=scoring)
    model.fit(X, labels, offset=offset)
    train, test = next(StratifiedKFold(3).split(X, labels))
    single = fp.PenalizedClassifier(penalty, alpha=ALPHAS[1])
    single.fit(X[train], labels[train], offset=offset[train])
    chances = single.predict_proba(X[test], offset=offset[test])
    if scoring == "roc_auc":
        expected = -roc_auc_score(labels[test], chances[:, 1])
    else:
        expected = log_loss(labels[test], chances) * (1 if scoring else 2)
    assert model.cv_errors_[1, 0] == pytest.approx(expected, rel=1e-4)
    chosen = model.predict_proba(X)
    assert_allclose(
        model.path_.predict(X, alpha=model.alpha_), chosen if n_classes > 2 else chosen[:, 1]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rule": "best"}, "rule"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"scoring": "nonsense"}, "scoring"),
        ({"cv": []}, "no splits"),
        ({"cv": [([0, 99], [1])]}, "does not fit the rows"),
        ({"cv": [([], [1])]}, "no weight"),
        ({"cv": [([0, 1, 2], [])], "alphas": 2}, "No fold"),
    ],
)
def test_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        fp.PenalizedRegressorCV(**options).fit(*simulate())
