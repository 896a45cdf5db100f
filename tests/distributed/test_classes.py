"""More than two classes on Dask, against the fit in memory and the optimality conditions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import penalties
from fastprox.linear import Difference
from tests.support.blocks import assert_fits_as_in_memory, lazy, simulate_classes
from tests.support.own_families import assert_lasso_optimal

pytestmark = pytest.mark.usefixtures("replies")
X, CODES = simulate_classes()
NAMES = np.array(["ash", "beech", "cedar"])[CODES]
RNG = np.random.default_rng(1)
WEIGHTS, OFFSET = RNG.integers(0, 3, len(X)), RNG.normal(size=(len(X), 3))
SIZES = {"gram": (256, 4096), "working set": (4, 4096), "admm": (2, 2)}


def classifier(penalty=None, **options):
    return fp.PenalizedClassifier(penalty, **{"alpha": 0.02, "tol": 1e-12} | options)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", SIZES)
def test_the_multinomial_lasso_is_optimal(method, form, gram_columns):
    gram_columns(*SIZES[method])
    sparse = X * (np.abs(X) > 0.7)
    model = classifier(tol=1e-11).fit(lazy(form(sparse), 150), lazy(CODES), offset=lazy(OFFSET))
    slopes = softmax(sparse @ model.coef_.T + model.intercept_ + OFFSET, 1) - np.eye(3)[CODES]
    assert_lasso_optimal(sparse, slopes, model.coef_.T, 0.02, 1e-3)
    assert model.dual_gap_ < 2e-11


MODELS = {
    "groups": classifier(penalties.Group(penalties.L1(), 2), standardize=True),
    "rows": classifier(penalties.Group(penalties.L1())),
    "sparse groups": classifier(penalties.SparseGroup(1.0, 3, 0.5)),
    "free and bounded": classifier(penalty_factor=[0, np.inf, 1, 1, 2, 1], class_weight="balanced"),
    "sorted": classifier(penalties.SortedL1(), alpha=0.01),
    "nuclear": classifier(penalties.Nuclear()),
    "positive": classifier(positive=True, fit_intercept=False),
    "against the rest": classifier(multiclass="one_vs_rest", class_weight={"ash": 3}),
    "fused": classifier(B=Difference(6)),
    "ridge": fp.LogisticRegression(tol=1e-8, class_weight="balanced"),
    "liblinear": fp.LogisticRegression(solver="liblinear", tol=1e-8, class_weight="balanced"),
}


@pytest.mark.parametrize("name", MODELS)
def test_classes_fit_as_in_memory(name):
    found = assert_fits_as_in_memory(MODELS[name], X, NAMES, sample_weight=WEIGHTS, offset=OFFSET)
    assert_array_equal(found.predict(lazy(X)).compute(), found.predict(X))
    assert_allclose(found.predict_proba(lazy(X)).compute(), found.predict_proba(X))


@pytest.mark.parametrize("multiclass", ["multinomial", "one_vs_rest"])
def test_a_frame_sorted_by_class_with_one_that_has_no_weight(multiclass):
    table = pd.DataFrame(X, columns=list("abcdef")).assign(tree=NAMES, weight=NAMES != "cedar")
    table = table.sort_values("tree").reset_index(drop=True)
    model = classifier(penalties.ElasticNet(), multiclass=multiclass, warm_start=True)
    frame, columns = dd.from_pandas(table, 4), list("abcdef")
    expected = clone(model).fit(table[columns], table.tree, table.weight)
    for _ in range(2):
        model.fit(frame[columns], frame.tree, frame.weight)
        assert_allclose(model.coef_, expected.coef_, atol=1e-5)
        assert_allclose(*(m.predict_proba(table[columns]) for m in (model, expected)), atol=1e-5)
    assert_array_equal(model.classes_, expected.classes_)
    assert np.max(model.n_iter_) == 1


@pytest.mark.parametrize("labels", [NAMES, CODES > 0], ids=["three", "two"])
def test_a_multinomial_path(labels):
    options = {"family": "multinomial", "alphas": 5, "eps": 0.02, "tol": 1e-12}
    expected = fp.regularization_path(X, labels, penalties.ElasticNet(), **options)
    found = fp.regularization_path(lazy(X), lazy(labels), penalties.ElasticNet(), **options)
    assert_allclose(found.alphas, expected.alphas)
    assert_allclose(found.coefs, expected.coefs, atol=2e-5)
    assert_allclose(found.deviance_explained, expected.deviance_explained, atol=1e-6)
    assert_allclose(found.predict(lazy(X)).compute(), expected.predict(X), atol=1e-5)


def test_classes_against_the_rest_share_their_rounds(replies):
    alone = []
    for code in range(3):
        classifier().fit(lazy(X), code == CODES)
        alone.append(len(replies))
        replies.clear()
    classifier(multiclass="one_vs_rest").fit(lazy(X), CODES)
    assert len(replies) == max(alone) + 1


@pytest.mark.parametrize("method", ["gram", "admm"])
@pytest.mark.parametrize("count", [2, 3])
def test_separation_is_reported(method, count, gram_columns):
    gram_columns(*SIZES[method])
    with pytest.warns(ConvergenceWarning, match="no finite minimiser"):
        classifier(alpha=0.0, tol=1e-9).fit(lazy(X, 150), X[:, :count].argmax(axis=1))
    rare = np.column_stack([X, (CODES == 0) & (np.arange(len(X)) < 30)])
    with pytest.warns(ConvergenceWarning, match="no finite minimiser"):
        classifier(penalty_factor=[1] * 6 + [0], tol=1e-9, max_iter=60).fit(
            lazy(rare, 150), np.minimum(CODES, count - 1)
        )


def test_a_multinomial_takes_no_structure():
    with pytest.raises(ValueError, match=r"multinomial.*one_vs_rest"):
        classifier(B=Difference(6), multiclass="multinomial").fit(lazy(X), CODES)
