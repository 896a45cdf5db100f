"""Draw the pictures of docs/penalties.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastprox import envelopes, losses, penalties

IMAGES = Path(__file__).parents[1] / "docs" / "images"
FUNCTION = {"color": "black", "linewidth": 1.8}


def draw_penalties() -> Figure:
    shown = {
        "L1()": penalties.L1(),
        "Lq(q=0.5)": penalties.Lq(q=0.5),
        "MCP()": penalties.MCP(),
        "SCAD()": penalties.SCAD(),
        "Huber()": penalties.Huber(),
        "Gamma()": penalties.Gamma(),
    }
    v = np.linspace(-4, 4, 801)
    figure, axes = plt.subplots(2, 6, figsize=(11, 4), sharex=True, sharey="row")
    for (title, penalty), top, bottom in zip(shown.items(), *axes, strict=True):
        top.plot(v, penalty.values(v), label="penalty", **FUNCTION)
        top.plot(v, penalty.envelope_values(v), label="envelope")
        top.set(title=title, ylim=(-0.2, 4.2))
        prox = penalty.prox(v)
        prox[1:][np.diff(prox) > 0.2] = np.nan  # leave a jump open
        bottom.plot(v, v, color="0.8", linestyle=":")
        bottom.plot(v, prox, color="C1")
    axes[0, 0].set_ylabel("value")
    axes[1, 0].set_ylabel("prox, step 1")
    axes[0, 1].legend(frameon=False, loc="upper center")
    return figure


def draw_panel(axes: Axes, title: str, x: np.ndarray, function: np.ndarray, curves: dict) -> None:
    axes.plot(x, function, **FUNCTION)
    axes.margins(y=0.2)
    axes.set(title=title, ylim=axes.get_ylim())
    for label, envelope in curves.items():
        axes.plot(x, envelope.values(x), label=label)
    axes.legend(frameon=False, loc="lower center", ncols=2, fontsize=9, handlelength=0.8)


def draw_envelopes() -> Figure:
    figure, grid = plt.subplots(2, 3, figsize=(11, 6))
    axes, x, positive = grid.ravel(), np.linspace(-3, 3, 241), np.linspace(0.05, 4, 160)
    l1, huber = penalties.L1(), penalties.Huber()

    curves = {f"step {step}": envelopes.Moreau(l1, step) for step in (0.5, 2)}
    draw_panel(axes[0], "Moreau, of |x|", x, l1.values(x), curves)

    loss = losses.Gaussian(None, [1.5])
    curves = {
        "forward-backward": envelopes.ForwardBackward(loss, l1, 0.5),
        "Douglas-Rachford": envelopes.DouglasRachford(loss, l1, 0.5),
    }
    draw_panel(axes[1], "Of (x - 1.5)²/2 + |x|", x, (x - 1.5) ** 2 / 2 + abs(x), curves)

    curves = {f: envelopes.HalfQuadratic(huber, 2.0, f) for f in ("multiplicative", "additive")}
    draw_panel(axes[2], "Half-quadratic, of Huber at 2", x, huber.values(x), curves)

    kink = penalties.Shifted(l1, 1.5)
    for panel, divergence in zip(axes[3:5], ("entropy", "burg"), strict=True):
        curves = {s: envelopes.Bregman(kink, 0.5, divergence, s) for s in ("left", "right")}
        title = f"Bregman ({divergence}), of |x - 1.5|"
        draw_panel(panel, title, positive, kink.values(positive), curves)

    logistic = losses.Binomial(None, [0])
    curves = {f"at {at}": envelopes.LogisticQuadratic(logistic, at) for at in (0, 5)}
    draw_panel(axes[5], "Logistic quadratic", 3 * x, np.logaddexp(0, 3 * x), curves)
    return figure


if __name__ == "__main__":
    plt.rcParams.update({"figure.constrained_layout.use": True})
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    draw_penalties().savefig(IMAGES / "penalties.png", dpi=80)
    draw_envelopes().savefig(IMAGES / "envelopes.png", dpi=80)
