"""Fits on worker processes."""

import itertools
import os

import dask
import numpy as np
import psutil
import pytest

import fastprox as fp
from fastprox import losses, penalties
from fastprox.distributed import divide_and_concur
from tests.support.blocks import FAMILIES, lazy, objective, simulate


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("estimator", [fp.Lasso, fp.FusedLasso])
@pytest.mark.parametrize("by_label", [False, True])
def test_objective_matches_the_fit_in_memory(client, family, estimator, by_label):
    X, y = simulate(family, rows=1000, columns=20)
    order = np.argsort(y) if by_label else slice(None)
    X, y = X[order], y[order]
    expected = objective(estimator(0.02, family=family, tol=1e-10).fit(X, y), X, y)
    found = estimator(0.02, family=family, tol=1e-7).fit(lazy(X, 250), lazy(y, 250))
    assert objective(found, X, y) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_a_killed_worker_changes_nothing(client, method, gram_columns):
    gram_columns(256, 100 if method == "newton" else 2)
    X, y = simulate("binomial", rows=1000)
    model = fp.FusedLasso(0.02, family="binomial", tol=1e-9)
    expected = model.fit(lazy(X, 250), lazy(y, 250)).coef_
    rounds, killed = itertools.count(1), []

    def kill_the_fullest_worker():
        if next(rounds) == (3 if method == "newton" else 8):
            held = client.has_what()
            fullest = max(held, key=lambda address: len(held[address]))
            assert held[fullest]
            killed.append(client.run(os.getpid)[fullest])
            psutil.Process(killed[0]).kill()

    client.before_round = kill_the_fullest_worker
    found = model.fit(lazy(X, 250), lazy(y, 250)).coef_
    assert killed
    assert killed[0] not in client.run(os.getpid).values()
    # ADMM's replay starts its local solvers afresh, so it agrees only to their accuracy.
    np.testing.assert_allclose(found, expected, rtol=0, atol=0 if method == "newton" else 1e-6)


def test_errors_and_predictions_come_from_the_workers(client):
    X, y = simulate("poisson")
    model = fp.Lasso(0.02, family="poisson").fit(lazy(X), y)
    np.testing.assert_allclose(model.predict(lazy(X)).compute(), model.predict(X))
    X[200, 3] = np.nan
    with pytest.raises(ValueError, match="X contains NaN"):
        model.fit(lazy(X), y)


def test_losses_that_are_made_on_the_workers(client):
    gaussian, poisson = simulate("gaussian", seed=1), simulate("poisson", seed=2)
    remote = [dask.delayed(losses.Gaussian)(*gaussian), client.submit(losses.Poisson, *poisson)]
    found = divide_and_concur(remote, penalties.L1(5.0), tol=1e-7)
    here = [losses.Gaussian(*gaussian), losses.Poisson(*poisson)]
    with dask.config.set(scheduler="synchronous"):
        expected = divide_and_concur(here, penalties.L1(5.0), tol=1e-7)
    assert found.converged
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)
