"""How a problem's Newton systems are factorised, chosen from its shape and sparsity."""

import functools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from fastprox.fitting.problem import Problem
from fastprox.fitting.structured.row_form import RowForm
from fastprox.jit import Matrix, Vector, handle
from fastprox.jit.building import build
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.linalg.lu import SparseLU, SparseSolver
from fastprox.kernels.structured import cluster_gram, saddle_point
from fastprox.kernels.structured.saddle_point import NewtonSystem
from fastprox.linear.design import Design

# No array that a factorisation needs may have more entries than this (1 GiB).
LARGEST_ARRAY = 2**27
DENSE, LOW_RANK, SPARSE, MATRIX_FREE = range(4)
# Up to these sizes a dense factorisation is the fastest, and a cheap second try.
_SMALL, _DENSE_RETRY = 150, 1500
# Woodbury's identity amplifies rounding by the reciprocal of the ridge, so it needs more.
_RIDGES = {DENSE: 1e-13, LOW_RANK: 1e-10, SPARSE: 1e-11, MATRIX_FREE: 0.0}
_SAFE_RIDGE = 1e-6
# Eliminating a row of this scaled compliance costs four digits.
_STIFF = 1e-4
# Up to this mean width of its envelope, a band is as good as any ordering.
_NARROW = 20
# A quasi-definite matrix can keep nearly any diagonal pivot (Vanderbei 1995), with far less fill.
_LEAST_PIVOT = 1e-14


def csr_fields(matrix: Any) -> dict[str, Any]:
    indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    return {"indptr": indptr, "indices": indices, "entries": matrix.data}


def sparse_parts(design: Design, size: int) -> tuple[Any, Vector]:
    """Return S and m with A = S - 1 m', for a sparse X."""
    multipliers, means = (design.norms > 0) / design.scales, design.means
    matrix = scipy.sparse.csr_array(design.X, dtype=float, copy=True)
    # A full column is centred outright, at no cost in sparsity: its mean may dwarf its spread.
    full = np.bincount(matrix.indices, minlength=len(means)) == design.shape[0]
    matrix.data = (matrix.data - (means * full)[matrix.indices]) * multipliers[matrix.indices]
    matrix.resize((design.shape[0], size))
    return matrix, np.append(means * ~full * multipliers, -1.0)[:size]


def make_gram(problem: Problem, size: int, stored: Matrix) -> cluster_gram.ClusterGram:
    """Return a handle, which for a dense X leaves the clusters' columns in `stored` if they fit."""
    design, response = problem.design, cast(Any, problem.null.response)
    if design.is_sparse and not response.family._has_risk_sets:
        matrix, means = sparse_parts(design, size)
        gram: Any = cluster_gram.SparseClusterGram(**csr_fields(matrix), means=means)
    else:
        clusters = np.zeros(size, np.int64), np.zeros(size + 3, np.int64)
        fields = design.uncached_columns(), design.shape[1], *clusters, stored, design.by_columns
        columns: Any = handle(cluster_gram.ClusterColumns(*fields), cluster_gram.Gatherable)
        if response.family._has_risk_sets:
            builder = response.gram_builder(columns)
        else:
            builder = handle(GramBuilder(columns, np.empty((0, 0))), GramColumns)
        gram = cluster_gram.DenseClusterGram(*fields, builder)
    return handle(gram, cluster_gram.ClusterGram)


def _sparse_solver(rows: Any, keep_diagonal: bool) -> SparseSolver | None:
    """Order the matrix [0, rows'; rows, 0], unless its factors might not fit in memory."""
    columns, (total, width) = rows.tocsc(), (sum(rows.shape), rows.shape[1])
    ends = np.array([np.arange(width, total).repeat(np.diff(rows.indptr)), rows.indices])
    entries = np.append(columns.data, rows.data), np.append(columns.indices + width, rows.indices)
    starts = np.append(columns.indptr[:-1], rows.indptr.astype(np.int64) + rows.nnz)
    matrix = scipy.sparse.csr_array((*entries, starts), shape=(total, total))
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    positions, first = np.argsort(order)[ends], np.arange(total)
    np.minimum.at(first, positions.max(axis=0), positions.min(axis=0))
    envelope = (np.arange(total) - first).sum()
    if envelope > LARGEST_ARRAY:
        return None
    tolerance = 1.0
    if envelope > _NARROW * total:  # SuperLU's orderings are reached only through a factorisation
        rule, tolerance = ("MMD_AT_PLUS_A", _LEAST_PIVOT) if keep_diagonal else ("COLAMD", 1.0)
        regular = matrix.sign() + total * scipy.sparse.eye_array(total)
        order = np.argsort(splu(regular.tocsc(), rule).perm_c)
    starts, middles, steps = np.zeros((3, total + 1), np.int64)
    fields = {"order": order.astype(np.int64), "starts": starts, "middles": middles, "steps": steps}
    return build(SparseLU, SparseSolver, csr_fields(matrix), **fields, tolerance=tolerance)


