"""Coefficients against alpha."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from fastprox.checks import as_count, as_flag
from fastprox.fitting.path import RegularizationPath
from fastprox.linear.design import Design
from fastprox.plot.axes import QUIET, drawable, label_alphas, new_panels

# Names of coefficients stand this share of the Axes' height apart.
_NAME_SPACING = 0.06
_MOST_PANELS = 36
_COLORS = 10  # in matplotlib's cycle
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
# Where a coefficient may leave zero smoothly, a jump is a step so many times those beside it,
# between alphas close enough that a slope would have shown.
_ABRUPT, _FINE_GRID = 10.0, 1.15


def _jumps(alphas: NDArray[Any], coefs: NDArray[Any], whenever: bool) -> NDArray[np.bool_]:
    """Say between which alphas the fit jumped: `whenever` its support changed, or if abruptly."""
    changes = np.diff(coefs == 0, axis=0)
    if not whenever:
        steps = np.abs(np.diff(coefs, axis=0))
        beside = np.pad(steps, ((1, 1), (0, 0)), constant_values=np.inf)
        beside[0] = np.where(coefs[0] == 0, 0.0, np.inf)
        changes &= steps > _ABRUPT * np.maximum(beside[:-2], beside[2:])
        changes &= (alphas[:-1] < _FINE_GRID * alphas[1:])[:, None]
    return np.asarray(changes.any(axis=1))


def _split_at_jumps(
    alphas: NDArray[Any], values: NDArray[Any], jumped: NDArray[np.bool_]
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return a curve broken between the alphas where the fit jumped, and the breaks as segments."""
    before = np.flatnonzero(jumped & (np.diff(values) != 0))
    middles = np.sqrt(alphas[before]) * np.sqrt(alphas[before + 1])
    sides = np.c_[values[before], np.full(len(before), np.nan), values[before + 1]]
    places = np.repeat(before + 1, 3)
    jumps = np.stack([np.c_[middles, sides[:, 0]], np.c_[middles, sides[:, 2]]], axis=1)
    x = np.insert(alphas, places, np.repeat(middles, 3))
    return x, np.insert(values, places, sides.ravel()), jumps


def _name_curves(ax: Axes, names: list[tuple[float, str, Any]]) -> None:
    """Write each (final value, name, colour) in the right margin, clear of its neighbours."""
    bottom, top = ax.get_ylim()
    names = sorted(names, key=lambda name: name[0])
    steps = _NAME_SPACING * np.arange(len(names))
    wanted = (np.array([name[0] for name in names]) - bottom) / (top - bottom) - steps
    pushed_up, pushed_down = np.maximum.accumulate(wanted), np.minimum.accumulate(wanted[::-1])
    heights = (pushed_up + pushed_down[::-1]) / 2 + steps
    if len(names):
        heights += max(0.0, -heights[0]) - max(0.0, heights[-1] - 1)
    for height, (_, name, color) in zip(heights, names, strict=True):
        ax.text(1.01, height, name, color=color, va="center", transform=ax.transAxes)


def _draw_curves(
    ax: Axes,
    alphas: NDArray[Any],
    coefs: NDArray[Any],
    jumped: NDArray[np.bool_],
    styles: dict[int, dict[str, Any]],
) -> None:
    """Draw the columns that have a style, over the others in grey."""
    for column in np.flatnonzero(coefs.any(axis=0)).tolist():
        style = styles.get(column, {"color": QUIET, "linewidth": 0.7, "zorder": 1.5})
        x, y, jumps = _split_at_jumps(alphas, coefs[:, column], jumped)
        ax.plot(x, y, marker="o" if len(alphas) == 1 else "", **style)
        if len(jumps):
            dotted = LineCollection(list(jumps), colors=style["color"], linestyles=":", lw=1)
            dotted.set_zorder(style.get("zorder", 2))
            ax.add_collection(dotted, autolim=False)


def _largest(coefs: NDArray[Any], count: int) -> list[int]:
    sizes = np.abs(coefs).max(axis=0)
    return sorted(np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), count)].tolist())


def _deviations(path: RegularizationPath, X: Any) -> NDArray[Any]:
    if isinstance(X, bool | np.bool_):
        raise TypeError("A path does not keep the scales of its columns: pass standardize=X")
    design = Design(path._check_design(X), center=True)
    return design.norms * design.scales


def _outputs(path: RegularizationPath, output: Any) -> tuple[list[int], list[str]]:
    """Return the outputs to draw, and the names of all."""
    count = path.coefs[0].size // path.coefs.shape[-1]
    labels = [f"output {index}" for index in range(count)]
    if path.classes is not None and len(path.classes) == count:
        labels = [f"class {label}" for label in path.classes]
    if output is None or path.coefs.ndim == 2:
        return list(range(count)), labels
    chosen = [
        labels.index(f"class {one}")
        if isinstance(one, str) and f"class {one}" in labels
        else as_count("output", one, at_most=count - 1)
        for one in (output if np.ndim(output) else [output])
    ]
    return chosen, labels


