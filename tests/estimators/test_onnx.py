"""Exported graphs, run by onnxruntime."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fastprox as fp
from fastprox import families, penalties
from tests.support.own_families import Counts, LogCosh
from tests.support.regressions import simulate, simulate_classes

# skl2onnx trails scikit-learn, and fails to import with a release that it does not know.
skl2onnx = pytest.importorskip("skl2onnx", exc_type=ImportError)
onnxruntime = pytest.importorskip("onnxruntime")
importlib.import_module("fastprox.onnx")

SHORT_CV = {"alphas": 4, "cv": 3}
PRECISIONS = pytest.mark.parametrize(("dtype", "tol"), [("f4", 1e-5), ("f8", 1e-12)])


def run(model, X, **options):
    graph = skl2onnx.to_onnx(model, X[:1], options=options or None)
    return onnxruntime.InferenceSession(graph.SerializeToString()).run(None, {"X": X})


@PRECISIONS
@pytest.mark.parametrize(
    "estimator",
    [
        fp.Lasso(0.1, fit_intercept=False),
        fp.Lasso(0.02, family="binomial"),
        fp.ElasticNet(0.1, family="poisson"),
        fp.Lasso(0.1, family=families.Tweedie(1.2)),
        fp.Lasso(0.1, family=Counts()),
        fp.Lasso(0.1, family=LogCosh()),
        fp.Bridge(0.05),
        fp.FusedLasso(0.05),
        fp.PenalizedRegressor(alpha=0.1),
        fp.PoissonRegressor(),
        fp.LassoCV(**SHORT_CV),
        fp.ElasticNetCV(**SHORT_CV),
        fp.PenalizedRegressorCV(family="poisson", **SHORT_CV),
    ],
    ids=repr,
)
def test_regressors_give_the_mean(estimator, dtype, tol):
    X, y = simulate(estimator.family if isinstance(estimator.family, str) else "poisson")
    model = clone(estimator).fit(X, y)
    assert_allclose(run(model, X.astype(dtype))[0], model.predict(X)[:, None], tol, tol)


def test_a_family_object_is_exported_by_its_link():
    class Softplus(families.Gaussian):
        def mean_at(self, eta):
            return np.log1p(np.exp(eta))

    X, y = simulate("poisson")
    model = fp.Lasso(0.1, family=families.Poisson()).fit(X, y)
    assert_allclose(run(model, X)[0][:, 0], model.predict(X))
    with pytest.raises(ValueError, match="mean_at"):
        run(model.set_params(family=Softplus()), X)


def test_several_targets_and_whole_numbers():
    X = np.random.default_rng(0).integers(9, size=(30, 4))
    model = fp.Lasso(0.1).fit(X, X[:, :2] + 0.5)
    assert_allclose(run(model, X)[0], model.predict(X), 1e-5)


@PRECISIONS
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "estimator",
    [
        fp.LogisticRegression(),
        fp.LogisticRegression(solver="liblinear"),
        fp.LogisticRegression(multi_class="multinomial"),
        fp.PenalizedClassifier(penalties.MCP(), alpha=0.1),
        fp.PenalizedClassifierCV(alphas=[0.1, 0.05], cv=3),
    ],
    ids=repr,
)
def test_classifiers_give_labels_and_probabilities(estimator, classes, dtype, tol):
    X, y = simulate_classes(classes)
    model = clone(estimator).fit(X, y)
    labels, chances = run(model, X.astype(dtype), zipmap=False)
    assert_array_equal(labels, model.predict(X))
    assert_allclose(chances, model.predict_proba(X), atol=tol)


def test_a_row_that_every_class_rejects():
    X, y = simulate_classes(3)
    model = fp.LogisticRegression(multi_class="ovr").fit(X, y)
    model.intercept_ -= 200
    assert_allclose(run(model, X.astype("f4"), zipmap=False)[1], model.predict_proba(X), atol=1e-4)


def test_sparse_coefficients_and_a_map_from_doubles():
    X, y = simulate_classes(3)
    model = fp.LogisticRegression(l1_ratio=1).fit(X, y).sparsify()
    chances = [[row[label] for label in model.classes_] for row in run(model, X)[1]]
    assert_allclose(chances, model.predict_proba(X), atol=1e-6)


def test_pipelines_and_the_options_of_classifiers():
    X, y = simulate_classes(2)
    X, y = X.astype("f4"), np.where(y == y[0], 7, 3)
    regressor = make_pipeline(StandardScaler(), fp.PoissonRegressor()).fit(X, y)
    assert_allclose(run(regressor, X)[0][:, 0], regressor.predict(X), 1e-5)
    classifier = make_pipeline(StandardScaler(), fp.LogisticRegression()).fit(X, y)
    labels, rows = run(classifier, X)
    assert_array_equal(labels, classifier.predict(X))
    assert_allclose([[row[3], row[7]] for row in rows], classifier.predict_proba(X), atol=1e-5)
    scores = run(classifier, X, zipmap=False, logisticregression__raw_scores=True)[1]
    assert_allclose(scores[:, 1], classifier.decision_function(X), atol=1e-5)


def test_a_model_with_factors_is_refused():
    X, y = simulate()
    model = fp.PenalizedRegressor(categorical=[0]).fit(X.round(), y)
    with pytest.raises(ValueError, match="OneHotEncoder"):
        run(model, X.round())
