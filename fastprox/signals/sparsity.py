"""The fused lasso signal approximator: total variation plus ``sparsity * sum(|x|)``.

With equal weights it is the soft threshold of the fused fit (Friedman, Hastie, Höfling and
Tibshirani, 2007). Otherwise each value is joined to one more node, which is held at zero.
"""

import functools

import numpy as np
import scipy.sparse

from fastprox.jit import Flags, Indices, Vector
from fastprox.signals.smoother import ROUNDING, Effort, Smooth, Smoother
from fastprox.signals.tv_smoothers import GraphSmoother

_GROUND_WEIGHT = 1e40  # times that of all the rest, so that the node moves by less than rounding


class _Grounded(GraphSmoother):
    """A graph with a last node, joined to all the others by edges that alpha does not scale."""

    def __init__(self, graph: GraphSmoother, sparsity: float) -> None:
        spokes = np.column_stack([np.full(graph.size, graph.size), np.arange(graph.size)])
        strengths = np.broadcast_to(graph.strengths, graph.n_edges)
        super().__init__(np.vstack([graph.edges, spokes]), strengths, graph.size + 1)
        self.spoke_limits = np.full(graph.size, sparsity)

    def limits(self, alpha: float) -> Vector:
        return np.append(super().limits(alpha), self.spoke_limits)


class SparseSmoother(Smoother):
    """The state of a fit is the smoother that made it, and that smoother's own fit."""

    def __init__(self, inner: GraphSmoother, sparsity: float) -> None:
        self.inner, self.sparsity, self.size = inner, sparsity, inner.size

    @functools.cached_property
    def _grounded(self) -> GraphSmoother:
        return _Grounded(self.inner, self.sparsity)

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        solver = self.inner if weights.min() == weights.max() else self._grounded
        start = start.state[1] if start is not None and start.state[0] is solver else None
        if solver is not self.inner:
            heavy = _GROUND_WEIGHT * weights.sum()
            fit = solver.smooth(np.append(y, 0.0), np.append(weights, heavy), alpha, effort, start)
            is_zero = np.abs(fit.values) <= ROUNDING**2 * np.abs(y[weights > 0]).max()
            fit = solver.relink(fit, np.where(is_zero, 0.0, fit.values), alpha)
            parts = fit.values[:-1], fit.subgradient[:-1]
            return Smooth(*parts, fit.penalty, fit.penalty_gap, state=(solver, fit))
        fit, threshold = solver.smooth(y, weights, alpha, effort, start), self.sparsity / weights[0]
        shrinkage = np.clip(fit.values, -threshold, threshold)
        shrunk = solver.relink(fit, fit.values - shrinkage, alpha)
        return shrunk._replace(
            subgradient=shrunk.subgradient + weights * shrinkage,
            penalty=shrunk.penalty + self.sparsity * np.abs(shrunk.values).sum(),
            state=(solver, fit),
        )

    def flattening_alpha(self, residual: Vector) -> float:
        return self._largest_ratio(residual, self.inner.variation)

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        return self.inner.degrees_of_freedom(fit, observed & (fit.values != 0))

    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        return self.inner.contrasts(weights)

    def folds(self) -> Indices:
        return self.inner.folds()

    def segments(self, fit: Smooth) -> Indices | None:
        return self.inner.segments(fit)

    def knots(self, fit: Smooth) -> Indices | None:
        return self.inner.knots(fit)

    def can_separate(self, lowest: Flags, highest: Flags, observed: Flags) -> bool:
        return False
