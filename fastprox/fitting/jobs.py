"""Independent solves in threads, which share out the cores and stop together."""

import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from fastprox import jit
from fastprox.checks import as_count
from fastprox.fitting.problem import Fits, Fitter
from fastprox.fitting.progress import Progress
from fastprox.fitting.solving import Stopping
from fastprox.jit import Vector, available_threads, watching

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


def thread_limit(n: int) -> contextlib.AbstractContextManager[None]:
    """Use at most `n` cores within a ``with`` block.

    The limit covers the solvers' own threads, the folds of cross-validation whatever
    ``n_jobs`` says, and BLAS. Results do not depend on it, beyond BLAS's rounding. The lowest
    limit in force counts, so a block never raises that of an outer block or of the environment.

    It binds the thread that enters the block, and not Dask's or joblib's workers. Most BLAS
    libraries have one limit for the whole process, which is lowered until the block ends.

    Parameters
    ----------
    n : int
        The most cores to use, at least 1.

    Returns
    -------
    context manager
        Restores the earlier limits on exit.

    Examples
    --------
    >>> import fastprox as fp
    >>> with fp.thread_limit(1):
    ...     model = fp.Lasso(0.1).fit([[0.0], [1.0], [2.0]], [0.0, 1.0, 2.0])
    """
    return _limited(as_count("n", n, at_least=1))


@contextlib.contextmanager
def _limited(cores: int) -> Iterator[None]:
    with jit.thread_limit(cores), jit.blas_limit(cores):
        yield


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

        with _limited(share), watching(watch):
            outcome = jobs[index]()
        bar.update(index)
        return outcome

    # Some BLAS libraries have a limit for each thread, and some have one for the process.
    with contextlib.closing(bar), jit.blas_limit(share):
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
