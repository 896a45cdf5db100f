"""Threads, Ctrl-C and progress bars."""

import io
import os
import signal
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import fastprox as fp
from fastprox.fitting import progress
from fastprox.fitting.datasets import LocalDataset
from fastprox.fitting.jobs import run_jobs
from fastprox.jit import available_threads, interrupted, kernel
from tests.support.regressions import simulate

needs_two_cores = pytest.mark.skipif(available_threads() < 2, reason="folds need two cores")


@kernel
def spin() -> bool:
    for _ in range(10**9):  # noqa: SIM110
        if interrupted():
            return True
    return False


def silent(count):
    return progress.Progress("", [1] * count, False)


def blas_threads():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


@needs_two_cores
def test_jobs_share_out_the_cores_and_restore_the_limits():
    def limits():
        return available_threads(), blas_threads()

    with threadpool_limits(2, "blas"):
        before = limits()
        assert run_jobs([limits] * 3, 2, silent(3)) == [(1, {1})] * 3
        assert limits() == before


@needs_two_cores
def test_ctrl_c_stops_every_fold_and_leaves_the_estimator_as_it_was(monkeypatch):
    started, stopped = threading.Barrier(2), []

    class Endless:
        def solve(self, *alphas, **options):
            if started.wait(30) == 0:
                os.kill(os.getpid(), signal.SIGINT)
            try:
                spin()
            except Exception:
                stopped.append(threading.current_thread())
                raise

    model = fp.LassoCV(alphas=[1, 0.1], n_jobs=2).fit(*simulate())
    before = dict(vars(model))
    monkeypatch.setattr(LocalDataset, "fitter", lambda *arguments: Endless())
    with pytest.raises(KeyboardInterrupt):
        model.fit(*simulate(p=3))
    for thread in threading.enumerate():
        if thread.name.startswith("fastprox"):
            thread.join(60)
    assert len(stopped) == 2
    assert all(value is before[name] for name, value in vars(model).items())


@needs_two_cores
def test_one_failure_ends_the_other_jobs():
    def fail():
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run_jobs([spin, fail], 2, silent(2))


def test_cross_validation_from_several_threads():
    X, y = simulate()
    expected, results, before = fp.LassoCV(alphas=10).fit(X, y).mse_path_, [], blas_threads()

    def fit():
        results.append(fp.LassoCV(alphas=10).fit(X, y).mse_path_)

    threads = [threading.Thread(target=fit) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_array_equal(results, np.stack([expected] * 4))
    assert blas_threads() == before


@pytest.mark.parametrize(
    ("terminal", "patience", "wanted", "shown"),
    [
        (True, 0, None, True),
        (True, 1e6, None, False),
        (False, 0, None, False),
        (True, 0, False, False),
        (False, 1e6, True, True),
    ],
)
def test_a_bar_is_for_long_runs_on_terminals(
    monkeypatch, capsys, terminal, patience, wanted, shown
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
    fp.regularization_path(*simulate(), alphas=7, progress=wanted)
    fp.PenalizedRegressorCV(alphas=7, cv=2, progress=wanted).fit(*simulate())
    assert ("/7 " in stream.getvalue(), "/21 " in stream.getvalue()) == (shown, shown)
    assert capsys.readouterr().out == ""
