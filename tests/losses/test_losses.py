import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from fastprox import losses

FAMILIES = ("gaussian", "binomial", "poisson", "identity")


def build(family, form="dense", shape=(12, 5)):
    """Return a loss, and its value, gradient and Hessian written afresh."""
    rng = np.random.default_rng(1)
    n = shape[0]
    A = np.eye(n) if form == "none" else rng.uniform(size=shape) * (rng.uniform(size=shape) > 0.2)
    given = {"dense": A, "sparse": scipy.sparse.coo_array(A), "none": None}[form]
    y, weights, offset = rng.integers(1, 4, n), rng.uniform(0, 2, n), rng.uniform(size=n)
    options = {"weights": weights, "offset": offset}
    loss = {
        "gaussian": lambda: losses.Gaussian(given, y, **options),
        "binomial": lambda: losses.Binomial(given, y, trials=3, **options),
        "poisson": lambda: losses.Poisson(given, y, **options),
        "identity": lambda: losses.Poisson(given, y, link="identity", **options),
    }[family]()

    def twin(x):
        t = A @ x + offset
        value, slope, bend = {
            "gaussian": lambda: ((y - t) ** 2 / 2, t - y, 1.0),
            "binomial": lambda: (
                3 * np.logaddexp(0, t) - y * t,
                3 * expit(t) - y,
                3 * expit(t) * expit(-t),
            ),
            "poisson": lambda: (np.exp(t) - y * t, np.exp(t) - y, np.exp(t)),
            "identity": lambda: (t - y * np.log(t), 1 - y / t, y / t**2),
        }[family]()
        return weights @ value, A.T @ (weights * slope), A.T * (weights * bend) @ A

    return loss, twin


@pytest.mark.parametrize("form", ["dense", "sparse", "none"])
@pytest.mark.parametrize("family", FAMILIES)
def test_value_gradient_and_hessian_match_their_formulas(family, form):
    loss, twin = build(family, form)
    x, v = np.random.default_rng(2).uniform(size=(2, loss.size))
    value, gradient, hessian = twin(x)
    assert loss(x) == pytest.approx(value, rel=1e-12)
    assert_allclose(loss.gradient(x), gradient, rtol=1e-11)
    assert_allclose(loss.hessian_vector(x, v), hessian @ v, rtol=1e-11)
    assert loss.lipschitz >= np.linalg.eigvalsh(hessian)[-1] * (1 - 1e-12)


