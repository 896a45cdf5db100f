"""Choosing the method for one problem."""

import math

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.solvers.glm.structured.fusion import Fusion
from fastprox.solvers.glm.structured.interior import solve_interior
from fastprox.solvers.glm.structured.lagrangian import solve_lagrangian
from fastprox.solvers.glm.structured.newton import MATRIX_FREE, choose_route
from fastprox.solvers.glm.structured.problem import Problem, Solution


def solve_problem(problem: Problem, start: Vector, tol: float, max_iter: int) -> Solution:
    """Try the fastest method that applies, and fall back on a sturdier one."""
    first = Solution(start, math.inf, 0, status.ITERATION_LIMIT)
    if max_iter == 0:
        return first
    fusion = Fusion.recognize(problem)
    if fusion is not None:
        first = fusion.solve(start, tol, max_iter)
        if first.status == status.CONVERGED or first.n_iter == max_iter:
            return first
    route, left = choose_route(problem), max_iter - first.n_iter
    if problem.curved is None and route != MATRIX_FREE:
        second = solve_interior(problem, route, first.x, tol, left)
    else:
        second = solve_lagrangian(problem, route, first.x, tol, left)
    if first.gap < second.gap:
        second = second._replace(x=first.x, gap=first.gap)
    return second._replace(n_iter=first.n_iter + second.n_iter)
