"""One contender on one workload, down a ladder of tolerances, as JSON for race.py."""

import importlib.metadata
import importlib.util
import json
import shutil
import subprocess
import sys
import time
import warnings

import numpy as np
from contenders import CONTENDERS, Contender
from workloads import WORKLOADS, Problem

TOLERANCES = [10.0**-power for power in range(2, 11)]
MOST_REPEATS, ENOUGH_SECONDS, MOST_SECONDS = 3, 0.6, 8.0

Rung = tuple[float, list[float]]


def installed_version(module: str | None) -> str | None:
    """Return the version of a Python module, or of R's glmnet for None; None if it is absent."""
    if module is None:
        if not shutil.which("Rscript"):
            return None
        command = ["Rscript", "-e", "cat(format(packageVersion('glmnet')))"]
        return subprocess.run(command, capture_output=True, text=True).stdout or None
    if importlib.util.find_spec(module) is None:
        return None
    distributions = importlib.metadata.packages_distributions().get(module)
    if distributions:
        return importlib.metadata.version(distributions[0])
    return getattr(importlib.import_module(module), "__version__", "unknown")


def _time_rung(contender: Contender, problem: Problem, tol: float) -> Rung:
    seconds: list[float] = []
    while len(seconds) < MOST_REPEATS and sum(seconds) < ENOUGH_SECONDS:
        start = time.perf_counter()
        answer = contender(problem, tol)
        seconds.append(time.perf_counter() - start)
        assert answer is not None
        if answer.seconds is not None:
            seconds = [answer.seconds]
            break
    objectives = problem.objective(answer.coefs, answer.intercepts)
    return min(seconds), np.nan_to_num(objectives, nan=np.inf).tolist()


def climb(name: str, problem: Problem) -> list[Rung]:
    """Return the seconds and objectives at each tolerance, until they settle or take too long."""
    contender, rungs = CONTENDERS[name][0], []
    if contender(problem, TOLERANCES[0]) is None:  # this call also compiles
        return []
    for tol in TOLERANCES:
        try:
            rungs.append(_time_rung(contender, problem, tol))
        except Exception:
            if name == "fastprox" or not rungs:
                raise
            break  # a peer keeps the rungs that it managed
        settled = len(rungs) > 4 and np.allclose(rungs[-1][1], rungs[-3][1], rtol=1e-8, atol=0)
        if settled or rungs[-1][0] > MOST_SECONDS:
            break
    return rungs


def main(name: str, workload: str, seed: str) -> None:
    warnings.simplefilter("ignore")
    version, rungs = installed_version(CONTENDERS[name][1]), []
    if version is not None:
        rungs = climb(name, WORKLOADS[workload](np.random.default_rng(int(seed))))
    print("\n" + json.dumps({"version": version, "rungs": rungs}))


if __name__ == "__main__":
    main(*sys.argv[1:])
