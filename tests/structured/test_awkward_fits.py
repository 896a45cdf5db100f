"""Invariances, awkward data, and a user's own penalties."""

import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from fastprox import penalties
from fastprox.fitting.structured import factorizations
from fastprox.kernels import status
from fastprox.linear import Difference, Grid
from tests.support.glm import FAMILIES, simulate
from tests.support.structured import Case

P = 12
L1 = penalties.L1()
# One for each method: fusion, interior point and multipliers.
METHODS = [
    (L1, {"B": Grid((3, 4)), "sparsity": 0.01}),
    (L1, {"B": Difference(P, 1)}),
    (penalties.Group(L1, 2), {"B": Difference(P, 1)}),
]
each_method = pytest.mark.parametrize(("penalty", "options"), METHODS, ids=["fusion", "ipm", "alm"])


def same_fit(first, second, atol=1e-6):
    assert not first.statuses.any()
    assert not second.statuses.any()
    np.testing.assert_allclose(first.coefs, second.coefs, atol=atol)
    np.testing.assert_allclose(first.intercepts, second.intercepts, atol=atol)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(FAMILIES), st.sampled_from(METHODS))
def test_weights_sparsity_and_warm_starts_change_nothing(seed, family, method):
    X, y = simulate(family, 60, P, seed)
    X, counts = X * (X > 0), np.random.default_rng(seed).integers(0, 3, 60)
    plain = Case(np.repeat(X, counts, axis=0), np.repeat(y, counts), family, *method).fit(0.05)
    weighted = Case(sp.csr_array(X), y, family, *method, counts.astype(float))
    same_fit(plain, weighted.fit(0.05))
    same_fit(plain, weighted.fit(0.05, start=(np.cos(np.arange(P)), 1.0)))


@settings(max_examples=12)
@given(st.sampled_from(FAMILIES), st.sampled_from(METHODS), st.integers(1, 4))
def test_an_early_gap_bounds_the_error(family, method, max_iter):
    case = Case(*simulate(family, 30, P, correlation=0.99), family, *method)
    early, final = case.fit(0.01, max_iter=max_iter), case.fit(0.01)
    first, last = (
        case.objective(0.01, fits.coefs[0], fits.intercepts[0]) for fits in (early, final)
    )
    assert early.n_iters[0] <= max_iter
    assert first - last <= early.gaps[0] + 1e-12
    converged = early.gaps[0] <= 1e-8 * case.fitter().null_loss
    assert early.statuses[0] == (status.CONVERGED if converged else status.ITERATION_LIMIT)


@each_method
@pytest.mark.parametrize(("of_x", "of_y"), [(1, 1e-8), (1, 1e8), (1e-60, 1), (1e60, 1e30)])
def test_units(penalty, options, of_x, of_y):
    X, y = simulate("gaussian", 40, P)
    plain = Case(X, y, "gaussian", penalty, options).fit(0.05)
    options = options | {"sparsity": options.get("sparsity", 0) * of_x * of_y}
    fits = Case(X * of_x, y * of_y, "gaussian", penalty, options).fit(0.05 * of_x * of_y)
    coefs, intercepts = fits.coefs * of_x / of_y, fits.intercepts / of_y
    same_fit(plain, dataclasses.replace(fits, coefs=coefs, intercepts=intercepts))
    assert abs(fits.n_iters[0] - plain.n_iters[0]) <= 2


@each_method
@pytest.mark.parametrize("alpha", [1e-300, 1e-17, 1e300])
def test_extreme_alphas_meet_their_limits(penalty, options, alpha):
    case = Case(*simulate("poisson", 60, P), "poisson", penalty, options)
    same_fit(case.fit(alpha), case.fit(0.0 if alpha < 1 else np.inf))


@each_method
def test_constant_duplicated_and_wildly_scaled_columns(penalty, options):
    X, y = simulate("gaussian", 40, P)
    X[:, 2], X[:, 4], X[:, 5] = 7.0, X[:, 3], 0.0
    X[:, 7:10] *= [1e-8, 1e4, 1]
    case = Case(X, y, "gaussian", penalty, options)
    fits, reference = case.fit(0.05), case.reference(0.05)
    assert fits.statuses[0] == status.CONVERGED
    assert case.objective(0.05, fits.coefs[0], fits.intercepts[0]) <= reference + 1e-7


@each_method
def test_timestamps_and_single_precision(penalty, options):
    X, y = simulate("gaussian", 40, P)
    X = np.round(X * 64) / 64
    plain = Case(X, y, "gaussian", penalty, options).fit(0.05)
    same_fit(plain, Case(X.astype(np.float32), y, "gaussian", penalty, options).fit(0.05))
    for stored in (np.asarray, sp.csr_array):
        shifted = Case(stored(X + 1e8), y, "gaussian", penalty, options).fit(0.05)
        np.testing.assert_allclose(shifted.coefs, plain.coefs, atol=1e-6)


@each_method
def test_a_constant_response(penalty, options):
    case = Case(simulate("gaussian", 40, P)[0], np.full(40, 7.0), "gaussian", penalty, options)
    fits = case.fit(0.1)
    assert (fits.statuses[0], fits.intercepts[0], case.fitter().alpha_max()) == (0, 7, 0)
    assert not fits.coefs.any()


