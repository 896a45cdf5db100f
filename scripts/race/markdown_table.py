"""Print the table of races that were saved with --json, and draw their chart."""

import argparse
import json
from pathlib import Path
from typing import Any

from contenders import OURS

HEADER = """\
| workload | data | fastprox, ms | fastest peer, ms | ratio | passes |
|---|---|--:|---|--:|--:|"""


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 9.95 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def _time(result: dict[str, Any]) -> str:
    shortfall = "" if result["reached"] else f", and {result['error']:.0e} short"
    return figure(1e3 * result["seconds"]) + shortfall.replace("e-0", "e-")


def row(name: str, outcome: dict[str, Any]) -> str:
    results = outcome["contenders"]
    ours = results.get(OURS)
    peers = [f"{peer} {_time(result)}" for peer, result in results.items() if peer != OURS]
    peers += [f"{peer} failed" for peer in outcome["failed"] if peer != OURS]
    cells = [
        name,
        outcome["data"],
        _time(ours) if ours else "failed",
        "; ".join(peers),
        figure(outcome["ratio"]) if outcome["ratio"] else "",
        figure(ours["seconds"] / outcome["one_pass_seconds"]) if ours else "",
    ]
    return f"| {' | '.join(cells)} |"


def versions(outcomes: dict[str, Any]) -> str:
    found = {
        f"{name.removesuffix('-warm').replace('fista', 'prox_tv')} {result['version']}"
        for outcome in outcomes.values()
        for name, result in outcome["contenders"].items()
    }
    return f"Versions: {', '.join(sorted(found))}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+", help="later files override earlier ones")
    parser.add_argument("--chart", type=Path, help="where to draw the ratios")
    arguments, outcomes = parser.parse_args(), {}
    for results in arguments.results:
        outcomes |= json.loads(results.read_text())["workloads"]
    lines = [HEADER, *(row(*item) for item in outcomes.items()), "", versions(outcomes)]
    print("\n".join(lines))
    if arguments.chart:
        import chart

        chart.draw(outcomes, arguments.chart)


if __name__ == "__main__":
    main()
