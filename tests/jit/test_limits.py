"""The limits on threads, seen by the threads that a parallel loop really runs on."""

import contextlib
import os
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest
from numba import types
from threadpoolctl import threadpool_info, threadpool_limits

import fastprox as fp
from fastprox.jit import available_threads, kernel, limits, parallel
from tests.support.regressions import simulate

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or available_threads() < 2, reason="needs Linux and two cores"
)

thread_id = types.ExternalFunction("pthread_self", types.int64())
sleep = types.ExternalFunction("usleep", types.int32(types.int32))


@parallel
def sign(chunk, chunks, names, microseconds):
    names[chunk] = thread_id()
    sleep(microseconds)


@kernel
def sign_all(names, microseconds):
    sign(len(names), names, microseconds)


def threads_used(chunks=64, microseconds=2000):
    names = np.zeros(chunks, dtype=np.int64)
    # A helper that is just exiting, or whose core is busy, may miss a loop by design.
    for _ in range(5):
        sign_all(names, microseconds)
        if len(set(names)) > 1:
            break
    return len(set(names))


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@contextlib.contextmanager
def variable(name, value):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("NUMBA_NUM_THREADS", raising=False)
        patch.setenv(name, value)
        yield


@contextlib.contextmanager
def one_visible_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    yield
    os.sched_setaffinity(0, cores)


@contextlib.contextmanager
def quota_of_one_core():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(joblib, "cpu_count", lambda: 1)
        limits._quota.cache_clear()
        yield
    limits._quota.cache_clear()


@pytest.mark.parametrize(
    "limit",
    [
        lambda: fp.thread_limit(1),
        lambda: threadpool_limits(1),
        lambda: variable("OMP_NUM_THREADS", "1,1"),
        lambda: variable("OMP_NUM_THREADS", " 1, 4"),
        lambda: variable("NUMBA_NUM_THREADS", "1"),
        lambda: variable("LOKY_MAX_CPU_COUNT", "1"),
        one_visible_core,
        quota_of_one_core,
    ],
)
def test_a_limit_holds_from_when_it_is_set_until_it_is_lifted(limit):
    fp.Lasso  # noqa: B018 (loads scikit-learn's OpenMP)
    assert threads_used() > 1
    with limit():
        assert threads_used() == 1
    assert threads_used() > 1


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT"])
@pytest.mark.parametrize("value", ["", "many", "1.5", ",1"])
def test_a_meaningless_variable_is_ignored(name, value):
    threads_used()
    with variable(name, value):
        assert threads_used() > 1


def test_numbas_limit_holds_and_one_meant_for_blas_alone_does_not():
    code = """
import numba
from fastprox.jit import available_threads
assert available_threads() > 1
numba.set_num_threads(1)
assert available_threads() == 1
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_helpers_that_the_loops_no_longer_need_exit(monkeypatch):
    def living():
        return len(os.listdir("/proc/self/task"))

    monkeypatch.setattr("fastprox.jit.control.available_threads", lambda: 8)
    threads_used(1)
    time.sleep(0.1)
    before = living()
    assert 2 < threads_used() <= 8
    for _ in range(1000):
        threads_used(2, 200)
    assert living() <= before + 1


def test_limits_nest_bind_blas_and_are_restored_after_an_error():
    def fail_within_limits():
        with fp.thread_limit(1), fp.thread_limit(np.int64(2)):
            raise KeyError((threads_used(), set(blas_threads())))

    with threadpool_limits(2):
        before = blas_threads()  # a BLAS built without threads, as SCS brings, stays at 1
        assert 2 in before
        with pytest.raises(KeyError) as raised:
            fail_within_limits()
        assert raised.value.args[0] == (1, {1})
        assert (threads_used(), blas_threads()) == (2, before)


def test_overlapping_limits_bind_their_own_threads_and_leave_blas_as_it_was():
    code = """
import threading, fastprox as fp
from fastprox.jit import available_threads
from threadpoolctl import threadpool_info

entered, leave, limit = threading.Event(), threading.Event(), fp.thread_limit(1)
def hold():
    with limit:
        entered.set()
        leave.wait(60)

before, other = threadpool_info(), threading.Thread(target=hold, daemon=True)
other.start()
entered.wait(60)
assert available_threads() > 1
with fp.thread_limit(1):
    leave.set()
    other.join()
    assert available_threads() == 1
assert threadpool_info() == before
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


@pytest.mark.parametrize("limit", [fp.thread_limit, threadpool_limits])
def test_a_limit_binds_the_folds_whatever_n_jobs_says(limit):
    seen = set()

    def scorer(model, X, y):
        seen.add((threading.current_thread(), *set(blas_threads())))
        return model.score(X, y)

    model = fp.PenalizedRegressorCV(alphas=2, cv=3, scoring=scorer, n_jobs=2)
    with limit(1):
        model.fit(*simulate())
    assert seen == {(threading.current_thread(), 1)}


@pytest.mark.parametrize("n", [0, -1, 1.5, "2", None, True])
def test_a_limit_is_a_positive_integer(n):
    with pytest.raises((TypeError, ValueError), match=r"^n must be"):
        fp.thread_limit(n)
