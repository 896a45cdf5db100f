"""Where the peers are installed, and how a script runs in one of their environments."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
LAB = Path(os.environ.get("FASTPROX_LAB", "~/.cache/fastprox-lab")).expanduser()


def python_of(home: str | None) -> str:
    """Return the Python of an environment that `setup` made, or else the running one."""
    return (home and shutil.which(LAB / home / "bin" / "python")) or sys.executable


def rscript() -> str | None:
    return shutil.which(LAB / "r" / "bin" / "Rscript") or shutil.which("Rscript")


def run(script: str, *arguments: str, home: str | None = None, limit: float) -> dict[str, Any]:
    """Return the last report that a script sent, with `error` if it failed or was stopped."""
    command = [python_of(home), str(HERE / script), *arguments]
    # This checkout is the one that races, and each library chooses its own number of threads.
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1])}
    environment.pop("OPENBLAS_NUM_THREADS", None)
    try:
        done = subprocess.run(command, capture_output=True, env=environment, timeout=limit)
        last_words = done.stderr.decode().strip().rpartition("\n")[2][:160] or "it crashed"
        output, ending = done.stdout, {"error": last_words} if done.returncode else {}
    except subprocess.TimeoutExpired as stop:
        output, ending = stop.stdout or b"", {"error": f"stopped at {limit:g} s", "stopped": True}
    reports = [line for line in output.splitlines() if line.startswith(b'{"')]
    return (json.loads(reports[-1]) if reports else {}) | ending


def send(**report: Any) -> None:
    """Pass a report to `run`, on a line of its own since some peers print."""
    print("\n" + json.dumps(report), flush=True)
