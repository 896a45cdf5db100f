"""Change only the import: scikit-learn's classes and ours, each at its defaults, on real tables.

Each side runs in its own process, and compilation is not counted. A case fails if we raise, warn
or end more than 1e-6 (relative) above scikit-learn's objective. A fit of scikit-learn's that passes
the time limit counts with that limit. Tables are read from FASTPROX_DATA, or else ../shared/data.
"""

import argparse
import json
import statistics
import sys
from pathlib import Path
from typing import Any

import lab
from markdown_table import figure
from swap_fit import CASES

ACCURACY = 1e-6
OUR_LIMIT_SECONDS, THEIR_LIMIT_SECONDS = 180, 40  # ours has room to compile
HEADER = "| case | scikit-learn, ms | fastprox, ms | ratio |\n|---|--:|--:|--:|"


def compare(case: str) -> dict[str, Any]:
    """Return both sides' reports and their ratio, or why there are none."""
    ours = lab.run("swap_fit.py", "fastprox", case, limit=OUR_LIMIT_SECONDS)
    if "skipped" in ours or "error" in ours:
        return ours
    theirs = lab.run("swap_fit.py", "sklearn.linear_model", case, limit=THEIR_LIMIT_SECONDS)
    if theirs.get("stopped"):
        theirs = {"seconds": THEIR_LIMIT_SECONDS, "objective": None, "warned": False} | theirs
    elif "error" in theirs:
        return {"skipped": f"scikit-learn failed: {theirs['error']}"}
    outcome = {"ours": ours, "theirs": theirs, "ratio": theirs["seconds"] / ours["seconds"]}
    if theirs["objective"] is not None:
        excess = ours["objective"] / theirs["objective"] - 1
        if not excess <= ACCURACY:
            outcome["error"] = f"our objective is higher by {excess:.0e}"
    return outcome | ({"error": "we warn"} if ours["warned"] else {})


def row(case: str, outcome: dict[str, Any]) -> str:
    times = [
        figure(1e3 * side["seconds"])
        + (", with a warning" if side["warned"] else ", stopped" if "stopped" in side else "")
        for side in (outcome["theirs"], outcome["ours"])
    ]
    return f"| {case} | {' | '.join(times)} | {figure(outcome['ratio'])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="keep the cases that hold one")
    parser.add_argument("--json", type=Path, help="where to save the results")
    arguments, outcomes = parser.parse_args(), {}
    cases = [case for case in CASES if any(word in case for word in arguments.words)]
    if not cases:
        parser.error(f"no case holds any of {arguments.words}")
    for case in cases:
        outcome = outcomes[case] = compare(case)
        remark = outcome.get("error") or outcome.get("skipped") or figure(outcome["ratio"])
        print(f"{case}: {remark}", file=sys.stderr)
        if arguments.json:
            arguments.json.write_text(json.dumps(outcomes, indent=1) + "\n")
    ratios = {case: outcome["ratio"] for case, outcome in outcomes.items() if "ratio" in outcome}
    if ratios:
        print(
            HEADER,
            *(row(case, outcomes[case]) for case in sorted(ratios, key=ratios.get)),
            sep="\n",
        )
        slower, mean = (
            sum(r < 1 for r in ratios.values()),
            statistics.geometric_mean(ratios.values()),
        )
        print(f"\nOf {len(ratios)} cases, {slower} are slower. The geometric mean is {mean:.1f}.")
    if failed := [case for case, outcome in outcomes.items() if "error" in outcome]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
