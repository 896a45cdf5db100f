"""Every public entry point against every awkward kind of input."""

import contextlib
import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import clone

import fastprox as fp
from fastprox import envelopes, linear, losses, penalties
from fastprox.checks import memory
from fastprox.fitting.solving import Stopping
from tests.support.forms import NUMPY_FORMS, freeze, untidy

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:A column-vector y",
    "ignore:X does not have valid",
    "ignore:X has feature names",
)

rng = np.random.default_rng(0)
N, P = 40, 6
# Zeros and ones, which every dtype holds exactly. Capitals are matrices that may be sparse.
CLEAN = {
    "X": rng.integers(0, 2, (N, P)),
    "y": rng.integers(0, 2, N),
    "weights": np.arange(N) % 5 > 0,
    "offset": np.arange(N) % 3 == 0,
    "trials": np.ones(N),
    "x": np.arange(N) % 4 < 2,
    "factor": np.arange(P) > 0,
    "v": np.arange(P) % 2,
    "B": np.eye(P - 1, P) + np.eye(P - 1, P, 1),
    "b": np.arange(P - 1) % 2,
    "Q": np.eye(P),
    "ADJACENCY": np.eye(P, k=1) + np.eye(P, k=-1),
    "image": np.tri(5, 4),
    "targets": rng.integers(0, 2, (N, 2)),
}
CLEAN = {name: value.astype(float) for name, value in CLEAN.items()}
CLEAN["Y"] = CLEAN["targets"]
CV = {"alphas": 3, "cv": 2}
ESTIMATORS = {
    "Lasso": fp.Lasso(0.02, tol=1e-9),
    "ElasticNet": fp.ElasticNet(0.02, tol=1e-9, family="binomial", standardize=True),
    "Bridge": fp.Bridge(0.002),
    "FusedLasso": fp.FusedLasso(0.01),
    "PenalizedRegressor": fp.PenalizedRegressor(penalties.Group(penalties.L1(), 2), alpha=0.01),
    "PoissonRegressor": fp.PoissonRegressor(alpha=0.1, tol=1e-9),
    "LogisticRegression": fp.LogisticRegression(tol=1e-9),
    "PenalizedClassifier": fp.PenalizedClassifier(alpha=0.01),
    "LassoCV": fp.LassoCV(tol=1e-9, **CV),
    "ElasticNetCV": fp.ElasticNetCV(tol=1e-9, **CV),
    "PenalizedRegressorCV": fp.PenalizedRegressorCV(scoring="r2", **CV),
    "PenalizedClassifierCV": fp.PenalizedClassifierCV(scoring="neg_log_loss", **CV),
}


def estimator_entries(name, model):
    def predict(model, X, offset):
        return getattr(model, "predict_proba", model.predict)(X, offset=offset)

    def fitted():
        return clone(model).fit(CLEAN["X"], CLEAN["y"])

    return {
        f"{name}.fit": lambda X, y, weights, offset: predict(
            clone(model).fit(X, y, weights, offset=offset), X, offset
        ),
        f"{name}.predict": lambda X, offset: predict(fitted(), X, offset),
        f"{name}.score": lambda X, y, weights: fitted().score(X, y, weights),
    }


def minimum(loss, penalty=None, **options):
    return fp.minimize(loss, penalty or penalties.L1(0.3), **options).x


def gaussian():
    return losses.Gaussian(CLEAN["X"], CLEAN["y"])


def drawn(y, fit, x):
    return fp.plot.signal(y, fit, Figure().subplots(), x=x).lines[1].get_xydata()


def edges(adjacency):
    pairs = np.column_stack([np.arange(P - 1), np.arange(1, P)])
    return adjacency if scipy.sparse.issparse(adjacency) else pairs


