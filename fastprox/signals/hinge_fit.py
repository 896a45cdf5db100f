"""A signal under a loss with no curvature, as in quantile trend filtering (Brantley et al. 2020).

It is a regression on the indicators of the nodes, which the structured back end solves by an
interior point. On a line its systems are banded, so an iteration takes linear time.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fastprox.fitting.clipped_outliers import typical_size
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.options import specify
from fastprox.fitting.problem import GlmData
from fastprox.fitting.structured import find_knots
from fastprox.jit import Flags, Indices, Vector
from fastprox.linear.operators import Difference, Graph, Grid
from fastprox.signals.one_fit import Signal, Solution
from fastprox.signals.smoother import ROUNDING, Merged, Smooth, Smoother


class Pieces(Merged):
    """Describes fits whose state lists the rows of D that are not zero."""

    def __init__(self, plain: Smoother, nodes: Indices, differences: Any, on_line: bool) -> None:
        super().__init__(plain, nodes)
        self.differences, self.on_line = differences, on_line

    def folds(self) -> Indices:
        return self.inner.folds()

    def segments(self, fit: Smooth) -> Indices | None:
        if self.order:
            return None
        ties = abs(self.differences[np.setdiff1d(range(self.differences.shape[0]), fit.state)])
        labels: Indices = connected_components(ties.T @ ties)[1].astype(np.int64)
        return labels[self.nodes]

    def knots(self, fit: Smooth) -> Indices | None:
        return fit.state + 1 + self.order // 2 if self.on_line else None

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        if (labels := self.segments(fit)) is None:
            return min(len(fit.state) + self.order + 1, len(np.unique(self.nodes[observed])))
        return len(np.unique(labels[observed & ((fit.values != 0) | (not self.inner.sparsity))]))


@dataclasses.dataclass(frozen=True, eq=False)
class HingeSignal(Signal):
    smoother: Pieces

    @functools.cached_property
    def floor(self) -> float:
        response = self.response
        return float(ROUNDING * response.weights @ (np.abs(response.y) + np.abs(response.offset)))

    @property
    def _level(self) -> float:
        """What is taken out of y, so that the solver's null model is the best constant."""
        return 0.0 if self.sparsity else float(self._null.intercept)

    @functools.cached_property
    def _rest(self) -> Vector:
        return self.response.y - self.response.offset - self._level

    @functools.cached_property
    def _driver(self) -> PathDriver:
        response, nodes, D = self.response, self.smoother.nodes, self.smoother.differences
        X = scipy.sparse.csr_array((np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)))
        centered = dataclasses.replace(response, y=self._rest, offset=np.zeros(len(nodes)))
        sparsity = self.sparsity / response.weights.sum()
        specification = specify(D.shape[1], B=D, sparsity=sparsity, fit_intercept=False)
        return PathDriver(GlmData(X, centered), specification)

    def fit(self, alpha: float, start: Smooth | None = None) -> Solution:
        driver, total, D = self._driver, self.response.weights.sum(), self.smoother.differences
        tol, alpha = self.tolerance / total / (driver.null_loss or 1.0), alpha / self.unit
        fits = driver.solve(np.array([alpha / total]), tol=tol, max_iter=self.max_iter)
        coefs, size = fits.coefs[0], typical_size(self._rest[self.response.weights > 0])
        # A fit that is nearly zero has the rounding of the data, and not of its own values.
        jumps = find_knots(D, coefs + size * (np.abs(coefs).max() < size))
        penalty = alpha * np.abs((D @ coefs)[jumps]).sum() if len(jumps) else 0.0
        penalty += self.sparsity * np.abs(coefs).sum()
        values, ending = (coefs + self._level)[self.smoother.nodes], int(fits.statuses[0])
        fit = Smooth(values, values[:0], penalty, 0.0, 1.0, jumps, int(fits.n_iters[0]), ending)
        return Solution(fit, float(fits.losses[0] * total), float(fits.gaps[0] * total))

    def alpha_max(self) -> float:
        return float(self._driver.alpha_max() * self.response.weights.sum() * self.unit)


def hinge_signal(signal: Signal, request: Any, x: Vector | None) -> HingeSignal:
    """Restate the signal of a `Request`, whose positions are `x`."""
    cells, size, graph = request.cells, request.y.size, request.graph
    count, width = size // math.prod(cells), math.prod(cells)
    if not signal.smoother.exact:
        raise ValueError(
            f"The {signal.response.family.name} family cannot be used with isotropic=True: "
            "use isotropic=False, or a smooth robust family such as Huber"
        )
    distinct, nodes = (None, np.arange(size)) if x is None else np.unique(x, return_inverse=True)
    if request.order or x is not None:
        D = Difference(int(nodes.max() + 1), request.order, distinct).to_sparse()
    else:
        D = (graph or Graph(Grid(cells).edges, width, request.edge_weights)).to_sparse()
    D = scipy.sparse.kron(scipy.sparse.eye_array(count), D, format="csr") if count > 1 else D
    on_line = graph is None and count == 1 and size in cells
    pieces = Pieces(signal.smoother, nodes, D, on_line)
    rest = signal.unit, signal.tol, signal.max_iter, signal.sparsity
    return HingeSignal(signal.response, pieces, *rest)
