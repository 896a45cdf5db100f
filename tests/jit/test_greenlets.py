"""Processes in which gevent has replaced threads with greenlets."""

import subprocess
import sys

import pytest

pytest.importorskip("gevent")

PATCHED = """
from gevent import monkey
monkey.patch_all()
import gevent, numpy as np, fastprox as fp
"""


def run(code):
    subprocess.run([sys.executable, "-c", PATCHED + code], check=True, timeout=600)


def test_fits_agree_before_during_and_after_a_greenlet():
    run("""
import os
X = np.random.default_rng(0).normal(size=(100, 30))
def fit():
    return fp.Lasso(0.1).fit(X, 500 * X[:, 0]).coef_
def cross_validate():
    return fp.LassoCV(alphas=5).fit(X, X[:, 0]).mse_path_

expected = fit()
assert abs(expected[0] - 500) < 1
assert (gevent.spawn(fit).get() == expected).all()
assert (gevent.spawn(cross_validate).get() == cross_validate()).all()
litter = ["x" * (index % 90) + str(index) for index in range(300_000)]
assert (fit() == expected).all()
assert (gevent.get_hub().threadpool.apply(fit) == expected).all()
if hasattr(os, "fork"):
    if not (child := os.fork()):
        os._exit(int((fit() != expected).any()))
    assert os.waitpid(child, 0)[1] == 0
""")


def test_greenlets_may_take_turns_in_the_middle_of_parallel_loops():
    run("""
from fastprox.jit import kernel, parallel, watching

@parallel
def work(chunk, chunks, sums):
    for term in range(1_000_000):
        sums[chunk] += 1.0

@kernel
def work_all(sums):
    work(len(sums), sums)

def job(name):
    def watcher(done):
        assert gevent.getcurrent() is jobs[name]
        visits.append(name)
        gevent.sleep(0.11)

    sums = np.zeros(500)
    with watching(watcher):
        work_all(sums)
    return (sums == 1_000_000).all()

work_all(np.zeros(2))
visits, jobs = [], [gevent.spawn(job, name) for name in range(3)]
assert all(job.get() for job in jobs) and visits
""")