# Each takes the entries of CLEAN that its arguments name.
ENTRIES = {
    **{k: v for item in ESTIMATORS.items() for k, v in estimator_entries(*item).items()},
    "targets.fit": lambda X, targets: fp.Lasso(0.02, tol=1e-9).fit(X, targets).coef_,
    "targets.score": lambda X, targets: (
        fp.Lasso(0.02).fit(CLEAN["X"], CLEAN["targets"]).score(X, targets)
    ),
    "options": lambda factor, v: (
        fp.Lasso(0.01, penalty_factor=factor, bounds=(-1, v)).fit(CLEAN["X"], CLEAN["y"]).coef_
    ),
    "generalized": lambda X, y, B, b: fp.PenalizedRegressor(alpha=0.01, B=B, b=b).fit(X, y).coef_,
    "path": lambda X, y, weights, offset, trials: fp.regularization_path(
        X, y, family="binomial", alphas=3, sample_weight=weights, offset=offset, trials=trials
    ).predict(X, offset=offset, trials=trials),
    "lasso_path": lambda X, y, v: fp.lasso_path(X, y, alphas=3, coef_init=v, tol=1e-9)[1],
    "enet_path": lambda X, targets: fp.enet_path(X, targets, alphas=3, tol=1e-9)[1],
    "sparse targets": lambda Y: fp.lasso_path(CLEAN["X"], Y, alphas=3, tol=1e-9)[1],
    "Gaussian": lambda X, y, weights, offset: minimum(losses.Gaussian(X, y, weights, offset)),
    "Binomial": lambda X, y, trials, weights: minimum(losses.Binomial(X, y, trials, weights)),
    "Poisson": lambda X, y, weights, v: minimum(losses.Poisson(X, y, weights), x0=v),
    "Quadratic": lambda Q, v: minimum(losses.Quadratic(Q, v)),
    "fista": lambda X, y, weights: minimum(losses.Gaussian(X, y, weights), method="fista"),
    "admm": lambda X, y, B, b: minimum(losses.Gaussian(X, y), B=B, b=b, method="admm"),
    "B": lambda X, y, B, b: minimum(losses.Gaussian(X, y), B=B, b=b),
    "gradient": lambda X, y, v: losses.Binomial(X, y).gradient(v),
    "loss.prox": lambda X, y, v: losses.Gaussian(X, y).prox(v),
    "dual_ascent": lambda B, b: fp.dual_ascent(gaussian(), B, b).x,
    "augmented_lagrangian": lambda B, b, v: fp.augmented_lagrangian(gaussian(), B, b, x0=v).x,
    "basis_pursuit": lambda B, b: fp.basis_pursuit(B, b).objective,
    "denoise_tv": lambda y, weights, offset: fp.denoise_tv(y, 0.3, weights=weights, offset=offset),
    "image": lambda image: fp.denoise_tv(image, 0.3),
    "graph": lambda v, b, ADJACENCY: fp.denoise_tv(v, 0.3, edges=edges(ADJACENCY), edge_weights=b),
    "trend_filter": lambda y, weights, trials: fp.trend_filter(
        y, 2.0, family="binomial", weights=weights, trials=trials
    ),
    "positions": lambda y, x: fp.trend_filter(y, 0.3, order=0, x=x),
    "L1": lambda v: penalties.L1(0.3).prox(v),
    "Box": lambda v, factor: penalties.Box(-1.0, factor).prox(v),
    "Shifted": lambda v, factor: penalties.Shifted(penalties.L1(0.3), factor).prox(v),
    "Group": lambda v: penalties.Group(penalties.MCP(0.3), 2).prox(v),
    "Simplex": lambda v: penalties.Simplex().prox(v),
    "TotalVariation": lambda v, b: penalties.TotalVariation(b).prox(v),
    "Difference": lambda Q: (linear.Difference(P) @ Q) @ np.arange(P),
    "Moreau": lambda v: envelopes.Moreau(penalties.L1(), 0.5).gradient(v),
    "plot.signal": lambda y, offset, x: drawn(y, offset, x),
}


def arguments(entry):
    return {name: CLEAN[name].copy() for name in inspect.signature(ENTRIES[entry]).parameters}


def snapshot(given):
    # A pandas object's pickle changes as its caches fill.
    tables = pd.DataFrame | pd.Series
    return [v.to_csv() if isinstance(v, tables) else pickle.dumps(v) for v in given.values()]


def run(entry, given):
    """Call an entry point, and check that it leaves its arguments alone."""
    before = snapshot(given)
    result = np.ravel(ENTRIES[entry](**given))
    assert snapshot(given) == before, "an input was changed"
    return result


def pandas_like(array, dtype):
    table = pd.DataFrame if array.ndim == 2 else pd.Series
    return table(array, index=np.arange(len(array))[::-1]).astype(dtype)


def repeated_coo(array):
    entries = untidy(array, scipy.sparse.csr_array).tocoo()
    return scipy.sparse.coo_array((entries.data, entries.coords), shape=array.shape)


