"""Trend filtering: piecewise polynomials whose knots the data choose."""

from typing import Any

from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_count, as_number
from fastprox.families.base import Family
from fastprox.signals.arguments import Request, as_signal
from fastprox.signals.options import check_options
from fastprox.signals.positions import as_numbers, as_positions
from fastprox.signals.run import run

_WIDEST = 1e80  # the cube of a spacing must stay within range


def _positions(x: Any, size: int, order: int) -> NDArray[Any]:
    positions = as_positions(x, size)
    numbers = as_numbers(positions, positions)
    span = float(numbers.max()) - float(numbers.min())
    if order > 0 and span > 0 and not 1 / _WIDEST < span < _WIDEST:
        raise ValueError(f"x spans {span:g}, which is too extreme for differences; rescale it")
    return positions


def trend_filter(
    y: ArrayLike,
    alpha: float | str | ArrayLike,
    *,
    order: int = 1,
    x: Any = None,
    sparsity: float = 0.0,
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
    """Minimise ``sum(weights * loss(y, eta + offset)) + alpha * sum(|D eta|)``.

    The loss is half the deviance, ``(y - eta)^2 / 2`` for the Gaussian family. D is
    `linear.Difference` at the distinct positions: it takes differences of order
    ``order + 1``, so `eta` is a piecewise polynomial of degree `order`
    (Kim, Koh, Boyd and Gorinevsky 2009; Tibshirani 2014).

    Parameters
    ----------
    y : array of shape (n,)
        The observations. NaN marks a missing one, which gets a fitted value too.
    alpha : float, list of float or {"cv", "aic", "bic"}
        The strength of the penalty, from 0 to inf, or the criterion that chooses it.
        A list gives a fit for each entry.
    order : {0, 1, 2, 3}, default 1
        The degree of the pieces.
    x : array of shape (n,), optional
        Positions, in any order; tied ones share a value. By default 0, 1, 2, ...
        Dates and durations of NumPy, pandas, polars or Python count in days.
    sparsity : float, default 0
        At order 0, adds ``sparsity * sum(|eta|)`` over the distinct positions.
    family, weights, offset, trials, alphas, rule
        As for `denoise_tv`.
    tol : float, default 1e-8
        The duality gap allowed, relative to the loss of the best constant.
    max_iter : int, default 200
        The cap on working sets of knots, and on Newton steps.
    full_output : bool, default False
        Whether to return a `SignalFit`, with the knots, the gap, alpha, and `at` to predict.

    Returns
    -------
    ndarray or SignalFit
        The fitted means, in the shape, order and units of `y`. For a list of alphas they are
        stacked along a new first axis, or come as a list of `SignalFit`.

    Examples
    --------
    >>> trend_filter([0, 1, float("nan"), 3], 1.0)
    array([0., 1., 2., 3.])
    """
    options = check_options(alpha, alphas, rule, tol, max_iter, full_output)
    order = as_count("order", order, at_most=3)
    if (sparsity := as_number("sparsity", sparsity, at_least=0)) and order:
        raise ValueError(f"sparsity needs order=0, the fused lasso, but order is {order}")
    values = as_signal(y)
    if values.size not in values.shape:
        raise ValueError(f"y must be one-dimensional, got shape {values.shape}")
    positions = None if x is None else _positions(x, values.size, order)
    request = Request(values, family, weights, offset, trials, order, positions, sparsity=sparsity)
    return run(request, options)
