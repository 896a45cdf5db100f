"""A progress bar that appears only once a run has proved long, and only for people."""

import sys
import threading
import time
from typing import Any

from fastprox.checks import as_flag
from fastprox.jit import someone_is_watching

_PATIENCE_SECONDS = 1.0


class Progress:
    """The alphas done by each of several jobs. `wanted` is True, False or None for automatic."""

    def __init__(self, label: str, sizes: list[int], wanted: bool | None) -> None:
        self._label, self._sizes, self._done = label, sizes, [0] * len(sizes)
        self._shown = someone_is_watching() if wanted is None else as_flag("progress", wanted)
        self._due = time.monotonic() + (0.0 if wanted else _PATIENCE_SECONDS)
        self._bar: Any = None
        self._lock = threading.Lock()

    def update(self, job: int, done: int = sys.maxsize) -> None:
        """Record how far a job is: by default, complete. Any thread may call this."""
        with self._lock:
            self._done[job] = min(max(self._done[job], done), self._sizes[job])
            if not self._shown or sys.stderr is None or time.monotonic() < self._due:
                return
            if self._bar is None:
                from tqdm import tqdm

                options = {"desc": self._label, "unit": "alpha", "leave": False}
                self._bar = tqdm(total=sum(self._sizes), initial=sum(self._done), **options)
            self._bar.update(sum(self._done) - self._bar.n)

    def close(self) -> None:
        """Take the bar away, for good."""
        with self._lock:
            self._shown = False
            if self._bar is not None:
                self._bar.close()
