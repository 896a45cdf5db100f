"""Cross-validation and a path's predictions on Dask, against those in memory."""

import threading
from collections import Counter

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold

import fastprox as fp
from fastprox import families, penalties
from fastprox.distributed import row_blocks
from tests.support.blocks import lazy, simulate, simulate_classes

pytestmark = pytest.mark.usefixtures("replies")
X, COUNTS = simulate("poisson", columns=6)
LABELLED, CODES = simulate_classes()
RNG = np.random.default_rng(2)
WEIGHTS, OFFSET = RNG.integers(0, 3, 300), RNG.normal(size=300) / 3
GRID = {"alphas": [0.2, 0.05, 0.01, 0.0], "cv": 3, "tol": 1e-12}
TABLE = pd.DataFrame(X, columns=list("abcdef")).assign(
    y=COUNTS, offset=OFFSET, site=np.arange(300) % 7
)
COLUMNS = list("abcdef")


def assert_same_choice(found, expected):
    errors = next(name for name in ("cv_errors_", "mse_path_", "scores_") if hasattr(found, name))
    assert_allclose(getattr(found, errors), getattr(expected, errors), rtol=1e-4, atol=1e-7)
    assert_allclose(found.alpha_, expected.alpha_)
    assert_allclose(found.coef_, expected.coef_, atol=1e-4)
    assert_allclose(found.intercept_, expected.intercept_, atol=1e-3)


BOOTSTRAP = [(RNG.integers(0, 200, 200), RNG.permutation(300)[:90]) for _ in range(2)]
REGRESSORS = {
    "lasso": fp.LassoCV(alphas=8, cv=KFold(3, shuffle=True, random_state=0), tol=1e-8),
    "net": fp.ElasticNetCV(l1_ratio=[0.3, 1], alphas=3, cv=2, family="poisson", tol=1e-7),
    "fused": fp.PenalizedRegressorCV(B=fp.linear.Difference(6), standardize=True, **GRID),
    "scorer": fp.PenalizedRegressorCV(
        family=families.NegativeBinomial(3), scoring="r2", **GRID | {"cv": BOOTSTRAP}
    ),
    "huber": fp.PenalizedRegressorCV(family="huber", rule="1se", **GRID),
}


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("name", REGRESSORS)
def test_a_regressor_chooses_as_in_memory(name):
    design = scipy.sparse.csr_array(X) if name == "net" else X
    expected = clone(REGRESSORS[name]).fit(design, COUNTS, WEIGHTS, offset=OFFSET)
    found = clone(expected).fit(lazy(design), lazy(COUNTS, 110), WEIGHTS, offset=lazy(OFFSET))
    assert_same_choice(found, expected)


LOGISTIC = {"Cs": [0.01, 1], "cv": 2, "tol": 1e-8, "use_legacy_attributes": False}
CLASSIFIERS = {
    "multinomial": fp.PenalizedClassifierCV(class_weight="balanced", **GRID),
    "rest": fp.PenalizedClassifierCV(multiclass="one_vs_rest", scoring="roc_auc_ovr", **GRID),
    "two": fp.PenalizedClassifierCV(penalties.SquaredL2(), scoring="neg_brier_score", **GRID),
    "logistic": fp.LogisticRegressionCV(scoring="neg_log_loss", **LOGISTIC),
    "two liblinear": fp.LogisticRegressionCV(solver="liblinear", scoring="roc_auc", **LOGISTIC),
}


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_classifier_chooses_as_in_memory(name):
    labels = np.array(["no", "yes", "yes" if "two" in name else "perhaps"])[CODES]
    expected = clone(CLASSIFIERS[name]).fit(LABELLED, labels, WEIGHTS)
    assert_same_choice(clone(expected).fit(lazy(LABELLED), lazy(labels), lazy(WEIGHTS)), expected)


def test_a_class_that_a_fold_never_sees():
    codes = np.where(np.arange(300) < 5, 3, CODES)
    model = fp.PenalizedClassifierCV(
        penalties.ElasticNet(), alphas=[1, 0.1], cv=KFold(3), tol=1e-12
    )
    with pytest.warns(UserWarning, match="no class 3|best alpha"):
        found, expected = (clone(model).fit(form(LABELLED), codes) for form in (lazy, np.asarray))
    assert_same_choice(found, expected)


