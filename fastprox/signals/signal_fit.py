"""The full result of `denoise_tv` or `trend_filter`."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_vector, as_weights
from fastprox.families.base import Family, as_family
from fastprox.families.response import require_trials_allowed
from fastprox.linear.operators import Graph
from fastprox.naming import public
from fastprox.signals.arguments import Request
from fastprox.signals.positions import as_numbers, as_positions, interpolate


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SignalFit:
    """What `denoise_tv` and `trend_filter` return with ``full_output=True``.

    Attributes
    ----------
    fitted : ndarray
        The fitted means, in the shape, order and units of `y`.
    eta : ndarray
        The signal that is penalised: the linear predictor less the offset.
    alpha : float
        The strength of the penalty, as given or as chosen.
    alpha_max : float
        The least alpha at which the fit is flat on each connected part, or a
        polynomial. It is computed on first use, which on a grid or graph takes several solves.
        For an isotropic fit it is found to about 1%, from below.
    objective, gap : float
        Half the deviance plus the penalty, and a bound on its excess over the minimum.
        The gap is None for a family that has no conjugate.
    converged : bool
        Whether the gap is within the tolerance and a finite minimiser exists.
    n_iter : int
        Outer iterations: sweeps, working sets, rounds or Newton steps; 1 for a direct solve.
    df : int or None
        Degrees of freedom: the segments that hold an observation, or knots + order + 1.
        With `sparsity`, segments at zero do not count. None for an isotropic fit.
    segments : ndarray of int or None
        At order 0, a label from 0 up for each entry; connected equal values share one.
        None for an isotropic fit, whose values are not exactly tied.
    knots : ndarray or None
        On a line, the sorted positions at which a new piece begins (indices if there is no `x`).
    criterion : str or None
        "cv", "aic" or "bic", if alpha was chosen.
    alphas, scores, standard_errors : ndarray or None
        The values tried, the criterion at each, and for "cv" its standard error over the folds.
    alpha_min, alpha_1se : float or None
        The alpha of least score, and for "cv" the largest within one standard error of it.
    y, x, order, family, weights, offset, trials, graph, edge_weights, sparsity, isotropic, \
channel_axis
        Copies of the problem's data, or None for what was not given.
    """

    fitted: NDArray[np.float64]
    eta: NDArray[np.float64]
    alpha: float
    objective: float
    gap: float | None
    converged: bool
    n_iter: int
    df: int | None
    segments: NDArray[np.int64] | None
    knots: NDArray[Any] | None
    alphas: NDArray[np.float64] | None
    scores: NDArray[np.float64] | None
    y: NDArray[np.float64]
    x: NDArray[Any] | None
    order: int
    family: str | Family
    weights: NDArray[np.float64] | None
    offset: NDArray[np.float64] | None
    trials: NDArray[np.float64] | None
    graph: Graph | None
    edge_weights: NDArray[np.float64] | None
    sparsity: float = 0.0
    isotropic: bool = False
    channel_axis: int | None = None
    criterion: str | None = None
    standard_errors: NDArray[np.float64] | None = None
    alpha_min: float | None = None
    alpha_1se: float | None = None

    @functools.cached_property
    def alpha_max(self) -> float:
        """The least alpha at which the fit is flat, or a polynomial."""
        request = Request(*(getattr(self, name) for name in Request._fields))
        return request.check(tol=1e-8, max_iter=200).alpha_max()

    def at(
        self, x: Any, *, offset: ArrayLike | None = None, trials: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Return the means of a fit on a line, at new positions.

        Between the fitted positions `eta` follows its piecewise polynomial, and beyond them
        its first or last piece. At order 0 it takes the nearest position's value.

        Parameters
        ----------
        x : array of shape (m,)
            Numbers, or dates if the fit had dates. Without `x` the fit was at 0, 1, 2, ...
        offset, trials : float or array of shape (m,), optional
            Those of the new positions; by default 0 and 1.

        Returns
        -------
        ndarray of shape (m,)

        Examples
        --------
        >>> from fastprox import trend_filter
        >>> days = np.array(["2024-01-01", "2024-01-03", "2024-01-07"], "datetime64[D]")
        >>> fit = trend_filter([1, 2, 4], 1.0, x=days, full_output=True)
        >>> fit.at(days + 2)
        array([2., 3., 5.])
        """
        if self.knots is None:
            raise ValueError("at needs a fit on a line, not on an image, a graph or channels")
        known = np.arange(float(self.eta.size)) if self.x is None else self.x
        new = as_numbers(as_positions(x if np.iterable(x) else [x]), known)
        distinct, first = np.unique(as_numbers(known, known), return_index=True)
        eta = interpolate(distinct, self.eta.ravel()[first], self.order, new)
        family = as_family(self.family)
        require_trials_allowed(family, trials)
        if offset is not None:
            eta = eta + as_vector("offset", offset, len(eta), broadcast=True)
        return family.mean(eta) * as_weights("trials", trials, len(eta))

    def __repr__(self) -> str:
        gap = None if self.gap is None else f"{self.gap:.2g}"
        return (
            f"SignalFit(shape={self.fitted.shape}, alpha={self.alpha:.6g}, df={self.df}, "
            f"objective={self.objective:.6g}, gap={gap}, converged={self.converged})"
        )