@pytest.mark.parametrize("step", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize(
    ("form", "shape"),
    [("dense", (12, 5)), ("dense", (5, 12)), ("sparse", (12, 5)), ("none", (6, 6))],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_prox_is_stationary(family, form, shape, step):
    loss, twin = build(family, form, shape)
    v = np.random.default_rng(3).uniform(0, 3, loss.size)
    x = loss.prox(v, step)
    value, gradient, _ = twin(x)
    assert_allclose(gradient, (v - x) / step, atol=1e-9, rtol=1e-9)
    assert loss.envelope(v, step) == pytest.approx(value + (x - v) @ (x - v) / (2 * step))
    assert_allclose(loss.envelope_gradient(v, step), gradient, atol=1e-9, rtol=1e-9)


@given(st.floats(-1e4, 1e4), st.floats(-8, 8), st.sampled_from([0.0, 0.3, 1.0]))
def test_row_proxes_bracket_their_root_at_any_scale(v, log_step, y):
    step = 10.0**log_step
    for loss, mean in ((losses.Binomial(None, [y]), expit), (losses.Poisson(None, [y]), np.exp)):
        z = loss.prox(v, step)
        around = z + np.array([-1, 1]) * 1e-7 * max(1.0, abs(z))
        below, above = around - v + step * (mean(around) - y)
        assert below <= 0 <= above


@pytest.mark.parametrize("step", [1e-12, 1e-2, 1.0, 1e3, 1e12])
@pytest.mark.parametrize(("kind", "mean"), [(losses.Binomial, expit), (losses.Poisson, np.exp)])
def test_easy_and_extreme_rows_share_one_prox(kind, mean, step):
    sizes = np.array([0.0, 1e-8, 0.5, 7.0, 40.0, 709.0, 800.0, 1e6, 1e30, 1e200])
    v, y = (grid.ravel() for grid in np.meshgrid([*sizes, *-sizes], [0.0, 1e-9, 0.4, 1.0]))
    z = kind(None, y).prox(v, step)
    width = 1e-11 * np.maximum(1.0, np.abs(z))
    with np.errstate(over="ignore"):
        below, above = (t - v + step * (mean(t) - y) for t in (z - width, z + width))
    rounding = 1e-15 * step * y
    assert (below <= rounding).all()
    assert (above >= -rounding).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_row_without_weight_keeps_its_point(family):
    loss = dataclasses.replace(build(family, "none", (3, 3))[0], weights=[0, 0, 1])
    assert_allclose(loss.prox([-5.0, 900.0, 1.0])[:2], [-5.0, 900.0])


def test_lipschitz_constants_are_tight():
    A = np.random.default_rng(0).normal(size=(70, 90))
    square = np.linalg.norm(A, 2) ** 2
    assert losses.Gaussian(A, np.ones(70)).lipschitz == pytest.approx(square, rel=1e-8)
    assert losses.Binomial(A, np.ones(70), 2).lipschitz == pytest.approx(square / 2, rel=1e-8)
    assert losses.Quadratic(A.T @ A).lipschitz == pytest.approx(square, rel=1e-8)
    assert losses.Poisson(A, np.ones(70)).lipschitz == np.inf


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_quadratic(wrap):
    rng = np.random.default_rng(0)
    root, (q, x) = rng.normal(size=(3, 6)), rng.normal(size=(2, 6))
    P = root.T @ root
    loss = losses.Quadratic(wrap(P), q)
    assert loss(x) == pytest.approx(x @ P @ x / 2 + q @ x)
    assert_allclose(loss.gradient(x), P @ x + q)
    for step in (0.5, 2.0, 0.5):
        assert_allclose(loss.prox(x, step), np.linalg.solve(np.eye(6) + step * P, x - step * q))


def test_a_huge_sparse_quadratic_has_a_prox():
    size = 20_000
    P = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    v = np.random.default_rng(0).normal(size=size)
    x = losses.Quadratic(P).prox(v, 1e4)
    assert_allclose(x + 1e4 * (P @ x), v, atol=1e-9)


def test_pickles_hold_the_data_alone_and_inputs_are_not_shared():
    y = np.arange(3.0)
    loss = losses.Gaussian(np.eye(3), y)
    before = loss.prox(np.ones(3))
    y[:] = 9
    copy = pickle.loads(pickle.dumps(loss))
    assert set(vars(copy)) == {"A", "y", "weights", "offset"}
    assert_array_equal(copy.prox(np.ones(3)), before)
    assert repr(copy) == "Gaussian(A=<3 x 3>, y=<3>)"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: losses.Gaussian(np.ones((3, 2)), [1, 2]), "y must have 3"),
        (lambda: losses.Gaussian([[np.nan]], [1]), "A contains NaN"),
        (lambda: losses.Gaussian(np.ones((2, 0)), [1, 2]), "at least one"),
        (lambda: losses.Gaussian(None, [1, 2])([1, 2, 3]), "x must have 2"),
        (lambda: losses.Gaussian(None, [1]).prox([1], step=0), "step"),
        (lambda: losses.Binomial(None, [3], trials=2), "exceed trials"),
        (lambda: losses.Poisson(None, [-1]), "y must not be negative"),
        (lambda: losses.Poisson(None, [1], link="sqrt"), "link"),
        (lambda: losses.Poisson([[-1.0]], [1], link="identity"), "A must not be negative"),
        (lambda: losses.Poisson([[0.0]], [1], link="identity"), "mean of zero"),
        (lambda: losses.Poisson(None, [1], link="identity").gradient([-1]), "domain"),
        (lambda: losses.Quadratic([[1, 2], [0, 1]]), "symmetric"),
        (lambda: losses.Quadratic([[1, 2], [2, 1]]), "semidefinite"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
