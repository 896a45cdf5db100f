"""Putting a point exactly on a face: the set where chosen rows are zero."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fastprox.checks import as_matrix
from fastprox.jit import Flags, Indices, Vector
from fastprox.solvers.glm.structured.certificate import Dual, balance
from fastprox.solvers.glm.structured.newton import NewtonSystem
from fastprox.solvers.glm.structured.problem import ROUNDING, Problem, Rows

_NEWTON_STEPS = 12


def as_rows(B: Any) -> Any:
    """Return a matrix or an operator as a CSR copy without stored zeros."""
    stored = B.to_sparse() if hasattr(B, "to_sparse") else B
    matrix = scipy.sparse.csr_array(stored, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def find_knots(B: Any, coefficients: Vector, b: Vector | None = None) -> Indices:
    """Return the rows of ``B @ coefficients - b`` that are larger than its rounding error."""
    matrix = as_rows(B if hasattr(B, "to_sparse") else as_matrix("B", B))
    shift = 0.0 if b is None else b
    sizes = abs(matrix).sum(axis=1) * np.abs(coefficients).max(initial=0.0) + np.abs(shift)
    return np.flatnonzero(np.abs(matrix @ coefficients - shift) > 4 * ROUNDING * sizes)


def find_ties(rows: Rows) -> Flags:
    """Flag the rows that are a multiple of the difference of two unknowns."""
    matrix = rows.matrix
    ties = (np.diff(matrix.indptr) == 2) & (rows.shift == 0)
    starts = matrix.indptr[:-1][ties]
    ties[ties] = matrix.data[starts] == -matrix.data[starts + 1]
    return ties


def label_groups(size: int, first: Indices, second: Indices) -> Indices:
    """Number the connected components of a graph."""
    graph = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def tied_groups(rows: Rows, zero: Flags) -> Indices:
    """Number the groups of unknowns that the `zero` rows make equal."""
    matrix = rows.matrix
    starts = matrix.indptr[:-1][zero & find_ties(rows)]
    return label_groups(matrix.shape[1], matrix.indices[starts], matrix.indices[starts + 1])


def free_directions(rows: Rows, held: Flags) -> Any:
    """Return a sparse basis of the moves that keep `held` ties and single rows unchanged.

    Each column is the indicator of a group of tied unknowns.
    """
    matrix, groups = rows.matrix, tied_groups(rows, held)
    free = np.ones(groups.max(initial=-1) + 1, bool)
    pins = matrix.indptr[:-1][held & (np.diff(matrix.indptr) == 1)]
    free[groups[matrix.indices[pins]]] = False
    moving = free[groups]
    columns, starts = (np.cumsum(free) - 1)[groups[moving]], np.append(0, np.cumsum(moving))
    return scipy.sparse.csr_array(
        (np.ones(len(columns)), columns, starts), (len(groups), free.sum())
    )


def snap(problem: Problem, x: Vector, zero: Flags) -> Vector:
    """Make tied unknowns exactly equal, and pinned ones exactly their pin.

    That goes for the `zero` rows, for those within rounding of zero, and for broken bounds.
    """
    rows, matrix = problem.rows, problem.rows.matrix
    width = problem.regression.n_features
    # Rounding is judged against the largest coefficient, which fails if all are rounding.
    if (problem.diagonal * x**2)[:width].sum() <= ROUNDING**2 * problem.regression.scale:
        x = np.append(np.zeros(width), x[width:])
    t = problem.residuals(x)
    broken = np.isinf(np.where(t > 0, rows.high, rows.low))
    broken[: problem.head] = False
    zero = zero | (t == 0) | broken
    groups = tied_groups(rows, zero)
    values = np.bincount(groups, x * problem.diagonal) / np.bincount(groups, problem.diagonal)
    first = np.unique(groups, return_index=True)[1]
    # The average of equal numbers can round to another.
    level = np.bincount(groups, x != x[first][groups]) == 0
    values[level] = x[first][level]
    pins = zero & (np.diff(matrix.indptr) == 1)
    starts = matrix.indptr[:-1][pins]
    values[groups[matrix.indices[starts]]] = rows.shift[pins] / matrix.data[starts] + 0.0
    return values[groups]


def project(problem: Problem, route: int, x: Vector, zero: Flags) -> Vector:
    """Move to the face at the least cost in loss."""
    regression, held = problem.regression, problem.rows[zero]
    curvature = regression.differentiate(regression.predict(x))[2]
    system = NewtonSystem(problem, route, curvature, held.matrix, np.zeros(len(held)), 1e-6)
    for _ in range(2):
        x = x + system.solve(np.zeros(len(x)), held.shift - held.matrix @ x)[0]
    return snap(problem, x, zero)


def minimize_on_face(
    problem: Problem, route: int, x: Vector, z: Vector, zero: Flags
) -> tuple[Vector, Dual | None]:
    """Run Newton's method with the `zero` hinges held and the others keeping their side.

    `z` starts the multipliers of the held rows. Where those rows are dependent it
    changes as little as it can, and so tends to stay in range.
    """
    regression, rows, held = problem.regression, problem.rows, problem.rows[zero]
    sides = np.where(rows.matrix @ x > rows.shift, rows.high, rows.low)
    z = np.where(zero, z, np.where(np.isfinite(sides), sides, 0.0))
    eta, moved = regression.predict(x), np.inf
    for step in range(_NEWTON_STEPS):
        _, theta, curvature = regression.differentiate(eta)
        if step == 0 or (moved > 1e-3 and not regression.is_quadratic):
            system = NewtonSystem(problem, route, curvature, held.matrix, np.zeros(len(held)))
            factored = curvature
        force = -regression.adjoint(theta) - rows.transposed @ z
        dx, dz = system.solve(force, held.shift - held.matrix @ x)
        change = regression.multiply(dx)
        previous, moved = moved, regression.distance(change)
        if not np.isfinite(moved) or (step > 0 and moved > 0.7 * previous):
            break
        x, eta = x + dx, eta + change
        z[zero] += dz
        if moved < 1e-11:
            break

    def respond(force: Vector) -> tuple[Vector, Vector]:
        dz = np.zeros(len(rows))
        dx, dz[zero] = system.solve(force)
        return dx, dz

    theta = regression.differentiate(eta)[1]
    return snap(problem, x, zero), balance(problem, theta, factored, z, respond)
