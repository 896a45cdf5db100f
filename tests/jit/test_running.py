"""Threads, forks, Ctrl-C and the state of the process."""

import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core.registry import cpu_target

import fastprox as fp
from fastprox.jit import (
    Compiled,
    Interface,
    Vector,
    handle,
    interrupted,
    kernel,
    parallel,
    report_progress,
    thread_limit,
    watching,
)
from tests.support.glm import simulate


@parallel
def mark(chunk, chunks, visits):
    visits[chunk] += 1


@kernel
def visit_all(visits):
    mark(len(visits), visits)


@kernel
def spin(turns):
    for turn in range(turns):
        report_progress(turn)
        if interrupted():
            return turn
    return turns


class Growing(Interface):
    def grow(self, size: int) -> float:
        """Enlarge the buffer, and return the sum of what it held."""


class Buffer(Compiled):
    values: Vector
    mutable_fields = ("values",)

    def grow(self, size):
        held = self.values.sum()
        self.values = np.ones(size)
        return held


@kernel
def grow(buffer, size):
    return buffer.grow(size)


def large_fit(seed=0):
    X, y = simulate("gaussian", 700, 1500, seed)
    return fp.Lasso(0.03).fit(X, y).coef_


def test_a_parallel_loop_runs_each_chunk_once():
    visits = np.zeros(1001)
    visit_all(visits)
    assert (visits == 1).all()


def test_each_handle_keeps_its_own_assigned_arrays():
    buffer = Buffer(np.full(2, 3.0))
    first, second = handle(buffer, Growing), handle(buffer, Growing)
    assert [grow(first, 10), grow(first, 4), grow(second, 1), grow(first, 0)] == [6, 10, 6, 4]


def test_a_signal_stops_a_kernel_and_the_next_one_runs():
    spin(1)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        spin(10**10)  # minutes of work
    assert spin(1000) == 1000


def test_a_signal_inside_llvm_is_raised_once_the_code_is_made(monkeypatch):
    class Fresh(Buffer):
        pass

    def press_control_c(*made):
        signal.raise_signal(signal.SIGINT)
        notify(*made)

    engine = cpu_target.target_context.codegen()._engine._ee
    notify = engine._object_cache_notify
    with monkeypatch.context() as patch:
        patch.setattr(engine, "_object_cache_notify", press_control_c)
        with pytest.raises(KeyboardInterrupt):
            handle(Fresh(np.ones(2)), Growing)
    assert grow(handle(Fresh(np.ones(2)), Growing), 1) == 2


def test_a_watcher_sees_progress_and_can_stop_the_kernel():
    seen = []

    def watcher(done):
        seen.append(done)
        if len(seen) == 3:
            raise TimeoutError

    with pytest.raises(TimeoutError), watching(watcher):
        spin(10**10)
    assert seen[0] < seen[1] < seen[2]


def test_an_interrupted_fit_leaves_the_estimator_as_it_was():
    X, y = simulate("binomial", 1500, 3000)
    model = fp.Lasso(0.1, family="binomial").fit(X[:50, :5], y[:50])
    before = model.coef_.copy()

    def press_control_c(done):
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), watching(press_control_c):
        model.set_params(alpha=1e-5, tol=1e-12).fit(X, y)
    np.testing.assert_array_equal(model.coef_, before)
    assert model.n_features_in_ == 5


def test_results_are_the_same_on_one_core_and_from_several_threads():
    with thread_limit(1):
        expected = [large_fit(seed) for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(large_fit, range(3))), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_fits_after_its_parent_did():
    expected = large_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(large_fit).get(timeout=300), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs affinity")
def test_a_leader_that_is_slow_to_place_its_helper_keeps_its_own_cores():
    code = """
import ctypes, os, time
import llvmlite.binding, numpy as np

prototype = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)
place = prototype(("pthread_setaffinity_np", ctypes.CDLL(None)))
late = prototype(lambda *arguments: time.sleep(0.2) or place(*arguments))
llvmlite.binding.add_symbol("pthread_setaffinity_np", ctypes.cast(late, ctypes.c_void_p).value)
from fastprox.linear.design import Design

before = os.sched_getaffinity(0)
Design(np.ones((1000, 1000)))
assert os.sched_getaffinity(0) == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_later_process_compiles_nothing_and_keeps_its_settings():
    code = """
import os, signal, sys, threading, warnings
import numba, numpy as np, scipy.linalg, scipy.sparse, scipy.special, sklearn.base, threadpoolctl
from numba.core import event

def settings():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    options = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    handler = signal.getsignal(signal.SIGINT)
    return dict(os.environ), np.geterr(), pools, options, handler, threading.active_count()

before = settings()
with event.install_recorder("numba:compile") as recorder:
    import fastprox as fp
    X = np.random.default_rng(0).normal(size=(30, 8))
    for family in ("gaussian", "binomial", "poisson"):
        for model in (fp.Lasso, fp.Bridge, fp.FusedLasso):
            model(0.05, family=family).fit(X, np.arange(30) % 2)
assert settings() == before
print(len(recorder.buffer))
"""
    runs = [
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True) for _ in "12"
    ]
    assert (runs[1].stdout, runs[1].stderr) == ("0\n", "")
