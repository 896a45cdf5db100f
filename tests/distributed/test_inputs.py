import re
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fastprox as fp
from fastprox.distributed import row_blocks
from tests.support.blocks import assert_fits_as_in_memory, lazy, simulate

X, Y = simulate("binomial")
MODEL = fp.Lasso(0.02, family="binomial", tol=1e-12)
FRAME = pd.DataFrame(X, columns=[f"x{j}" for j in range(12)])


def unknown(array, rows):
    return lazy(array, rows)[lazy(np.arange(len(array)), rows) >= 0]


LAYOUTS = {
    "one block": lambda: (lazy(X, 300), lazy(Y, 300)),
    "y in memory": lambda: (lazy(X), list(Y)),
    "y chunked differently": lambda: (lazy(X), lazy(Y, 41)),
    "y as a column": lambda: (lazy(X), lazy(Y[:, None], 41)),
    "column chunks": lambda: (da.from_array(X, chunks=(70, 5)), lazy(Y)),
    "empty chunks": lambda: (
        da.from_array(X, chunks=((0, 100, 0, 0, 200, 0), 12)),
        da.from_array(Y, chunks=((150, 0, 150),)),
    ),
    "unknown sizes": lambda: (unknown(X, 70), unknown(Y, 70)),
    "unknown sizes that differ": lambda: (unknown(X, 70), unknown(Y, 61)),
    "unknown sizes, y in memory": lambda: (unknown(X, 70), Y),
    "by columns": lambda: (lazy(np.asfortranarray(X)), lazy(Y)),
    "sparse column chunks": lambda: (
        da.from_array(X, chunks=(70, 5)).map_blocks(scipy.sparse.csc_matrix),
        lazy(Y),
    ),
    "frames": lambda: (dd.from_pandas(FRAME, 4), dd.from_pandas(pd.Series(Y), 3)),
    "nullable frames": lambda: (
        dd.from_pandas(FRAME.astype("Float64"), 4),
        dd.from_pandas(pd.Series(Y).astype("Int64"), 4),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kept", [True, False])
def test_layouts(layout, kept, monkeypatch):
    monkeypatch.setattr(row_blocks, "_KEPT_SHARE_OF_MEMORY", 0.25 * kept)
    assert_fits_as_in_memory(MODEL, X, Y, *LAYOUTS[layout]())


def test_lazy_weights_and_single_numbers():
    weights = np.arange(300) % 3
    expected = fp.Lasso(0.02, family="binomial", tol=1e-12).fit(X, Y, weights, offset=0.5, trials=2)
    found = fp.Lasso(0.02, family="binomial", tol=1e-12)
    found.fit(lazy(X), Y, unknown(weights, 33), offset=0.5, trials=2)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float16, ">f8", np.int32, bool])
def test_dtypes(dtype):
    values = (X > 0).astype(dtype)
    assert_fits_as_in_memory(fp.Lasso(0.01, family="binomial", tol=1e-10), values, Y, atol=1e-4)


@pytest.mark.parametrize("share", [0.25, 0.0])
def test_blocks_are_read_once_if_they_fit_and_on_every_pass_if_not(share, monkeypatch, replies):
    monkeypatch.setattr(row_blocks, "_KEPT_SHARE_OF_MEMORY", share)
    reads = []
    counted = lazy(X).map_blocks(lambda block: reads.append(1) or block, meta=X[:0], name="read")
    fp.Lasso(0.02, family="binomial").fit(counted, Y)
    assert len(replies) > 1
    assert len(reads) == 5 * (1 if share else len(replies))


def test_x_and_y_from_one_file_read_it_once(replies):
    reads, table = [], np.column_stack([X, Y])

    class File:
        shape, dtype, ndim = table.shape, table.dtype, 2

        def __getitem__(self, index):
            reads.append(index)
            return table[index]

    array = da.from_array(File(), chunks=(70, 13), name=False, meta=table[:0])
    fp.Lasso(0.02).fit(array[:, :-1], array[:, -1])
    assert len(reads) == 5


def spoil(array, value):
    spoilt = np.array(array, dtype=type(value))
    spoilt[250] = value
    return spoilt


