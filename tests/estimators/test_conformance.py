"""Life among scikit-learn's checks, searches, pipelines and routing."""

import pickle
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import fastprox as fp
from fastprox import penalties
from tests.support.regressions import simulate, simulate_classes

SHORT_CV = {"alphas": 5, "cv": 3}
ESTIMATORS = [
    fp.Lasso(),
    fp.ElasticNet(),
    fp.Bridge(),
    fp.FusedLasso(),
    fp.PenalizedRegressor(),
    fp.PenalizedClassifier(),
    fp.PenalizedClassifier(penalties.L1(0.01)),
    fp.LassoCV(**SHORT_CV),
    fp.ElasticNetCV(**SHORT_CV),
    fp.PenalizedRegressorCV(**SHORT_CV),
    fp.PenalizedClassifierCV(**SHORT_CV),
]


def expected_failures(estimator):
    if is_classifier(estimator) or not hasattr(estimator, "categorical"):
        return {}
    reason = "Our own regressors give their linear predictor by decision_function."
    return {"check_regressors_no_decision_function": reason}


@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_feature_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_nested_parameters_replace_the_frozen_penalty():
    penalty = penalties.Group(penalties.Lq(1.0, 0.5), 2)
    model = fp.PenalizedRegressor(penalty).set_params(penalty__penalty__q=0.25, alpha=3)
    assert (model.get_params()["penalty__penalty__q"], model.alpha) == (0.25, 3)
    assert penalty.penalty.q == 0.5
    assert fp.PenalizedRegressor().set_params(penalty__weight=2).penalty == penalties.L1(2)
    model.set_params(penalty__gamma=5, penalty=penalties.MCP())
    assert model.penalty == penalties.MCP(gamma=5)
    with pytest.raises(ValueError, match="colour"):
        model.set_params(penalty__colour=1)
    with pytest.raises(ValueError, match="penalty__weight"):
        fp.Lasso().set_params(penalty__weight=1)


def test_grid_search_in_processes_over_a_pipeline():
    X, y = simulate(n=4000, p=64)  # large enough for joblib to share it read-only
    pipeline = make_pipeline(StandardScaler(), fp.PenalizedRegressor(penalties.L1()))
    grid = {"penalizedregressor__penalty__weight": [0.01, 0.3, 10]}
    serial = GridSearchCV(pipeline, grid, cv=2).fit(X, y)
    spread = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert spread.best_estimator_[-1].penalty.weight == 0.01
    assert_allclose(spread.cv_results_["mean_test_score"], serial.cv_results_["mean_test_score"])


def test_offsets_are_routed_to_fit_and_score():
    X, y = simulate("poisson")
    offset = np.linspace(-1, 1, len(y))
    model, split = fp.Lasso(0.05, family="poisson"), (np.arange(40), np.arange(40, 60))
    fitted = clone(model).fit(X[:40], y[:40], offset=offset[:40])
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        scores = cross_validate(model, X, y, cv=[split], params={"offset": offset})
    assert_allclose(scores["test_score"], fitted.score(X[40:], y[40:], offset=offset[40:]))


@pytest.mark.parametrize("kind", [fp.LassoCV, fp.PenalizedRegressorCV])
def test_groups_are_routed_to_the_splitter(kind):
    X, y = simulate()
    groups = np.arange(len(y)) % 7
    expected = kind(alphas=5, cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(kind(alphas=5, cv=GroupKFold(3))).fit(X, y, groups=groups)
    errors = "mse_path_" if kind is fp.LassoCV else "cv_errors_"
    assert_array_equal(getattr(pipeline[-1], errors), getattr(expected, errors))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        kind().fit(X, y, colour=groups)


def test_a_scorer_gets_weights_only_if_it_requests_them():
    X, y = simulate()
    weights = np.arange(len(y)) % 4 + 1.0

    def errors(scorer):
        return fp.PenalizedRegressorCV(scoring=scorer, **SHORT_CV).fit(X, y, weights).cv_errors_

    scorer = make_scorer(mean_absolute_error, greater_is_better=False)
    unrouted = errors(scorer)
    with sklearn.config_context(enable_metadata_routing=True):
        assert_array_equal(errors(scorer.set_score_request(sample_weight=True)), unrouted)
        assert not np.allclose(errors(scorer.set_score_request(sample_weight=False)), unrouted)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_keep_their_names(frame):
    X, y = simulate(p=3)
    table = frame(dict(zip("abc", X.T, strict=True)))
    model = fp.PenalizedRegressorCV(scoring="r2", **SHORT_CV).fit(table, frame({"y": y})["y"])
    assert list(model.feature_names_in_) == list(model.path_.feature_names) == ["a", "b", "c"]
    assert_allclose(model.predict(table), X @ model.coef_ + model.intercept_)
    for predict in (model.predict, model.path_.predict):
        with pytest.raises(ValueError, match="order"):
            predict(table[["b", "a", "c"]])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_a_pickle_names_only_public_classes(estimator, tmp_path):
    X, labels = simulate_classes(2)
    model = clone(estimator).fit(X, (labels == "ant").astype(int))
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("fastprox"):
                named.add(name)
            return super().find_class(module, name)

    (tmp_path / "model").write_bytes(pickle.dumps(model))
    with (tmp_path / "model").open("rb") as file:
        assert_array_equal(Recorder(file).load().predict(X), model.predict(X))
    assert named <= {type(model).__name__, "RegularizationPath", "L1"}


@pytest.mark.parametrize(
    "estimator",
    [
        fp.PenalizedRegressor(alpha=0.05),
        fp.Bridge(0.02),
        fp.FusedLasso(0.01, sparsity=0.05),
        fp.PoissonRegressor(alpha=0.1, l1_ratio=1),
        fp.LogisticRegression(alpha=8, l1_ratio=1),
        fp.PenalizedClassifier(alpha=0.04),
        fp.ElasticNetCV(l1_ratio=0.9, alphas=[0.05, 0.1], cv=3),
        fp.PenalizedRegressorCV(alphas=[0.05, 0.1], cv=3),
        fp.PenalizedClassifierCV(alphas=[0.04, 0.1], cv=3),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_manuals_threshold_selects_the_nonzero_coefficients(estimator):
    X = np.random.default_rng(0).normal(size=(300, 6))
    y = np.digitize(X[:, :3] @ [3, 1, 0.7], [0] if is_classifier(estimator) else [-4, -2, 0, 2, 4])
    selector = SelectFromModel(estimator, threshold=1e-30).fit(X.astype(np.float32), y)
    nonzero = np.ravel(selector.estimator_.coef_) != 0
    assert 0 < nonzero.sum() < 6
    assert_array_equal(selector.get_support(), nonzero)


def test_a_lasso_fit_imports_little():
    program = (
        "import sys, fastprox; fastprox.Lasso(0.1).fit([[0.], [1.], [3.]], [0., 1., 2.]);"
        "heavy = {'sklearn.linear_model', 'sklearn.model_selection', 'dask', 'tqdm'};"
        "print(sorted(heavy & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr


def test_dask_keeps_fitted_estimators_whole_and_apart():
    X, y = simulate()
    one, other = fp.Lasso(0.1).fit(X, y), fp.Lasso(0.1).fit(X, -y)
    assert dask.base.tokenize(one) != dask.base.tokenize(other)
    assert_array_equal(dask.compute(one, dask.delayed(1))[0].coef_, one.coef_)
