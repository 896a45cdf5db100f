"""Series and dicts are matched by label, and give the fit of an array in the right order."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import fastprox as fp
from fastprox.penalties import L1, Box, Group, Scaled, Shifted, SparseGroup, TotalVariation
from tests.support.regressions import simulate

NAMES, ORDER = list("abcd"), [2, 0, 3, 1]
X, Y = simulate(p=4)
FRAME = pd.DataFrame(X, columns=NAMES)
FACTORS = [0.0, 5.0, 1.0, 2.0]


def shuffled(values, names=NAMES):
    return pd.Series(values, index=names).iloc[ORDER]


def as_dict(values):
    return shuffled(values).to_dict()


OPTIONS = [
    lambda form: {"penalty_factor": form(FACTORS)},
    lambda form: {"bounds": (form([0, -0.3, 0.1, -1]), form([0.2, 0, 1, -0.1]))},
    lambda form: {"b": form([1.0, 0, 0.5, 0])},
    lambda form: {"penalty": Group(L1(), form(list("xxyz")))},
    lambda form: {"penalty": SparseGroup(1, form([7, 3, 3, 3]))},
    lambda form: {"penalty": Box(form([0, -0.3, 0.1, -1]), form([0.2, 0, 1, -0.1]))},
    lambda form: {"penalty": Scaled(Shifted(L1(), form([1.0, 0, 0.5, 0])), 2)},
]


def coefs(table, **options):
    return fp.PenalizedRegressor(alpha=0.1, **options).fit(table, Y).coef_


@pytest.mark.parametrize("form", [shuffled, as_dict])
@pytest.mark.parametrize("options", OPTIONS)
def test_arguments_follow_the_columns(options, form):
    model = fp.PenalizedRegressor(alpha=0.1, **options(form))
    model = pickle.loads(pickle.dumps(clone(model)))
    assert_allclose(model.fit(FRAME, Y).coef_, coefs(X, **options(np.array)), atol=1e-6)


@pytest.mark.parametrize(
    "table", [FRAME, pl.DataFrame(X, schema=NAMES), dd.from_pandas(FRAME, npartitions=2)]
)
def test_every_kind_of_frame(table):
    expected, given = coefs(X, penalty_factor=FACTORS), shuffled(FACTORS)
    assert_allclose(coefs(table, penalty_factor=given), expected, atol=1e-5)
    path = fp.regularization_path(table, Y, alphas=[0.1], penalty_factor=given)
    assert_allclose(path.coefs[0], expected, atol=1e-5)


@pytest.mark.parametrize("kind", [fp.LassoCV, fp.PenalizedRegressorCV, fp.PenalizedClassifierCV])
def test_cross_validation(kind):
    expected = kind(alphas=5, penalty_factor=FACTORS).fit(X, Y > 0).coef_
    model = kind(alphas=5, penalty_factor=as_dict(FACTORS)).fit(FRAME, Y > 0)
    assert_allclose(model.coef_, expected, atol=1e-6)


def test_integer_column_names():
    names = [3, 1, 0, 2]
    table, given = pd.DataFrame(X, columns=names), shuffled(FACTORS, names)
    path = fp.regularization_path(table, Y, alphas=[0.1], penalty_factor=given)
    assert_allclose(path.coefs[0], coefs(X, penalty_factor=FACTORS), atol=1e-6)


@pytest.mark.parametrize(
    "groups", [list("yyxx"), as_dict(list("yyxx")), {"y": [0, 1], "x": [2, 3]}]
)
def test_factors_follow_the_labels_of_groups(groups):
    expected = coefs(X, penalty=Group(L1(), 2), penalty_factor=[3, 0])
    for factors in ({"x": 0, "y": 3}, pd.Series({"y": 3, "x": 0})):
        found = coefs(FRAME, penalty=Group(L1(), groups), penalty_factor=factors)
        assert_allclose(found, expected, atol=1e-6)


def test_the_columns_and_rows_of_a_frame_for_B():
    B = pd.DataFrame(np.diff(np.eye(4), axis=0), index=list("uvw"), columns=NAMES)
    expected = coefs(X, B=B.to_numpy(), penalty_factor=[1, 2, 0])
    found = coefs(FRAME, B=B.iloc[:, ORDER], penalty_factor={"w": 0, "u": 1, "v": 2})
    assert_allclose(found, expected, atol=1e-6)
    other = pl.DataFrame({name: B[name].to_numpy() for name in "dacb"})
    assert_allclose(coefs(FRAME, B=other, penalty_factor=[1, 2, 0]), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"B is .* missing: \['d'\]"):
        coefs(FRAME, B=B.rename(columns={"d": "e"}))


def test_labels_that_name_no_feature_are_positional():
    expected = coefs(X, penalty_factor=FACTORS)
    for table, labels in [(FRAME, [3, 1, 2, 0]), (FRAME, [0] * 4), (X, list("dcba"))]:
        assert_allclose(coefs(table, penalty_factor=pd.Series(FACTORS, labels)), expected)
    pairs = TotalVariation(pd.Series([1.0, 2, 3], list("bcd")))
    assert_allclose(coefs(FRAME, penalty=pairs), coefs(X, penalty=TotalVariation([1.0, 2, 3])))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"penalty_factor": {"a": 0}}, r"penalty_factor .* missing: \['b', 'c', 'd'\]"),
        ({"penalty_factor": pd.Series(1, list("abcde"))}, r"unknown: \['e'\]"),
        ({"penalty_factor": pd.Series(1, list("abcda"))}, r"repeated: \['a'\]"),
        ({"penalty_factor": dict.fromkeys("wxyz", 1)}, "penalty_factor has the keys"),
        ({"bounds": (None, {"a": 1})}, "bounds .* missing"),
        ({"bounds": {0: 1, 1: 2}}, "bounds must be a pair"),
        ({"penalty": Group(L1(), {"a": 1, "b": 1})}, "groups .* missing"),
        ({"penalty": Box({"a": 0, "b": 0}, 1)}, "lo .* missing"),
    ],
)
def test_labels_that_do_not_match_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        coefs(FRAME, **options)


def test_a_labelled_penalty_is_a_value():
    lo = pd.Series({"a": 0.0, "b": 2.0})
    box = Box(lo, {"b": 3.0, "a": 1.0})
    assert_array_equal(box.prox([5, 5]), [1, 3])
    for twin in (
        pickle.loads(pickle.dumps(box)),
        box.with_params(),
        Box(lo, lo + 1).with_params(hi={"b": 3, "a": 1}),
    ):
        assert twin == box
        assert hash(twin) == hash(box)
    assert Box(lo, 9) != Box(lo.set_axis(["b", "a"]), 9) != Box([0, 2], 9)
    lo[:] = -1
    assert box.get_params()["lo"].tolist() == [0, 2]