def frozen_csc(array):
    matrix = scipy.sparse.csc_array(array)
    for part in (matrix.data, matrix.indices, matrix.indptr):
        freeze(part)
    return matrix


FORMS = {
    **NUMPY_FORMS,
    **{k: lambda a, k=k: a.astype(k) for k in ("u1", "i8", "?", "f2", ">f8", ">i4", "g", "O")},
    "column": lambda a: a.reshape(len(a), -1),
    **{k: lambda a, k=k: pandas_like(a, k) for k in ("Int64", "Float64", "boolean", "Sparse")},
    "one-column frame": lambda a: pd.DataFrame(a).astype("Int64"),
    "polars": lambda a: pl.DataFrame(a) if a.ndim == 2 else pl.Series(a),
}
SPARSE_FORMS = {
    **{
        kind: lambda a, kind=kind: scipy.sparse.coo_matrix(a).asformat(kind)
        for kind in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
    },
    "boolean csr": lambda a: untidy(a, scipy.sparse.csr_array, bool),
    "untidy csr": lambda a: untidy(a, scipy.sparse.csr_array),
    "untidy csc": lambda a: untidy(a, scipy.sparse.csc_array),
    "repeated coo": repeated_coo,
    "read-only csc": frozen_csc,
}


@contextlib.contextmanager
def case(label):
    try:
        yield
    except BaseException as error:
        error.add_note(f"case: {label}")
        raise


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_form_gives_the_clean_result(entry, tmp_path):
    def mapped(array):
        file = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(file, array)
        return np.load(file, mmap_mode="r")

    expected = run(entry, arguments(entry))
    for label, form in (FORMS | SPARSE_FORMS | {"mapped": mapped}).items():
        given = arguments(entry)
        names = [name for name in given if name.isupper() or label not in SPARSE_FORMS]
        if names:
            with case(label):
                result = run(entry, given | {name: form(given[name]) for name in names})
                assert_allclose(result, expected, atol=1e-5)


def spoiled(array, value, dtype):
    array = array.astype(dtype)
    array.flat[1] = value
    return array


def corrupt(array, kind, part, value):
    matrix = scipy.sparse.coo_array(array).asformat(kind)
    getattr(matrix, part)[1] = value
    return matrix


def masked(array):
    return np.ma.array(array, mask=spoiled(0 * array, 1, bool))


