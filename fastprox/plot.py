"""Pictures of paths, cross-validation, convergence and signals.

Each function draws on a matplotlib Axes, a new one by default, and returns it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_array, as_count, as_vector
from fastprox.families.base import as_family
from fastprox.fitting.choice import summarize

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "fastprox.plot needs matplotlib. Install the plot extra from a checkout of fastprox: "
        'pip install ".[plot]"'
    ) from error

__all__ = ["convergence", "cross_validation", "path", "signal"]

_QUIET = "0.72"
# Names of coefficients stand this share of the Axes' height apart.
_NAME_SPACING = 0.06


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # it starts a backend, which a caller's own Axes may lack

        ax = plt.subplots(layout="constrained")[1]
    return ax


def _on_log_axis(alphas: NDArray[Any]) -> NDArray[np.bool_]:
    shown = (alphas > 0) & np.isfinite(alphas)
    if not shown.any():
        raise ValueError("There is no positive, finite alpha to draw on a logarithmic axis")
    return shown


def _label_alphas(ax: Axes) -> None:
    ax.set(xscale="log", xlabel="alpha")
    ax.xaxis.set_inverted(True)


def _choose_output(coefs: NDArray[Any], output: int | None) -> NDArray[Any]:
    if coefs.ndim == 2:
        return coefs
    if output is None:
        raise ValueError(
            f"The path has {coefs.shape[1]} classes or targets; choose one with output"
        )
    return coefs[:, as_count("output", output, at_most=coefs.shape[1] - 1)]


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
    for height, (_, name, color) in zip(heights, names, strict=True):
        ax.text(1.01, height, name, color=color, va="center", transform=ax.transAxes)


def path(
    path: Any,
    ax: Axes | None = None,
    *,
    feature_names: Sequence[str] | None = None,
    max_names: int = 10,
    output: int | None = None,
) -> Axes:
    """Draw each coefficient against alpha, which falls from left to right.

    Under a non-convex penalty such as Lq a coefficient leaves zero by a jump, and the
    others jump with it. Jumps are drawn as dotted vertical lines.

    Parameters
    ----------
    path : RegularizationPath
        From `regularization_path`, or the `path_` of a cross-validated estimator.
    ax : Axes, optional
        Where to draw.
    feature_names : sequence of str, optional
        By default those of the data frame that was fitted, or ``x0``, ``x1``, ...
    max_names : int, default 10
        This many of the largest coefficients get a colour and a name; the rest are grey.
    output : int, optional
        The index of the class or target to draw, if there are several.

    Returns
    -------
    Axes
    """
    if not (hasattr(path, "alphas") and hasattr(path, "coefs")):
        raise TypeError(f"path must be a RegularizationPath, got {type(path).__name__}")
    shown = _on_log_axis(path.alphas)
    alphas, coefs = path.alphas[shown], _choose_output(path.coefs[shown], output)
    names = path.feature_names if feature_names is None else feature_names
    if names is not None and len(names) != coefs.shape[1]:
        raise ValueError(f"feature_names must have {coefs.shape[1]} entries, got {len(names)}")
    sizes = np.abs(coefs).max(axis=0)
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    named = sorted(ranked[: as_count("max_names", max_names)])
    jumped = np.diff(coefs == 0, axis=0).any(axis=1)

    ax = _axes(ax)
    ax.axhline(0, color=_QUIET, linewidth=0.8)
    margin = []
    for column in ranked:
        style: dict[str, Any] = {"color": _QUIET, "linewidth": 0.7, "zorder": 1.5}
        if column in named:
            name = f"x{column}" if names is None else str(np.asarray(names)[column])
            style = {"color": f"C{named.index(column)}", "label": name}
            margin.append((coefs[-1, column], name, style["color"]))
        x, y, jumps = alphas, coefs[:, column], np.empty(0)
        if not path.convex:
            x, y, jumps = _split_at_jumps(x, y, jumped)
        ax.plot(x, y, marker="o" if len(alphas) == 1 else "", **style)
        if len(jumps):
            dotted = LineCollection(list(jumps), colors=style["color"], linestyles=":", lw=1)
            ax.add_collection(dotted, autolim=False)
    _label_alphas(ax)
    ax.set_ylabel("coefficient")
    ax.margins(x=0.01)
    _name_curves(ax, margin)
    return ax


def _fold_curve(model: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], str]:
    """Return alphas, the mean error over the folds, its standard error, and its name."""
    if hasattr(model, "cv_mean_"):
        scoring = model.scoring if isinstance(model.scoring, str) else "score"
        name = "deviance" if model.scoring in (None, "deviance") else f"negated {scoring}"
        return model.alphas_, model.cv_mean_, model.cv_standard_error_, name
    if not hasattr(model, "mse_path_"):
        raise TypeError(f"model must be a fitted cross-validated estimator, got {model!r}")
    errors = np.reshape(model.mse_path_, (np.size(getattr(model, "l1_ratio", 1)), -1))
    alphas = np.broadcast_to(model.alphas_, (len(errors), np.atleast_1d(model.alphas_).shape[-1]))
    best = np.argmax(np.ravel(getattr(model, "l1_ratio", 1)) == getattr(model, "l1_ratio_", 1))
    squared = as_family(getattr(model, "family", "gaussian")).quadratic
    name = "mean squared error" if squared else "deviance"
    return alphas[best], *summarize(errors[best].reshape(alphas.shape[1], -1)), name


def cross_validation(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the held-out error against alpha, with bars of one standard error.

    Parameters
    ----------
    model : fitted LassoCV, ElasticNetCV, PenalizedRegressorCV or PenalizedClassifierCV
        Vertical lines mark its choices of alpha. Of several `l1_ratio`, the best is drawn.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    alphas, means, spreads, name = _fold_curve(model)
    shown = _on_log_axis(alphas)
    ax = _axes(ax)
    ax.errorbar(alphas[shown], means[shown], spreads[shown], fmt=".", ecolor=_QUIET, elinewidth=1)
    marks = [("minimum", getattr(model, "alpha_min_", model.alpha_), "--")]
    if hasattr(model, "alpha_1se_"):
        marks.append(("one standard error", model.alpha_1se_, ":"))
    for rule, alpha, style in marks:
        ax.axvline(alpha, color="0.2", linestyle=style, linewidth=1, label=f"{rule}: {alpha:.3g}")
    _label_alphas(ax)
    ax.set_ylabel(f"held-out {name}")
    ax.legend()
    return ax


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
    ax = _axes(ax)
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


def signal(y: ArrayLike, fit: Any, ax: Axes | None = None, *, x: ArrayLike | None = None) -> Axes:
    """Draw a fitted signal over its observations, or a fitted image.

    Parameters
    ----------
    y : array of shape (n,) or (height, width)
        The observations, on the scale of the fitted means; NaN where missing.
        For an image they set the range of the greys.
    fit : array or SignalFit
        From `denoise_tv` or `trend_filter`. A piecewise constant fit is drawn in steps.
    ax : Axes, optional
        Where to draw.
    x : array of shape (n,), optional
        The positions, in any order. By default those of a `SignalFit`, or 0, 1, ...

    Returns
    -------
    Axes
    """
    observed = as_array("y", y, allow_nan=True)
    fitted = as_array("fit", getattr(fit, "fitted", fit), allow_inf=True)
    if fitted.shape != observed.shape:
        raise ValueError(f"fit must have y's shape {observed.shape}, got {fitted.shape}")
    if observed.ndim not in (1, 2):
        raise ValueError(f"y must be a signal or an image, got shape {observed.shape}")
    if observed.ndim == 2 and 1 not in observed.shape:
        ax = _axes(ax)
        darkest, lightest = np.nanpercentile(observed, [1, 99])
        ax.imshow(fitted, cmap="gray", vmin=darkest, vmax=lightest, interpolation="nearest")
        return ax
    x = getattr(fit, "x", None) if x is None else x
    positions = np.arange(observed.size) if x is None else as_vector("x", x, observed.size)
    order = np.argsort(positions, kind="stable")
    positions, observed, fitted = positions[order], observed.ravel()[order], fitted.ravel()[order]
    flat = np.diff(fitted)[np.diff(positions) > 0] == 0
    drawstyle = "steps-mid" if 2 * np.count_nonzero(flat) > len(flat) else "default"
    ax = _axes(ax)
    ax.plot(positions, observed, ".", color=_QUIET, markersize=4, label="observed")
    ax.plot(positions, fitted, drawstyle=drawstyle, linewidth=2, label="fitted")
    ax.legend()
    return ax
