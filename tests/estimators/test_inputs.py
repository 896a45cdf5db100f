"""Data as users hold it, and data that must be refused."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from tests.support.forms import NUMPY_FORMS, untidy
from tests.support.regressions import FAMILIES, simulate

X = np.random.default_rng(0).integers(0, 2, (40, 6)).astype(float)
y = (X[:, 0] + X[:, 1] + np.arange(40) % 2 > 1).astype(float)
TIGHT = {"tol": 1e-9}
ENTRY_POINTS = {
    "Lasso": lambda X, y: fp.Lasso(0.02, **TIGHT).fit(X, y).predict(X),
    "Bridge": lambda X, y: fp.Bridge(0.02).fit(X, y).predict(X),
    "FusedLasso": lambda X, y: fp.FusedLasso(0.02).fit(X, y).predict(X),
    "classifier": lambda X, y: fp.PenalizedClassifier(alpha=0.02).fit(X, y).predict_proba(X),
    "LassoCV": lambda X, y: fp.LassoCV(alphas=3, cv=2, **TIGHT).fit(X, y).mse_path_,
    "path": lambda X, y: fp.regularization_path(X, y, alphas=3).predict(X),
    "lasso_path": lambda X, y: fp.lasso_path(X, y, alphas=3, **TIGHT)[1].squeeze(),
}


ARRAY_FORMS = {
    **NUMPY_FORMS,
    **{str(kind): lambda a, kind=kind: a.astype(kind) for kind in ("i1", "?", "f2", ">f8", "O")},
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "polars": pl.DataFrame,
}
MATRIX_FORMS = {
    "fortran": np.asfortranarray,
    "float32": lambda a: a.astype(np.float32),
    "untidy": untidy,
    "sparse frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0.0)),
    **{
        kind: lambda a, kind=kind: scipy.sparse.coo_matrix(a).asformat(kind)
        for kind in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
    },
}


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_every_form_gives_the_clean_result(entry, tmp_path):
    run = ENTRY_POINTS[entry]
    expected = run(X, y)
    for name, form in ARRAY_FORMS.items():
        assert_allclose(run(form(X), form(y)), expected, atol=1e-9, err_msg=name)
    for name, form in MATRIX_FORMS.items():
        assert_allclose(run(form(X), y), expected, atol=1e-4, err_msg=name)
    np.save(tmp_path / "X.npy", X)
    assert_array_equal(run(np.load(tmp_path / "X.npy", mmap_mode="r"), y), expected)


def spoiled(array, value):
    array = array.astype(np.result_type(array, np.array(value)))
    array.flat[3] = value
    return array


def corrupt():
    matrix = scipy.sparse.csr_array(X)
    matrix.indices[0] = 99
    return matrix


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_ambiguous_data_are_refused_with_the_cause(entry):
    cases = [
        (spoiled(X, np.nan), y, "X contains NaN"),
        (scipy.sparse.csc_array(spoiled(X, np.inf)), y, "X contains inf"),
        (X, spoiled(y, np.nan), "y contains NaN"),
        (spoiled(X, 1j), y, "complex"),
        (np.ma.masked_equal(X, 0), y, "X has masked"),
        (X, np.ma.masked_equal(y, 0), "y has masked"),
        (pd.DataFrame(X).assign(city="Oslo").to_numpy(), y, "text"),
        (pd.DataFrame(spoiled(X, np.nan)).astype("Int64"), y, "NaN"),
        (corrupt(), y, "corrupt"),
        (X[:, 0], y, "two-dimensional"),
        (X[:0], y[:0], "0 sample"),
        (X, y[1:], "y must have 40"),
        (X, None, "y is None"),
    ]
    for design, response, cause in cases:
        with pytest.raises(ValueError, match=cause):
            ENTRY_POINTS[entry](design, response)


@pytest.mark.parametrize(
    ("model", "rows", "cause"),
    [
        (fp.Lasso(-1), {}, "alpha"),
        (fp.Lasso(tol=-1), {}, "tol"),
        (fp.Lasso(max_iter=0), {}, "max_iter"),
        (fp.Lasso(family="cauchy"), {}, "family"),
        (fp.Lasso(selection="best"), {}, "selection"),
        (fp.Lasso(penalty_factor=[1, 2]), {}, "penalty_factor"),
        (fp.ElasticNet(l1_ratio=2), {}, "l1_ratio"),
        (fp.Bridge(q=3), {}, "q must"),
        (fp.FusedLasso(order=-1), {}, "order"),
        (fp.FusedLasso(edges=[[0, 6]]), {}, "edges"),
        (fp.FusedLasso(edges=[[0, 1]], order=1), {}, "order"),
        (fp.FusedLasso(sparsity=-1), {}, "sparsity"),
        (fp.PenalizedRegressor(B=np.eye(3)), {}, "B must have 6 columns"),
        (fp.Lasso(), {"sample_weight": -y}, "sample_weight"),
        (fp.Lasso(), {"sample_weight": 0 * y}, "weights"),
        (fp.Lasso(), {"offset": y[1:]}, "offset"),
        (fp.Lasso(), {"trials": 2}, "trials"),
        (fp.Lasso(family="binomial"), {"trials": 0.5}, "exceed trials"),
    ],
)
def test_bad_arguments_are_refused_by_name(model, rows, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, y, **rows)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    "model",
    [
        fp.Lasso(0.02, warm_start=True),
        fp.PenalizedClassifier(),
        fp.LassoCV(),
        fp.PenalizedClassifierCV(),
    ],
    ids=repr,
)
def test_a_failed_fit_changes_nothing(model):
    before = copy.deepcopy(vars(model.fit(pd.DataFrame(X, columns=list("abcdef")), y)))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(spoiled(X[:, :3], np.nan), 2 * y)
    before.pop("path_", None)
    assert_equal({name: getattr(model, name) for name in before}, before)


def test_a_warning_raised_as_an_error_changes_nothing():
    model = fp.Lasso(1e-3, family="poisson", max_iter=1, tol=1e-12)
    with pytest.raises(ConvergenceWarning, match="duality gap is"):
        model.fit(*simulate("poisson", p=100))
    assert vars(model) == vars(clone(model))


@pytest.mark.parametrize("order", "CF")
def test_float32_is_neither_widened_nor_copied(order):
    wide, target = simulate(n=2000, p=500)
    narrow = wide.astype(np.float32, order=order)
    double, single = fp.Lasso(0.1).fit(wide, target), fp.Lasso(0.1).fit(narrow, target)
    tracemalloc.start()
    predictions = [single.fit(narrow, target).predict(narrow), double.predict(narrow)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < narrow.nbytes / 2
    assert single.coef_.dtype == single.intercept_.dtype == predictions[0].dtype == np.float32
    assert_allclose(predictions, [double.predict(wide)] * 2, atol=1e-4)


def test_float32_with_rare_columns_cross_validates():
    wide, target = simulate(n=20_000, p=6)
    wide[:, 4:] = wide[:, 4:] > 3
    narrow = fp.LassoCV(alphas=10).fit(wide.astype(np.float32), target)
    assert_allclose(narrow.coef_, fp.LassoCV(alphas=10).fit(wide, target).coef_, atol=1e-4)


def test_a_warm_start_of_another_shape_is_a_cold_one():
    model = fp.Lasso(0.02, warm_start=True).fit(X, np.column_stack([y, -y]))
    assert_array_equal(model.fit(X[:, :3], y).coef_, fp.Lasso(0.02).fit(X[:, :3], y).coef_)


@given(st.sampled_from(FAMILIES), st.integers(0, 100), st.integers(2, 3))
def test_each_target_is_fitted_on_its_own(family, seed, count):
    design, target = simulate(family, seed=seed)
    rng = np.random.default_rng(seed)
    targets = np.column_stack([rng.permutation(target) for _ in range(count)])
    offsets = rng.normal(0, 0.2, targets.shape)
    model = fp.ElasticNet(0.05, family=family)
    together = model.fit(design, targets, offset=offsets).predict(design, offset=offsets)
    last = model.fit(design, targets[:, -1], offset=offsets[:, -1])
    assert_allclose(together[:, -1], last.predict(design, offset=offsets[:, -1]))
