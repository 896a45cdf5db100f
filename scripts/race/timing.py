"""The best of a few runs."""

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

MOST_REPEATS, ENOUGH_SECONDS = 4, 0.6


def repeats(action: Callable[[], Any]) -> Iterator[tuple[float, Any]]:
    """Yield the best seconds so far, and the result. Under Numba a first run may compile."""
    seconds: list[float] = []
    for _ in range(MOST_REPEATS):
        start = time.perf_counter()
        result = action()
        seconds.append(time.perf_counter() - start)
        yield min(seconds), result
        first_counted = 1 if "numba" in sys.modules else 0
        if sum(seconds[first_counted:]) > ENOUGH_SECONDS:
            return
