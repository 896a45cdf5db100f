"""How many cores a solve may use: the lowest of the limits that are in force."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from numba.np.ufunc import parallel as numba_threads

_limit = contextvars.ContextVar("fastprox_thread_limit", default=sys.maxsize)
# For each BLAS library that `blas_limit` has lowered: its count now, and its count before.
_lowered: dict[str, tuple[int, int]] = {}
_lowering = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_lowering=threading.Lock()))


def _from_environment(library: str) -> int | None:
    """Read a library's limit. Of OpenMP's list for nested loops, the outermost counts."""
    text = os.environ.get(f"{library.upper()}_NUM_THREADS", "").partition(",")[0].strip()
    return int(text) or None if text.isdecimal() else None


@functools.lru_cache(1)
def _quota(visible: int, *renewed_with: object) -> int:
    """Count the cores within a container's CPU quota, which takes as long as a small fit."""
    try:
        import joblib

        return min(visible, int(joblib.cpu_count()))
    except (OSError, ValueError, RuntimeError):  # unreadable limits, or Python is shutting down
        return visible


@functools.lru_cache(1)
def _find_pools(*renewed_with: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _pools() -> Any:
    # The search takes milliseconds, so it is repeated only for the imports that bring a pool.
    return _find_pools("scipy.linalg" in sys.modules, "sklearn.base" in sys.modules)


def _within_pools(cores: int) -> int:
    """Follow `threadpool_limits`, which shows only in the pools of BLAS and OpenMP."""
    for pool in _pools().lib_controllers:
        count = pool.num_threads or 0
        ours, before = _lowered.get(pool.filepath, (0, 0))
        count = before if count == ours else count
        # A pool may also be small by its build or by a variable, which says nothing about us.
        if (
            0 < count < cores
            and pool.internal_api in ("openblas", "mkl", "openmp")
            and getattr(pool, "threading_layer", None) not in ("disabled", "sequential")
            and count not in map(_from_environment, (pool.internal_api, "omp"))
        ):
            cores = count
    return cores


def available_threads() -> int:
    """Count the cores that a solve started by this thread may use now."""
    affinity = getattr(os, "sched_getaffinity", None)
    visible = len(affinity(0)) if affinity else os.cpu_count() or 1
    chosen = _from_environment("numba") or _from_environment("omp") or visible
    cores = min(visible, chosen, _limit.get())
    if numba_threads._is_initialized:  # asking any earlier would start Numba's threads
        cores = min(cores, numba_threads.get_num_threads())
    if cores == 1:
        return 1
    quota = _quota(visible, os.environ.get("LOKY_MAX_CPU_COUNT"), int(time.monotonic()))
    return _within_pools(min(cores, quota))


@contextlib.contextmanager
def thread_limit(count: int) -> Iterator[None]:
    """Let the kernels that this thread calls use at most `count` cores."""
    token = _limit.set(max(1, min(count, _limit.get())))
    try:
        yield
    finally:
        _limit.reset(token)


@contextlib.contextmanager
def blas_limit(count: int) -> Iterator[None]:
    """Lower BLAS to `count` threads. Its limit may be the process's, and blocks may overlap."""

    def restore(pool: Any, before: int, first: bool) -> None:
        with _lowering:
            if first:
                del _lowered[pool.filepath]
            if first or pool.num_threads == count:  # else the first block has already ended
                pool.set_num_threads(before)

    pools = _pools()
    # Leaving a limit of threadpoolctl's, even an empty one, lets other threads set theirs again.
    with pools.select(user_api=[]).limit(), contextlib.ExitStack() as undo:
        with _lowering:
            for pool in pools.select(user_api="blas").lib_controllers:
                if (before := pool.num_threads or 1) > count:
                    pool.set_num_threads(count)
                    if pool.num_threads == count:  # else another thread has charge of the limit
                        undo.callback(restore, pool, before, pool.filepath not in _lowered)
                        _lowered.setdefault(pool.filepath, (count, before))
        yield
