"""Several fits that share their rounds, so that one reading of a block serves them all.

Each fit is a coroutine in a thread of its own. They take turns, and each runs until it needs a
round. Their task graphs are then merged, in which a block has one key whoever asks for it.
"""

import contextvars
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

import dask.base
import dask.threaded
from distributed import Client

from fastprox.jit import available_threads, thread_limit

Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.1
_current: contextvars.ContextVar["_Coroutine | None"] = contextvars.ContextVar("fit", default=None)


class Round(NamedTuple):
    """Tasks to run. Where there is a cluster, the value of a key that `stays` is a future."""

    graph: dict[Any, Any]
    keys: list[Any]
    stays: list[bool]


def _scheduler() -> Any:
    return dask.base.get_scheduler() or dask.threaded.get


def current_client() -> Any:
    """Return the client on which Dask would compute, if any."""
    owner = getattr(_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def compute(work: Round) -> list[Any]:
    """Run a round, along with those of any fits beside this one."""
    if (coroutine := _current.get()) is not None:
        return coroutine.wait_for(work)
    client = current_client()
    if client is None or not any(work.stays):
        return list(_scheduler()(work.graph, work.keys))
    futures = list(zip(client.get(work.graph, work.keys, sync=False), work.stays, strict=True))
    fetched = iter(client.gather([future for future, stays in futures if not stays]))
    return [future if stays else next(fetched) for future, stays in futures]


def company() -> int:
    """Return how many fits share this one's rounds, and so the workers' memory."""
    coroutine = _current.get()
    return 1 if coroutine is None else coroutine.company


class _Coroutine:
    def __init__(self, job: Callable[[], Any], company: int) -> None:
        self.company = company
        self.outcome: Any = None
        self._replies: queue.SimpleQueue[list[Any] | None] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[Round | BaseException | None] = queue.SimpleQueue()
        arguments = self._run, job, available_threads()
        threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True).start()

    def _run(self, job: Callable[[], Any], cores: int) -> None:
        _current.set(self)
        try:
            self._reply()
            with thread_limit(cores):
                self.outcome = job()
        except BaseException as error:
            self._requests.put(error)
        else:
            self._requests.put(None)

    def _reply(self) -> list[Any]:
        if (values := self._replies.get()) is None:
            raise CancelledError
        return values

    def wait_for(self, work: Round) -> list[Any]:
        self._requests.put(work)
        return self._reply()

    def resume(self, values: list[Any]) -> Round | None:
        """Let the job run on; return the round that it needs next, or None once it has ended."""
        self._replies.put(values)
        while True:
            try:  # an endless wait would sleep through a Ctrl-C that came just as it began
                request = self._requests.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if isinstance(request, BaseException):
                raise request
            return request

    def cancel(self) -> None:
        self._replies.put(None)


def together(jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Return what each job returns. A failure or Ctrl-C stops them all."""
    if len(jobs) == 1:
        return [jobs[0]()]
    coroutines: list[_Coroutine] = []
    try:
        coroutines.extend(_Coroutine(job, len(jobs) * company()) for job in jobs)
        replies: dict[_Coroutine, list[Any]] = {one: [] for one in coroutines}
        while waiting := {
            one: work for one, values in replies.items() if (work := one.resume(values))
        }:
            merged = Round({}, [], [])
            for work in waiting.values():
                merged.graph.update(work.graph)
                merged.keys.extend(work.keys)
                merged.stays.extend(work.stays)
            found = iter(compute(merged))
            replies = {one: [next(found) for _ in work.keys] for one, work in waiting.items()}
        return [one.outcome for one in coroutines]
    finally:
        for one in coroutines:
            one.cancel()
