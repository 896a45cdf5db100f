"""Total variation on a graph, a grid and a chain."""

import functools
import math

import numpy as np
import scipy.sparse

from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels.prox.graph import GraphProx, graph_prox, solve_graph
from fastprox.kernels.signals.duals import find_chain_dual, measure_edges, measure_grid
from fastprox.kernels.signals.long_chain import denoise_chain
from fastprox.kernels.signals.segments import label_grid
from fastprox.kernels.signals.sweeps import sweep_grid
from fastprox.linear.operators import Graph, Grid
from fastprox.signals.smoother import FOLDS, Effort, Smooth, Smoother


class GraphSmoother(Smoother):
    """Minimum cuts. The state of a fit is its dual, and the values that go with it."""

    def __init__(self, edges: Indices, strengths: Vector, size: int) -> None:
        self._edges, self.strengths, self.size = edges, strengths, size

    @property
    def edges(self) -> Indices:
        return self._edges

    @property
    def n_edges(self) -> int:
        return len(self._edges)

    @functools.cached_property
    def prox(self) -> GraphProx:
        return graph_prox(self.edges, self.size)

    def limits(self, alpha: float) -> Vector:
        if alpha == math.inf:
            return np.where(self.strengths > 0, math.inf, 0.0)
        with np.errstate(over="ignore"):
            return alpha * self.strengths

    def solve(
        self, y: Vector, weights: Vector, alpha: float, dual: Vector, out: Vector, effort: Effort
    ) -> int:
        """Improve a guess, all zeros if there is none, to the solution; return the iterations."""
        solve_graph(self.prox, y, weights, self.limits(alpha), dual, out)
        return 1

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        dual, values = np.zeros(self.n_edges), np.zeros(self.size)
        if start is not None:
            earlier, dual[:], values[:] = start.state
            if 0 < earlier < math.inf and alpha < earlier:
                dual *= alpha / earlier
        if weights.min() == 0:  # what a part of the graph with no observation falls back on
            y = np.where(weights > 0, y, np.average(y, weights=weights))
        n_iter = self.solve(y, weights, alpha, dual, values, effort)
        fit = Smooth(values, values, 0.0, 0.0, state=(alpha, dual, values), n_iter=n_iter)
        return self.relink(fit, values, alpha)

    def relink(self, fit: Smooth, eta: Vector, alpha: float) -> Smooth:
        subgradient = np.empty(self.size)
        penalty, penalty_gap = self._measure(self.limits(alpha), fit.state[1], eta, subgradient)
        return fit._replace(
            values=eta, subgradient=subgradient, penalty=penalty, penalty_gap=penalty_gap
        )

    def _measure(self, *arrays: Vector) -> tuple[float, float]:
        return measure_edges(self.edges.ravel(), *arrays)

    def variation(self, x: Vector) -> float:
        """Return the penalty at an alpha of 1."""
        return self._measure(self.limits(1.0), np.zeros(self.n_edges), x, np.empty(self.size))[0]

    def flattening_alpha(self, residual: Vector) -> float:
        return self._largest_ratio(residual, self.variation)

    def segments(self, fit: Smooth) -> Indices:
        from scipy.sparse.csgraph import connected_components

        first, second = self.edges.T
        fused = (fit.values[first] == fit.values[second]) & (self.strengths > 0)
        links = (np.ones(fused.sum(), bool), (first[fused], second[fused]))
        graph = scipy.sparse.coo_array(links, shape=(self.size, self.size))
        labels: Indices = connected_components(graph, directed=False)[1].astype(np.int64)
        return labels

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        return int(np.count_nonzero(np.bincount(self.segments(fit), observed)))

    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        edges = self.edges
        usable = (weights[edges] > 0).all(axis=1) & (edges[:, 0] != edges[:, 1])
        return Graph(edges[usable & (self.strengths > 0)], self.size).to_sparse()

    def folds(self) -> Indices:
        return np.random.default_rng(0).permutation(self.size) % FOLDS