def can_be_dense(size: int) -> bool:
    """Whether a matrix of this many unknowns, and as many kept rows, fits in memory."""
    return 4 * size**2 <= LARGEST_ARRAY


def choose_route(problem: Problem, form: RowForm) -> int:
    """Pick the cheapest way to solve the Newton systems that is likely to fit in memory."""
    design, by_rows = problem.design, not problem.null.response.family._has_risk_sets
    samples, (count, size) = design.shape[0], form.matrix.shape
    if size > _SMALL and np.square(form.lengths, dtype=float).sum() <= size**2 / 2:
        if design.is_sparse and by_rows:  # X'X must be sparse too
            products = np.square(np.diff(design.X.tocsr().indptr), dtype=float).sum()
            if products <= min(size / 20, 50) * size:
                return SPARSE
        # The update is as large as X made dense, which only a small sparse X may be.
        work = samples * (size + count) * (32 if design.is_sparse else 1)
        if 2 * samples <= size and work <= LARGEST_ARRAY:
            return LOW_RANK
    return DENSE


def newton_systems(
    problem: Problem, form: RowForm, shared: dict[str, Any]
) -> Iterator[tuple[NewtonSystem, bool]]:
    """Yield the systems to try in turn, and whether each is a true factorisation."""
    design, route = problem.design, choose_route(problem, form)
    (count, size), width = form.matrix.shape, design.shape[1]

    def system(cls: Any, total: int, **more: Any) -> NewtonSystem:
        work = {"scales": np.zeros(total), "diagonal": np.zeros(total)}
        return build(cls, NewtonSystem, shared | work | more | {"pivots": np.empty(0, np.int32)})

    fits_dense, solver = can_be_dense(size) and route != MATRIX_FREE, None
    if route in (LOW_RANK, SPARSE):
        rows, more = form.matrix, {"stiff": np.inf, "coupling": np.zeros(width)}
        more |= {"means": np.empty(0), "transposed": np.empty((0, 0))}
        if route == SPARSE:
            matrix, more["means"] = sparse_parts(design, size)
            rows = scipy.sparse.vstack([rows, matrix], format="csr")
        else:
            X = design.X.toarray() if design.is_sparse else design.X
            columns = (X - design.means) * ((design.norms > 0) / design.scales)
            more["transposed"] = np.ascontiguousarray(columns.T)
        solver = _sparse_solver(rows, route == SPARSE)
    if solver is not None:
        sparse = functools.partial(system, saddle_point.SparseSystem, sum(rows.shape), **more)
        yield sparse(solver=solver, ridge=_RIDGES[route]), True
        # One dense factorisation survives conditioning that a low-rank update does not.
        if not (fits_dense := size <= _DENSE_RETRY):
            yield sparse(solver=_sparse_solver(rows, False), ridge=_SAFE_RIDGE), True
    if fits_dense:
        # Too many kept rows would dwarf the matrix, so then all are eliminated.
        few = (form.lengths > 1).sum() <= min(3 * size + 500, LARGEST_ARRAY**0.5 - size)
        more = {
            "gram": make_gram(problem, size, np.empty((0, design.shape[0]))),
            "stiff": _STIFF * few,
            "ridge": _RIDGES[DENSE],
        }
        yield system(saddle_point.DenseSystem, size + count, **more), True
    elif solver is None:
        yield system(saddle_point.DiagonalSystem, size + count, ridge=0.0, stiff=0.0), False
