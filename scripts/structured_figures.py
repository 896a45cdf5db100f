"""Draw the pictures of docs/structured.md, from the fits that its examples make."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def panels(count: int = 1) -> tuple[Figure, Any]:
    return plt.subplots(1, count, figsize=(7, 2.4), layout="constrained")


def profile(axes: Axes, truth: Any, fits: dict[str, Any]) -> None:
    if truth is not None:
        axes.plot(truth, color="0.8", linewidth=4, label="truth")
    for label, coefficients in fits.items():
        axes.plot(coefficients, linewidth=1.3, label=label)
    axes.set(xlabel="feature", ylabel="coefficient")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small")


def draw_sparse(page: dict[str, Any]) -> Figure:
    figure, axes = panels()
    profile(axes, page["steps"], {"fit": page["model"].coef_})
    return figure


def draw_order(page: dict[str, Any]) -> Figure:
    figure, axes = panels()
    coefficients, knots = page["model"].coef_, page["model"].knots_ + 1
    axes.plot(knots, coefficients[knots], "ko", markersize=4, zorder=3, label="knots")
    profile(axes, page["wave"], {"fit": coefficients})
    return figure


def draw_graph(page: dict[str, Any]) -> Figure:
    figure, both = panels(2)
    images = {"truth": page["image"], "fit": page["model"].coef_.reshape(12, 12)}
    for axes, (title, image) in zip(both, images.items(), strict=True):
        shown = axes.imshow(image, cmap="RdBu_r", vmin=-1.2, vmax=1.2)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=both, label="coefficient")
    return figure


def draw_bridge(page: dict[str, Any]) -> Figure:
    figure, axes = panels()
    X, y = page["X"], page["X"] @ page["steps"] + page["noise"]
    fits = {f"q = {q}": page["fp"].FusedLasso(0.2, q=q).fit(X, y).coef_ for q in (1, 0.5)}
    labelled = {f"{name}: {np.count_nonzero(np.diff(w))} jumps": w for name, w in fits.items()}
    profile(axes, page["steps"], labelled)
    return figure


def draw_any(page: dict[str, Any]) -> Figure:
    figure, (left, right) = panels(2)
    profile(left, page["ramp"], {"monotone": page["rising"].coef_})
    profile(right, None, {"smooth classifier": page["spline"].coef_.ravel()})
    return figure


def main() -> None:
    text = (DOCS / "structured.md").read_text()
    setup, *examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    page: dict[str, Any] = {}
    exec(setup, page)
    drawings = draw_sparse, draw_order, draw_graph, draw_bridge, draw_any
    for example, draw in zip(examples, drawings, strict=True):
        exec(example, page)
        name = draw.__name__.replace("draw_", "structured-")
        draw(page).savefig(DOCS / "images" / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