def fit_by_site(table):
    model = fp.PenalizedRegressorCV(family="poisson", **GRID | {"cv": GroupKFold(3)})
    return model.fit(table[COLUMNS], table.y, offset=table.offset, groups=table.site)


def test_groups_of_a_shuffled_frame():
    found = fit_by_site(dd.from_pandas(TABLE, 3).shuffle("site"))
    assert_same_choice(found, fit_by_site(TABLE))
    assert found.feature_names_in_.tolist() == COLUMNS


def test_folds_on_a_cluster(client):
    assert_same_choice(fit_by_site(dd.from_pandas(TABLE, 2)), fit_by_site(TABLE))


def counted_source(reads, change=lambda block, count: block):
    def read(block, block_id=None):
        reads[block_id] += 1
        return change(block, reads[block_id])

    return lazy(X).map_blocks(read, meta=X[:0])


def test_each_round_reads_the_rows_once_for_all_folds(monkeypatch, replies):
    monkeypatch.setattr(row_blocks, "_KEPT_SHARE_OF_MEMORY", 0)
    passes = {}
    for family, folds in (("gaussian", 2), ("gaussian", 10), ("poisson", 2), ("poisson", 10)):
        model = fp.PenalizedRegressorCV(family=family, **GRID | {"cv": folds})
        model.fit(counted_source(reads := Counter()), COUNTS)
        (passes[family, folds],) = set(reads.values())
    # One pass each for y, the whole data's moments, the folds' moments and their errors.
    assert passes["gaussian", 2] == passes["gaussian", 10] == 4
    assert passes["poisson", 10] <= 1.2 * passes["poisson", 2]


def test_rows_that_come_back_in_another_order_are_refused(monkeypatch):
    monkeypatch.setattr(row_blocks, "_KEPT_SHARE_OF_MEMORY", 0)
    before = set(threading.enumerate())
    source = counted_source(Counter(), lambda block, count: block[:: 1 if count < 3 else -1])
    with pytest.raises(ValueError, match="another order"):
        fp.PenalizedRegressorCV(**GRID).fit(source, COUNTS)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (fp.LassoCV(family="cox"), "cox.*Dask"),
        (fp.MultiTaskLassoCV(), "multitask.*Dask"),
        (fp.PenalizedRegressorCV(relax=True), "relax.*Dask"),
        (
            fp.PenalizedRegressor(penalties.Group(penalties.L1(), 2, orthonormalize=True)),
            "ortho.*Dask",
        ),
    ],
)
def test_what_needs_rows_in_memory_is_refused_by_name(model, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        model.fit(lazy(X), np.c_[COUNTS, COUNTS] if "multitask" in cause else COUNTS)


def test_a_path_predicts_lazily():
    path = fp.regularization_path(X, COUNTS, family="poisson", alphas=4, offset=OFFSET)
    predicted = path.predict(counted_source(reads := Counter()), offset=lazy(OFFSET, 45))
    assert isinstance(predicted, da.Array)
    assert predicted.shape == (300, 4)
    assert not reads
    assert_allclose(predicted.compute(), path.predict(X, offset=OFFSET))
    one = {"alpha": path.alphas[2], "offset": OFFSET}
    assert_allclose(path.decision_function(lazy(X), **one), path.decision_function(X, **one))
    with pytest.raises(ValueError, match="must have 6 columns"):
        path.predict(lazy(X[:, :5]))


def test_a_path_pairs_an_offset_with_its_rows():
    path = fp.regularization_path(TABLE[COLUMNS], COUNTS, family="poisson", alphas=3)
    mixed = dd.from_pandas(TABLE, 3).shuffle("site")
    found = path.predict(mixed[COLUMNS], offset=mixed.offset).compute()
    assert_allclose(np.sort(found, 0), np.sort(path.predict(X, offset=OFFSET), 0))
    with pytest.raises(ValueError, match="row labels"):
        path.predict(mixed[COLUMNS], offset=TABLE.offset).compute()
    with pytest.raises(ValueError, match="row labels"):
        path.predict(TABLE[COLUMNS], offset=mixed.offset)
    with pytest.raises(ValueError, match="in their order"):
        path.predict(mixed[COLUMNS[::-1]])
