"""One contender on one workload, down a ladder of tolerances, for race.py."""

import functools
import importlib
import importlib.metadata
import importlib.util
import json
import sys
import time
import warnings
from collections.abc import Iterator

import lab
import numpy as np
import r_peers
from contenders import CONTENDERS, Solver
from problem import Problem
from timing import repeats
from workloads import WORKLOADS

TOLERANCES = [10.0**-power for power in range(2, 11)]
MOST_SECONDS = 8.0  # no rung follows one this slow
# A peer that has matched fastprox climbs on for this long in all, to show if the optimum is lower.
SECONDS_TO_DISPROVE = 3.0

Rung = tuple[float, list[float]]


def installed_version(module: str) -> str | None:
    """Import a module and return its version, or None if it is absent."""
    if module.startswith("R:"):
        return r_peers.version(module.removeprefix("R:"))
    if importlib.util.find_spec(module) is None:
        return None
    if version := getattr(importlib.import_module(module), "__version__", None):
        return version
    distributions = importlib.metadata.packages_distributions().get(module)
    return importlib.metadata.version(distributions[0]) if distributions else "unknown"


def climb(solve: Solver, problem: Problem, goal: list[float] | None) -> Iterator[list[Rung]]:
    """Yield the rungs so far, until their objectives settle, meet `goal` or take too long."""
    rungs, start = [], time.perf_counter()
    for tol in TOLERANCES:
        for seconds, answer in repeats(functools.partial(solve, problem, tol)):
            if answer is None:
                return
            if answer.seconds is not None:
                seconds = answer.seconds
                break
        objectives = np.nan_to_num(problem.objective(answer), nan=np.inf)
        rungs.append((seconds, objectives.tolist()))
        yield rungs
        settled = len(rungs) > 4 and np.allclose(objectives, rungs[-3][1], rtol=1e-8, atol=0)
        matched = goal is not None and (objectives <= goal).all()
        has_tried = time.perf_counter() - start > SECONDS_TO_DISPROVE
        if settled or seconds > MOST_SECONDS or (matched and has_tried):
            return


def main(name: str, workload: str, seed: str, goal: str) -> None:
    warnings.simplefilter("ignore")
    contender = CONTENDERS[name]
    version = installed_version(contender.module)
    if version is None:
        sys.exit("it is not installed; see scripts/race/setup")
    problem = WORKLOADS[workload].make(np.random.default_rng(int(seed)))
    for rungs in climb(contender.solve, problem, json.loads(goal)):
        lab.send(version=version, rungs=rungs)


if __name__ == "__main__":
    main(*sys.argv[1:])
