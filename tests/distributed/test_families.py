"""Any row-by-row family fits on Dask as it does in memory."""

import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import families, penalties
from tests.support.blocks import assert_fits_as_in_memory, lazy, simulate


class PseudoHuber(families.Family):
    """No conjugate, no link, and a predictor in the units of y."""

    scale: float = 1.0

    def value_at(self, y, eta):
        return self.scale * math.hypot(self.scale, eta - y)

    def derivatives_at(self, y, eta):
        share = self.scale / math.hypot(self.scale, eta - y)
        return (eta - y) * share, share**3


class Huber(families.Family):
    """Straight in its tails, where the gradient is at the edge of the conjugate's domain."""

    def value_at(self, y, eta):
        size = abs(eta - y)
        return size * size / 2 if size < 1 else size - 0.5

    def derivatives_at(self, y, eta):
        return min(max(eta - y, -1.0), 1.0), 1.0 if abs(eta - y) < 1 else 0.0

    def conjugate_at(self, y, u):
        return u * (y + u / 2) if abs(u) <= 1 else math.inf


class Exponential(families.Family):
    """AdaBoost's loss, of labels -1 and 1."""

    def value_at(self, y, eta):
        return math.exp(-y * eta)

    def derivatives_at(self, y, eta):
        return -y * math.exp(-y * eta), y * y * math.exp(-y * eta)


X, SIGNAL = simulate("gaussian")
AMOUNTS, COUNTS = np.exp(SIGNAL / 2), simulate("poisson")[1]
CASES = {
    "gamma": ("gamma", AMOUNTS),
    "tweedie": (families.Tweedie(1.7), AMOUNTS * (COUNTS > 0)),
    "inverse gaussian": (families.Tweedie(3.0), AMOUNTS),
    "own": (PseudoHuber(), SIGNAL),
    "own with a conjugate": (Huber(), SIGNAL),
}
MODELS = {
    "lasso": {},
    "no intercept": {"fit_intercept": False},
    "groups": {"penalty": penalties.Group(penalties.L1(), 3)},
    "B": {"B": np.diff(np.eye(12), axis=0)},
}
EXTRAS = {"sample_weight": np.arange(300) % 3, "offset": np.linspace(-1, 2, 300)}
SIZES = {"newton": (256, 100), "working set": (4, 100), "admm": (2, 2)}


@pytest.mark.usefixtures("replies")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("method", "options", "extras"),
    [
        *[("newton", options, options in ("groups", "B")) for options in MODELS],
        ("working set", "lasso", True),
        ("working set", "groups", False),
        ("admm", "groups", True),
        ("admm", "B", False),
    ],
)
def test_the_fit_is_that_in_memory(case, method, options, extras, gram_columns):
    gram_columns(*SIZES[method])
    family, y = CASES[case]
    model = fp.PenalizedRegressor(**MODELS[options], alpha=0.03, family=family, tol=1e-11)
    blocks = lazy(X, 150 if method == "admm" else 70)
    assert_fits_as_in_memory(model, X, y, blocks, **EXTRAS if extras else {})


@pytest.mark.parametrize("case", CASES)
def test_paths_agree_when_the_rows_are_sorted_by_y(case):
    family, y = CASES[case]
    order, options = np.argsort(y), {"family": family, "alphas": 3, "tol": 1e-12}
    expected = fp.regularization_path(X, y, **options)
    found = fp.regularization_path(lazy(X[order], 50), y[order], **options)
    np.testing.assert_allclose(found.alphas, expected.alphas, rtol=1e-3)
    np.testing.assert_allclose(found.coefs, expected.coefs, atol=1e-4)
    np.testing.assert_allclose(found.deviance_explained, expected.deviance_explained, atol=1e-4)


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize("units", [1e-8, 1e8])
def test_the_units_of_y_change_neither_the_fit_nor_its_rounds(method, units, replies, gram_columns):
    def fits(units):
        replies.clear()
        own = fp.Lasso(0.03 * units, family=PseudoHuber(units), tol=1e-9)
        gamma = fp.Lasso(0.03, family="gamma", tol=1e-9).fit(lazy(X, 150), units * AMOUNTS)
        return [own.fit(lazy(X, 150), units * SIGNAL).coef_ / units, gamma.coef_], len(replies)

    gram_columns(*SIZES[method])
    (expected, rounds), (found, scaled_rounds) = fits(1.0), fits(units)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert scaled_rounds <= 1.2 * rounds


@pytest.mark.parametrize("case", ["gamma", "tweedie"])
def test_the_null_model_of_a_deviance_takes_one_round(case, replies):
    family, y = CASES[case]
    model = fp.Lasso(10.0, family=family).fit(lazy(X), y)
    assert len(replies) == 1
    assert model.intercept_ == pytest.approx(np.log(y.mean()))


@pytest.mark.parametrize("case", ["gamma", "tweedie", "own with a conjugate"])
@pytest.mark.parametrize("share", [0.9, 0.1])
def test_a_loose_gap_bounds_the_error(case, share):
    family, y = CASES[case]
    alpha = share * fp.regularization_path(X, y, family=family, alphas=1).alphas[0]

    def objective(model):
        losses = map(family_of.value_at, y, X @ model.coef_ + model.intercept_)
        return np.mean(list(losses)) + alpha * np.abs(model.coef_).sum()

    family_of = families.Gamma() if family == "gamma" else family
    best = fp.PenalizedRegressor(alpha=alpha, family=family, tol=1e-12).fit(X, y)
    model = clone(best).set_params(tol=1e-2).fit(lazy(X), y)
    assert objective(model) - objective(best) <= model.dual_gap_ + 1e-14


