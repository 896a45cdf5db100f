"""The fused lasso on a chain or a graph, with one sparsity and one pair of bounds for all.

Accelerated steps over the exact prox split the coefficients into groups, and Newton
steps on those groups merge them and place them exactly. Each gets about as much work
as the other, so neither correlated columns nor a great many groups hold the fit back.
"""

import functools
import math
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from fastprox.jit import Flags, Indices, Matrix, Vector, handle
from fastprox.kernels import status
from fastprox.kernels.prox.graph import graph_prox
from fastprox.kernels.structured import fusion as loops
from fastprox.solvers.glm.structured.certificate import balance, duality_gap
from fastprox.solvers.glm.structured.faces import find_ties, free_directions, snap
from fastprox.solvers.glm.structured.newton import MATRIX_FREE, choose_route
from fastprox.solvers.glm.structured.problem import Problem, Solution

_MOST_GROUPS, _MOST_COMPONENTS = 3000, 1000
_ROUNDS, _PATIENCE = 60, 8
# Costs, in multiplications by an entry of X: of a round's Python, of a blocked
# multiplication in LAPACK, and of one edge in each prox.
_OVERHEAD, _BLOCKED, _CHAIN_EDGE, _GRAPH_EDGE = 2e6, 0.1, 40, 600
_LONGEST_RUN = 200


def _node_limits(problem: Problem, single: Flags) -> Matrix | None:
    """Return each coefficient's sparsity and bounds, if that is all the single rows are."""
    rows, width = problem.rows, problem.regression.n_features
    starts = rows.matrix.indptr[:-1][single]
    nodes, entries = rows.matrix.indices[starts], rows.matrix.data[starts]
    low, high, shift = rows.low[single], rows.high[single], rows.shift[single]
    sparse, lower, upper = (low == -high) & (shift == 0) & (high < np.inf), high == 0, low == 0
    if not (sparse | ((lower | upper) & (entries == 1))).all():
        return None
    limits = np.array([np.zeros(width), np.full(width, -np.inf), np.full(width, np.inf)])
    np.add.at(limits[0], nodes[sparse], (high * np.abs(entries))[sparse])
    np.maximum.at(limits[1], nodes[lower], shift[lower])
    np.minimum.at(limits[2], nodes[upper], shift[upper])
    return limits


