import inspect
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer, load_iris, load_wine, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import parametrize_with_checks

from fastprox import LogisticRegression


def sample(classes):
    return make_classification(150, 8, n_informative=4, n_classes=classes, random_state=0)


def objective(model, X, y, l1_ratio=0.0):
    w = model.coef_
    penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * (w**2).sum() / 2
    return model.C * log_loss(y, model.predict_proba(X), normalize=False) + penalty


@parametrize_with_checks([LogisticRegression()])
def test_follows_scikit_learns_conventions(estimator, check):
    check(estimator)


def test_takes_every_argument_and_has_every_attribute():
    ours = inspect.signature(LogisticRegression).parameters
    for name, theirs in inspect.signature(linear_model.LogisticRegression).parameters.items():
        assert ours[name].kind == theirs.kind
    for classes in (2, 3):
        X, y = sample(classes)
        X = pd.DataFrame(X.astype(np.float32), columns=list("abcdefgh"))
        model = LogisticRegression().fit(X, y)
        for name, value in vars(linear_model.LogisticRegression().fit(X, y)).items():
            if name.endswith("_"):
                assert np.shape(getattr(model, name)) == np.shape(value)
                assert np.asarray(getattr(model, name)).dtype == np.asarray(value).dtype


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"C": np.inf},
        {"C": 0.1, "fit_intercept": False},
        {"class_weight": "balanced"},
        {"class_weight": {"a": 3.0}},
        {"C": 0.2, "l1_ratio": 1.0, "solver": "saga"},
        {"C": 0.2, "l1_ratio": 0.5, "solver": "saga"},
    ],
    ids=str,
)
def test_gives_scikit_learns_model(classes, options):
    X, codes = sample(classes)
    y, weights = np.array(list("abc"))[codes], np.arange(150) % 4
    theirs = linear_model.LogisticRegression(tol=1e-10, max_iter=50_000, random_state=0, **options)
    theirs.fit(X, y, weights)
    for design in (X, scipy.sparse.csr_matrix(X)):
        model = LogisticRegression(**options).fit(design, y, weights)
        np.testing.assert_allclose(model.predict_proba(design), theirs.predict_proba(X), atol=2e-4)
        np.testing.assert_array_equal(model.predict(design), theirs.predict(X))
        if options.get("l1_ratio") != 1 and "C" in options and options["C"] < np.inf:
            np.testing.assert_allclose(model.coef_, theirs.coef_, atol=2e-4)
            np.testing.assert_allclose(model.intercept_, theirs.intercept_, atol=2e-4)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("load", [load_breast_cancer, load_iris, load_wine])
def test_defaults_are_at_least_as_accurate(load, scaled):
    X, y = load(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0) if scaled else X
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        theirs = linear_model.LogisticRegression().fit(X, y)
    assert objective(LogisticRegression().fit(X, y), X, y) <= objective(theirs, X, y)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"penalty": "l1"}, {"l1_ratio": 1}),
        ({"penalty": "l2", "l1_ratio": None}, {}),
        ({"penalty": "elasticnet", "l1_ratio": 0.3}, {"l1_ratio": 0.3}),
        ({"penalty": None}, {"C": np.inf}),
    ],
)
def test_older_spelling_of_the_penalty(old, new):
    X, y = sample(3)
    found, expected = (LogisticRegression(**options).fit(X, y).coef_ for options in (old, new))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("classes", [2, 3])
def test_shared_options_and_warm_start(classes):
    X, y = sample(classes)
    factors = [np.inf, *[1] * 7]
    model = LogisticRegression(bounds=(-0.1, 0.3), penalty_factor=factors, standardize=True)
    model.fit(X, y)
    assert (model.coef_.min(), model.coef_.max()) == pytest.approx((-0.1, 0.3))
    assert not model.coef_[:, 0].any()
    # So loose a tolerance accepts any start, so only a warm one gives the same fit.
    coefs = model.coef_
    model.set_params(warm_start=True, tol=100.0).fit(X, y)
    np.testing.assert_allclose(model.coef_, coefs, atol=1e-4)
    assert not np.allclose(model.set_params(warm_start=False).fit(X, y).coef_, coefs, atol=1e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_sparse_coefficients_predict_pickle_and_refit(classes):
    X, y = sample(classes)
    model = LogisticRegression(C=0.05, l1_ratio=1, warm_start=True).fit(X, y)
    coefs, expected = model.coef_, model.predict_proba(X)
    model = pickle.loads(pickle.dumps(model.sparsify()))
    np.testing.assert_array_equal(model.predict_proba(X), expected)
    assert model.coef_.nnz == np.count_nonzero(coefs) < coefs.size
    np.testing.assert_array_equal(model.densify().coef_, coefs)
    np.testing.assert_allclose(model.sparsify().fit(X, y).predict_proba(X), expected, atol=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_dask_input_gives_the_fit_in_memory(weighted):
    X, y = sample(2)
    weights = 1.0 + np.arange(150) % 3 if weighted else None
    expected = LogisticRegression(C=0.1).fit(X, y, weights)
    remote = da.from_array(X, (40, 8))
    remote_weights = da.from_array(weights, 40) if weighted else None
    model = LogisticRegression(C=0.1).fit(remote, da.from_array(y, 40), remote_weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    np.testing.assert_array_equal(model.predict(remote).compute(), expected.predict(X))


@pytest.mark.parametrize("classes", [2, 3])
def test_shortfalls_warn(classes):
    X, y = sample(classes)
    noise = np.random.default_rng(0).normal(size=(150, 2000))
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        LogisticRegression(l1_ratio=1, max_iter=1).fit(np.c_[X, noise], y)
    with pytest.warns(ConvergenceWarning, match="separation"):
        model = LogisticRegression(C=np.inf).fit(np.c_[X, y == 0], y)
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"C": 0}, "C"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"penalty": "l3"}, "penalty"),
        ({"penalty": "elasticnet", "l1_ratio": None}, "l1_ratio"),
        ({"solver": "simplex"}, "solver"),
        ({"class_weight": "even"}, "class_weight"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(options, name):
    model = LogisticRegression().fit(*sample(2))
    with pytest.raises(ValueError, match=name):
        model.set_params(**options).fit(*sample(3))
    assert len(model.classes_) == 2


def test_overridden_arguments_warn():
    with pytest.warns(UserWarning, match="l1_ratio"):
        LogisticRegression("l1", l1_ratio=0.5).fit(*sample(2))
    with pytest.warns(UserWarning, match="ignore the C"):
        LogisticRegression(None, C=3).fit(*sample(2))