@pytest.mark.parametrize("case", CASES)
def test_a_constant_response(case):
    model = fp.Lasso(0.1, family=CASES[case][0]).fit(lazy(X), np.full(300, 7.0))
    assert not model.coef_.any()
    np.testing.assert_allclose(model.predict(X), 7.0)


def test_a_level_with_only_zeros_has_no_finite_coefficient():
    family, y = CASES["tweedie"]
    design = np.column_stack([X, (y == 0) & (np.arange(300) < 100)])
    with pytest.warns(ConvergenceWarning, match="no finite minimiser"):
        fp.Lasso(0.0, family=family).fit(lazy(design), y)


@pytest.mark.parametrize("ordered", [False, True])
def test_labels_whose_mean_says_nothing(ordered):
    rows = np.argsort(SIGNAL) if ordered else slice(None)
    model = fp.Lasso(0.02, family=Exponential(), tol=1e-11)
    assert_fits_as_in_memory(model, X[rows], np.sign(SIGNAL[rows]))
    for separable in (np.ones(300), np.sign(X[:, 0] - X[:, 0].mean())):
        with pytest.warns(ConvergenceWarning, match="no finite minimiser"):
            model.set_params(alpha=0.0).fit(lazy(X[rows]), separable[rows])


class Miscurved(PseudoHuber):
    factor: float = 1.0

    def derivatives_at(self, y, eta):
        share = self.scale / math.hypot(self.scale, eta - y)
        return (eta - y) * share, self.factor * share**3


@pytest.mark.parametrize("factor", [0.0, 1e-3, 30.0, 1e4, 1e9])
def test_a_wrong_second_derivative_does_not_end_the_fit_early(factor):
    expected = fp.Lasso(0.03, family=PseudoHuber(), tol=1e-12).fit(X, SIGNAL)
    found = fp.PenalizedRegressor(alpha=0.03, family=Miscurved(1.0, factor)).fit(lazy(X), SIGNAL)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=3e-4)


@pytest.mark.parametrize("method", SIZES)
def test_gross_outliers_do_not_loosen_the_tolerance(method, gram_columns):
    gram_columns(*SIZES[method])
    wild = np.where(np.arange(300) % 50 == 0, 1e9, SIGNAL)
    assert_fits_as_in_memory(fp.PenalizedRegressor(alpha=0.03, family="huber"), X, wild, atol=3e-4)


class IdentityGamma(families.Family):
    """Defined only for eta > 0."""

    def value_at(self, y, eta):
        return y / eta + math.log(eta) if eta > 0 else math.inf

    def derivatives_at(self, y, eta):
        return (eta - y) / eta**2, 1 / eta**2


def test_a_positive_predictor_with_an_offset():
    model, y = fp.Lasso(0.02, family=IdentityGamma(), tol=1e-11), 3 + np.tanh(SIGNAL)
    offset = np.where(np.arange(300) < 70, -4.0, 0.0)
    assert_fits_as_in_memory(model, X, y, offset=offset, atol=3e-4)
    with pytest.raises(ValueError, match="has no finite loss with all coefficients at zero"):
        model.set_params(fit_intercept=False).fit(lazy(X), y, offset=offset)


def test_a_wrong_derivative_is_refused():
    class Wrong(PseudoHuber):
        def derivatives_at(self, y, eta):
            return 2 * (eta - y), 2.0

    with pytest.raises(ValueError, match="disagrees with its value_at"):
        fp.Lasso(family=Wrong()).fit(lazy(X), SIGNAL)


@pytest.mark.parametrize("method", SIZES)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("weight", [0.0, 1e-30])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_sparse_timestamps_that_light_rows_lack(method, family, weight, form, gram_columns):
    gram_columns(*SIZES[method])
    lacking = np.arange(300) % 7 == 0
    stamped, weights = X.copy(), np.where(lacking, weight, 1.0)
    stamped[:, 0] = np.where(lacking, 0.0, X[:, 0] + 1e8)
    model = fp.Lasso(0.02, family=family, tol=1e-10)
    expected = clone(model).fit(X[~lacking], COUNTS[~lacking]).coef_
    found = model.fit(lazy(form(stamped), 150), COUNTS, weights).coef_
    np.testing.assert_allclose(found, expected, atol=1e-4)


SCRIPT = """
import math, dask.array as da, numpy as np, fastprox as fp
from distributed import Client, LocalCluster

class Own(fp.families.Family):
    scale: float = 1.0
    def value_at(self, y, eta):
        return math.hypot(self.scale, eta - y)
    def derivatives_at(self, y, eta):
        length = math.hypot(self.scale, eta - y)
        return (eta - y) / length, self.scale**2 / length**3

if __name__ == "__main__":
    X = np.random.default_rng(0).normal(size=(200, 4))
    y, model = X[:, 0] + X[:, 1] ** 3, fp.Lasso(0.02, family=Own(2.0), tol=1e-11)
    expected = model.fit(X, y).coef_.copy()
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster):
        model.fit(da.from_array(X, (50, 4)), y)
        np.testing.assert_allclose(model.coef_, expected, atol=1e-5)
        np.testing.assert_allclose(model.predict(da.from_array(X)).compute(), model.predict(X))
"""


def test_a_family_of_the_main_program_reaches_worker_processes(tmp_path):
    (script := tmp_path / "program.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr


def test_a_family_of_a_module_reaches_worker_processes(client):
    model = fp.Lasso(0.03, family=PseudoHuber(0.5), tol=1e-11)
    assert_fits_as_in_memory(model, X, SIGNAL, **EXTRAS)
