"""The convergence of the toolbox's methods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fastprox.plot.axes import new_axes


def convergence(results: Any, ax: Axes | None = None, *, optimum: float | None = None) -> Axes:
    """Draw how far the objective is above its optimum at each iteration.

    Parameters
    ----------
    results : Result, sequence of Result, or mapping from label to Result
        Runs of `minimize` on one problem. The default label is the method's name.
    ax : Axes, optional
        Where to draw.
    optimum : float, optional
        By default the lowest objective of any run. Points at or below it are left out.

    Returns
    -------
    Axes
    """
    if isinstance(results, Mapping):
        labels, runs = list(results), list(results.values())
    else:
        runs = list(results) if isinstance(results, Sequence) else [results]
        labels = [getattr(run, "method", None) for run in runs]
    if not runs or not all(hasattr(run, "history") for run in runs):
        raise TypeError(f"results must be one or more results of minimize, got {results!r}")
    if optimum is None:
        optimum = min(np.nanmin(run.history, initial=np.inf) for run in runs)
    ax = new_axes(ax)
    for label, run in zip(labels, runs, strict=True):
        with np.errstate(invalid="ignore"):  # an infeasible start has an infinite objective
            excess = run.history - optimum
        # Some methods record only their first and last objective.
        iterations = np.linspace(0, run.n_iter, len(excess))
        marker = "." if len(excess) < 30 else ""
        ax.plot(iterations, np.where(excess > 0, excess, np.nan), marker=marker, label=str(label))
    ax.set(yscale="log", xlabel="iteration", ylabel="objective above the optimum")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax
