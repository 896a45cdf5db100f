"""Draw the ratios of a race."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt


def draw(outcomes: dict[str, Any], output: Path) -> None:
    raced = {name: outcome for name, outcome in outcomes.items() if outcome["ratio"] is not None}
    if not raced:
        raise SystemExit("nothing to draw: no workload has both fastprox and a peer")
    figure, ax = plt.subplots(figsize=(7, 1 + 0.3 * len(raced)), layout="constrained")
    for row, outcome in enumerate(raced.values()):
        ratio = outcome["ratio"] or 1.0
        ax.barh(row, ratio - 1, left=1, color="C0" if ratio >= 1 else "C3")
        label = f"{ratio:.1f}x {outcome['peer']}" if outcome["ratio"] else "a higher objective"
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
    figure.savefig(output, dpi=110)