def _panels(ax: Any, count: int) -> NDArray[Any]:
    if ax is None and count > _MOST_PANELS:
        raise ValueError(f"The path has {count} classes or targets; choose some with output")
    panels = new_panels(count) if ax is None else np.ravel(ax)
    if len(panels) not in (1, count):
        raise ValueError(
            f"ax must be one Axes, or one for each of {count} outputs, got {len(panels)}"
        )
    return panels


def path(
    path: Any,
    ax: Any = None,
    *,
    feature_names: Sequence[str] | None = None,
    max_names: int = 10,
    output: Any = None,
    standardize: Any = None,
    gamma: float = 1.0,
    counts: bool = True,
) -> Any:
    """Draw each coefficient against alpha, which falls from left to right.

    Under Lq a coefficient leaves zero by a jump, and the others jump with it. Jumps are
    drawn as dotted vertical lines. Under MCP or SCAD only an abrupt step counts as one.

    Parameters
    ----------
    path : RegularizationPath
        From `regularization_path`; or a cross-validated estimator that has a `path_`.
    ax : Axes or array of Axes, optional
        Where to draw. Several classes or targets get a panel each, unless one Axes is given.
    feature_names : sequence of str, optional
        By default those of the data frame that was fitted, or ``x0``, ``x1``, ...
    max_names : int, default 10
        This many of the largest coefficients get a colour and a name; the rest are grey.
    output : int, str or list of them, optional
        The indices of the classes or targets to draw, or classes' names. By default, all.
    standardize : array, sparse matrix or data frame, optional
        The X that was fitted. Each coefficient is multiplied by its column's standard
        deviation, so that columns in different units can be compared.
    gamma : float, default 1.0
        For a relaxed path: 1 draws the penalised fits, and 0 the refits.
    counts : bool, default True
        Whether the top axis counts the features in use.

    Returns
    -------
    Axes, or an array of them if there are several panels
    """
    path = getattr(path, "path_", path)
    if not isinstance(path, RegularizationPath):
        raise TypeError(f"path must be a RegularizationPath, got {type(path).__name__}")
    shown, width = drawable(path.alphas, path), path.coefs.shape[-1]
    alphas, coefs = path.alphas[shown], path.at(None, gamma)[0][shown]
    coefs = coefs.reshape(len(alphas), -1, width)
    names: Any = path.feature_names if feature_names is None else feature_names
    if names is not None and len(names) != width:
        raise ValueError(f"feature_names must have {width} entries, got {len(names)}")
    names = np.char.add("x", np.arange(width).astype(str)) if names is None else np.asarray(names)
    if scaled := standardize is not None and standardize is not False:
        coefs = coefs * _deviations(path, standardize)
    max_names, counts = as_count("max_names", max_names), as_flag("counts", counts)
    outputs, labels = _outputs(path, output)
    jumped, whenever = np.zeros(len(alphas) - 1, bool), path.jumps_from_zero or gamma < 1
    if whenever or not path.convex:
        jumped = _jumps(alphas, coefs.reshape(len(alphas), -1), whenever)

    panels = _panels(ax, len(outputs))
    groups = np.reshape(outputs, (len(panels), -1))
    curves = [coefs[:, group].reshape(len(alphas), -1) for group in groups]
    named = [_largest(own, max_names) for own in curves]
    features = sorted({column % width for own in named for column in own})
    for panel, group, own, columns in zip(panels, groups, curves, named, strict=True):
        # A feature keeps its colour in all panels, if there are enough to go round.
        palette = features if len(features) <= _COLORS else sorted({c % width for c in columns})
        styles: dict[int, dict[str, Any]] = {}
        for column in columns:
            index, feature = divmod(column, width)
            name = str(names[feature]) + f", {labels[group[index]]}" * (len(group) > 1)
            styles[column] = {"color": f"C{palette.index(feature)}", "label": name}
            styles[column]["linestyle"] = _DASHES[index % len(_DASHES)]
        panel.plot(alphas, np.zeros(len(alphas)), color=QUIET, linewidth=0.8)
        _draw_curves(panel, alphas, own, jumped, styles)
        label_alphas(panel, alphas, coefs[:, group].any(axis=1).sum(axis=1) if counts else None)
        panel.set_ylabel("standardised coefficient" if scaled else "coefficient")
        if len(panels) > 1:
            panel.set_title(labels[group[0]])
        panel.margins(x=0.01)
        _name_curves(panel, [(own[-1, c], s["label"], s["color"]) for c, s in styles.items()])
    if len(panels) == 1:
        return panels[0]
    return ax if isinstance(ax, np.ndarray) else panels
