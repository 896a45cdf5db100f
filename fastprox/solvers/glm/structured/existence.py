"""Whether a problem has a feasible point, and a finite minimiser. Each is a linear programme."""

from typing import Any

import numpy as np
import scipy.sparse

from fastprox.solvers.glm.structured.faces import free_directions
from fastprox.solvers.glm.structured.newton import scale_rows
from fastprox.solvers.glm.structured.problem import Problem, Solution

_INFEASIBLE = 2


def _minimize_linear(cost: Any, matrix: Any, lower: Any, upper: Any) -> Any:
    from scipy.optimize import milp  # slow to import, and seldom needed

    return milp(cost, constraints=(matrix, lower, upper), bounds=(-np.inf, np.inf))


def is_infeasible(problem: Problem) -> bool:
    """Whether the bounds and the rows held at zero contradict each other."""
    rows = problem.rows[np.arange(len(problem.rows)) >= problem.head]
    hard = rows[np.isinf(rows.low) | np.isinf(rows.high)]
    if not hard.shift.any():
        return False
    shift = hard.shift / np.abs(hard.shift).max()
    lower = np.where(np.isinf(hard.low), shift, -np.inf)
    upper = np.where(np.isinf(hard.high), shift, np.inf)
    found = _minimize_linear(np.zeros(hard.matrix.shape[1]), hard.matrix, lower, upper)
    return bool(found.status == _INFEASIBLE)


def is_separated(problem: Problem, solution: Solution, tol: float) -> bool:
    """Whether the loss falls for ever along a direction that costs no penalty."""
    regression, rows, response = problem.regression, problem.rows, problem.regression.response
    if regression.is_quadratic:
        return False
    counted = response.weights > 0
    wish = counted * (
        ((response.y == 1) & (response.family == "binomial")) * 1.0 - (response.y == 0)
    )
    theta = regression.differentiate(regression.predict(solution.x))[1]
    # A separated row's whole loss is excess, so it is within the gap.
    gap = tol * regression.scale if np.isnan(solution.gap) else solution.gap
    if not (np.abs(theta[wish != 0]) <= 10 * max(gap, 1e-12 * regression.scale)).any():
        return False
    basis = free_directions(rows, (rows.low < 0) & (rows.high > 0))
    if not basis.shape[1]:
        return False
    basis = basis @ scipy.sparse.diags_array(
        np.sqrt(regression.null_curvature / (problem.diagonal @ basis))
    )
    predictors, moves = regression.restricted(basis)[counted], (rows.matrix @ basis).tocsr()
    sizes = abs(moves).sum(axis=1)
    moves = scale_rows(moves, 1 / np.where(sizes > 0, sizes, 1.0))
    wish = wish[counted]
    found = _minimize_linear(
        -(wish @ predictors),
        scipy.sparse.vstack([predictors, moves]),
        np.concatenate([np.minimum(wish, 0.0), np.where(rows.low < 0, 0.0, -np.inf)]),
        np.concatenate([np.maximum(wish, 0.0), np.where(rows.high > 0, 0.0, np.inf)]),
    )
    return bool(found.success and found.fun < -0.5)
