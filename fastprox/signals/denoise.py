"""Total variation denoising on a chain, a grid or a graph."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_count, as_flag, as_number, as_weights
from fastprox.families.base import Family, as_family
from fastprox.fitting.notices import warn
from fastprox.kernels.signals.long_chain import denoise_chain, sum_of_squares
from fastprox.linear.edges import check_edges
from fastprox.linear.operators import Graph, Grid
from fastprox.signals.arguments import Request, as_signal
from fastprox.signals.channels import COLOR_CHANNELS
from fastprox.signals.options import check_options
from fastprox.signals.run import run

_named = functools.cache(as_family)  # making a family takes as long as a short solve


def _graph(edges: Any, edge_weights: ArrayLike | None, size: int) -> Graph:
    if not isinstance(edges, Graph):
        return Graph(*check_edges(edges, size, edge_weights, "edge_weights"))
    pairs, _, weights = check_edges(edges.edges, size, edge_weights, "edge_weights")
    return Graph(pairs, size, weights * edges.weights)


def _channel_axis(axis: Any, shape: tuple[int, ...], has_edges: bool) -> int | None:
    """Return the axis, counted from the front. Warn if colours may have been overlooked."""
    if isinstance(axis, str) and axis == "warn":
        long_axes = sum(n > max(COLOR_CHANNELS) for n in shape)
        if shape[-1] in COLOR_CHANNELS and long_axes > 1 and not has_edges:
            warn(
                f"y has shape {shape}, and its last axis will be smoothed like the others, which "
                "turns colours grey. Pass channel_axis=-1 if it holds channels, or "
                "channel_axis=None if y is a volume."
            )
        return None
    if axis is None:
        return None
    if len(shape) < 2:
        raise ValueError(f"channel_axis needs a y with two or more axes, got shape {shape}")
    return as_count("channel_axis", axis, at_least=-len(shape), at_most=len(shape) - 1) % len(shape)


def denoise_tv(
    y: ArrayLike,
    alpha: float | str | ArrayLike,
    *,
    isotropic: bool = False,
    channel_axis: int | str | None = "warn",
    sparsity: float = 0.0,
    edges: Any = None,
    edge_weights: ArrayLike | None = None,
    family: str | Family = "gaussian",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    alphas: ArrayLike | None = None,
    rule: str = "min",
    tol: float = 1e-8,
    max_iter: int = 200,
    full_output: bool = False,
) -> Any:
    """Minimise ``sum(weights * loss(y, eta + offset)) + alpha * sum(c_ij * |eta_i - eta_j|)``.

    The loss is half the deviance, ``(y - eta)^2 / 2`` for the Gaussian family, and c is
    `edge_weights`. The pairs (i, j) are the neighbours along each axis of `y`, or else
    `edges`. The solution is exact up to rounding, and fused values are exactly equal.

    With `isotropic`, the penalty is instead alpha times the sum over the cells i of
    ``sqrt(sum((c_ij * (eta_j - eta_i))^2))``, where j is the next cell along each axis, in
    each channel. That is solved to within `tol`.

    Parameters
    ----------
    y : array of any rank
        The observations. NaN marks a missing one, which gets a fitted value too.
    alpha : float, list of float or {"cv", "aic", "bic"}
        The strength of the penalty, from 0 to inf, or the criterion that chooses it.
        A list gives a fit for each entry.
    isotropic : bool, default False
        Whether to penalise the gradient's length, which favours no direction and makes
        the channels share their edges. Otherwise each channel is fitted by itself.
    channel_axis : int or None, optional
        The axis of colours or other channels, along which nothing is smoothed, or None if
        there is none. If it is not given, an image with a last axis of 3 or 4 warns.
    sparsity : float, default 0
        Adds ``sparsity * sum(|eta|)``, which sets whole segments to zero: the fused lasso
        signal approximator. Not with `isotropic`.
    edges : array of shape (m, 2), sparse matrix or `linear.Graph`, optional
        Pairs of positions in ``y.ravel()``, or an adjacency matrix of weights in which
        a symmetric pair counts once.
    edge_weights : float or array of shape (m,), optional
        Not negative. Without `edges` they follow the rows of ``linear.Grid(y.shape)``,
        less any channel axis. With `isotropic` they must be positive.
    family : str or `families.Family`, default "gaussian"
        Any smooth family with one predictor for each observation, or its name.
    weights, offset, trials : arrays that broadcast to y, optional
        Observation weights (0 allowed); a known part of the predictor, such as the log
        of an exposure; and the trials out of which a binomial `y` counts successes.
    alphas : list of float, optional
        The candidates for a criterion. By default it walks down from the flat fit.
    rule : {"min", "1se"}, default "min"
        With "cv", take the least error, or the largest alpha within one standard error of it.
    tol : float, default 1e-8
        The duality gap allowed, relative to the objective at the best constant.
    max_iter : int, default 200
        The cap on Newton steps, on the sweeps that start a grid's solve, and on the
        rounds of an isotropic one, each of 8 to 1000 steps.
    full_output : bool, default False
        Whether to return a `SignalFit`, with the segments, the gap and alpha.

    Returns
    -------
    ndarray or SignalFit
        The fitted means, in the shape and units of `y`: offsets and trials are included.
        For a list of alphas they are stacked along a new first axis, or come as a list of
        `SignalFit`.

    Examples
    --------
    >>> denoise_tv([0, 0, 4, 4], 1.0)
    array([0.5, 0.5, 3.5, 3.5])
    >>> denoise_tv([0, 0, 4, 4], 1.0, sparsity=1.0)
    array([0. , 0. , 2.5, 2.5])
    """
    options = check_options(alpha, alphas, rule, tol, max_iter, full_output)
    values = as_signal(y)
    isotropic, sparsity = (
        as_flag("isotropic", isotropic),
        as_number("sparsity", sparsity, at_least=0),
    )
    axis = _channel_axis(channel_axis, values.shape, edges is not None)
    if edges is not None and (isotropic or axis is not None):
        name = "isotropic" if isotropic else "channel_axis"
        raise ValueError(f"{name} needs the axes of a grid, so it cannot be used with edges")
    if isotropic and sparsity:
        raise ValueError("sparsity needs exactly fused values, so it cannot be used with isotropic")
    plain = all(given is None for given in (edges, edge_weights, weights, offset, trials, axis))
    direct = plain and values.size in values.shape and not (options.full_output or sparsity)
    loss = _named(family) if isinstance(family, str) else as_family(family)
    if direct and loss.quadratic and loss._has_identity_link:
        # The direct solver needs no certificate, and a few copies would cost as much as the solve.
        line = values.ravel()
        if isinstance(options.alpha, float) and math.isfinite(sum_of_squares(line)):
            fitted = np.empty(values.shape)
            denoise_chain(line, 1.0, options.alpha, fitted.ravel())
            return fitted
    request = Request(values, family, weights, offset, trials)
    request = request._replace(sparsity=sparsity, isotropic=isotropic, channel_axis=axis)
    if edges is not None:
        request = request._replace(graph=_graph(edges, edge_weights, values.size))
    elif edge_weights is not None:
        strengths = as_weights("edge_weights", edge_weights, Grid(request.cells).shape[0])
        if isotropic and not strengths.all():
            raise ValueError("edge_weights must be positive with isotropic, but one is 0")
        request = request._replace(edge_weights=strengths)
    return run(request, options)
