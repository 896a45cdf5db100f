"""Time fastprox and its peers to the same accuracy, and print a Markdown table.

Each contender runs in its own process, down a ladder of tolerances. Its time is the best one
whose objective is within 1e-6 (relative) of the lowest that anyone reached. Input checks count,
and compilation does not. Lq and MCP are not convex: there the target is the lowest objective of
a peer, and an MCP path has to come within 1e-3 of it.

scripts/race/setup installs the peers under FASTPROX_LAB (by default ~/.cache/fastprox-lab). A peer
whose environment is not there runs in this Python, and R packages in the Rscript on PATH. Real
data are read from FASTPROX_DATA, or else from ../shared/data.
"""

import argparse
import json
import os
import platform
import sys
import timeit
from pathlib import Path
from typing import Any

import lab
import markdown_table
import numpy as np
from contenders import CONTENDERS, OURS
from problem import Problem
from real_data import UnavailableError
from workloads import WORKLOADS

LIMIT_SECONDS = 120  # for all the rungs of one contender


def judge(reports: dict[str, Any], convex: bool, accuracy: float) -> dict[str, Any]:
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
        accurate = [took for took, error in errors if error <= accuracy]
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
    ones = np.ones(len(problem.y))
    read = problem.y.copy if problem.X is None else lambda: problem.X.T @ ones
    return min(timeit.repeat(read, number=1, repeat=5))


def race(name: str, peers: list[str], seed: int) -> dict[str, Any]:
    """Return one workload's results; `ratio` is the best peer's time over ours."""
    workload, reports, failed, goal = WORKLOADS[name], {}, [], None
    problem = workload.make(np.random.default_rng(seed))
    for contender in dict.fromkeys([OURS, *peers]):
        arguments = contender, name, str(seed), json.dumps(goal)
        found = lab.run(
            "climb.py", *arguments, home=CONTENDERS[contender].home, limit=LIMIT_SECONDS
        )
        if "error" in found:
            print(f"{name}: {contender}: {found['error']}", file=sys.stderr)
        # A peer keeps the rungs that it managed before it failed.
        if "rungs" in found and (contender != OURS or "error" not in found):
            reports[contender] = found
            if contender == OURS and problem.is_convex:
                lowest = np.min([objectives for _, objectives in found["rungs"]], axis=0)
                goal = (lowest * (1 + workload.accuracy)).tolist()
        elif "error" in found:
            failed.append(contender)
    results = judge(reports, problem.is_convex, workload.accuracy) if reports else {}
    peer, ratio = next((contender for contender in results if contender != OURS), None), None
    if peer and OURS in results:
        ratio = results[OURS]["reached"] * results[peer]["seconds"] / results[OURS]["seconds"]
    return {
        "data": workload.data,
        "ratio": ratio,
        "peer": peer,
        "one_pass_seconds": one_pass_seconds(problem),
        "contenders": results,
        "failed": failed,
    }


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("workloads", nargs="*", default=list(WORKLOADS), help=f"of {', '.join(WORKLOADS)}")
    add("--peers", help=f"all, or some of {','.join(CONTENDERS)}; default: the fastest known")
    add("--seed", type=int, default=0)
    add("--json", type=Path, help="where to save the results, for markdown_table.py")
    add("--chart", type=Path, help="where to draw the ratios")
    arguments = parser.parse_args()
    named = arguments.peers.split(",") if arguments.peers else []
    arguments.peers = list(CONTENDERS) if named == ["all"] else named
    if unknown := ({*arguments.workloads} - {*WORKLOADS}) | ({*arguments.peers} - {*CONTENDERS}):
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    return arguments


def main() -> None:
    arguments, outcomes = parse_arguments(), {}
    machine = {"system": platform.system(), "kind": platform.machine(), "cores": os.cpu_count()}
    print(markdown_table.HEADER)
    for name in arguments.workloads:
        try:
            outcomes[name] = race(name, arguments.peers or [WORKLOADS[name].peer], arguments.seed)
        except UnavailableError as reason:
            print(f"{name}: skipped; {reason}", file=sys.stderr)
            continue
        print(markdown_table.row(name, outcomes[name]), flush=True)
        if arguments.json:
            record = {"seed": arguments.seed, "machine": machine, "workloads": outcomes}
            arguments.json.write_text(json.dumps(record, indent=1) + "\n")
    print(f"\n{markdown_table.versions(outcomes)}")
    if arguments.chart:
        import chart

        chart.draw(outcomes, arguments.chart)


if __name__ == "__main__":
    main()