AMBIGUOUS = {
    "masked": ("masked", masked),
    "masked rows": ("masked", lambda a: list(masked(a))),
    "complex": ("(?i)complex", lambda a: spoiled(a, 1j, complex)),
    "text": ("text|mixes", lambda a: spoiled(a, "Oslo", object)),
}
MISSING = {
    "NaN": ("NaN|missing", lambda a: spoiled(a, np.nan, float)),
    "NA": ("NaN|missing", lambda a: pandas_like(spoiled(a, np.nan, float), "Int64")),
}
CORRUPT = {
    f"{kind} {part} {value}": ("corrupt", lambda a, how=(kind, part, value): corrupt(a, *how))
    for kind, part in [("csr", "indices"), ("csc", "indptr"), ("coo", "row"), ("bsr", "indptr")]
    for value in (-1, 999)
}
# Here NaN marks a missing observation.
GAPS_ALLOWED = {("graph", "v"), ("image", "image")} | {
    (entry, "y") for entry in ("denoise_tv", "trend_filter", "positions", "plot.signal")
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_ambiguous_data_are_refused_with_the_cause(entry):
    for name, clean in arguments(entry).items():
        kinds = {} if name == "ADJACENCY" else dict(AMBIGUOUS)
        kinds |= MISSING if kinds and (entry, name) not in GAPS_ALLOWED else {}
        for label, (cause, spoil) in (kinds | (CORRUPT if name.isupper() else {})).items():
            given = arguments(entry) | {name: spoil(clean)}
            with case(f"{label} in {name}"), pytest.raises(ValueError, match=cause):
                ENTRIES[entry](**given)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_interrupted_fit_leaves_the_estimator_as_it_was(name, monkeypatch):
    def solve_then_interrupt(*args):
        solve(*args)
        raise KeyboardInterrupt

    model, solve = clone(ESTIMATORS[name]), Stopping.solve
    if hasattr(model, "warm_start"):
        model.set_params(warm_start=True)
    model.fit(pd.DataFrame(CLEAN["X"], columns=list("abcdef")), CLEAN["y"])
    before = pickle.dumps(model)
    monkeypatch.setattr(Stopping, "solve", solve_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(CLEAN["X"][::-1], CLEAN["y"])
    assert pickle.dumps(model) == before


NOISE = rng.normal(size=(N, P))
COLUMNS = {
    "constant": np.column_stack([NOISE, np.full(N, 0.1), np.zeros(N)]),
    "duplicated": np.column_stack([NOISE, NOISE[:, :2]]),
    "wildly scaled": NOISE * np.logspace(-10, 10, P),
    "one large": NOISE * [1, 1, 1e7, 1, 1, 1],
    "far from zero": NOISE + 1e8,
}


def fitted_means(name, X=NOISE, weights=None, alpha=None):
    model = clone(ESTIMATORS[name])
    if alpha is not None:
        spellings = {"alpha": alpha, "alphas": [alpha]}
        model.set_params(**{k: v for k, v in spellings.items() if hasattr(model, k)})
    model.fit(X, CLEAN["y"], weights)
    return getattr(model, "predict_proba", model.predict)(X)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_columns_with_one_span_give_one_unpenalised_fit(name):
    expected = fitted_means(name, alpha=0.0)
    for label, X in COLUMNS.items():
        for form in (np.array, scipy.sparse.csr_array):
            with case(f"{label} {form.__name__}"):
                assert_allclose(fitted_means(name, form(X), alpha=0.0), expected, atol=1e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_extreme_alphas_and_weights_meet_their_limits(name):
    for extreme, limit in [(1e-300, 0.0), (1e300, 1e8)]:
        assert_allclose(
            fitted_means(name, alpha=extreme), fitted_means(name, alpha=limit), atol=1e-4
        )
    weights = CLEAN["weights"]
    expected = fitted_means(name, weights=weights)
    assert_allclose(fitted_means(name, weights=weights + 1e-300), expected, atol=1e-4)
    for scale in (1e-300, 1e300) if name != "LogisticRegression" else ():
        assert_allclose(fitted_means(name, weights=scale * weights), expected, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-7, 5e3, 1e7])
def test_a_fused_fit_sees_columns_of_every_size(scale):
    X, differences = NOISE * [1, 1, scale, 1, 1, 1], np.diff(np.eye(P), axis=0)
    general = fp.PenalizedRegressor(alpha=0.01, B=differences).fit(X, CLEAN["y"])
    assert_allclose(fitted_means("FusedLasso", X), general.predict(X), atol=1e-5)


@pytest.mark.parametrize("units", [1e-100, 1e100, [1e-10, 1, 1e10]])
def test_basis_pursuit_ignores_the_units_of_its_equations(units):
    A, y, units = NOISE[:3], NOISE[3, :3], np.broadcast_to(units, 3)
    plain, scaled = fp.basis_pursuit(A, y), fp.basis_pursuit(units[:, None] * A, units * y)
    assert_allclose(scaled.x, plain.x, atol=1e-7)
    assert_allclose(units * scaled.dual, plain.dual, atol=1e-6)


@pytest.mark.parametrize("inner", [penalties.MCP(), penalties.SCAD()], ids=repr)
def test_folded_concave_groups_in_the_toolbox(inner):
    loss, penalty = losses.Gaussian(NOISE, NOISE[:, 0] + CLEAN["y"]), penalties.Group(inner, 2)
    assert_allclose(minimum(loss, penalty), minimum(loss, penalty, method="fista"), atol=1e-5)


@pytest.mark.parametrize(
    "work",
    [
        lambda X, y: fp.regularization_path(X, y),
        lambda X, y: fp.lasso_path(X, y),
        lambda X, y: fp.LassoCV().fit(X, y),
        lambda X, y: fp.PenalizedClassifierCV().fit(X, y),
        lambda X, y: fp.LogisticRegression().fit(X, np.arange(N) % 10),
    ],
)
def test_work_beyond_memory_is_refused_at_once(work, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 5000)
    monkeypatch.setattr(Stopping, "solve", lambda *_: pytest.fail("the work began"))
    with pytest.raises(MemoryError, match="needs at least"):
        work(NOISE, CLEAN["y"])


def test_an_order_beyond_doubles_is_refused_at_once():
    with pytest.raises(ValueError, match="order must be at most 50"):
        linear.Difference(10**6, 10**5)
