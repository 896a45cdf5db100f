"""Draw the ratios that race.py saved with --json."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+", help="later files override earlier ones")
    parser.add_argument("--output", type=Path, default=Path("race.png"))
    arguments, outcomes = parser.parse_args(), {}
    for results in arguments.results:
        outcomes |= json.loads(results.read_text())["workloads"]
    raced = {name: outcome for name, outcome in outcomes.items() if outcome["ratio"] is not None}
    if not raced:
        parser.error("no workload has both fastprox and a peer")

    figure, ax = plt.subplots(figsize=(7, 1 + 0.3 * len(raced)), layout="constrained")
    for row, outcome in enumerate(raced.values()):
        ratio = outcome["ratio"] or 1.0
        ax.barh(row, ratio - 1, left=1, color="C0" if ratio >= 1 else "C3")
        label = f"{ratio:.1f}x {outcome['peer']}" if outcome["ratio"] else "missed the accuracy"
        ax.text(1.04 * max(ratio, 1), row, label, va="center", fontsize=9)
    ratios = [1.0, *(outcome["ratio"] or 1.0 for outcome in raced.values())]
    ax.axvline(1, color="0.2", linewidth=1)
    ax.set(xscale="log", xlim=(0.9 * min(ratios), 2 * max(ratios) ** 1.3))
    ax.set_xlabel("time of the fastest peer / time of fastprox, at equal accuracy")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_yticks(range(len(raced)), list(raced))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(arguments.output, dpi=110)


if __name__ == "__main__":
    main()
