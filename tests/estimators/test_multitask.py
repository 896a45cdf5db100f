"""The multi-task drop-ins."""

import numpy as np
import pytest
import scipy.sparse
import sklearn.linear_model as reference
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

import fastprox as fp
from tests.estimators.test_drop_in import TIGHT, assert_same_attributes
from tests.support.regressions import simulate

SHORT_CV = {"alphas": 4, "cv": 3}


def several(n_targets):
    X, _ = simulate()
    rng = np.random.default_rng(0)
    return X, X[:, :4] @ rng.normal(size=(4, n_targets)) + rng.normal(2, size=(len(X), n_targets))


@parametrize_with_checks(
    [
        fp.MultiTaskLasso(),
        fp.MultiTaskElasticNet(),
        fp.MultiTaskLassoCV(**SHORT_CV),
        fp.MultiTaskElasticNetCV(**SHORT_CV),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n_targets", [1, 3])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("MultiTaskLasso", {"alpha": 0.3}),
        ("MultiTaskElasticNet", {"alpha": 0.3, "fit_intercept": False}),
        ("MultiTaskLassoCV", {"eps": 0.01, "cv": 3}),
        ("MultiTaskElasticNetCV", {"l1_ratio": [0.2, 0.9], "alphas": [0.01, 1, 0.1]}),
    ],
)
def test_the_same_as_scikit_learns(name, options, n_targets):
    X, y = several(n_targets)
    ours, theirs = (getattr(home, name)(**options, **TIGHT).fit(X, y) for home in (fp, reference))
    assert_same_attributes(ours, theirs)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5, strict=True)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))


def test_weights_repeat_rows_of_a_sparse_design():
    X, y = several(3)
    counts, model = np.arange(len(y)) % 3, fp.MultiTaskElasticNet(0.2, tol=1e-7)
    expected = model.fit(X.repeat(counts, 0), y.repeat(counts, 0)).coef_
    assert_allclose(model.fit(scipy.sparse.csc_array(X), y, counts).coef_, expected, atol=1e-6)


def test_single_precision_is_kept():
    X, y = several(3)
    model = fp.MultiTaskLasso(0.2).fit(X.astype(np.float32), y)
    assert model.coef_.dtype == model.predict(X.astype(np.float32)).dtype == np.float32
    assert_allclose(model.coef_, fp.MultiTaskLasso(0.2).fit(X, y).coef_, atol=1e-5)


def test_one_flat_target_is_refused():
    X, y = several(1)
    with pytest.raises(ValueError, match=r"y must have shape \(60, n_outputs\)"):
        fp.MultiTaskLassoCV().fit(X, y[:, 0])
