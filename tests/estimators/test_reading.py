"""Summaries, paths at chosen alphas, the linear predictor, and calls written for glmnet."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import StackingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.inspection import partial_dependence
from sklearn.metrics import get_scorer, mean_squared_error
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fastprox as fp
from fastprox import penalties
from tests.support.regressions import simulate, simulate_classes

X, Y = simulate(p=4)
COUNTS, HITS = simulate("poisson", p=4)[1], simulate("binomial", p=4)[1]
FRAME, TERMS = pd.DataFrame(X, columns=list("abcd")), ["(intercept)", *"abcd"]
FOLDS = np.arange(60) % 3


def test_a_summary_names_the_coefficients():
    model = fp.Lasso(0.2).fit(FRAME, Y)
    table, lines = model.summary().to_frame(), str(model.summary()).splitlines()
    assert table.index.tolist() == TERMS
    assert_array_equal(table["coef"], [model.intercept_, *model.coef_])
    assert lines[0] == "Lasso: gaussian, alpha 0.2, 2 of 4 features in use"
    assert [line.split() for line in lines[4:6]] == [["b", f"{model.coef_[1]:.5g}"], ["c", "."]]
    assert model.summary().to_frame("polars")["term"].to_list() == TERMS
    plain = fp.Lasso(0.2, fit_intercept=False).fit(X, np.column_stack([Y, -Y]))
    assert plain.summary().to_frame().to_dict("split") == {
        "index": ["x0", "x1", "x2", "x3"],
        "columns": ["y0", "y1"],
        "data": plain.coef_.T.tolist(),
    }
    with pytest.raises(NotFittedError):
        fp.Lasso().summary()


def test_a_long_summary_prints_only_the_features_in_use():
    summary = fp.Lasso(0.3).fit(*simulate(p=500)).summary()
    assert len(str(summary).splitlines()) < 12
    assert "rows of zeros" in str(summary)
    assert summary.to_frame().shape == (501, 1)


def test_a_classifiers_summary_names_the_classes():
    X, labels = simulate_classes()
    model = fp.LogisticRegression().fit(X, labels).sparsify()
    assert_array_equal(model.summary().to_frame()["bee"][1:], model.coef_.toarray()[1])
    assert "log-odds of 'y'" in str(model.fit(X, np.where(labels == "ant", "n", "y")).summary())
    search = fp.PenalizedClassifierCV(alphas=8, cv=3).fit(X, labels)
    assert_array_equal(search.summary().to_frame()["min", "cat"][1:], search.coef_[2])
    assert "1se ant" in search.summary().to_frame("polars").columns
    assert search.path_.summary().to_frame().shape == (7, 3 * len(search.alphas_))


def test_cross_validation_shows_both_choices():
    model = fp.PenalizedRegressorCV().fit(FRAME, Y)
    table, choices = model.summary().to_frame(), model.summary().fits.to_frame()
    for rule in ("min", "1se"):
        chosen = clone(model).set_params(rule=rule).fit(FRAME, Y)
        row = chosen.alphas_ == chosen.alpha_
        assert_array_equal(table[rule], [chosen.intercept_, *chosen.coef_])
        figures = [chosen.alpha_, *chosen.cv_mean_[row], *chosen.cv_standard_error_[row]]
        assert choices.loc[rule].tolist() == [*figures, np.count_nonzero(chosen.coef_)]
    assert f"{model.alpha_1se_:.5g}" in str(model.summary())
    for drop_in in (fp.LassoCV(), fp.ElasticNetCV(l1_ratio=[0.01, 1])):
        found = drop_in.fit(FRAME, Y).summary().fits.to_frame()
        assert_allclose(found, choices.iloc[:, :3], rtol=1e-3)


@pytest.mark.parametrize("legacy", [False, True])
def test_logistic_cross_validation_shows_both_choices(legacy):
    options = {"l1_ratios": [0, 1], "scoring": "neg_log_loss", "use_legacy_attributes": legacy}
    model = fp.LogisticRegressionCV(Cs=[100, 0.01, 3, 1, 0.3], **options).fit(X, HITS)
    least, simplest = model.summary().fits.to_frame().itertuples()
    assert least.alpha == model.alpha_ <= simplest.alpha
    assert least.error == -(model.scores_[1] if legacy else model.scores_).mean(axis=0).max()
    assert least.error <= simplest.error <= least.error + least.standard_error


def test_a_path_takes_a_list_of_alphas():
    path = fp.regularization_path(FRAME, COUNTS, family="poisson")
    alphas = [0.05, path.alphas[3], 0.2]
    with warnings.catch_warnings(action="error"):
        coefs, intercepts = path.at(alphas)
    assert_array_equal(coefs, [path.at(alpha)[0] for alpha in alphas])
    assert_array_equal(coefs[1], path.coefs[3])
    assert_allclose(path.decision_function(FRAME, alpha=alphas), X @ coefs.T + intercepts)
    assert_allclose(path.predict(FRAME, alpha=alphas), np.exp(X @ coefs.T + intercepts))
    table = path.summary(alphas).to_frame()
    assert (table.index.tolist(), table.columns.tolist()) == (TERMS, alphas)
    assert_array_equal(table[0.2], [intercepts[2], *coefs[2]])
    assert_array_equal(path.summary().fits.to_frame()["n_nonzero"], path.n_nonzero)
    assert len(str(path.summary()).splitlines()) < 25


def test_a_path_says_how_to_solve_off_its_grid():
    advice = r"regularization_path again with alphas=\[0.22\]"
    with pytest.raises(ValueError, match=advice):
        fp.regularization_path(X, Y, alphas=[0.4, 0.3]).at([0.3, 0.22])
    for penalty, alphas in [(None, [0.4, 0.1]), (penalties.Lq(), [0.23, 0.2])]:
        with pytest.warns(UserWarning, match=advice) as caught:
            fp.regularization_path(X, Y, penalty, alphas=alphas).predict(X, alpha=0.22)
        assert caught[0].filename == __file__


def test_scoring_without_the_offset_of_the_fit_warns():
    offset = np.linspace(-1, 1, 60)
    for model, y in [
        (fp.PoissonRegressor(), COUNTS),
        (fp.PenalizedClassifier(alpha=0.1), HITS),
        (fp.PenalizedRegressorCV(alphas=5, scoring=lambda model, X, y: model.score(X, y)), Y),
    ]:
        with warnings.catch_warnings(action="error"):
            model.fit(X, y).score(X, y)
            model.fit(X, y, offset=offset).score(X, y, offset=offset)
            without = model.score(X, y, offset=0)
        with pytest.warns(UserWarning, match="fitted with an offset"):
            assert model.score(X, y) == without


def test_own_regressors_give_the_linear_predictor_and_scikit_learn_still_uses_the_mean():
    model = fp.PenalizedRegressor(alpha=0.05, family="poisson").fit(X, COUNTS)
    mean = model.predict(X)
    assert_allclose(model.decision_function(X, offset=Y), np.log(mean) + Y)
    assert not hasattr(fp.Lasso(), "decision_function")
    score = get_scorer("neg_mean_squared_error")(model, X, COUNTS)
    assert score == -mean_squared_error(COUNTS, mean)
    stack = StackingRegressor([("glm", model)], cv=2).fit(X, COUNTS)
    assert_allclose(stack.transform(X)[:, 0], mean)
    assert cross_val_predict(model, X, COUNTS, cv=2).min() > 0
    assert partial_dependence(model, X, [1], grid_resolution=3)["average"].min() > 0
    pipeline = make_pipeline(StandardScaler(), clone(model)).fit(X, COUNTS)
    assert_allclose(pipeline.predict(X), np.exp(pipeline.decision_function(X)))


@pytest.mark.parametrize("scoring", ["roc_auc", "accuracy", "neg_log_loss", "neg_brier_score"])
def test_a_binomial_regression_takes_a_classifiers_scorers(scoring):
    def errors(kind, rows, y, **extra):
        options = {"family": "binomial"} if kind is fp.PenalizedRegressorCV else {}
        model = kind(alphas=[0.1, 0.03, 1e-4], scoring=scoring, **options)
        model.set_params(cv=PredefinedSplit(FOLDS[rows]))
        return model.fit(X[rows], y, offset=Y[rows] / 9, **extra).cv_errors_

    once, twice, more = np.arange(60), np.tile(np.arange(60), 2), np.roll(HITS, 1)
    expected = errors(fp.PenalizedClassifierCV, once, HITS)
    assert_allclose(errors(fp.PenalizedRegressorCV, once, HITS), expected, rtol=1e-6)
    expected = errors(fp.PenalizedClassifierCV, twice, np.r_[HITS, more])
    found = errors(fp.PenalizedRegressorCV, once, HITS + more, trials=np.full(60, 2))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("labels", [["no", "yes"], [-1, 1], [1, 2]])
def test_a_binomial_path_takes_labels(labels):
    y, options = np.array(labels)[HITS.astype(int)], {"family": "binomial", "alphas": 4}
    path = fp.regularization_path(X, y, **options)
    assert path.classes.tolist() == labels
    assert_array_equal(path.predict(X), fp.regularization_path(X, HITS, **options).predict(X))
    for model in (fp.PenalizedRegressorCV(family="binomial"), fp.Lasso(family="binomial")):
        with pytest.raises(ValueError, match="use PenalizedClassifier"):
            model.fit(X, y)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: fp.regularization_path(X, Y, alpha=0.5), r"ElasticNet\(l1_ratio"),
        (lambda: fp.regularization_path(X, Y, weights=Y), "sample_weight"),
        (lambda: fp.regularization_path(X, np.c_[HITS, 1 - HITS], family="binomial"), "trials=y"),
        (lambda: fp.PenalizedRegressorCV(nfolds=10), "cv=KFold"),
        (lambda: fp.PenalizedRegressorCV().fit(X, Y, foldid=FOLDS), "PredefinedSplit"),
        (lambda: fp.PenalizedRegressorCV(scoring="mse").fit(X, Y), "neg_mean_squared_error"),
        (lambda: fp.PenalizedRegressorCV(scoring="roc_auc").fit(X, HITS), "family='binomial'"),
        (lambda: fp.PenalizedRegressorCV(family="multinomial").fit(X, Y), "PenalizedClassifier"),
        (lambda: fp.PenalizedClassifierCV(family="binomial"), "a classifier without it"),
        (lambda: fp.PenalizedClassifierCV(scoring="auc").fit(X, HITS), "'roc_auc'"),
        (lambda: fp.PenalizedRegressor(relax=True), "PenalizedRegressorCV"),
        (lambda: fp.PenalizedRegressor(colour=1), "unexpected keyword argument 'colour'$"),
    ],
)
def test_glmnets_spellings_name_ours(call, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        call()
