"""A primal-dual interior point method for problems whose rows are all hinges.

Each finite end of a row's range is a *side*, with the multiplier's distance to it
(`room`) and the part of t that it pays for (`excess`). Their products fall to zero
together. The count of iterations hardly depends on the condition of A or K.
"""

import math

import numpy as np

from fastprox.jit import Flags, Vector
from fastprox.kernels import status
from fastprox.solvers.glm.structured.certificate import Dual, balance, duality_gap
from fastprox.solvers.glm.structured.faces import minimize_on_face, project, snap
from fastprox.solvers.glm.structured.newton import NewtonSystem
from fastprox.solvers.glm.structured.problem import Problem, Solution

# Relative gaps: where the zero rows can first be told, and where they are beyond doubt.
_READABLE, _EXACT = 1e-8, 1e-12
_PATIENCE = 12


def _longest_step(values: Vector, changes: Vector) -> float:
    return 1 / max(float((-changes / values).max(initial=0.0)), 1e-300)


class _CentralPath:
    """The iterate, and Mehrotra's predictor-corrector step."""

    def __init__(self, problem: Problem, route: int, x: Vector) -> None:
        self.problem, self.route, self.x = problem, route, x
        regression, rows = problem.regression, problem.rows
        upper, lower = np.flatnonzero(rows.high < np.inf), np.flatnonzero(rows.low > -np.inf)
        self.owner = np.concatenate([upper, lower])
        self.sign = np.concatenate([np.ones(len(upper)), -np.ones(len(lower))])
        ends = np.concatenate([rows.high[upper], -rows.low[lower]])
        self.eta = regression.predict(x)
        part = np.maximum(self.sign * (rows.matrix @ x - rows.shift)[self.owner], 0.0)
        size = max(regression.loss(self.eta) + ends @ part, regression.scale)
        product = size / max(len(ends), 1)
        bound = ends == 0
        natural = np.sqrt(product / problem.stiffness[self.owner])
        self.excess = part + np.where(bound, natural, product / np.where(bound, 1.0, ends))
        self.room = np.where(bound, product / self.excess, ends)
        self.z = -self._gather(self.sign * self.room * bound)
        self.error = size  # how far the last step's quadratic model was from the loss
        self.unmet = 1.0  # the share of the first infeasibility that remains

    def _gather(self, values: Vector) -> Vector:
        return np.bincount(self.owner, values, len(self.problem.rows)).astype(float)

    def linearize(self) -> None:
        """Factor the Newton system, and take the predictor's direction."""
        problem = self.problem
        self.loss, self.theta, self.curvature = problem.regression.differentiate(self.eta)
        compliance = self._gather(self.excess / self.room)
        self.system = NewtonSystem(
            problem, self.route, self.curvature, problem.rows.matrix, compliance
        )
        self.force = -problem.regression.adjoint(self.theta) - problem.rows.transposed @ self.z
        self.t = problem.rows.matrix @ self.x - problem.rows.shift
        self.predictor = self._direction(np.zeros(len(self.room)))

    def _direction(self, products: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        slack = self._gather(self.sign * products / self.room) - self.t
        dx, dz = self.system.solve(self.force, slack)
        d_room = -self.sign * dz[self.owner]
        return dx, dz, d_room, (products - self.excess * d_room) / self.room - self.excess

    def distance(self) -> float:
        """Estimate the gap, relative to the null loss."""
        gap = self.room @ self.excess + self.error
        return float(gap) / self.problem.regression.scale + self.unmet

    def zero_rows(self) -> Flags:
        """Flag the rows whose every excess is vanishing faster than its room."""
        _, _, d_room, d_excess = self.predictor
        vanishing = self._gather((d_excess / self.excess > d_room / self.room) * 1.0) == 0
        return vanishing & ~(self.problem.worth < _EXACT)  # fainter rows are all noise

    def dual(self) -> Dual | None:
        """Return the iterate's dual point."""
        return balance(self.problem, self.theta, self.curvature, self.z, self.system.solve)

    def advance(self) -> bool:
        """Take a step, and say whether that could be done."""
        regression, room, excess = self.problem.regression, self.room, self.excess
        dx, dz, d_room, d_excess = self.predictor
        total = float(room @ excess)
        if len(room):
            step = min(1.0, _longest_step(room, d_room), _longest_step(excess, d_excess))
            shrink = float((room + step * d_room) @ (excess + step * d_excess)) / total
            # Running ahead of the loss's own convergence would jam the iterate at the sides.
            target = max(total * shrink**3, min(0.5 * total, 0.1 * self.error)) / len(room)
            dx, dz, d_room, d_excess = self._direction(target - step * d_room * d_excess)
        longest = min(_longest_step(room, d_room), _longest_step(excess, d_excess))
        step, change = min(1.0, 0.995 * longest), regression.multiply(dx)
        if not (np.isfinite(change).all() and np.isfinite(dz).all() and step > 0):
            return False
        slope, bend = self.theta @ change, self.curvature @ change**2 / 2
        self.error = 0.0
        for _ in range(0 if regression.is_quadratic else 60):
            model = self.loss + step * slope + step**2 * bend
            self.error = regression.loss(self.eta + step * change) - model
            if self.error <= 0.5 * step**2 * bend + 0.1 * total + 1e-13 * regression.scale:
                break
            step /= 2
        self.error = abs(self.error)
        self.x, self.z = self.x + step * dx, self.z + step * dz
        self.room, self.excess = room + step * d_room, excess + step * d_excess
        self.eta, self.unmet = regression.predict(self.x), self.unmet * (1 - step)
        return True


def _certified(problem: Problem, x: Vector, *duals: Dual | None) -> tuple[float, Vector]:
    eta, t = problem.regression.predict(x), problem.residuals(x)
    return min(duality_gap(problem, eta, t, dual) for dual in duals), x


def _finish(path: _CentralPath, goal: float) -> tuple[float, Vector]:
    """Return the gap and the point that the iterate's face gives."""
    problem, zero = path.problem, path.zero_rows()
    x, dual = minimize_on_face(problem, path.route, path.x, path.z, zero)
    best = _certified(problem, x, dual)
    if best[0] > goal:
        inner = path.dual()
        best = _certified(problem, x, dual, inner)
        if best[0] > goal:  # the face may have no minimum, or a distant one
            near = _certified(problem, project(problem, path.route, path.x, zero), dual, inner)
            best = min(best, near, key=lambda found: found[0])
    return best


def solve_interior(
    problem: Problem, route: int, start: Vector, tol: float, max_iter: int
) -> Solution:
    """Follow the central path until its face can be read, then solve on that face."""
    regression, rows = problem.regression, problem.rows
    goal, exact = tol * regression.scale, min(tol, _EXACT) * regression.scale
    if start.any():
        zero = problem.residuals(start) == 0
        gap, x = _certified(
            problem, *minimize_on_face(problem, route, start, np.zeros(len(rows)), zero)
        )
        if gap <= exact:
            return Solution(x, gap, 1, status.CONVERGED)
    path = _CentralPath(problem, route, regression.origin())
    gap, x, ending = math.inf, start, status.ITERATION_LIMIT
    closest, idle, attempts, iteration = math.inf, 0, 0, 0
    path.linearize()
    for iteration in range(1, max_iter + 1):  # noqa: B007
        moved = path.advance()
        path.linearize()
        distance = path.distance()
        idle = 0 if distance < 0.95 * closest else idle + 1
        closest = min(closest, distance)
        if not moved or idle >= _PATIENCE:
            ending = status.STALLED
            break
        if distance <= _READABLE:
            found = _finish(path, exact)
            attempts = 0 if found[0] < 0.5 * gap and gap > goal else attempts + 1
            gap, x = min((gap, x), found, key=lambda found: found[0])
            if gap <= exact or attempts >= (2 if gap <= goal or distance < _EXACT**1.5 else 8):
                ending = status.STALLED
                break
    if gap > goal:
        gap, x = min((gap, x), _finish(path, exact), key=lambda found: found[0])
    if gap <= goal:
        return Solution(x, gap, iteration, status.CONVERGED)
    last = _certified(problem, snap(problem, path.x, np.zeros(len(rows), bool)), path.dual())
    gap, x = min(last, (gap, x), _certified(problem, start, None), key=lambda found: found[0])
    return Solution(x, gap, iteration, ending)
