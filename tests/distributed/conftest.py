import os
import pickle

import dask
import dask.array as da
import dask.local
import numpy as np
import pytest
from distributed import Client, LocalCluster

import fastprox as fp
from fastprox.distributed import fitter, screening

THREAD_LIMITS = {
    name: os.environ.get(name)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
}


@pytest.fixture(autouse=True)
def _restore_thread_limits():
    """Starting a worker sets these in this process, which would leave later tests one core."""
    yield
    for name, value in THREAD_LIMITS.items():
        os.environ.pop(name, None)
        if value is not None:
            os.environ[name] = value


class WatchedClient(Client):
    """Calls `before_round` ahead of each computation that the fit waits for."""

    before_round = None

    def get(self, graph, keys, **options):
        if self.before_round and options.get("sync", True):
            self.before_round()
        return super().get(graph, keys, **options)


@pytest.fixture(scope="session")
def _shared_client():
    # Compile here, or each worker would do it at once.
    X, y = np.random.default_rng(0).normal(size=(30, 3)), np.arange(30) % 2
    with dask.config.set(scheduler="synchronous"):
        for family in ("gaussian", "binomial", "poisson"):
            fp.Lasso(0.01, family=family).fit(da.from_array(X), y)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **options) as cluster,
        WatchedClient(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(_shared_client):
    """Two worker processes, on which Dask runs everything in this test."""
    _shared_client.wait_for_workers(2, timeout=120)
    with _shared_client.as_current(), dask.config.set(scheduler="distributed"):
        yield _shared_client
    _shared_client.before_round = None


@pytest.fixture
def replies():
    """Run in this thread, and list the bytes that come back from each round."""
    sizes = []

    def get(graph, keys, **options):
        results = dask.local.get_sync(graph, keys, **options)
        if "fold" in str(keys):
            sizes.append(len(pickle.dumps(results)))
        return results

    with dask.config.set(scheduler=get):
        yield sizes


@pytest.fixture
def gram_columns(monkeypatch):
    """Shrink the sizes at which a fit turns to working sets, and then to ADMM."""

    def shrink(least, most):
        monkeypatch.setattr(screening, "LEAST_COLUMNS", least)
        monkeypatch.setattr(fitter, "MOST_GRAM_COLUMNS", most)

    return shrink
