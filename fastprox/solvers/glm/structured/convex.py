"""Choosing the method for one problem."""

import functools
import math
from collections.abc import Callable, Iterator

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.solvers.glm.structured.fusion import Fusion
from fastprox.solvers.glm.structured.interior import solve_interior
from fastprox.solvers.glm.structured.lagrangian import solve_lagrangian
from fastprox.solvers.glm.structured.newton import (
    DENSE,
    LOW_RANK,
    MATRIX_FREE,
    SPARSE,
    choose_route,
)
from fastprox.solvers.glm.structured.problem import Problem, Solution

_DENSE_RETRY = 1500


def _methods(problem: Problem) -> Iterator[Callable[[Vector, float, int], Solution]]:
    fusion = Fusion.recognize(problem)
    if fusion is not None:
        yield fusion.solve
    route = choose_route(problem)
    hinged = problem.curved is None and route != MATRIX_FREE
    method = solve_interior if hinged else solve_lagrangian
    yield functools.partial(method, problem, route)
    # One dense factorisation survives conditioning that a low-rank update does not.
    if route in (LOW_RANK, SPARSE) and problem.regression.shape[1] <= _DENSE_RETRY:
        yield functools.partial(method, problem, DENSE)


def solve_problem(problem: Problem, start: Vector, tol: float, max_iter: int) -> Solution:
    """Try the fastest method that applies, and fall back on a sturdier one."""
    best = Solution(start, math.inf, 0, status.ITERATION_LIMIT)
    for method in _methods(problem) if max_iter else ():
        found = method(best.x, tol, max_iter - best.n_iter)
        if best.gap < found.gap:
            found = found._replace(x=best.x, gap=best.gap)
        best = found._replace(n_iter=best.n_iter + found.n_iter)
        if best.status == status.CONVERGED or best.n_iter >= max_iter:
            break
    return best
