"""A frame with factors gives the fit of its indicator columns, under their names."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.model_selection import cross_val_score

import fastprox as fp
from fastprox.fitting.encoding import find_factors
from fastprox.penalties import L1, Box, Group, Scaled, SparseGroup
from tests.support.data import table

RNG = np.random.default_rng(0)
COLUMNS = {
    "age": RNG.normal(size=90),
    "soil": RNG.choice(["sand", "clay", "loam"], 90).tolist(),
    "rain": RNG.normal(size=90),
    "farm": RNG.choice(["b", "a"], 90).tolist(),
}
FRAME = pd.DataFrame(COLUMNS)
NAMES = ["age", "soil[clay]", "soil[loam]", "soil[sand]", "rain", "farm[a]", "farm[b]"]
HOT = pd.get_dummies(FRAME, dtype=float).iloc[:, [0, 2, 3, 4, 1, 5, 6]].to_numpy()
Y = HOT @ [1, 2, 0, -1, 0, 0, 0] + RNG.normal(0, 0.5, 90)
SOURCES = [0, 1, 1, 1, 2, 3, 3]
FORMS = {
    "pandas": FRAME,
    "objects": FRAME.astype({"soil": object, "farm": object}),
    "categories": FRAME.astype({"soil": "category", "farm": "category"}),
    "arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame(COLUMNS),
    "polars categories": pl.DataFrame(COLUMNS).cast(
        {"soil": pl.Categorical, "farm": pl.Enum(["a", "b", "unused"])}
    ),
}
BOTH = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


def fit(X, **options):
    return fp.PenalizedRegressor(**{"alpha": 0.05} | options).fit(X, Y)


@pytest.mark.parametrize("form", FORMS)
def test_each_level_has_a_named_coefficient(form):
    model, expected = pickle.loads(pickle.dumps(fit(FORMS[form]))), fit(HOT)
    assert model.coef_names_.tolist() == NAMES
    assert (model.feature_names_in_.tolist(), model.n_features_in_) == (list(COLUMNS), 4)
    assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    for other in FORMS.values():
        assert_allclose(model.predict(other[:7]), expected.predict(HOT[:7]), atol=1e-8)
    assert model.predict(FORMS[form][:0]).shape == (0,)


@pytest.mark.parametrize(
    "estimator",
    [
        fp.Bridge(0.05),
        fp.FusedLasso(0.05, warm_start=True),
        fp.PenalizedClassifier(alpha=0.02),
        fp.PenalizedRegressorCV(alphas=5, cv=3, scoring="r2"),
        fp.PenalizedClassifierCV(alphas=[0.1, 0.02, 1e-3], cv=3, scoring="neg_log_loss"),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_every_estimator_of_our_own(estimator):
    y = np.digitize(Y, [0, 1]) if is_classifier(estimator) else Y
    model, expected = clone(estimator).fit(FRAME, y).fit(FRAME, y), clone(estimator).fit(HOT, y)
    assert_allclose(model.decision_function(FRAME), expected.decision_function(HOT), atol=1e-4)
    assert model.score(FRAME, y) == pytest.approx(expected.score(HOT, y), abs=1e-4)
    if hasattr(model, "path_"):
        assert_allclose(model.cv_errors_, expected.cv_errors_, atol=1e-6)
        assert_allclose(model.path_.predict(FRAME), expected.path_.predict(HOT), atol=1e-6)
    assert not hasattr(model.fit(HOT, y), "coef_names_")
    assert model.categories_ == {}


@BOTH
def test_paths(frame):
    path = pickle.loads(pickle.dumps(fp.regularization_path(frame(COLUMNS), Y, alphas=4)))
    assert path.feature_names.tolist() == NAMES
    assert_allclose(path.predict(FRAME), fp.regularization_path(HOT, Y, alphas=4).predict(HOT))
    for predict in (path.predict, fit(frame(COLUMNS)).predict):
        with pytest.raises(ValueError, match="order"):
            predict(FRAME[["rain", "soil", "age", "farm"]])
    with pytest.raises(ValueError, match="4 columns"):
        path.predict(HOT)


def test_declared_orders_are_kept():
    order = ["sand", "peat", "loam", "clay"]
    ordered = FRAME.astype({"soil": pd.CategoricalDtype(order)})
    for X in (ordered, pl.DataFrame(COLUMNS).cast({"soil": pl.Enum(order)})):
        assert fit(X).categories_["soil"].tolist() == ["sand", "loam", "clay"]
    bands = fit(pd.DataFrame({"band": pd.cut(COLUMNS["age"], [-9, 0, 9])}))
    assert bands.coef_names_.tolist() == ["band[(-9, 0]]", "band[(0, 9]]"]


@pytest.mark.parametrize(
    "grouped", [lambda g: Group(L1(), g), lambda g: Scaled(SparseGroup(1, g, 0.1), 2.0)]
)
def test_groups_are_whole_factors(grouped):
    expected = fit(HOT, penalty=grouped(SOURCES)).coef_
    assert_allclose(fit(FRAME, penalty=grouped(None)).coef_, expected, atol=1e-6)
    assert expected[1:4].any()
    assert not expected[5:].any()


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        (
            {"penalty_factor": {"farm": 0.5, "age": 1, "soil": 3, "soil[loam]": 0, "rain": 2}},
            {"penalty_factor": [1, 3, 0, 3, 2, 0.5, 0.5]},
        ),
        ({"penalty_factor": [1, 3, 2, 0.5]}, {"penalty_factor": [1, 3, 3, 3, 2, 0.5, 0.5]}),
        (
            {"bounds": (None, pd.Series([0.1, 9, 0.2, 9], ["soil", "rain", "age", "farm"]))},
            {"bounds": (None, [0.2, 0.1, 0.1, 0.1, 9, 9, 9])},
        ),
        (
            {"penalty": Box(0, {"soil": 0.1, "rain": 9, "age": 0.2, "farm": 0})},
            {"penalty": Box(0, [0.2, 0.1, 0.1, 0.1, 9, 0, 0])},
        ),
        (
            {"penalty": Group(L1(), {"soil": "u", "age": "v", "rain": "v", "farm": "u"})},
            {"penalty": Group(L1(), list("vuuuvuu"))},
        ),
        ({"penalty": Group(L1(), [[0, 2], [3, 1]])}, {"penalty": Group(L1(), list("vuuuvuu"))}),
        ({"penalty": Group(L1(), list("vuvu"))}, {"penalty": Group(L1(), list("vuuuvuu"))}),
        (
            {"penalty": Group(L1()), "penalty_factor": {"soil": 9, "age": 0, "rain": 1, "farm": 2}},
            {"penalty": Group(L1(), SOURCES), "penalty_factor": [0, 9, 1, 2]},
        ),
    ],
)
def test_labels_may_name_a_factor(named, plain):
    expected = fit(HOT, **plain).coef_
    assert_allclose(fit(FRAME, **named).coef_, expected, atol=1e-6)
    path = fp.regularization_path(FRAME, Y, alphas=[0.05], **named)
    assert_allclose(path.coefs[0], expected, atol=1e-6)


def test_a_forgotten_factor_is_named():
    with pytest.raises(ValueError, match=r"missing: \['soil'\]; unknown: \['soil\[peat\]'\]"):
        fit(FRAME, penalty_factor={"age": 1, "soil[peat]": 1, "rain": 1, "farm": 1})


def test_numbers_are_factors_only_when_named():
    codes = FRAME.assign(soil=pd.Categorical(HOT[:, 1:4].argmax(axis=1)), farm=HOT[:, 6])
    assert fit(codes).coef_names_.tolist() == list(COLUMNS)
    expected = fit(HOT)
    for X, columns in [(codes, ["soil", "farm"]), (codes, [1, 3]), (codes.to_numpy(), (3, 1))]:
        model = fit(X, categorical=columns)
        assert_allclose(model.predict(X), expected.predict(HOT), atol=1e-8)
    assert model.coef_names_[:2].tolist() == ["x0", "x1[0.0]"]
    assert fit(codes, categorical="soil").coef_names_[1] == "soil[0]"
    for wrong, cause in [(["sole"], "names 'sole'"), ([4], "names 4"), ([True] * 4, "mask")]:
        with pytest.raises((TypeError, ValueError), match=cause):
            fit(codes, categorical=wrong)
    with pytest.raises(TypeError, match="sparse"):
        fit(scipy.sparse.csr_array(HOT), categorical=[0])


@BOTH
def test_an_unseen_level_warns_and_has_no_effect(frame):
    model, new = fit(frame(COLUMNS)), frame(COLUMNS | {"soil": ["peat"] * 90})
    with pytest.warns(UserWarning, match=r"'soil' .* \['peat'\], in 90 of 90") as caught:
        found = model.predict(new)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(found, model.intercept_ + (HOT * [1, 0, 0, 0, 1, 1, 1]) @ model.coef_)


def test_many_levels_stay_sparse():
    X = pd.DataFrame({"id": [f"u{k // 2}" for k in range(40_000)], "x": np.arange(40_000) % 2})
    design = find_factors(X, None).design(X)
    assert (design.shape, design.nnz) == ((40_000, 20_001), 60_000)
    model = fp.PenalizedRegressor(alpha=1e-3).fit(X, 100.0 * (X["id"] == "u7"))
    assert model.coef_names_[model.coef_ != 0].tolist() == ["id[u7]"]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 30), min_size=1, max_size=5), st.sampled_from(["f4", "f8"]))
def test_the_design_is_that_of_get_dummies(counts, dtype):
    rng = np.random.default_rng(counts)
    X = pd.DataFrame(
        {
            f"c{j}": rng.integers(0, count, 40).astype(str) if count else rng.random(40, dtype)
            for j, count in enumerate([*counts, 2])
        }
    )
    encoding, expected = find_factors(X, None), pd.get_dummies(X, prefix_sep="[", dtype=float)
    design = scipy.sparse.csr_array(encoding.design(X)).toarray()
    assert design.dtype == (dtype if 0 in counts else "f8")
    assert_array_equal(design, expected[[name.rstrip("]") for name in encoding.names()]])


@BOTH
@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("rain", None, "NaN in column 'rain'"),
        ("rain", np.nan, "NaN in column 'rain'"),
        ("age", np.inf, "infinity in column 'age'"),
        ("soil", None, "missing values in column 'soil'"),
    ],
)
def test_errors_name_the_column(frame, column, value, cause):
    spoiled = frame(COLUMNS | {column: [*COLUMNS[column][:-1], value]})
    for call in (fit, fit(frame(COLUMNS)).predict, lambda X: fp.regularization_path(X, Y)):
        with pytest.raises(ValueError, match=cause):
            call(spoiled)
    if column != "soil":
        with pytest.raises(ValueError, match=cause):
            fp.Lasso().fit(spoiled[["age", "rain"]], Y)


def test_awkward_columns():
    with pytest.raises(ValueError, match="mixes text and numbers in column 'age'"):
        fit(FRAME.assign(age=[*COLUMNS["age"][:-1], "?"]))
    with pytest.raises(ValueError, match=r"several columns called \['age'\]"):
        fit(FRAME.rename(columns={"rain": "age"}))
    with pytest.raises(ValueError, match="text or categories in column 'rain'"):
        fit(FRAME).predict(FRAME.assign(rain="heavy"))
    with pytest.raises(TypeError, match="collect"), warnings.catch_warnings(action="ignore"):
        fit(FORMS["polars"].lazy())
    with pytest.raises(ValueError, match="0 sample"):
        fit(FRAME[:0])
    assert_allclose(fit(FRAME.astype(object)).coef_, fit(HOT).coef_, atol=1e-8)
    assert_allclose(fit(FRAME.set_axis([3, 2, 1, 0], axis=1)).coef_, fit(HOT).coef_, atol=1e-8)
    with sklearn.config_context(transform_output="pandas"):
        assert cross_val_score(fp.PenalizedRegressor(alpha=0.05), FRAME, Y, cv=2).mean() > 0.8


@pytest.mark.parametrize("others", [["age"], list(COLUMNS)])
def test_dates(others):
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(90)]
    columns = {"sown": days} | {name: COLUMNS[name] for name in others}
    for X in (pd.DataFrame(columns), pd.DataFrame(columns).astype({"sown": "datetime64[s]"})):
        with pytest.raises((TypeError, ValueError), match="column 'sown'"):
            fit(X)
    with pytest.warns(UserWarning, match="dates or times in column 'sown'"):
        fit(pl.DataFrame(columns))
    with warnings.catch_warnings(action="error"):
        assert len(fit(pl.DataFrame(columns), categorical=["sown"]).categories_["sown"]) == 90


@BOTH
@pytest.mark.parametrize("kind", [fp.Lasso, fp.ElasticNetCV, fp.LogisticRegression])
def test_drop_ins_refuse_text_as_scikit_learn_does(frame, kind):
    with pytest.raises(ValueError, match=r"columns 'soil', 'farm'.*PenalizedRegressor"):
        kind().fit(frame(COLUMNS), Y > 0)


def test_the_published_deviance_of_the_insurance_claims():
    claims = table("insurance")
    X, y, offset = claims[["District", "Group", "Age"]], claims.Claims, np.log(claims.Holders)
    model = fp.PenalizedRegressor(alpha=0, family="poisson", categorical=["District"])
    mean = model.fit(X, y, offset=offset).predict(X, offset=offset)
    assert len(y) * sklearn.metrics.mean_poisson_deviance(y, mean) == pytest.approx(51.42003)
    coefs = model.summary().to_frame()["coef"]
    assert coefs["District[4]"] - coefs["District[1]"] == pytest.approx(0.234205, abs=1e-6)
