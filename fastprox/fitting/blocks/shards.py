"""One lazy value for each block of rows, on whichever scheduler Dask would use."""

import dataclasses
import functools
import operator
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Future
from distributed.system import MEMORY_LIMIT

from fastprox.fitting.blocks.lockstep import Round, compute, current_client
from fastprox.jit import thread_limit

# A merge waits for this many messages: more would make the tree shallower, but need more memory.
_FAN_IN = 8


def worker_memories() -> list[int]:
    """Return the memory limit of each worker, or of this machine if there is no cluster."""
    client = current_client()
    # `scheduler_info` lists only a few workers, in some versions.
    workers = client.sync(client.scheduler.identity)["workers"] if client else {}
    return [worker["memory_limit"] or MEMORY_LIMIT for worker in workers.values()] or [MEMORY_LIMIT]


@np.errstate(over="ignore", invalid="ignore")
def add_fields(first: Any, second: Any) -> Any:
    """Add two named tuples, field by field."""
    return first._make(map(operator.add, first, second))


def _fresh_name(label: str) -> str:
    """Return a task name that no other computation has."""
    return f"fastprox-{label.strip('_<>')}-{uuid.uuid4().hex}"


def _on_one_core(function: Callable[..., Any], *arguments: Any) -> Any:
    # The scheduler already gives each core a block.
    with thread_limit(1):
        return function(*arguments)


def _fold(merge: Callable[[Any, Any], Any], *values: Any) -> Any:
    return functools.reduce(merge, values)


@dataclasses.dataclass(frozen=True, eq=False)
class Shards:
    """A task graph and the key of each block's value in it.

    Every value keeps its recipe, so a cluster recomputes what a dead worker held.
    """

    graph: dict[Any, Any]
    keys: list[Any]

    @classmethod
    def of_values(cls, values: Iterable[Any]) -> "Shards":
        """Wrap values that are in this process."""
        name = _fresh_name("value")
        graph = {(name, index): DataNode((name, index), item) for index, item in enumerate(values)}
        return cls(graph, list(graph))

    @classmethod
    def of_items(cls, items: Iterable[Any]) -> "Shards":
        """Wrap a mix of `Delayed` objects, futures and plain values."""
        graph: dict[Any, Any] = {}
        keys = []
        for item in items:
            if isinstance(item, Delayed | Future):
                graph.update(item.dask if isinstance(item, Delayed) else {item.key: item})
                keys.append(item.key)
            else:
                keys.append(key := (_fresh_name("value"), 0))
                graph[key] = DataNode(key, item)
        return cls(graph, keys)

    def combine(self, function: Callable[..., Any], calls: Iterable[Iterable[Any]]) -> "Shards":
        """Make a value from each list of arguments, in which a `TaskRef` names one of ours."""
        name = _fresh_name(getattr(function, "__name__", "task"))
        layer = {
            (name, index): Task((name, index), _on_one_core, function, *arguments)
            for index, arguments in enumerate(calls)
        }
        return Shards(self.graph | layer, list(layer))

    def map(self, function: Callable[..., Any], *others: Any) -> "Shards":
        """Call `function(value, *others)` for each block, pairing up others that are `Shards`."""
        graph, columns = dict(self.graph), [self.keys]
        for other in others:
            if not isinstance(other, Shards):
                # A task of its own travels once to each worker, not once for each block.
                shared = Shards.of_values([other])
                other = Shards(shared.graph, shared.keys * len(self.keys))
            graph |= other.graph
            columns.append(other.keys)
        calls = (map(TaskRef, keys) for keys in zip(*columns, strict=True))
        return Shards(graph, []).combine(function, calls)

    def reduce(self, merge: Callable[[Any, Any], Any]) -> Any:
        """Merge the values up a fixed tree, and bring back only the result: one round."""
        level = self
        while len(level.keys) > 1:
            starts = range(0, len(level.keys), _FAN_IN)
            calls = [[merge, *map(TaskRef, level.keys[at : at + _FAN_IN])] for at in starts]
            level = level.combine(_fold, calls)
        return level.gather()[0]

    def gather(self) -> list[Any]:
        """Bring back every value."""
        return compute(Round(self.graph, self.keys, [False] * len(self.keys)))

    def keep(self) -> "Shards":
        """Compute the values and leave them where they are, for as long as the result lives."""
        values = compute(Round(self.graph, self.keys, [True] * len(self.keys)))
        graph = {
            key: value if isinstance(value, Future) else DataNode(key, value)
            for key, value in zip(self.keys, values, strict=True)
        }
        return Shards(graph, self.keys)
