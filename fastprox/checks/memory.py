"""Refusal of work that cannot fit in memory, before the system kills the process for it."""

import contextlib
import functools
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def memory_limit() -> float:
    """Return the bytes of the machine or of its container, or inf if the system will not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(work: str, doubles: int, advice: str) -> None:
    """Refuse work that must hold more float64 values at once than there is room for."""
    if 8 * doubles > memory_limit():
        raise MemoryError(
            f"{work} needs at least {8 * doubles / 2**30:.1f} GiB of memory, but there are "
            f"{memory_limit() / 2**30:.1f} GiB; {advice}"
        )
