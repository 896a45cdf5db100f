"""The same results as scikit-learn's classes and functions, in the same shapes."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn
import sklearn.linear_model as reference
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier
from sklearn.datasets import load_diabetes
from sklearn.metrics import d2_tweedie_score, r2_score

import fastprox as fp
from tests.support.regressions import simulate
from tests.support.release import FOLDER

TIGHT = {"tol": 1e-12, "max_iter": 100_000}
FIRST_CLASSES = [
    "Lasso",
    "ElasticNet",
    "LassoCV",
    "ElasticNetCV",
    "LogisticRegression",
    "PoissonRegressor",
]
CLASSES = [
    *FIRST_CLASSES,
    "LogisticRegressionCV",
    "GammaRegressor",
    "TweedieRegressor",
    "QuantileRegressor",
    "MultiTaskLasso",
    "MultiTaskElasticNet",
    "MultiTaskLassoCV",
    "MultiTaskElasticNetCV",
]
FUNCTIONS = ["lasso_path", "enet_path"]
# Defaults that differ between releases. `test_their_defaults_give_our_model` covers them.
UNSETTLED = {"alphas", "n_alphas", "solver", "penalty", "C", "dual", "intercept_scaling"}
UNSETTLED |= {"Cs", "l1_ratios", "scoring", "use_legacy_attributes"}


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {item.name: item.default for item in parameters if item.default is not item.empty}


def counts_or_labels(name):
    X, y = simulate("poisson")
    if name.startswith("MultiTask"):
        return X, np.c_[y, X[:, 0]]
    return X, y > 1 if name.startswith("Logistic") else y + (name == "GammaRegressor")


def assert_takes_every_argument(ours, theirs):
    for_callbacks = theirs is reference.LogisticRegression.fit
    ours = inspect.signature(ours).parameters
    for position, (name, parameter) in enumerate(inspect.signature(theirs).parameters.items()):
        if for_callbacks and parameter.kind == parameter.VAR_KEYWORD:
            continue
        # LogisticRegressionCV.score takes its weights by position up to 1.8.
        assert ours[name].kind == parameter.kind or name == "sample_weight"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            assert list(ours)[position] == name
        if name not in UNSETTLED and (name, parameter.default) != ("l1_ratio", None):
            assert ours[name].default == parameter.default


@pytest.mark.parametrize("name", CLASSES + FUNCTIONS)
def test_every_argument_of_the_installed_release_is_taken(name):
    ours, theirs = getattr(fp, name), getattr(reference, name)
    assert_takes_every_argument(ours, theirs)
    for method in ("fit", "predict", "predict_proba", "decision_function", "score", "path"):
        if hasattr(theirs, method):
            assert_takes_every_argument(getattr(ours, method), getattr(theirs, method))


@pytest.mark.parametrize("name", CLASSES + FUNCTIONS)
def test_their_defaults_give_our_model(name):
    def coefs(**options):
        if name in FUNCTIONS:
            return getattr(fp, name)(*simulate(), **options)[1]
        return getattr(fp, name)(**options).fit(*counts_or_labels(name)).coef_

    assert_allclose(coefs(**defaults(getattr(reference, name))), coefs(), atol=1e-12)


@pytest.mark.parametrize("name", CLASSES)
def test_every_word_of_the_installed_release_is_taken(name):
    choices = [
        (argument, word)
        for argument, constraints in getattr(reference, name)._parameter_constraints.items()
        for constraint in constraints
        for word in getattr(getattr(constraint, "constraint", constraint), "options", ())
        if argument != "scoring" and (name, word) != ("LogisticRegressionCV", "elasticnet")
    ]
    assert choices
    X, y = counts_or_labels(name)
    for argument, word in choices:
        assert getattr(fp, name)(**{argument: word}).fit(X, y).predict(X).shape == y.shape


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"n_alphas": 7}, 7),
        ({"n_alphas": 7, "alphas": None}, 7),
        ({"n_alphas": 7, "alphas": "warn"}, 7),
        ({"n_alphas": 7, "alphas": 4}, 4),
        ({"n_alphas": "deprecated", "alphas": 4}, 4),
        ({"n_alphas": "deprecated", "alphas": "warn"}, 100),
    ],
    ids=str,
)
def test_each_spelling_of_the_grid(options, count):
    X, y = simulate()
    assert fp.ElasticNetCV(l1_ratio=[0.5, 1], **options).fit(X, y).alphas_.shape == (2, count)
    assert len(fp.lasso_path(X, y, early_stopping=False, **options)[0]) == count


def test_models_of_the_first_release_clone_and_refit():
    X, stored = pickle.loads((FOLDER / "objects-0.1.0.pickle").read_bytes())
    y = np.round(np.exp(X[:, 0] - X[:, 3]))
    labels = np.array(["low", "middle", "high"])[np.digitize(y, [1, 2])]
    models = [model for model, _ in stored if type(model).__name__ in FIRST_CLASSES]
    assert len(models) == len(FIRST_CLASSES)
    for model in models:
        coefs, target = model.coef_, labels if is_classifier(model) else y
        assert repr(model) == repr(clone(model))
        for refitted in (clone(model), model):
            assert_allclose(refitted.fit(X, target).coef_, coefs, atol=1e-4)


def assert_same_attributes(ours, theirs):
    for name, expected in vars(theirs).items():
        if name.endswith("_") and not name.startswith("_"):
            assert np.shape(getattr(ours, name)) == np.shape(expected), name
            if name != "n_iter_":
                assert_allclose(getattr(ours, name), expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
def test_single_fits(name, targets, options):
    X, _ = simulate()
    rng = np.random.default_rng(0)
    y, weights = X @ rng.normal(size=(8, *targets)) + 2, rng.uniform(size=60)
    ours, theirs = (
        getattr(home, name)(0.2, **options, **TIGHT).fit(X, y, weights) for home in (fp, reference)
    )
    assert_same_attributes(ours, theirs)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5, strict=True)
    assert_allclose(ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray(), atol=1e-5)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "positive": True}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "alphas": [0.01, 1, 0.1]}),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_cross_validated_fits(name, options, form):
    X, y = simulate()
    weights = np.arange(60) % 4 + 0.5
    if options.get("positive") and sklearn.__version__.startswith(("1.6.", "1.7.", "1.8.")):
        y = -y  # their grid starts at the strongest correlation, even if that is negative
    ours, theirs = (
        getattr(home, name)(**options, **TIGHT).fit(form(X), y, weights) for home in (fp, reference)
    )
    assert_same_attributes(ours, theirs)


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
def test_path_functions(name, targets):
    X, _ = simulate()
    y = X @ np.random.default_rng(0).normal(size=(8, *targets))
    ours, theirs = (getattr(home, name)(X, y, eps=0.05, **TIGHT) for home in (fp, reference))
    for got, expected in zip(ours, theirs, strict=True):
        assert_allclose(got, expected, atol=1e-5, strict=True)
    start = {"alphas": ours[0][-1:], "coef_init": ours[1][..., -1], "return_n_iter": True}
    assert getattr(fp, name)(X, y, **start)[3][0] <= 1


def correlated(n, p):
    X, y = simulate(n=n, p=p)
    return X + 2 * X[:, :1], y


@pytest.mark.filterwarnings("ignore:Objective did not converge. You might")
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.parametrize("fraction", [0.3, 0.03, 0.003])
@pytest.mark.parametrize(
    "problem",
    [
        simulate(n=100, p=300),
        simulate(n=300, p=30),
        correlated(50, 80),
        load_diabetes(return_X_y=True),
    ],
    ids=["wide", "tall", "correlated", "diabetes"],
)
def test_at_least_as_accurate_at_the_defaults(problem, fraction, l1_ratio):
    X, y = problem
    alpha = fraction * np.abs(X.T @ (y - y.mean())).max() / len(y)

    def objective(home):
        model = home.ElasticNet(alpha, l1_ratio=l1_ratio).fit(X, y)
        w = model.coef_
        penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * w @ w / 2
        return np.mean((y - model.predict(X)) ** 2) / 2 + alpha * penalty

    assert objective(fp) <= objective(reference) * (1 + 1e-12)


def test_scores_are_the_share_of_deviance_explained():
    X, y = simulate("poisson")
    weights, offset = np.arange(60) % 3, np.linspace(0, 1, 60)
    model = fp.Lasso(0.1, family="poisson").fit(X, y, offset=offset)
    expected = d2_tweedie_score(y, model.predict(X, offset=offset), sample_weight=weights, power=1)
    assert model.score(X, y, weights, offset=offset) == pytest.approx(expected)
    for fitted_to in (y, np.full(60, 7.0)):
        model, constant = fp.Lasso().fit(X, fitted_to), np.full(60, 7.0)
        assert model.score(X, constant) == r2_score(constant, model.predict(X))