@each_method
def test_zeros_and_huge_counts(penalty, options):
    X = simulate("poisson", 40, P)[0]
    y = np.random.default_rng(0).poisson(np.exp(6 * X[:, 0])).astype(float)
    assert Case(X, y, "poisson", penalty, options).fit(0.5).statuses[0] == status.CONVERGED
    nothing = Case(X, 0 * y, "poisson", penalty, options).fit(0.5)
    assert nothing.statuses[0] == status.UNBOUNDED
    assert np.isfinite(nothing.intercepts[0])


@each_method
def test_separation(penalty, options):
    X = simulate("binomial", 40, P)[0]
    options = options | {"sparsity": 0.0}
    free = Case(X, (X.sum(axis=1) > 0) * 1.0, "binomial", penalty, options).fit(0.05)
    assert free.statuses[0] == status.UNBOUNDED
    assert np.isfinite(free.coefs).all()
    penalised = Case(X, (X[:, 0] > 0) * 1.0, "binomial", penalty, options).fit(1e-6)
    assert penalised.statuses[0] == status.CONVERGED


@pytest.mark.parametrize("order", [0, 2])
def test_one_column_has_no_differences(order):
    X, y = simulate("gaussian", 40, 1)
    case = Case(X, y, options={"B": Difference(1, order), "sparsity": 0.1})
    expected = (np.cov(X[:, 0], y, ddof=0)[0, 1] - 0.1) / X.var()
    assert case.fit(1.0).coefs[0, 0] == pytest.approx(expected)
    assert case.fitter().alpha_max() == 0


def test_contradictory_constraints_are_refused():
    options = {"B": Difference(P), "b": 1.0, "bounds": (0, 1)}
    case = Case(*simulate("gaussian", 40, P), options=options)
    with pytest.raises(ValueError, match="contradict"):
        case.fit(np.inf)
    assert 0 < case.fitter().alpha_max() < np.inf


def test_a_problem_too_large_to_factor_is_never_made_dense(monkeypatch):
    monkeypatch.setattr(factorizations, "LARGEST_ARRAY", 10_000)
    rng = np.random.default_rng(0)
    X = sp.random_array((1500, 1500), density=0.004, rng=rng, format="csr")
    case = Case(
        X, rng.normal(size=1500), penalty=penalties.SquaredL2(), options={"B": Grid((30, 50))}
    )
    case.fit(1e-3, max_iter=1)  # compiles
    tracemalloc.start()
    fits = case.fit(1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fits.statuses[0] == status.CONVERGED
    assert peak < 1500 * 1500 * 8 / 4


class Length(penalties.Penalty):
    """The Euclidean norm, with no conjugate."""

    def evaluate(self, z):
        total = 0.0
        for value in z:
            total += value * value
        return math.sqrt(total)

    def prox_into(self, v, step, out):
        share = 1 - step / max(self.evaluate(v), step)
        for j in range(len(v)):
            out[j] = share * v[j]


def test_a_penalty_of_ones_own():
    X, y = simulate("binomial", 60, P)
    own = Case(X, y, "binomial", Length(), {"B": Difference(P)})
    options = {"B": Difference(P), "penalty_factor": [1.0]}
    builtin = Case(X, y, "binomial", penalties.Group(L1, P - 1), options)
    same_fit(own.fit(0.05), builtin.fit(0.05))
    assert np.isnan(own.fit(0.05).gaps[0])
    assert own.fitter().alpha_max() == pytest.approx(builtin.fitter().alpha_max(), rel=1e-5)


def test_a_prior_with_a_barrier():
    X, y = simulate("gaussian", 60, P)
    fits = Case(X, y, penalty=penalties.Gamma(2.0, 3.0), options={"B": Difference(P)}).fit(0.05)
    jumps = np.diff(fits.coefs[0])
    z = np.cumsum(X.T @ (X @ fits.coefs[0] + fits.intercepts[0] - y))[:-1] / 60
    assert fits.statuses[0] == status.CONVERGED
    np.testing.assert_allclose(z, 0.05 * (3 - 2 / jumps), atol=1e-4)


class Capped(penalties.SeparablePenalty):
    """min(z^2, 0.04), which is neither convex nor concave in |z|."""

    @property
    def convex(self):
        return False

    def value_at(self, z):
        return min(z * z, 0.04)

    def prox_at(self, v, step):
        return v if v * v / (1 + 2 * step) > 0.04 else v / (1 + 2 * step)


def test_a_non_convex_penalty_of_ones_own_is_stationary():
    X, y = simulate("gaussian", 60, P)
    fits = Case(X, y, penalty=Capped(), options={"B": Difference(P)}).fit(0.2)
    jumps = np.diff(fits.coefs[0])
    z = np.cumsum(X.T @ (X @ fits.coefs[0] + fits.intercepts[0] - y))[:-1] / 60
    assert fits.statuses[0] == status.CONVERGED
    assert 0 < np.sum(np.abs(jumps) > 0.2) < P - 1
    np.testing.assert_allclose(z, 0.4 * jumps * (np.abs(jumps) < 0.2), atol=1e-6)
