"""The full result of `denoise_tv` or `trend_filter`."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.families.base import Family
from fastprox.linear.operators import Graph
from fastprox.naming import public
from fastprox.signals.arguments import Request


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
    objective, gap : float
        Half the deviance plus the penalty, and a bound on its excess over the minimum.
        The gap is None for a family that has no conjugate.
    converged : bool
        Whether the gap is within the tolerance and a finite minimiser exists.
    n_iter : int
        Outer iterations: sweeps, working sets or Newton steps; 1 for a direct solve.
    df : int
        Degrees of freedom: the segments that hold an observation, or knots + order + 1.
    segments : ndarray of int or None
        At order 0, a label from 0 up for each entry; connected equal values share one.
    knots : ndarray or None
        On a line, the sorted positions at which a new piece begins (indices if there is no `x`).
    alphas, scores : ndarray or None
        If alpha was chosen, the values tried and the criterion at each.
    y, x, order, family, weights, offset, trials, graph, edge_weights
        Copies of the problem's data, or None for what was not given.
    """

    fitted: NDArray[np.float64]
    eta: NDArray[np.float64]
    alpha: float
    objective: float
    gap: float | None
    converged: bool
    n_iter: int
    df: int
    segments: NDArray[np.int64] | None
    knots: NDArray[Any] | None
    alphas: NDArray[np.float64] | None
    scores: NDArray[np.float64] | None
    y: NDArray[np.float64]
    x: NDArray[np.float64] | None
    order: int
    family: str | Family
    weights: NDArray[np.float64] | None
    offset: NDArray[np.float64] | None
    trials: NDArray[np.float64] | None
    graph: Graph | None
    edge_weights: NDArray[np.float64] | None

    @functools.cached_property
    def alpha_max(self) -> float:
        """The least alpha at which the fit is flat, or a polynomial."""
        request = Request(*(getattr(self, name) for name in Request._fields))
        return request.check(tol=1e-8, max_iter=200).alpha_max()

    def __repr__(self) -> str:
        gap = None if self.gap is None else f"{self.gap:.2g}"
        return (
            f"SignalFit(shape={self.fitted.shape}, alpha={self.alpha:.6g}, df={self.df}, "
            f"objective={self.objective:.6g}, gap={gap}, converged={self.converged})"
        )
