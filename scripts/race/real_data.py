"""Other people's tables, prepared as their users prepare them: X, and targets by kind."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
from problem import Array

FOLDER = Path(os.environ.get("FASTPROX_DATA", Path(__file__).parents[3] / "shared" / "data"))

Table: TypeAlias = tuple[Any, dict[str, Array]]


class UnavailableError(NotImplementedError):
    """Something that a workload needs is absent. asv skips a benchmark on this base class."""


def _locate(name: str) -> Path:
    if not (FOLDER / name).exists():
        raise UnavailableError(f"set FASTPROX_DATA to a folder that holds {name}")
    return FOLDER / name


def _arrays(name: str) -> dict[str, Array]:
    with np.load(_locate(f"{name}.npz")) as stored:
        return dict(stored)


def _frame(name: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(_locate(f"{name}.csv.gz"), **options)


def _scaled(X: Any) -> Array:
    X = np.asarray(X, float)
    return (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)


def _dummies(frame: pd.DataFrame) -> Array:
    """Keep every level, in C order, as most pipelines do."""
    return np.ascontiguousarray(pd.get_dummies(frame).to_numpy(float))


def _with_products(X: Array) -> Array:
    first, second = np.triu_indices(X.shape[1])
    return _scaled(np.ascontiguousarray(np.c_[X, X[:, first] * X[:, second]]))


def _one_hot(frame: pd.DataFrame) -> Any:
    ones, rows = np.ones(len(frame)), np.arange(len(frame))
    codes = (pd.factorize(frame[column])[0] for column in frame)
    return scipy.sparse.hstack([scipy.sparse.csr_matrix((ones, (rows, c))) for c in codes], "csr")


def photograph() -> Array:
    try:
        from skimage.data import camera
    except ImportError:
        raise UnavailableError("install scikit-image, which ships the photograph") from None
    return camera() / 255


def leukemia() -> Table:
    stored = _arrays("golub_leukemia")
    return stored["X"].astype(float), {"binary": stored["y"]}


def gasoline() -> Table:
    stored = _arrays("gasoline_nir")
    return stored["X"].astype(float), {"real": stored["y"]}


def permeability() -> Table:
    stored = _arrays("permeability")
    return stored["X"].astype(float), {"real": stored["y"]}


def breast() -> Table:
    stored = _arrays("breast_survival")
    time, event = stored["time"], stored["event"]
    targets = {"real": np.log(time), "binary": event, "survival": np.c_[time, event]}
    return _scaled(stored["X"]), targets


def light_chains() -> Table:
    """Add the product of each pair of columns, and a day to each time, since glmnet refuses 0."""
    frame = _frame("flchain")
    survival = np.c_[frame.pop("time") + 1.0, frame.pop("event")]
    X = _with_products(_scaled(_dummies(frame)))
    return X[:, X.std(axis=0) > 0], {"survival": survival}


def mnist() -> Table:
    stored = _arrays("mnist_5k")
    return stored["X"] / 255, {"classes": stored["y"], "binary": stored["y"] % 2}


def few_digits() -> Table:
    X, targets = mnist()
    return _scaled(X[::20]), {"binary": targets["binary"][::20]}


def threes_and_eights() -> Table:
    X, targets = mnist()
    kept = np.isin(targets["classes"], [3, 8])
    return X[kept], {"binary": targets["classes"][kept] == 8}


def diamonds() -> Table:
    frame = _frame("diamonds")
    price = frame.pop("price").to_numpy(float)
    return _dummies(frame), {"real": np.log(price), "positive": price, "binary": price > 4000}


def diamonds2() -> Table:
    """Add the product of each pair of columns, many of them zero or dependent."""
    X, targets = diamonds()
    return _with_products(X), targets


def ratings() -> Table:
    frame = _frame("movielens")
    stars = frame.pop("rating").to_numpy()
    return _one_hot(frame), {"real": stars, "binary": stars >= 4, "classes": np.ceil(stars)}


def health() -> Table:
    frame = _frame("rand_health", dtype={"plan": str, "site": str, "year": str})
    visits, spending = frame.pop("mdvis").to_numpy(float), frame.pop("meddol").to_numpy()
    return _scaled(_dummies(frame)), {"counts": visits, "amounts": spending}


def spam() -> Table:
    from sklearn.feature_extraction.text import TfidfTransformer

    counts = scipy.sparse.load_npz(_locate("sms_spam.npz")).astype(float)
    return TfidfTransformer().fit_transform(counts), {"binary": _arrays("sms_spam")["y"]}


def wages() -> Table:
    frame = _frame("wages")
    wage = frame.pop("wage").to_numpy()
    return _scaled(_dummies(frame)), {"real": wage, "positive": wage}


def stations() -> Table:
    """Predict each of 21 series from the last fortnight of them all."""
    series = _scaled(_frame("chicago_stations"))
    X = np.hstack([series[14 - lag : -lag] for lag in range(1, 15)])
    return X, {"real": series[14:, 0], "several": series[14:]}


def factors() -> Table:
    """Make up a long log of six factors, with uneven levels and weak effects."""
    rng, n = np.random.default_rng(0), 300_000
    codes = {k: rng.choice(k, n, p=rng.dirichlet(np.ones(k))) for k in (3, 12, 16, 20, 31, 100)}
    X = _one_hot(pd.DataFrame(codes))
    score = X @ rng.normal(0, 0.3, X.shape[1]) + rng.logistic(size=n)
    return X, {"binary": score > 1, "classes": np.digitize(score, [-1, 1, 2])}


def by_columns(load: Callable[[], Table], target: str) -> tuple[Any, Array]:
    """Return X in the layout that coordinate descent prefers, and one target."""
    X, targets = load()
    X = X.tocsc() if scipy.sparse.issparse(X) else np.asfortranarray(X)
    return X, np.asarray(targets[target], float)