class Fusion:
    """The method's state on one problem."""

    @classmethod
    def recognize(cls, problem: Problem) -> Self | None:
        """Return the method if the problem has its form."""
        rows = problem.rows
        if problem.curved is not None or not len(rows):
            return None
        single = np.diff(rows.matrix.indptr) == 1
        ties = find_ties(rows) & (rows.low == -rows.high)
        limits = _node_limits(problem, single) if (single | ties).all() else None
        # Shrinking and clipping commute with fusion only if they treat all coefficients alike.
        if limits is None or (ties.any() and (limits != limits[:, :1]).any()):
            return None
        made = cls(problem, single, limits)
        return made if made._free.shape[1] <= _MOST_COMPONENTS else None

    def __init__(self, problem: Problem, single: Flags, limits: Matrix) -> None:
        self._problem, self._single, self._limits = problem, single, limits
        matrix, width = problem.rows.matrix, problem.regression.n_features
        self._first = matrix.indices[matrix.indptr[:-1]].astype(np.int64)
        self._last = matrix.indices[matrix.indptr[1:] - 1].astype(np.int64)
        self._entries = matrix.data[matrix.indptr[1:] - 1]
        self._two_sided = (problem.rows.low < 0) & (problem.rows.high > 0)
        self._free = free_directions(problem.rows, self._two_sided)
        self._strengths = problem.rows.high * np.abs(self._entries)
        edges = np.column_stack([self._first[~single], self._last[~single]])
        capacities = self._strengths[~single]
        fuser: Any
        if (edges[:, 1] - edges[:, 0] == 1).all() and (np.diff(edges[:, 0]) > 0).all():
            self._slots, edge_cost = edges[:, 0], _CHAIN_EDGE
            fuser = loops.ChainFuser(np.bincount(self._slots, capacities, width - 1).astype(float))
        else:
            self._slots, edge_cost = np.arange(len(edges)), _GRAPH_EDGE
            fuser = loops.GraphFuser(graph_prox(edges, width), capacities, np.empty(width))
        self._fuser = handle(fuser, loops.Fuser)
        self._fused, self._flows = np.zeros(width), np.zeros(len(fuser.limits))
        design = problem.regression.design
        self._step_cost = design.X.size * 2 + edge_cost * len(self._flows) + 50 * sum(design.shape)

    def _estimate_mass(self) -> None:
        regression = self._problem.regression
        direction = regression.adjoint(regression.null_theta)
        direction[regression.n_features :] = 0.0
        self._mass = float(regression.diagonal[: regression.n_features].max())
        if direction.any():
            direction /= np.abs(direction).max()
            bend = regression.response.weights @ regression.multiply(direction) ** 2
            bend *= regression.null_curvature
            self._mass = max(self._mass, float(bend / (direction @ direction)))
        self._intercept_mass = regression.null_curvature / self._mass

    def _accelerate(self, x: Vector, steps: int) -> Vector:
        regression, x = self._problem.regression, x.copy()
        self._mass = loops.accelerate(
            regression.operator,
            regression.likelihood,
            self._fuser,
            regression.offset,
            self._limits,
            self._intercept_mass,
            self._mass,
            steps,
            x,
            regression.predict(x),
            self._fused,
            self._flows,
        )
        return x

    def _move_groups(self, x: Vector, basis: Any) -> Vector:
        """Take Newton steps with one Hessian, while they lower the objective."""
        problem, regression, rows = self._problem, self._problem.regression, self._problem.rows
        curvature = regression.differentiate(regression.predict(x))[2]
        hessian = regression.gram(curvature, basis)
        floor = problem.diagonal @ basis * (curvature.sum() / regression.null_curvature)
        hessian[np.diag_indices_from(hessian)] += 1e-10 * floor
        factor, failed = scipy.linalg.lapack.dpotrf(hessian.T, lower=True, overwrite_a=True)
        if failed:
            return x
        inverse = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse = np.ascontiguousarray(inverse + np.tril(inverse, -1).T)
        t = problem.residuals(x)
        moving = t != 0
        reduced = rows.matrix[moving] @ basis
        structure = reduced.indptr.astype(np.int64), reduced.indices.astype(np.int64), reduced.data
        sides = np.where(t > 0, rows.high, np.where(t < 0, rows.low, 0.0))
        pull, eta = rows.transposed @ sides, regression.predict(x)
        updates, last = np.empty_like(inverse), math.inf
        for _ in range(6):
            loss, theta, _ = regression.differentiate(eta)
            gradient = (regression.adjoint(theta) + pull) @ basis
            direction, step = -(inverse @ gradient), np.zeros(len(gradient))
            decrement = -float(gradient @ direction)
            if not 1e-28 * regression.scale < decrement < 0.25 * last:
                break
            t = rows.matrix @ x - rows.shift
            after = t[moving]
            held = loops.descend_faces(inverse, direction, *structure, after, updates, step)
            dx, last = basis @ step, decrement
            change, share = regression.multiply(dx), 1.0
            allowed = loss + 1e-14 * max(loss, regression.scale)
            while not regression.loss(eta + share * change) + share * (pull @ dx) <= allowed:
                share /= 2
                if share < 1e-6:
                    return x
            x, eta = x + share * dx, eta + share * change
            if held and share == 1:
                zero = ~moving
                zero[moving] = after == 0
                return snap(problem, x, zero)
        return x

    @functools.cached_property
    def _forest(self) -> tuple[Indices, Any]:
        """The strongest rows that join the unknowns without a cycle, and a solver along them."""
        rows, size = self._problem.rows, self._problem.regression.shape[1]
        ranked = np.flatnonzero(self._two_sided)
        ranked = ranked[np.argsort(-self._strengths[ranked], kind="stable")]
        ends = self._first[ranked], np.where(self._single, size, self._last)[ranked]
        best = np.unique(ends[0] * (size + 1) + ends[1], return_index=True)[1]
        places = ends[0][best].astype(np.int32), ends[1][best].astype(np.int32)
        graph = scipy.sparse.csr_array((best + 1.0, places), shape=(size + 1, size + 1))
        chosen = ranked[minimum_spanning_tree(graph).data.astype(np.int64) - 1]
        groups = self._free.tocsc()
        roots = scipy.sparse.eye_array(size, format="csr")[groups.indices[groups.indptr[:-1]]]
        return chosen, splu(scipy.sparse.vstack([rows.matrix[chosen], roots], "csr").T)

    def _multipliers(self, x: Vector) -> Vector:
        """Return the z of the last prox, whose result was x."""
        rows, single, nodes = self._problem.rows, self._single, self._first[self._single]
        z = np.zeros(len(rows))
        z[~single] = self._flows[self._slots] / self._entries[~single]
        sparsity, x = self._limits[0], x[: len(self._fused)]
        pull = self._mass * (self._fused - x)
        shrinkage = np.where(x == 0, np.clip(pull, -sparsity, sparsity), np.sign(x) * sparsity)
        shares = (shrinkage / np.where(sparsity > 0, sparsity, 1.0))[nodes]
        bounded = np.clip((pull - shrinkage)[nodes], rows.low[single], rows.high[single])
        weights = np.where(self._two_sided, rows.high, 0.0)[single] * np.sign(self._entries[single])
        z[single] = np.where(
            self._two_sided[single], shares * weights, bounded * (x[nodes] == rows.shift[single])
        )
        return z

    def _gap(self, x: Vector, z: Vector) -> float:
        problem, regression, free = self._problem, self._problem.regression, self._free
        eta = regression.predict(x)
        _, theta, curvature = regression.differentiate(eta)
        units = 1 / np.sqrt(problem.diagonal @ free)
        gram = regression.gram(curvature, free) * np.outer(units, units)
        inverse = np.linalg.pinv(gram, 1e-13, hermitian=True) * np.outer(units, units)
        chosen, tree = self._forest

        def respond(force: Vector) -> tuple[Vector, Vector]:
            dx, dz = free @ (inverse @ (force @ free)), np.zeros(len(z))
            rest = force - regression.adjoint(curvature * regression.multiply(dx))
            dz[chosen] = tree.solve(rest)[: len(chosen)]
            return dx, dz

        dual = balance(problem, theta, curvature, z, respond)
        return duality_gap(problem, eta, problem.residuals(x), dual)

    def solve(self, start: Vector, tol: float, max_iter: int) -> Solution:
        """Run rounds of both kinds of step; give up where another method would be faster."""
        problem, regression = self._problem, self._problem.regression
        goal, samples = tol * regression.scale, regression.shape[0]
        self._estimate_mass()
        best, gap, ending = start, math.inf, status.ITERATION_LIMIT
        x, steps, credit, idle, iteration = start, 10, 0.0, 0, 0
        unmarked, lowest = np.zeros(len(problem.rows), bool), math.inf
        for iteration in range(1, max_iter + 1):
            x = self._accelerate(x, steps)
            basis = free_directions(problem.rows, problem.residuals(x) == 0)
            groups = basis.shape[1]
            depth = groups + (0 if regression.is_sparse else samples)
            cost = _OVERHEAD + 4 * regression.design.X.size + _BLOCKED * groups**2 * depth
            cost += max(groups - samples, 0) * groups**2 / 2
            credit += steps * self._step_cost
            steps = int(min(max(cost / self._step_cost, 10), _LONGEST_RUN, 2 * steps))
            if 0 < groups <= _MOST_GROUPS and cost <= 2 * credit + 2 * _OVERHEAD:
                x, credit = self._move_groups(snap(problem, x, unmarked), basis), 0.0
            x = snap(problem, x, unmarked)
            following = self._accelerate(x, 1)
            # A step's length bounds the gap from below, and costs far less to find.
            promise = self._mass * float(np.sum((following - x)[: regression.n_features] ** 2)) / 2
            value = problem.objective(x)
            idle = 0 if value < lowest - 1e-15 * regression.scale else idle + 1
            lowest = min(lowest, value)
            weary = iteration == _ROUNDS and choose_route(problem) != MATRIX_FREE
            if promise <= goal or iteration == max_iter or weary or idle >= _PATIENCE:
                found = self._gap(x, self._multipliers(following))
                idle = 0 if found < 0.5 * gap else idle
                if found <= gap:
                    best, gap = x, found
                if gap <= goal or weary or idle >= _PATIENCE:
                    ending = status.CONVERGED if gap <= goal else status.STALLED
                    break
            x = following
        return Solution(best, gap, iteration, ending)
