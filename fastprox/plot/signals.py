"""Fitted signals and images."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_array, as_count
from fastprox.plot.axes import QUIET, new_axes
from fastprox.signals.channels import COLOR_CHANNELS
from fastprox.signals.positions import as_positions

_OVERSHOOT = 0.25  # how far noise may carry colours beyond the range from 0 to 1


def _draw_image(ax: Axes, observed: NDArray[Any], fitted: NDArray[Any], is_bytes: bool) -> None:
    darkest, lightest = np.nanpercentile(observed, [1, 99])
    if fitted.ndim == 2:
        ax.imshow(fitted, cmap="gray", vmin=darkest, vmax=lightest, interpolation="nearest")
        return
    # All channels get one scale, which keeps the hues.
    low, high = np.percentile(fitted, [1, 99])
    black, white = min(low, 0.0), max(high, 0.0)
    if is_bytes or (low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT):
        black, white = 0.0, 255.0 if is_bytes else 1.0
    ax.imshow(np.clip((fitted - black) / (white - black), 0, 1), interpolation="nearest")


def _draw_lines(ax: Axes, x: NDArray[Any], observed: Any, fitted: Any, labels: list[str]) -> None:
    """Draw each column of `observed` as dots, and each of `fitted` as a line."""
    order, apart = np.argsort(x, kind="stable"), observed.shape[1] > 1
    if x.dtype.kind == "m":
        x = x / np.timedelta64(1, "D")
        ax.set_xlabel("days")
    x, observed, fitted = x[order], observed[order], fitted[order]
    for index, dots in enumerate(observed.T):
        style: Any = {"color": f"C{index}", "alpha": 0.25} if apart else {"color": QUIET}
        ax.plot(x, dots, ".", markersize=4, label=None if apart else "observed", **style)
    for index, (line, label) in enumerate(zip(fitted.T, labels, strict=True)):
        flat = (line[1:] == line[:-1])[x[1:] > x[:-1]]
        drawstyle = "steps-mid" if 2 * np.count_nonzero(flat) > len(flat) else "default"
        color = f"C{index}" if apart else None
        ax.plot(x, line, color=color, drawstyle=drawstyle, linewidth=2, label=label)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend()


def signal(
    y: ArrayLike,
    fit: Any,
    ax: Axes | None = None,
    *,
    x: Any = None,
    channel_axis: int | None = None,
) -> Axes:
    """Draw a fitted signal over its observations, or a fitted image.

    Parameters
    ----------
    y : array of shape (n,) or (height, width), with any axis of channels
        The observations, on the scale of the fitted means; NaN where missing.
        For a grey image they set the range of the greys.
    fit : array or SignalFit
        From `denoise_tv` or `trend_filter`. A piecewise constant fit is drawn in steps.
        The fits of one signal at a list of alphas are drawn together.
    ax : Axes, optional
        Where to draw.
    x : array of shape (n,), optional
        Numbers or dates, in any order. By default those of a `SignalFit`, or 0, 1, ...
    channel_axis : int, optional
        By default that of a `SignalFit`, or the last of three axes. An image's channels are
        RGB or RGBA: from 0 to 1, bytes, or else stretched to fit. A signal's get a line each.

    Returns
    -------
    Axes
    """
    observed = as_array("y", y, allow_nan=True)
    fits = fit if isinstance(fit, list) and fit and hasattr(fit[0], "fitted") else [fit]
    fitted = np.stack(
        [as_array("fit", getattr(one, "fitted", one), allow_inf=True) for one in fits]
    )
    labels = [f"alpha {one.alpha:.3g}" for one in fits] if len(fits) > 1 else ["fitted"]
    if fitted.shape[2:] == observed.shape and observed.ndim == 1:  # stacked by alpha
        fitted, labels = fitted[0], [f"fit {index}" for index in range(fitted.shape[1])]
    if fitted.shape[1:] != observed.shape:
        raise ValueError(f"fit must have y's shape {observed.shape}, got {fitted.shape[1:]}")
    axis = getattr(fits[0], "channel_axis", None) if channel_axis is None else channel_axis
    axis, rank = -1 if axis is None and observed.ndim == 3 else axis, observed.ndim
    if axis is None:
        observed, fitted = observed[..., None], fitted[..., None]
    else:
        axis = as_count("channel_axis", axis, at_least=-rank, at_most=rank - 1) % rank
        observed, fitted = np.moveaxis(observed, axis, -1), np.moveaxis(fitted, axis + 1, -1)
    *cells, channels = observed.shape
    is_line = np.prod(cells) in cells
    if not (is_line or (len(cells) == 2 and channels in (1, *COLOR_CHANNELS))):
        raise ValueError(
            f"y must be a signal, or an image with 1, 3 or 4 channels, got shape {np.shape(y)}"
        )
    if len(fitted) > 1 and (channels > 1 or not is_line):
        raise ValueError("Several fits of an image or of channels need an Axes each")
    if not is_line:
        is_bytes = getattr(y, "dtype", None) == np.uint8
        _draw_image(ax := new_axes(ax), observed, fitted[0].squeeze(), is_bytes)
        return ax
    observed = observed.reshape(-1, channels)
    lines = np.hstack(fitted.reshape(len(fitted), -1, channels))  # type: ignore[call-overload]
    x = getattr(fits[0], "x", None) if x is None else x
    positions = np.arange(len(observed)) if x is None else as_positions(x, len(observed))
    labels = labels if channels == 1 else [f"channel {index}" for index in range(channels)]
    _draw_lines(ax := new_axes(ax), positions, observed, lines, labels)
    return ax