class GridSmoother(GraphSmoother):
    """Minimum cuts, started from sweeps of chain solves. One strength may serve all edges."""

    def __init__(self, shape: tuple[int, ...], strengths: Vector) -> None:
        self.grid, self.strengths, self.size = Grid(shape), strengths, math.prod(shape)
        self.shape = np.array([length for length in shape if length > 1])

    @property
    def edges(self) -> Indices:
        return self.grid.edges  # not kept: they would be four copies of an image

    @property
    def n_edges(self) -> int:
        return self.grid.shape[0]

    def _measure(self, *arrays: Vector) -> tuple[float, float]:
        return measure_grid(self.shape, *arrays)

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        _ = self.prox  # laid out first, so that the edges are gone before the fit needs room
        return super().smooth(y, weights, alpha, effort, start)

    def solve(
        self, y: Vector, weights: Vector, alpha: float, dual: Vector, out: Vector, effort: Effort
    ) -> int:
        limit, sweeps = alpha * float(self.strengths[0]), 1
        if 0 < limit < math.inf and self.strengths.min() == self.strengths.max():
            sweeps = sweep_grid(y, weights, limit, self.shape, effort.max_iter, dual, out)
        super().solve(y, weights, alpha, dual, out, effort)
        return sweeps

    def segments(self, fit: Smooth) -> Indices:
        labels = np.empty(self.size, np.int64)
        label_grid(self.shape, self.strengths, fit.values, labels)
        return labels

    def folds(self) -> Indices:
        cells = np.indices(tuple(self.shape), sparse=True)
        lattice = sum((1 + axis % (FOLDS - 1)) * index for axis, index in enumerate(cells))
        return np.ravel(lattice) % FOLDS


class ChainSmoother(GraphSmoother):
    """The direct solver."""

    def __init__(self, strengths: Vector) -> None:
        size = len(strengths) + 1
        super().__init__(Grid(size).edges, strengths, size)

    def solve(
        self, y: Vector, weights: Vector, alpha: float, dual: Vector, out: Vector, effort: Effort
    ) -> int:
        limits = self.limits(alpha)
        if weights.min() > 0:
            denoise_chain(y, weights, limits, out)
        else:
            observed = np.flatnonzero(weights)
            bridges, fitted = self._bridges(observed), np.empty(len(observed))
            denoise_chain(y[observed], weights[observed], limits[bridges], fitted)
            out[:] = np.repeat(fitted, np.diff(bridges, prepend=-1, append=self.size - 1))
        find_chain_dual(y, weights, limits, out, dual)
        return 1

    def _bridges(self, observed: Indices) -> Indices:
        """Return the edge to step at between each two observations: the middle weakest one."""
        first, last = observed[0], observed[-1]
        strengths, starts = self.strengths[first:last], observed[:-1] - first
        weakest = np.repeat(np.minimum.reduceat(strengths, starts), np.diff(observed))
        edges = first + np.flatnonzero(strengths == weakest)
        bounds = np.searchsorted(edges, observed)
        bridges: Indices = edges[(bounds[:-1] + bounds[1:]) // 2]
        return bridges

    def flattening_alpha(self, residual: Vector) -> float:
        joined = self.strengths > 0
        return float(
            (np.abs(np.cumsum(residual)[:-1][joined]) / self.strengths[joined]).max(initial=0)
        )

    def segments(self, fit: Smooth) -> Indices:
        return np.cumsum(np.append(False, (np.diff(fit.values) != 0) | (self.strengths == 0)))

    def knots(self, fit: Smooth) -> Indices:
        return np.flatnonzero(np.diff(fit.values)) + 1

    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        observed = np.flatnonzero(weights)
        return Graph(np.column_stack([observed[:-1], observed[1:]]), self.size).to_sparse()

    folds = Smoother.folds
