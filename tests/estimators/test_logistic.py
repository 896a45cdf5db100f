import pickle
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import sklearn
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer, load_iris, load_wine, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

from fastprox import LogisticRegression

# scikit-learn is retiring several of the arguments that are compared here.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
INSTALLED = linear_model.LogisticRegression().get_params()


def reference(**options):
    """scikit-learn's model at a tight tolerance, in the spelling of the installed release."""
    if INSTALLED.get("penalty") == "l2" and (ratio := options.pop("l1_ratio", 0)):
        options |= {"penalty": "l1"} if ratio == 1 else {"penalty": "elasticnet", "l1_ratio": ratio}
    return linear_model.LogisticRegression(tol=1e-10, max_iter=50_000, random_state=0, **options)


def assert_same_model(model, theirs, X):
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=2e-4)
    np.testing.assert_allclose(model.intercept_, theirs.intercept_, atol=2e-4)
    np.testing.assert_allclose(model.predict_proba(X), theirs.predict_proba(X), atol=2e-4)


def sample(classes):
    return make_classification(150, 8, n_informative=4, n_classes=classes, random_state=0)


def objective(model, X, y, l1_ratio=0.0):
    w = model.coef_
    penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * (w**2).sum() / 2
    return log_loss(y, model.predict_proba(X), normalize=False) + penalty


@parametrize_with_checks([LogisticRegression(), LogisticRegression(solver="liblinear")])
def test_follows_scikit_learns_conventions(estimator, check):
    check(estimator)


def test_has_every_attribute():
    for classes in (2, 3):
        X, y = sample(classes)
        X = pd.DataFrame(X.astype(np.float32), columns=list("abcdefgh"))
        options = {"solver": "newton-cholesky"}  # before 1.9 the default gives float64
        model = LogisticRegression(**options).fit(X, y)
        for name, value in vars(linear_model.LogisticRegression(**options).fit(X, y)).items():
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
    theirs = reference(**options)
    if options.get("class_weight") == "balanced" and sklearn.__version__.startswith("1.6."):
        # That release alone balances the counts of rows, whatever their weights.
        totals = np.bincount(codes, weights)
        theirs.set_params(class_weight=dict(zip("abc", totals.mean() / totals, strict=False)))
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
        ({"C": np.inf}, {"alpha": 0}),
        ({"C": 0.25}, {"alpha": 4, "C": "deprecated"}),
    ],
)
def test_older_spelling_of_the_penalty(old, new):
    X, y = sample(3)
    found, expected = (LogisticRegression(**options).fit(X, y).coef_ for options in (old, new))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize(
    "options",
    [{}, {"intercept_scaling": 0.3}, {"fit_intercept": False}, {"class_weight": {0: 4}}],
    ids=str,
)
def test_liblinear_penalises_the_intercept(options, l1_ratio):
    X, y = sample(2)
    X, weights = X + 1, np.arange(150) % 4
    options = {"C": 0.3, "l1_ratio": l1_ratio, "solver": "liblinear", **options}
    theirs = reference(**options).fit(X, y, weights)
    for form in (np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_array):
        assert_same_model(LogisticRegression(**options).fit(form(X), y, weights), theirs, X)


def test_liblinear_on_unscaled_data():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    model, theirs = LogisticRegression(solver="liblinear"), reference(solver="liblinear")
    assert_same_model(model.fit(X, y), theirs.fit(X, y), X)
    assert (model.n_features_in_, list(model.feature_names_in_)) == (30, list(X))


@pytest.mark.parametrize("form", ["array", "sparse", "frame"])
def test_liblinear_on_dask(form):
    X, y = sample(2)
    X, weights = X + 1, 1.0 + np.arange(150) % 3
    options = {"C": 0.1, "solver": "liblinear", "intercept_scaling": 2}
    remote = da.from_array(X, (40, 5))
    if form == "sparse":
        remote = remote.map_blocks(scipy.sparse.csr_matrix)
    elif form == "frame":
        remote = dd.from_pandas(pd.DataFrame(X), npartitions=3)
    model = LogisticRegression(**options).fit(remote, da.from_array(y, 40), weights)
    assert_same_model(model, reference(**options).fit(X, y, weights), X)


def test_liblinear_pairs_rows_by_label():
    X, y = sample(2)
    table = pd.DataFrame({"a": X[:, 2], "y": y}, index=np.random.default_rng(0).permutation(150))
    theirs = reference(solver="liblinear").fit(table[["a"]], y)
    remote = dd.from_pandas(table, npartitions=3)
    shuffled = remote.assign(key=np.floor(remote["a"] * 100) % 20).set_index("key")
    model = LogisticRegression(solver="liblinear").fit(shuffled[["a"]], shuffled["y"])
    assert_same_model(model, theirs, table[["a"]])
    for rows, labels in [(table, remote), (remote, table)]:
        with pytest.raises(ValueError, match="row labels"):
            model.fit(rows[["a"]], labels["y"])


