"""Problems with a linear equality constraint."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_vector
from fastprox.losses.base import Loss
from fastprox.losses.linear_maps import check_operator, gram_diagonal
from fastprox.penalties.box import Box
from fastprox.toolbox import builders
from fastprox.toolbox.arguments import check_problem
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.result import Result
from fastprox.toolbox.runner import conclude, run
from fastprox.toolbox.scaling import rescale_matrix
from fastprox.toolbox.settings import DEFAULT_TOL, Settings
from fastprox.toolbox.table import METHODS, Entry

_INFEASIBLE = "A x = y may have no solution."


def _constrain(loss: Any, A: Any, y: ArrayLike, x0: ArrayLike | None) -> Problem:
    A = check_operator("A", A)
    return check_problem(loss, Box(0.0, 0.0), A, as_vector("y", y, A.shape[0]), x0, ("A", "y"))


def dual_ascent(
    loss: Loss,
    A: Any,
    y: ArrayLike,
    *,
    step: float | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
) -> Result:
    """Minimise ``loss(x)`` subject to ``A x = y``, by gradient ascent on the dual.

    Each iteration minimises ``loss(x) + z'Ax`` and adds ``step * (A x - y)`` to z.

    Parameters
    ----------
    loss : Loss
        Strongly convex; `augmented_lagrangian` takes any other, and is faster.
    A : array, sparse matrix or operator of `fastprox.linear`
    y : array
    step : float, optional
        Found from the dual's curvature by default, and halved if it proves too long.
    tol, max_iter
        As for `minimize`.

    Returns
    -------
    Result
        Its `dual` is z.
    """
    problem, settings = _constrain(loss, A, y, None), Settings(tol, max_iter, step)
    if not problem.strictly_convex:
        raise ValueError("dual_ascent needs a strongly convex loss; augmented_lagrangian does not")
    entry = Entry(builders.dual_ascent, ())
    return run(problem, "dual_ascent", entry, settings, _INFEASIBLE)


def augmented_lagrangian(
    loss: Loss,
    A: Any,
    y: ArrayLike,
    *,
    rho: float | None = None,
    x0: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int = 10_000,
) -> Result:
    """Minimise ``loss(x)`` subject to ``A x = y``, by the method of multipliers.

    Each iteration minimises ``loss(x) + z'Ax + rho |A x - y|^2 / 2`` and adds
    ``rho * (A x - y)`` to z.

    Parameters
    ----------
    loss : Loss
    A : array, sparse matrix or operator of `fastprox.linear`
    y : array
    rho : float, optional
        By default it starts at the loss's curvature and grows.
    x0, tol, max_iter
        As for `minimize`.

    Returns
    -------
    Result
        Its `dual` is z.
    """
    # It is ADMM whose penalty holds w at zero.
    problem, settings = _constrain(loss, A, y, x0), Settings(tol, max_iter, rho=rho)
    return run(problem, "augmented_lagrangian", METHODS["admm"], settings, _INFEASIBLE)


def basis_pursuit(
    A: Any, y: ArrayLike, *, rho: float | None = None, tol: float = DEFAULT_TOL, max_iter: int = 200
) -> Result:
    """Minimise ``sum(|x|)`` subject to ``A x = y``, by Bregman iteration.

    Each iteration solves the lasso ``sum(|x|) + rho |A x - r|^2 / 2`` and adds what is left
    of the constraint, ``y - A x``, back to r.

    Parameters
    ----------
    A : array or sparse matrix
    y : array
    rho : float, optional
        By default it grows whenever the constraint's residual stops falling, and each equation
        is first scaled to unit length, to which `tol` and the residual then refer.
    tol : float, default 1e-9
        A bound on ``|A x - y| / |y|``, and on the duality gap relative to the objective.
    max_iter : int, default 200
        A cap on the number of lassos.

    Returns
    -------
    Result
        Its `residual` is ``|A x - y| / |y|``, and ``-A' dual`` is a subgradient of the norm.
    """
    A, settings = check_operator("A", A), Settings(tol, max_iter, rho=rho)
    rows, size = A.shape
    y = as_vector("y", y, rows)
    if not (rows and size):
        raise ValueError(f"A must have at least one row and one column, got shape {A.shape}")
    gram_diagonal("A", A, np.ones(rows))
    # A short row's constraint would hide in the tolerance of a long one's.
    lengths = np.ones(rows)
    if not settings.rho:
        lengths = np.sqrt(gram_diagonal("A", A.T, np.ones(size)))
        lengths[lengths == 0] = 1.0
        A, y = rescale_matrix(A, 1 / lengths, np.ones(size)), y / lengths
    # The estimators' solvers are many modules, which the other methods need not load.
    from fastprox.toolbox.fitted import run_bregman_iteration

    # The problem scales with y, so it is solved for a y of unit size.
    unit = float(np.abs(y).max()) or 1.0
    weight = 1 / (settings.rho * unit) if settings.rho else None
    x, dual, history, outcome, residual, gap = run_bregman_iteration(A, y / unit, weight, settings)
    figures = {"gap": unit * gap if residual <= settings.tol else None, "residual": residual}
    answer = {"x": unit * x, "dual": dual / lengths, "method": "basis_pursuit"}
    return conclude(outcome, unit * history, _INFEASIBLE, "", **answer, **figures)
