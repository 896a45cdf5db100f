"""The linear system behind every second-order step.

    [ A'WA + damping   K' ] [dx]   [force]
    [ K               -C  ] [dz] = [slack]

A row's compliance C runs from 0, which holds it, to huge, which frees it. Folding a
stiff row into K' K / C would square the condition of K, so such rows stay as they are.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from fastprox.jit import Matrix, Vector
from fastprox.solvers.glm.structured.problem import Problem

# No array that a factorisation needs may have more entries than this (1 GiB).
LARGEST_ARRAY = 2**27
DENSE, LOW_RANK, SPARSE, MATRIX_FREE = range(4)

_STIFF = 1e-4
_REFINEMENTS = 2
# Added to the diagonal, then undone by refinement. Woodbury's identity amplifies rounding
# by the reciprocal, so it needs more.
_RIDGE = {DENSE: 1e-13, LOW_RANK: 1e-10, SPARSE: 1e-11}
_TETHER = 1e-4
# The ridge is raised until a solve is this accurate, so that refinement converges.
_NOISE, _LARGEST_RIDGE = 1e-4, 1e-2

Solve = Callable[[Vector], Vector]


def _fill_bound(pattern: Any) -> int:
    """Bound the entries in the factor of a symmetric matrix by those of its envelope."""
    pattern = (pattern + scipy.sparse.eye_array(pattern.shape[0])).tocsr()
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return int((position - first + 1).sum())


def choose_route(problem: Problem) -> int:
    """Pick the cheapest way to solve a problem's Newton systems that fits in memory."""
    regression, matrix = problem.regression, problem.rows.magnitudes
    samples, size = regression.shape
    curved = problem.curved
    if curved is not None:
        # The Jacobian of a group's prox mixes all the group's rows.
        mixed = min(curved.coupling * matrix.nnz / matrix.shape[0], curved.size * size)
        if not curved.is_tabulated or mixed > LARGEST_ARRAY:
            return MATRIX_FREE
    fits_dense = 4 * size**2 <= LARGEST_ARRAY
    if size <= 150 and fits_dense:
        return DENSE
    coupling = np.square(np.diff(matrix.indptr), dtype=float).sum()
    if curved is not None:
        coupling += curved.coupling
    if coupling <= min(size**2 / 2, LARGEST_ARRAY / 8):
        pattern, route = matrix.T @ matrix, LOW_RANK
        if regression.gram_entries <= min(size**2 / 20, 50 * size):
            pattern, route = pattern + regression.gram_pattern(), SPARSE
        work = samples * (size + matrix.shape[0])
        # The work array is as large as X made dense, which only a small sparse X may be.
        room = LARGEST_ARRAY / (32 if regression.is_sparse else 1)
        affordable = route == SPARSE or (2 * samples <= size and work <= room)
        if affordable and (size**2 <= LARGEST_ARRAY or _fill_bound(pattern) <= LARGEST_ARRAY):
            return route
    return DENSE if fits_dense else MATRIX_FREE


def scale_rows(matrix: Any, scales: Vector) -> Any:
    """Return diag(scales) @ matrix for a CSR matrix."""
    data = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def is_echelon(matrix: Any) -> bool:
    """Whether each row starts in a column of its own, which proves them independent."""
    starts = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    return len(np.unique(starts)) == len(starts)


def _factor_dense(matrix: Matrix) -> Solve:
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    return lambda right: scipy.linalg.lu_solve(factors, right, check_finite=False)


def _factor_updated(matrix: Any, columns: Matrix, middle: Matrix | None) -> Solve:
    """Factor a sparse matrix plus columns @ middle @ columns' in its top left corner."""
    size, rank = columns.shape
    try:
        base = splu(matrix)
    except RuntimeError:  # singular or overflowed: the callers stop at a step that is not finite
        return lambda right: np.full(len(right), np.nan)
    padded = np.zeros((matrix.shape[0], rank), order="F")
    padded[:size] = columns if middle is None else columns @ middle
    images = base.solve(padded)
    capacitance = _factor_dense(np.eye(rank) + columns.T @ images[:size])

    def solve(right: Vector) -> Vector:
        plain = base.solve(right)
        return plain - images @ capacitance(columns.T @ plain[:size])

    return solve


