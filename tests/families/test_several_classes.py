"""The multinomial family under any penalty that splits, and the choice of `multiclass`."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold

import fastprox as fp
from fastprox import families, penalties
from tests.support.data import locate
from tests.support.own_families import assert_lasso_optimal
from tests.support.regressions import simulate_classes

pytestmark = pytest.mark.filterwarnings("error", "ignore:The best alpha")
X, LABELS = simulate_classes()
INDICATORS = LABELS[:, None] == np.unique(LABELS)
BY_FEATURE = penalties.Group(penalties.L1())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("groups", "width"), [(None, 1), (list("aabbcc"), 2)])
def test_a_group_takes_in_all_classes(groups, width, form):
    W, levels = cp.Variable((6, 3)), cp.Variable((1, 3))
    eta = X @ W + np.ones((len(X), 1)) @ levels
    loss = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(INDICATORS, eta))
    norms = sum(cp.norm(W[j : j + width], "fro") for j in range(0, 6, width))
    objective = loss / len(X) + 0.06 * np.sqrt(width) * norms
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", canon_backend="SCIPY")
    penalty, multiclass = (
        penalties.Group(penalties.L1(), groups),
        "multinomial" if groups else "auto",
    )
    model = fp.PenalizedClassifier(penalty, alpha=0.06, multiclass=multiclass).fit(form(X), LABELS)
    W.value, levels.value = model.coef_.T, model.intercept_[None]
    assert objective.value == pytest.approx(least, rel=1e-7)
    assert model.family_ == "multinomial"
    assert set(np.count_nonzero(model.coef_, axis=0)) == {0, 3}


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (penalties.Lq(1.0, 0.5), lambda size: 0.03 * 0.5 / np.sqrt(size)),
        (penalties.MCP(1.0, 30.0), lambda size: np.maximum(0.03 - size / 30, 0)),
    ],
)
def test_a_non_convex_fit_is_stationary(penalty, slope):
    model = fp.PenalizedClassifier(penalty, alpha=0.03, multiclass="multinomial").fit(X, LABELS)
    gradient, active = (model.predict_proba(X) - INDICATORS).T @ X / len(X), model.coef_ != 0
    coefs = model.coef_[active]
    assert 0 < len(coefs) < 18
    assert_allclose(gradient[active], -np.sign(coefs) * slope(np.abs(coefs)), atol=1e-5)
    assert model.dual_gap_ is None


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("family", ["multinomial", families.Multinomial()])
def test_a_path_of_labels(family, n_classes):
    X, labels = simulate_classes(n_classes)
    offset = np.random.default_rng(1).normal(size=(len(X), n_classes))
    path = fp.regularization_path(
        X, pd.Series(labels, dtype="category"), family=family, offset=offset, alphas=5, eps=0.05
    )
    path = pickle.loads(pickle.dumps(path))
    assert path.coefs.shape == (5, n_classes, 6)
    assert_array_equal(path.classes, np.unique(labels))
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    for alpha, coefs in zip(path.alphas, path.coefs, strict=True):
        slopes = path.predict(X, alpha=alpha, offset=offset) - (labels[:, None] == path.classes)
        assert_lasso_optimal(X, slopes, coefs.T, alpha, 1e-2)


def test_cross_validation_scores_the_log_loss():
    model = fp.PenalizedClassifierCV(BY_FEATURE, alphas=[0.1, 0.03], cv=3).fit(X, LABELS)
    assert (model.path_.family, model.path_.classes.tolist()) == (
        "multinomial",
        ["ant", "bee", "cat"],
    )
    for fold, (train, test) in enumerate(StratifiedKFold(3).split(X, LABELS)):
        single = fp.PenalizedClassifier(BY_FEATURE, alpha=0.03).fit(X[train], LABELS[train])
        error = 2 * log_loss(LABELS[test], single.predict_proba(X[test]))
        assert model.cv_errors_[1, fold] == pytest.approx(error, rel=1e-4)


def test_one_vs_rest_on_request():
    model = fp.PenalizedClassifierCV(alphas=[0.03], multiclass="one_vs_rest").fit(X, LABELS)
    chances = fp.Lasso(0.03, family="binomial", tol=1e-6).fit(X, INDICATORS).predict(X)
    assert model.family_ == model.path_.family == "one_vs_rest"
    for found in (model.predict_proba(X), model.path_.predict(X, alpha=0.03)):
        assert_allclose(found, chances / chances.sum(axis=1, keepdims=True), atol=1e-4)


def test_two_classes_get_the_binomial_fit():
    model = fp.PenalizedClassifier(alpha=0.03, multiclass="multinomial").fit(X, LABELS == "ant")
    assert model.family_ == "binomial"
    assert_array_equal(
        model.coef_, fp.PenalizedClassifier(alpha=0.03).fit(X, LABELS == "ant").coef_
    )


def test_features_as_groups_take_their_factors_by_name():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    factors = dict.fromkeys("fedcba", 1.0) | {"a": np.inf, "f": 0.0}
    model = fp.PenalizedClassifier(BY_FEATURE, alpha=10, penalty_factor=factors).fit(frame, LABELS)
    assert model.feature_names_in_[model.coef_.any(axis=0)].tolist() == ["f"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (fp.PenalizedClassifier(B=np.eye(6), multiclass="multinomial"), "multinomial.*B"),
        (fp.PenalizedClassifierCV(sparsity=0.1, multiclass="multinomial"), "multinomial.*sparsity"),
        (
            fp.PenalizedClassifier(penalties.TotalVariation(), multiclass="multinomial"),
            "multinomial.*TotalVariation",
        ),
        (fp.PenalizedClassifier(multiclass="ovr"), "multiclass must be one of"),
        (fp.Lasso(family="multinomial"), "Lasso is a regressor.*multinomial"),
        (fp.PenalizedRegressorCV(family=families.Multinomial()), "regressor.*multinomial"),
    ],
)
def test_pairings_that_cannot_work_are_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, INDICATORS.argmax(axis=1))


def test_trials_are_refused():
    with pytest.raises(ValueError, match=r"trials.*multinomial"):
        fp.regularization_path(X, LABELS, family="multinomial", trials=2)


def test_the_cuts_of_diamonds():
    table = pd.read_csv(locate("diamonds.csv.gz"))[::10]
    cuts, X = table.pop("cut").to_numpy(), pd.get_dummies(table).to_numpy(float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    path = fp.regularization_path(X, cuts, BY_FEATURE, family="multinomial", alphas=6, eps=0.01)
    gradient = (path.predict(X)[:, -1] - (cuts[:, None] == path.classes)).T @ X / len(X)
    norms, alpha = np.linalg.norm(path.coefs[-1], axis=0), path.alphas[-1]
    active = norms > 0
    assert_allclose(
        gradient[:, active] / alpha, -path.coefs[-1][:, active] / norms[active], atol=1e-2
    )
    assert (np.linalg.norm(gradient[:, ~active], axis=0) <= alpha).all()


def test_a_warm_start_brings_back_an_absent_class():
    model = fp.PenalizedClassifier(BY_FEATURE, alpha=0.02, warm_start=True)
    expected = model.fit(X, LABELS).predict_proba(X)
    model.fit(X, LABELS, sample_weight=~INDICATORS[:, 1])
    assert_allclose(model.fit(X, LABELS).predict_proba(X), expected, atol=1e-5)
