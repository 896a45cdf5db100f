"""What the pictures share: new Axes, and the axis of alpha."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

QUIET = "0.72"
_COUNTS = 8  # along the top of a picture
_PANEL = 5.2, 4.0  # inches


def new_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or else new Axes."""
    return new_panels(1)[0] if ax is None else ax


def new_panels(count: int) -> NDArray[Any]:
    """Return so many Axes in a new figure."""
    import matplotlib.pyplot as plt  # it starts a backend, which a caller's own Axes may lack

    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = None if count == 1 else (_PANEL[0] * columns, _PANEL[1] * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def drawable(alphas: NDArray[Any], path: Any = None) -> NDArray[np.bool_]:
    """Say which alphas fit on a logarithmic axis, and come before a path stopped, if it did."""
    shown = (alphas > 0) & np.isfinite(alphas)
    if path is not None and path.converged[shown].any():
        is_last = (path.coefs == path.coefs[-1]).reshape(len(alphas), -1).all(axis=1)
        if is_last.sum() > 1:  # a stopped path repeats its last fit
            shown &= ~is_last | path.converged
    if not shown.any():
        raise ValueError("There is no positive, finite alpha to draw on a logarithmic axis")
    return shown


def label_alphas(ax: Axes, alphas: NDArray[Any], counts: NDArray[Any] | None) -> None:
    """Let alpha fall to the right, and write some of the counts of non-zeros along the top."""
    ax.set(xscale="log", xlabel="alpha")
    ax.xaxis.set_inverted(True)
    if counts is not None:
        logs = np.log(alphas)
        places = np.linspace(logs.max(), logs.min(), _COUNTS)
        rows = np.unique(np.abs(logs - places[:, None]).argmin(axis=1))
        top = ax.secondary_xaxis("top")
        top.set_xticks(alphas[rows], labels=[str(count) for count in counts[rows]])
        top.tick_params(which="minor", top=False, labeltop=False)
        top.set_xlabel("non-zeros")
