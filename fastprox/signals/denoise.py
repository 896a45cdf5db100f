"""Total variation denoising on a chain, a grid or a graph."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_weights
from fastprox.families.base import Family, as_family
from fastprox.kernels.signals.long_chain import denoise_chain, sum_of_squares
from fastprox.linear.edges import check_edges
from fastprox.linear.operators import Graph, Grid
from fastprox.signals.arguments import Request, as_signal
from fastprox.signals.run import check_options, run

_named = functools.cache(as_family)  # making a family takes as long as a short solve


def _graph(edges: Any, edge_weights: ArrayLike | None, size: int) -> Graph:
    if not isinstance(edges, Graph):
        return Graph(*check_edges(edges, size, edge_weights, "edge_weights"))
    pairs, _, weights = check_edges(edges.edges, size, edge_weights, "edge_weights")
    return Graph(pairs, size, weights * edges.weights)


def denoise_tv(
    y: ArrayLike,
    alpha: float | str,
    *,
    edges: Any = None,
    edge_weights: ArrayLike | None = None,
    family: str | Family = "gaussian",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 200,
    full_output: bool = False,
) -> Any:
    """Minimise ``sum(weights * loss(y, eta + offset)) + alpha * sum(c_ij * |eta_i - eta_j|)``.

    The loss is half the deviance, ``(y - eta)^2 / 2`` for the Gaussian family, and c is
    `edge_weights`. The pairs (i, j) are the neighbours along each axis of `y`, or else
    `edges`. The solution is exact up to rounding, and fused values are exactly equal.

    Parameters
    ----------
    y : array of any rank
        The observations. NaN marks a missing one, which gets a fitted value too.
    alpha : float or {"cv", "aic", "bic"}
        The strength of the penalty, from 0 to inf, or the criterion that chooses it.
    edges : array of shape (m, 2), sparse matrix or `linear.Graph`, optional
        Pairs of positions in ``y.ravel()``, or an adjacency matrix of weights in which
        a symmetric pair counts once.
    edge_weights : float or array of shape (m,), optional
        Not negative. Without `edges` they follow the rows of ``linear.Grid(y.shape)``.
    family : str or `families.Family`, default "gaussian"
        Any smooth family with one predictor for each observation, or its name.
    weights, offset, trials : arrays that broadcast to y, optional
        Observation weights (0 allowed); a known part of the predictor, such as the log
        of an exposure; and the trials out of which a binomial `y` counts successes.
    tol : float, default 1e-8
        The duality gap allowed, relative to the loss of the best constant.
    max_iter : int, default 200
        The cap on Newton steps, and on the sweeps that start a grid's solve.
    full_output : bool, default False
        Whether to return a `SignalFit`, with the segments, the gap and alpha.

    Returns
    -------
    ndarray or SignalFit
        The fitted means, in the shape and units of `y`: offsets and trials are included.

    Examples
    --------
    >>> denoise_tv([0, 0, 4, 4], 1.0)
    array([0.5, 0.5, 3.5, 3.5])
    """
    options = check_options(alpha, tol, max_iter, full_output)
    values = as_signal(y)
    plain = all(given is None for given in (edges, edge_weights, weights, offset, trials))
    direct = plain and values.size in values.shape and not options.full_output
    loss = _named(family) if isinstance(family, str) else as_family(family)
    if direct and loss.quadratic and loss._has_identity_link:
        # The direct solver needs no certificate, and a few copies would cost as much as the solve.
        line = values.ravel()
        if isinstance(options.alpha, float) and math.isfinite(sum_of_squares(line)):
            fitted = np.empty(values.shape)
            denoise_chain(line, 1.0, options.alpha, fitted.ravel())
            return fitted
    request = Request(values, family, weights, offset, trials)
    if edges is not None:
        request = request._replace(graph=_graph(edges, edge_weights, values.size))
    elif edge_weights is not None:
        strengths = as_weights("edge_weights", edge_weights, Grid(values.shape).shape[0])
        request = request._replace(edge_weights=strengths)
    return run(request, options)
