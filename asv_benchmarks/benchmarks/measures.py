"""What is measured. A benchmark supplies data and a model."""

import abc
import ctypes
import gc
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse


def _resident_bytes(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found
    return 1024 * int(found[1])


def extra_peak_bytes(action: Callable[[], object]) -> float:
    """Return how far `action` lifts resident memory above its present level; NaN off Linux."""
    gc.collect()
    try:
        # Freed memory that the allocator still holds would hide the action's own.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (AttributeError, OSError, TypeError):
        return np.nan
    before = _resident_bytes("VmRSS")
    action()
    return max(_resident_bytes("VmHWM") - before, 0)


def size_in_bytes(data: Any) -> int:
    """Return the memory that a dense or compressed matrix takes."""
    parts = (data.data, data.indices, data.indptr) if scipy.sparse.issparse(data) else (data,)
    return sum(part.nbytes for part in parts)


def _with_unit(unit: str) -> Callable[[Any], Any]:
    def label(benchmark: Any) -> Any:
        benchmark.unit = unit
        return benchmark

    return label


class Benchmark(abc.ABC):
    """Time, memory and accuracy of one solve. `setup` leaves the input in `data`, and compiles."""

    timeout = 1800
    number, repeat, rounds, warmup_time = 0, (1, 10, 5.0), 1, 0.0
    data: Any

    @abc.abstractmethod
    def solve(self) -> Any:
        """Run the solve."""

    def relative_gap(self, result: Any) -> float:
        """Return the duality gap of a result, as a share of the null loss; NaN if it has none."""
        return np.nan

    def time_solve(self, *parameters: Any) -> None:
        self.solve()

    def peakmem_process(self, *parameters: Any) -> None:
        self.solve()

    @_with_unit("copies of the data")
    def track_extra_memory(self, *parameters: Any) -> float:
        return extra_peak_bytes(self.solve) / size_in_bytes(self.data)

    @_with_unit("of the null loss")
    def track_gap(self, *parameters: Any) -> float:
        return self.relative_gap(self.solve())
