"""Time fastprox and whichever peers are installed, to the same accuracy.

Each contender runs in its own process, down a ladder of tolerances. Its time is the best one
whose objective is within 1e-6 (relative) of the lowest that anyone reached. Input checks count,
and compilation does not. Lq is not convex: there the target is the lowest objective of a peer.

Peers on PyPI: scikit-learn, skglm, celer, glum, adelie, cvxpy, prox-tv-sdist, tvdcondat2013.
glmnet runs through Rscript. The workloads on real data read the folder in FASTPROX_DATA.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from contenders import CONTENDERS
from workloads import WORKLOADS, Problem, UnavailableError

ACCURACY = 1e-6
OURS = "fastprox"


def run_contender(name: str, workload: str, seed: int, python: str) -> dict[str, Any] | None:
    """Return a contender's version and rungs, or None if it is absent, unsuited or failed."""
    command = [python, str(Path(__file__).with_name("climb.py")), name, workload, str(seed)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        reason = (done.stderr.strip().splitlines() or ["it crashed"])[-1]
        print(f"{workload}: {name} failed: {reason[:120]}", file=sys.stderr)
        return None
    report = json.loads(done.stdout.splitlines()[-1])
    return report if report["rungs"] else None


def judge(reports: dict[str, Any], convex: bool) -> dict[str, Any]:
    """Return each contender's time to the target. One that missed it has its longest attempt."""
    lowest = {
        name: np.min([objectives for _, objectives in report["rungs"]], axis=0)
        for name, report in reports.items()
    }
    judges = [objectives for name, objectives in lowest.items() if convex or name != OURS]
    target = np.min(judges or list(lowest.values()), axis=0)
    results = {}
    for name, report in reports.items():
        errors = [(took, np.max(np.divide(found, target) - 1)) for took, found in report["rungs"]]
        accurate = [took for took, error in errors if error <= ACCURACY]
        results[name] = {
            "version": report["version"],
            "reached": bool(accurate),
            "seconds": min(accurate) if accurate else max(took for took, _ in errors),
            "error": float(min(min(error for _, error in errors), sys.float_info.max)),
        }
    return dict(sorted(results.items(), key=lambda item: _rank(item[1])))


def _rank(result: dict[str, Any]) -> tuple[bool, float]:
    return not result["reached"], result["seconds"]


def one_pass_seconds(problem: Problem) -> float:
    read = problem.y.copy if problem.X is None else lambda: problem.X.T @ problem.y
    return min(timeit.repeat(read, number=1, repeat=5))


def race(workload: str, names: list[str], seed: int, pythons: dict[str, str]) -> dict[str, Any]:
    """Return one workload's results; `ratio` is the best peer's time over ours."""
    problem, reports = WORKLOADS[workload](np.random.default_rng(seed)), {}
    for name in names:
        python = pythons.get(name.removesuffix("-warm"), sys.executable)
        if report := run_contender(name, workload, seed, python):
            reports[name] = report
    results = judge(reports, problem.kind != "lq") if reports else {}
    peer, ratio = next((name for name in results if name != OURS), None), None
    if peer and OURS in results:
        ratio = results[OURS]["reached"] * results[peer]["seconds"] / results[OURS]["seconds"]
    one_pass = one_pass_seconds(problem)
    return {"ratio": ratio, "peer": peer, "one_pass_seconds": one_pass, "contenders": results}


def describe(workload: str, outcome: dict[str, Any]) -> str:
    cells = [
        f"{name} {1e3 * result['seconds']:.1f} ms"
        + ("" if result["reached"] else f" (stops at {result['error']:.0e})")
        for name, result in outcome["contenders"].items()
    ]
    ratio = "no ratio" if outcome["ratio"] is None else f"{outcome['ratio']:.2f}x the best peer"
    one_pass = f"one pass {1e3 * outcome['one_pass_seconds']:.2f} ms"
    return f"{workload}: {ratio} | {', '.join(cells)} | {one_pass}"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("workloads", nargs="*", default=list(WORKLOADS), help=f"of {', '.join(WORKLOADS)}")
    add("--only", default=",".join(CONTENDERS), help="default: %(default)s")
    add("--seed", type=int, default=0)
    add("--json", type=Path, help="where to save the results, for chart.py")
    add(
        "--python",
        action="append",
        default=[],
        metavar="PEER=INTERPRETER",
        help="run a peer in another environment; adelie, for one, needs NumPy 1",
    )
    arguments = parser.parse_args()
    arguments.only = arguments.only.split(",")
    arguments.python = dict(entry.partition("=")[::2] for entry in arguments.python)
    unknown = {*arguments.workloads} - {*WORKLOADS}
    unknown |= {*arguments.only, *arguments.python} - {*CONTENDERS}
    if unknown:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    for peer, python in arguments.python.items():
        arguments.python[peer] = shutil.which(os.path.expanduser(python))
        if arguments.python[peer] is None:
            parser.error(f"--python {peer}={python}: no such interpreter")
    return arguments


def main() -> None:
    arguments, outcomes = parse_arguments(), {}
    machine = {"system": platform.system(), "kind": platform.machine(), "cores": os.cpu_count()}
    for workload in arguments.workloads:
        try:
            outcomes[workload] = race(workload, arguments.only, arguments.seed, arguments.python)
        except UnavailableError as reason:
            print(f"{workload}: skipped; {reason}")
            continue
        print(describe(workload, outcomes[workload]), flush=True)
        if arguments.json:
            record = {"seed": arguments.seed, "machine": machine, "workloads": outcomes}
            arguments.json.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
