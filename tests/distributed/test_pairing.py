"""Rows of X meet their own rows of y, or the call is refused."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

import fastprox as fp
from fastprox.distributed import row_blocks

SIZE = 2000
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(SIZE, 3)), columns=["a", "b", "shift"]).assign(
    id=RNG.integers(0, 50, SIZE),
    key=RNG.permutation(SIZE),
    weight=RNG.uniform(size=SIZE),
    y=lambda t: 3 * t.a + t["shift"],
    label=lambda t: np.where(t.a + RNG.logistic(size=SIZE) > 0, "yes", "no"),
)
FEATURES = ["a", "b"]
SITES = pd.DataFrame({"id": np.arange(50), "site": 1.0})
STEPS = {
    "set_index": lambda t: t.set_index("id"),
    "shuffle": lambda t: t.shuffle("id", ignore_index=True),
    "merge": lambda t: t.merge(dd.from_pandas(SITES, 3), on="id", broadcast=False),
    "sort_values": lambda t: t.sort_values("id"),
    "sample": lambda t: t.sample(frac=1.0),
    "shuffle and sample": lambda t: t.shuffle("id").sample(frac=1.0),
    "unseeded": lambda t: t.map_partitions(lambda part: part.sample(frac=1.0)),
}
CLASSIFIER = fp.PenalizedClassifier(alpha=0.01, tol=1e-12)


def table():
    return dd.from_pandas(TABLE, npartitions=4)


def outcomes(t):
    X, extras = t[FEATURES], {"sample_weight": t["weight"], "offset": t["shift"]}
    lasso = fp.Lasso(0.01).fit(X, t["y"], **extras)
    classifier = clone(CLASSIFIER).fit(X, t["label"], **extras)
    scores = lasso.score(X, t["y"], **extras), classifier.score(X, t["label"], **extras)
    spread = np.asarray(lasso.predict(X, offset=-3 * t["a"])).std()
    return [*lasso.coef_, *classifier.coef_[0], *scores, spread]


@pytest.mark.parametrize("step", STEPS)
def test_columns_of_one_frame_stay_paired(step):
    assert_allclose(outcomes(STEPS[step](table())), outcomes(TABLE), atol=1e-5)


@pytest.mark.parametrize("step", ["set_index", "merge"])
def test_they_stay_paired_on_a_cluster(client, step):
    t = STEPS[step](table())
    assert_allclose(outcomes(t), outcomes(TABLE), atol=1e-5)
    with pytest.raises(ValueError, match="cannot be paired"):
        fp.Lasso().fit(t[FEATURES].values, t["y"].values)


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_they_stay_paired_if_every_round_shuffles_again(method, monkeypatch, gram_columns):
    monkeypatch.setattr(row_blocks, "_KEPT_SHARE_OF_MEMORY", 0.0)
    gram_columns(256, 100 if method == "newton" else 1)
    found, expected = (
        fp.regularization_path(
            t[FEATURES], t["y"] > 0, fp.penalties.SquaredL2(), family="binomial", alphas=[0.1]
        )
        for t in (table().set_index("id"), TABLE)
    )
    assert_allclose(found.coefs, expected.coefs, atol=1e-4)


MIXED = TABLE.set_index("key")
UNPAIRED = {
    "Dask sorted X": lambda: (dd.from_pandas(MIXED, 4), MIXED),
    "Dask sorted X, in one block": lambda: (dd.from_pandas(MIXED, 1), MIXED),
    "Dask sorted y": lambda: (MIXED, dd.from_pandas(MIXED, 4)),
    "two orders": lambda: (table(), dd.from_pandas(MIXED, 3, sort=False)),
    "reversed": lambda: (table(), TABLE[::-1]),
    "repeated labels": lambda: (table().set_index("id"), table().set_index("id").compute()),
    "merged X": lambda: (STEPS["merge"](table()), TABLE),
    "merged apart": lambda: (STEPS["merge"](table()), STEPS["merge"](table()).compute()),
}


@pytest.mark.parametrize("case", UNPAIRED)
def test_rows_that_cannot_be_paired_are_refused(case):
    left, right = UNPAIRED[case]()
    X, fitted = left[FEATURES], fp.Lasso(0.01).fit(TABLE[FEATURES], TABLE["y"])
    for name, call in [
        ("y", lambda: fp.Lasso().fit(X, right["y"])),
        ("y", lambda: clone(CLASSIFIER).fit(X, right["label"])),
        ("y", lambda: fitted.score(X, right["y"])),
        ("sample_weight", lambda: fp.Lasso().fit(X, left["y"], right["weight"])),
        ("offset", lambda: np.asarray(fitted.predict(X, offset=right["shift"]))),
    ]:
        with pytest.raises(ValueError, match=f"X and {name} (have different row|cannot be paired)"):
            call()


def test_arrays_from_separate_shuffles_are_refused():
    t = table().set_index("id")
    for X in (t[FEATURES], t[FEATURES].to_dask_array(lengths=True)):
        with pytest.raises(ValueError, match="cannot be paired"):
            fp.Lasso().fit(X, t["y"].to_dask_array(lengths=True))


def test_columns_must_be_persisted_together():
    t = table().set_index("id")
    expected = fp.Lasso(0.01).fit(TABLE[FEATURES], TABLE["y"]).coef_
    kept = t.persist()
    for X, y in [(kept[FEATURES], kept["y"]), dask.persist(t[FEATURES], t["y"])]:
        assert_allclose(fp.Lasso(0.01).fit(X, y).coef_, expected, atol=1e-6)
    with pytest.raises(ValueError, match="cannot be paired"):
        fp.Lasso().fit(t[FEATURES].persist(), t["y"].persist())


NAMED = TABLE.set_index(TABLE["key"].astype(str)).sort_index()
PAIRED = {
    "same labels": lambda: (table(), TABLE["y"]),
    "text labels": lambda: (dd.from_pandas(NAMED, 3), NAMED["y"]),
    "numbered in each block": lambda: (table().reset_index(drop=True), TABLE["y"]),
    "y numbered": lambda: (table().repartition(npartitions=3), table().reset_index()["y"]),
    "unique keys": lambda: (table().set_index("key"), MIXED.sort_index()["y"].to_numpy()),
    "sorted alike": lambda: (table().sort_values("a"), TABLE.sort_values("a")["y"]),
    "X in memory": lambda: (TABLE, table()["y"]),
    "all in memory": lambda: (MIXED, TABLE["y"]),
}


@pytest.mark.parametrize("case", PAIRED)
def test_rows_that_are_in_step_are_accepted(case):
    t, y = PAIRED[case]()
    expected = fp.Lasso(0.01).fit(TABLE[FEATURES], TABLE["y"])
    assert_allclose(fp.Lasso(0.01).fit(t[FEATURES], y).coef_, expected.coef_, atol=1e-6)
    assert_allclose(expected.score(t[FEATURES], y), expected.score(TABLE[FEATURES], TABLE["y"]))


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_labels_in_a_frame_of_one_column(dtype):
    t, expected = table(), clone(CLASSIFIER).fit(TABLE[FEATURES], TABLE["label"])
    labels = t[["label"]].astype(dtype)
    model = clone(CLASSIFIER).fit(t[FEATURES], labels)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    remote = fp.LogisticRegression().fit(t[FEATURES], labels)
    local = fp.LogisticRegression().fit(TABLE[FEATURES], TABLE["label"])
    assert_allclose(remote.coef_, local.coef_, atol=1e-4)
    assert model.score(t[FEATURES], labels) == expected.score(TABLE[FEATURES], TABLE["label"])


def test_predictions_on_parquet_can_be_subtracted_from_y(tmp_path):
    table().to_parquet(tmp_path)
    t = dd.read_parquet(tmp_path)
    model = fp.Lasso(0.01).fit(t[FEATURES], t["y"])
    expected = TABLE["y"] - model.predict(TABLE[FEATURES])
    t = t.assign(fitted=model.predict(t[FEATURES]))
    assert_allclose((t["y"] - t["fitted"]).compute(), expected)
    t = dd.read_parquet(tmp_path, calculate_divisions=True)
    assert_allclose((t["y"] - model.predict(t[FEATURES])).compute(), expected)


@pytest.mark.parametrize("kind", [fp.PenalizedRegressorCV, fp.PenalizedClassifierCV])
def test_groups_in_another_order_are_refused(kind):
    model = kind(alphas=[1.0], cv=GroupKFold(2))
    X, y, groups = TABLE[FEATURES], TABLE["a"] > 0, dd.from_pandas(TABLE["id"], 2)
    expected = clone(model).fit(X, y, groups=TABLE["id"]).cv_errors_
    assert_allclose(model.fit(X, y, groups=groups).cv_errors_, expected)
    with pytest.raises(ValueError, match="X and groups have different row labels"):
        model.fit(X, y, groups=dd.from_pandas(TABLE["id"][::-1], 2, sort=False))