ONES = np.ones(300)
BAD = {
    "NaN in X": {"X": spoil(X, np.nan)},
    "inf in X": {"X": spoil(X, np.inf)},
    "NaN in sparse X": {"X": scipy.sparse.csr_array(spoil(X, np.nan))},
    "NaN in a row of no weight": {"X": spoil(X, np.nan), "sample_weight": spoil(ONES, 0.0)},
    "huge X": {"X": X * 1e160},
    "tiny X": {"X": X * 1e-170},
    "complex X": {"X": spoil(X, 1j)},
    "text in X": {"X": spoil(X, "a")},
    "NaN in y": {"y": spoil(Y, np.nan)},
    "negative y": {"y": spoil(Y, -1.0)},
    "y above trials": {"y": spoil(Y, 2.0)},
    "short y": {"y": Y[:-1]},
    "negative weight": {"sample_weight": spoil(ONES, -1.0)},
    "no weight": {"sample_weight": 0 * ONES},
    "inf in offset": {"offset": spoil(ONES, np.inf)},
    "long trials": {"trials": np.ones(301)},
}


@pytest.mark.parametrize("case", BAD)
def test_bad_values_give_the_in_memory_error(case):
    arguments = {"X": X, "y": Y} | BAD[case]
    with pytest.raises(ValueError) as in_memory:  # noqa: PT011
        fp.Lasso(family="binomial").fit(**arguments)
    with pytest.raises(ValueError, match=re.escape(str(in_memory.value))):
        fp.Lasso(family="binomial").fit(**{name: lazy(item) for name, item in arguments.items()})


@pytest.mark.parametrize(
    ("design", "y", "words"),
    [
        (X[:, 0], Y, "X must be two-dimensional"),
        (X[:0], Y[:0], "0 sample"),
        (X, np.column_stack([Y, Y]), "y must be one-dimensional"),
    ],
)
def test_bad_shapes(design, y, words):
    with pytest.raises(ValueError, match=words):
        fp.Lasso().fit(lazy(design), lazy(y))


@pytest.mark.parametrize("layout", ["column chunks", "empty chunks", "unknown sizes", "frames"])
def test_predictions_match(layout):
    model, offset = fp.Lasso(0.02, family="binomial").fit(X, Y), np.linspace(0, 1, 300)
    design = LAYOUTS[layout]()[0]
    np.testing.assert_allclose(model.predict(design).compute(), model.predict(X))
    found = model.predict(design, offset=lazy(offset, 41), trials=3)
    np.testing.assert_allclose(found.compute(), model.predict(X, offset=offset, trials=3))


def test_predict_computes_nothing():
    model, design = fp.Lasso(0.02).fit(X, Y), unknown(X, 70)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("predict must be lazy")):
        assert isinstance(model.predict(design), da.Array)


@pytest.mark.parametrize("as_frame", [True, False])
def test_classifier_with_text_labels(as_frame):
    labels = np.array(["no", "yes"])[Y.astype(int)]
    y = dd.from_pandas(pd.Series(labels), 3) if as_frame else lazy(labels)
    model = assert_fits_as_in_memory(
        fp.PenalizedClassifier(alpha=0.02, tol=1e-12), X, labels, None, y
    )
    assert list(model.classes_) == ["no", "yes"]
    np.testing.assert_allclose(model.predict_proba(lazy(X)).compute(), model.predict_proba(X))
    np.testing.assert_array_equal(model.predict(lazy(X)).compute(), model.predict(X))


def test_parquet_and_zarr(tmp_path):
    dd.from_pandas(FRAME.assign(y=Y), 6).to_parquet(tmp_path / "table")
    table = dd.read_parquet(tmp_path / "table")
    model = assert_fits_as_in_memory(MODEL, X, Y, table[list(FRAME)], table["y"])
    assert list(model.feature_names_in_) == list(FRAME)
    lazy(np.column_stack([X, Y])).to_zarr(tmp_path / "array")
    array = da.from_zarr(tmp_path / "array")
    assert_fits_as_in_memory(MODEL, X, Y, array[:, :-1], array[:, -1])


def test_a_missing_dask_says_how_to_install_it():
    code = "import sys; sys.modules['distributed'] = None; import fastprox.distributed"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'pip install ".[dask]"' in run.stderr
