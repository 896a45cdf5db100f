"""Independent solves in threads, which share out the cores and stop together."""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from fastprox.checks import as_count
from fastprox.jit import Vector, available_threads, thread_limit, watching
from fastprox.models.progress import Progress
from fastprox.models.solving import Stopping
from fastprox.solvers.glm.problem import Fits, Fitter

Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.1
# Kernels stop well within this. A thread that is compiling is left to finish.
_GRACE_SECONDS = 1.0


def usable_cores(n_jobs: int | None) -> int:
    """Read `n_jobs` as joblib does, except that None means all cores."""
    cores = available_threads()
    if n_jobs is None:
        return cores
    count = as_count("n_jobs", n_jobs, at_least=-(2**31))
    if count == 0:
        raise ValueError("n_jobs must not be 0")
    return min(count, cores) if count > 0 else max(1, cores + 1 + count)


@functools.cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS has one limit for the process, so overlapping runs must restore it only once."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    @contextlib.contextmanager
    def at(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                libraries = _blas_libraries()
                lowest = min([threads, *(entry["num_threads"] for entry in libraries.info())])
                self._limiter = libraries.limit(limits=lowest)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limiter.restore_original_limits()


_blas_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_limit.reset)


def _in_threads(
    run: Callable[[int], Outcome], count: int, workers: int, stop: threading.Event
) -> list[Outcome]:
    pool = concurrent.futures.ThreadPoolExecutor(workers, "fastprox")
    futures: list[concurrent.futures.Future[Outcome]] = []
    try:
        futures.extend(pool.submit(run, index) for index in range(count))
        pending = set(futures)
        while pending:
            # An endless wait would sleep through a Ctrl-C that came just as it began.
            done, pending = concurrent.futures.wait(pending, _POLL_SECONDS, "FIRST_EXCEPTION")
            for future in done:
                future.result()  # the first failure ends the rest at once
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        concurrent.futures.wait([job for job in futures if job.running()], _GRACE_SECONDS)


def run_jobs(jobs: Sequence[Callable[[], Outcome]], cores: int, bar: Progress) -> list[Outcome]:
    """Return what each job returns. A failure or Ctrl-C stops them all."""
    workers = min(cores, len(jobs))
    share, stop = cores // workers, threading.Event()

    def run(index: int) -> Outcome:
        def watch(done: int) -> None:
            if stop.is_set():
                raise concurrent.futures.CancelledError
            bar.update(index, done)

        with thread_limit(share), watching(watch):
            outcome = jobs[index]()
        bar.finish(index)
        return outcome

    limit = _blas_limit.at(share) if share < available_threads() else contextlib.nullcontext()
    with contextlib.closing(bar), limit:
        if workers == 1:
            return [run(index) for index in range(len(jobs))]
        return _in_threads(run, len(jobs), workers, stop)


def solve_with_progress(
    stopping: Stopping, fitter: Fitter, alphas: Vector, progress: bool | None, start: Any = None
) -> Fits:
    """Solve one path in this thread, under a progress bar if it runs long."""
    bar = Progress("path", [len(alphas)], progress)
    with contextlib.closing(bar), watching(functools.partial(bar.update, 0)):
        bar.update(0, 0)
        return stopping.solve(fitter, alphas, start)
