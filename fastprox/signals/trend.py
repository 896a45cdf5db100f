"""Trend filtering: piecewise polynomials whose knots the data choose."""

from typing import Any

from numpy.typing import ArrayLike

from fastprox.checks import as_count, as_vector
from fastprox.families.base import Family
from fastprox.jit import Vector
from fastprox.signals.arguments import Request, as_signal
from fastprox.signals.run import check_options, run

_WIDEST = 1e80  # the cube of a spacing must stay within range


def _positions(x: ArrayLike, size: int, order: int) -> Vector:
    positions = as_vector("x", x, size)
    span = float(positions.max()) - float(positions.min())
    if order > 0 and span > 0 and not 1 / _WIDEST < span < _WIDEST:
        raise ValueError(f"x spans {span:g}, which is too extreme for differences; rescale it")
    return positions


def trend_filter(
    y: ArrayLike,
    alpha: float | str,
    *,
    order: int = 1,
    x: ArrayLike | None = None,
    family: str | Family = "gaussian",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 200,
    full_output: bool = False,
) -> Any:
    """Minimise ``sum(weights * loss(y, eta + offset)) + alpha * sum(|D eta|)``.

    The loss is half the deviance, ``(y - eta)^2 / 2`` for the Gaussian family. D is
    `linear.Difference` at the distinct positions: it takes differences of order
    ``order + 1``, so `eta` is a piecewise polynomial of degree `order`
    (Kim, Koh, Boyd and Gorinevsky 2009; Tibshirani 2014).

    Parameters
    ----------
    y : array of shape (n,)
        The observations. NaN marks a missing one, which gets a fitted value too.
    alpha : float or {"cv", "aic", "bic"}
        The strength of the penalty, from 0 to inf, or the criterion that chooses it.
    order : {0, 1, 2, 3}, default 1
        The degree of the pieces.
    x : array of shape (n,), optional
        Positions, in any order; tied ones share a value. By default 0, 1, 2, ...
    family, weights, offset, trials
        As for `denoise_tv`.
    tol : float, default 1e-8
        The duality gap allowed, relative to the loss of the best constant.
    max_iter : int, default 200
        The cap on working sets of knots, and on Newton steps.
    full_output : bool, default False
        Whether to return a `SignalFit`, with the knots, the gap and alpha.

    Returns
    -------
    ndarray or SignalFit
        The fitted means, in the shape, order and units of `y`.

    Examples
    --------
    >>> trend_filter([0, 1, float("nan"), 3], 1.0)
    array([0., 1., 2., 3.])
    """
    options = check_options(alpha, tol, max_iter, full_output)
    order = as_count("order", order, at_most=3)
    values = as_signal(y)
    if values.size not in values.shape:
        raise ValueError(f"y must be one-dimensional, got shape {values.shape}")
    positions = None if x is None else _positions(x, values.size, order)
    return run(Request(values, family, weights, offset, trials, order, positions), options)