@pytest.mark.parametrize("classes", [2, 3])
def test_liblinear_with_a_class_of_no_weight(classes):
    X, y = sample(classes)
    model = LogisticRegression(solver="liblinear").fit(X, y, y != 1)
    row = classes - 2  # that of class 1
    chances = scipy.special.expit(X @ model.coef_[row] + model.intercept_[row])
    assert chances[y != 1].sum() == pytest.approx(-model.intercept_[row], abs=1e-3)


def test_liblinear_neither_bounds_nor_frees_the_intercept():
    X, y = sample(2)
    X, options = X + 3, {"solver": "liblinear", "positive": True, "penalty_factor": np.zeros(8)}
    model = LogisticRegression(**options).fit(X, y)
    assert model.intercept_[0] < 0 <= model.coef_.min()
    residuals = y - model.predict_proba(X)[:, 1]
    assert residuals.sum() == pytest.approx(model.intercept_[0], abs=1e-3)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0, 1: 1.0, 2: 0.5}], ids=str)
@pytest.mark.parametrize("options", [{"solver": "liblinear"}, {"multi_class": "ovr"}], ids=str)
def test_each_class_against_the_rest(options, class_weight):
    X, y = (part[:130] for part in load_iris(return_X_y=True))
    model = LogisticRegression(class_weight=class_weight, **options).fit(X, y)
    assert model.n_iter_.shape == (3,)
    solver = options.get("solver", "newton-cholesky")
    for label in range(3):
        weights = compute_sample_weight(class_weight, y)
        if solver == "liblinear":
            weights[y != label] = 1
        elif class_weight == "balanced":
            weights = compute_sample_weight(class_weight, y == label)
        theirs = reference(solver=solver).fit(X, y == label, weights)
        np.testing.assert_allclose(model.coef_[label], theirs.coef_[0], atol=2e-4)
        assert model.intercept_[label] == pytest.approx(theirs.intercept_[0], abs=1e-3)
    chances = scipy.special.expit(model.decision_function(X))
    np.testing.assert_allclose(model.predict_proba(X), chances / chances.sum(1, keepdims=True))
    if "multi_class" in INSTALLED:
        theirs = reference(solver=solver, multi_class="ovr", class_weight=class_weight).fit(X, y)
        np.testing.assert_allclose(model.predict_proba(X), theirs.predict_proba(X), atol=2e-4)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_a_softmax_of_two_classes(l1_ratio):
    X, y = sample(2)
    options = {"C": 0.1, "l1_ratio": l1_ratio, "multi_class": "multinomial", "solver": "saga"}
    model = LogisticRegression(**options).fit(X, y)
    w, chances = model.coef_[0], scipy.special.expit(2 * model.decision_function(X))
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], chances)
    pull = 0.1 * X.T @ (y - chances) - (1 - l1_ratio) * w
    expected = np.where(w == 0, pull.clip(-l1_ratio, l1_ratio), l1_ratio * np.sign(w))
    np.testing.assert_allclose(pull, expected, atol=1e-4)
    if "multi_class" in INSTALLED:
        assert_same_model(model, reference(**options).fit(X, y), X)
    assert model.set_params(bounds=(None, 0.01)).fit(X, 1 - y).coef_.max() == pytest.approx(0.01)


@pytest.mark.parametrize(("classes", "multi_class"), [(3, "ovr"), (2, "multinomial")])
def test_warm_start_of_each_scheme(classes, multi_class):
    X, y = sample(classes)
    model = LogisticRegression(multi_class=multi_class, warm_start=True).fit(X, y)
    coefs = model.coef_
    model.set_params(tol=100.0, max_iter=0).fit(X, y)
    np.testing.assert_allclose(model.coef_, coefs, atol=1e-4)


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
        ({"alpha": -1}, "alpha"),
        ({"alpha": 2, "C": 2}, "alpha or C"),
        ({"multi_class": "ovo"}, "multi_class"),
        ({"multi_class": "multinomial", "solver": "liblinear"}, "multi_class"),
        ({"intercept_scaling": 0}, "intercept_scaling"),
        ({"max_iter": -1}, "max_iter"),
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


@pytest.mark.parametrize("solver", ["lbfgs", "liblinear"])
def test_coefficients_set_by_hand_follow_the_solvers_model(solver):
    X, y = sample(3)
    fitted, model = LogisticRegression(solver=solver).fit(X, y), LogisticRegression(solver=solver)
    model.coef_, model.intercept_, model.classes_ = fitted.coef_, fitted.intercept_, fitted.classes_
    np.testing.assert_array_equal(model.predict_proba(X), fitted.predict_proba(X))


def test_overridden_arguments_warn():
    with pytest.warns(UserWarning, match="l1_ratio"):
        LogisticRegression("l1", l1_ratio=0.5).fit(*sample(2))
    with pytest.warns(UserWarning, match="ignore the C"):
        LogisticRegression(None, C=3).fit(*sample(2))
