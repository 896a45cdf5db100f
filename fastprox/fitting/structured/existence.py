"""Whether a problem has a feasible point, and a finite minimiser. Each is a linear programme."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fastprox.fitting.monotone import has_spread, is_monotone
from fastprox.fitting.structured.factorizations import sparse_parts
from fastprox.fitting.structured.method_choice import Solution, Solver
from fastprox.fitting.structured.row_form import Penalization, RowForm
from fastprox.kernels.structured.duality_gap import NEGLIGIBLE

_INFEASIBLE = 2  # SciPy's status


def _minimize_linear(cost: Any, matrix: Any, lower: Any, upper: Any) -> Any:
    from scipy.optimize import milp  # slow to import, and seldom needed

    return milp(cost, constraints=(matrix, lower, upper), bounds=(-np.inf, np.inf))


def is_infeasible(form: RowForm, penalization: Penalization) -> bool:
    """Whether the bounds and the rows held at zero contradict each other."""
    below, above = np.isinf(penalization.low), np.isinf(penalization.high)
    if not form.shift[below | above].any():
        return False
    shift = form.shift / np.abs(form.shift[below | above]).max()
    lower, upper = np.where(below, shift, -np.inf), np.where(above, shift, np.inf)
    found = _minimize_linear(np.zeros(form.matrix.shape[1]), form.matrix, lower, upper)
    return bool(found.status == _INFEASIBLE)


def is_separated(
    solver: Solver, penalization: Penalization, solution: Solution, tol: float
) -> bool:
    """Whether the loss falls for ever along a direction that costs no penalty."""
    form, design, response = solver.form, solver.problem.design, solver.problem.null.response
    if not response.may_separate:
        return False
    if by_pairs := response.family._has_risk_sets:
        suspect = has_spread(solver.problem, solution.x)
    else:
        counted, best = response.weights > 0, response.best_predictors
        signs = np.sign(best) * np.isinf(best) * counted
        # A separated row's whole loss is excess, so it is within the gap.
        gap = tol * solver.scale if np.isnan(solution.gap) else solution.gap
        slopes = np.abs(solver.differentiate(solution.x)[1][signs != 0])
        suspect = (slopes <= 10 * max(gap, NEGLIGIBLE * solver.scale)).any()
    if not suspect:
        return False
    falls, rises = penalization.low < 0, penalization.high > 0
    head = slice(penalization.n_term_rows)
    falls[head] = rises[head] = (form.factors > 0)[form.labels[head]]
    # Only clusters that are tied together, and not to a pinned unknown, can move.
    links, size = form.magnitudes[falls & rises & (form.ties | (form.lengths == 1))], solver.size
    labels = connected_components(links.T @ links)[1]
    pinned = labels[links.indices[links.indptr[:-1][np.diff(links.indptr) == 1]]]
    lengths = np.sqrt(solver.problem.null.total_curvature / np.bincount(labels, solver.metric))
    basis = scipy.sparse.csr_array((lengths[labels], (np.arange(size), labels)))
    basis = basis[:, np.setdiff1d(labels, pinned)]
    if not basis.shape[1]:
        return False
    moves, lower, upper = (
        form.matrix @ basis,
        np.where(falls, 0, -np.inf),
        np.where(rises, 0, np.inf),
    )
    if by_pairs:
        return is_monotone(solver.problem, solution.x, basis, moves, lower, upper)
    if design.is_sparse:  # without centring the columns span the same, beside the intercept
        predictors = sparse_parts(design, size)[0] @ basis
    else:
        columns = np.ascontiguousarray(basis.T.toarray()[:, : solver.width] / design.scales).T
        predictors = scipy.sparse.csr_array(design.X @ columns - design.means @ columns)
    ones = scipy.sparse.csr_array(np.ones((len(signs), size - solver.width)))
    predictors += ones @ basis[solver.width :]
    sizes = abs(moves).sum(axis=1)
    found = _minimize_linear(
        -(signs @ predictors),
        scipy.sparse.vstack([predictors[counted], moves / np.where(sizes, sizes, 1.0)[:, None]]),
        np.concatenate([np.minimum(signs, 0.0)[counted], lower]),
        np.concatenate([np.maximum(signs, 0.0)[counted], upper]),
    )
    return bool(found.success and found.fun < -0.5)