class NewtonSystem:
    """One factorisation, in units where the loss and each row have size one."""

    def __init__(
        self,
        problem: Problem,
        route: int,
        curvature: Vector,
        matrix: Any,
        compliance: Vector,
        damping: float = 0.0,
    ) -> None:
        self._regression, self._curvature = problem.regression, curvature
        mass = max(curvature.sum() / self._regression.null_curvature, 1e-12)
        self._units = 1 / np.sqrt(problem.diagonal * mass)
        self._damping = damping / mass
        matrix = scipy.sparse.csr_array(
            (matrix.data * self._units[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
        )
        counts = np.diff(matrix.indptr)
        owners = np.repeat(np.arange(len(counts)), counts)
        norms = np.sqrt(np.bincount(owners, matrix.data**2, len(counts)))
        self._row_units = 1 / np.where(norms > 0, norms, 1.0)
        self._matrix = scale_rows(matrix, self._row_units)
        self._transposed = self._matrix.T
        self._compliance = compliance * self._row_units**2

        self._kept = (counts > 1) & (self._compliance < _STIFF)
        size = len(self._units)
        if route == DENSE and self._kept.sum() > min(3 * size + 500, LARGEST_ARRAY**0.5 - size):
            self._kept[:] = False
        floor = np.where(counts > 1, 1e-11, 1e-18)
        self._folded = np.where(self._kept, 0.0, 1 / np.maximum(self._compliance, floor))
        ridge, self._refinements = _RIDGE[route], _REFINEMENTS
        self._solve = self._factor(route, ridge)
        while route == LOW_RANK and self._kept.any() and ridge < _LARGEST_RIDGE:
            noise = self._noise()
            if not noise > 10 * _NOISE:
                break
            ridge = min(ridge * min(noise, 1.0) / _NOISE, _LARGEST_RIDGE)
            self._solve, self._refinements = self._factor(route, ridge), 2 * _REFINEMENTS

    def _noise(self) -> float:
        """Measure the factorisation's relative rounding error, by how far from linear it is."""
        wave = np.cos(np.arange(len(self._curvature)))
        force = self._units * self._regression.adjoint(self._curvature * wave)
        slack = np.zeros(len(self._kept))
        once, thrice = (self._solve_roughly(k * force, slack)[0] / k for k in (1, 3))
        changes = (self._regression.multiply(self._units * dx) for dx in (once - thrice, once))
        error, size = (self._curvature @ change**2 for change in changes)
        return float(np.sqrt(error / min(size, self._curvature @ wave**2)))

    def _factor(self, route: int, ridge: float) -> Solve:
        regression, units, matrix = self._regression, self._units, self._matrix
        kept = matrix[self._kept]
        corner = self._compliance[self._kept]
        if len(corner):
            corner = np.maximum(corner, 1e-30 if is_echelon(kept) else 1e-13)
        ridge += self._damping
        if route == DENSE:
            top = regression.gram(self._curvature) * np.outer(units, units)
            top[np.diag_indices_from(top)] += ridge
            if np.prod(matrix.shape, dtype=float) <= min(10 * matrix.nnz + 1e4, LARGEST_ARRAY):
                full = matrix.toarray()
                top += full.T @ (full * self._folded[:, None])
            else:
                top += (self._transposed @ scale_rows(matrix, self._folded)).toarray()
            side = kept.toarray()
            return _factor_dense(np.block([[top, side.T], [side, -np.diag(corner)]]))
        top = self._transposed @ scale_rows(matrix, self._folded)
        top = top + ridge * scipy.sparse.eye_array(len(units))
        if route == SPARSE:
            gram, columns, middle = regression.split_gram(self._curvature)
            scaling = scipy.sparse.diags_array(units)
            top = top + scaling @ gram @ scaling
            # Columns that add up to the intercept, as an identity's do, would leave the update
            # singular. A light spring on the uncentred intercept settles which of them moves.
            middle[1, 1] += _TETHER / max(np.sum((columns[:, 1] * units) ** 2), 1e-300)
        else:
            columns, middle = regression.explicit.T * np.sqrt(self._curvature), None
        if len(corner):
            top = scipy.sparse.block_array(
                [[top, kept.T], [kept, scipy.sparse.diags_array(-corner)]]
            )
        return _factor_updated(top.tocsc(), columns * units[:, None], middle)

    def _solve_roughly(self, force: Vector, slack: Vector) -> tuple[Vector, Vector]:
        top = force + self._transposed @ (self._folded * slack)
        both = self._solve(np.concatenate([top, slack[self._kept]]))
        dx = both[: len(force)]
        dz = self._folded * (self._matrix @ dx - slack)
        dz[self._kept] = both[len(force) :]
        return dx, dz

    def solve(self, force: Vector, slack: Vector | float = 0.0) -> tuple[Vector, Vector]:
        """Return dx and dz."""
        regression, units = self._regression, self._units
        force, slack = force * units, slack * self._row_units
        dx, dz = self._solve_roughly(force, slack)
        for _ in range(self._refinements):
            bend = units * regression.adjoint(self._curvature * regression.multiply(units * dx))
            more_x, more_z = self._solve_roughly(
                force - bend - self._damping * dx - self._transposed @ dz,
                slack - self._matrix @ dx + self._compliance * dz,
            )
            dx, dz = dx + more_x, dz + more_z
        return dx * units, dz * self._row_units
