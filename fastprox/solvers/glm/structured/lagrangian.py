"""The proximal method of multipliers, with semismooth Newton steps, for any penalty.

It needs nothing of a penalty but its prox. Where no factorisation fits in memory, the
Newton steps come from conjugate gradients.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.solvers.glm.structured.certificate import Respond, balance, duality_gap
from fastprox.solvers.glm.structured.curved import Resistance
from fastprox.solvers.glm.structured.faces import project, snap
from fastprox.solvers.glm.structured.newton import MATRIX_FREE, NewtonSystem
from fastprox.solvers.glm.structured.problem import Problem, Solution

_NEWTON_STEPS, _SEARCH_STEPS, _PATIENCE = 40, 60, 15
_HIGHEST_LEVEL = 1e12
# The residual at which the zero rows are taken to be known.
_SETTLED, _FAINT = 1e-8, 1e-5


def _conjugate_gradients(
    multiply: Callable[[Vector], Vector], diagonal: Vector, force: Vector, accuracy: float
) -> Vector:
    solution, residual, direction = np.zeros(len(force)), force, force / diagonal
    size = first = residual @ direction
    for _ in range(min(5 * len(force), 2000)):
        image = multiply(direction)
        bend = direction @ image
        if not (size > accuracy**2 * first and bend > 0):
            break
        solution, residual = solution + size / bend * direction, residual - size / bend * image
        previous, size = size, residual @ (residual / diagonal)
        direction = residual / diagonal + size / previous * direction
    return solution


def _find_level_ground(slope: Callable[[float], float], first: float) -> float:
    """Return a step in [0, 1] near the minimum along a line, from slopes alone."""
    low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
    if at_high <= -0.01 * first:
        return 1.0
    for trial in range(_SEARCH_STEPS):
        share = at_low / (at_low - at_high) if trial % 2 == 0 and math.isfinite(at_high) else 0.3
        step = low + (high - low) * max(share, 1e-3)
        here = slope(step)
        if 0.1 * first <= here <= -0.01 * first:
            return step
        if here < 0:
            low, at_low = step, here
        else:
            high, at_high = step, here
    return low


class _Lagrangian:
    """The iterate (x, z). `level` sets how hard t is pulled to its prox, relative to the loss."""

    def __init__(self, problem: Problem, route: int, x: Vector) -> None:
        self.problem, self.route, self.x = problem, route, x
        self.z, self.level = np.zeros(len(problem.rows)), 1.0
        self.weights = problem.stiffness.copy()
        if problem.curved is not None:
            self.weights[: problem.head] = problem.curved.pool(self.weights[: problem.head])

    def split(self, t: Vector) -> tuple[Vector, Vector]:
        """Return the prox that t is pulled to, and the multipliers that do the pulling."""
        problem, head, sigma = self.problem, self.problem.head, self.level * self.weights
        y = t + self.z / sigma
        z = np.clip(self.z + sigma * t, problem.rows.low, problem.rows.high)
        nearest = np.where((z > problem.rows.low) & (z < problem.rows.high), 0.0, y - z / sigma)
        if problem.curved is not None:
            nearest[:head] = problem.curved.prox(y[:head], sigma[:head])
            z[:head] = self.z[:head] + sigma[:head] * (t[:head] - nearest[:head])
        return nearest, z

    def respond(self, t: Vector, curvature: Vector, damping: float, accuracy: float) -> Respond:
        """Return the solver of the Newton system at t."""
        problem, head, sigma = self.problem, self.problem.head, self.level * self.weights
        rows, curved, y = problem.rows, problem.curved, t + self.z / sigma
        springs = sigma * np.where((sigma * y > rows.low) & (sigma * y < rows.high), 1.0, 1e-14)
        resistance = Resistance(np.ones(head))
        if curved is not None and curved.is_tabulated:
            resistance = curved.resistance(y[:head], sigma[:head])
            springs[:head] *= resistance.shares

        def turn(values: Vector) -> Vector:
            return np.concatenate([resistance.turn(values[:head]), values[head:]])

        if self.route != MATRIX_FREE:
            matrix = rows.matrix
            if resistance.normals is not None:
                matrix = scipy.sparse.vstack([resistance.turn(matrix[:head]), matrix[head:]], "csr")
            system = NewtonSystem(problem, self.route, curvature, matrix, 1 / springs, damping)

            def directly(force: Vector) -> tuple[Vector, Vector]:
                dx, dz = system.solve(force)
                return dx, turn(dz)

            return directly

        nearest = self.split(t)[0][:head]

        def pull(dx: Vector) -> Vector:
            change = rows.matrix @ dx
            if curved is not None and not curved.is_tabulated and change[:head].any():
                nudge = (1e-7 * np.abs(y[:head]).max() + 1e-100) / np.abs(change[:head]).max()
                moved = curved.prox(y[:head] + nudge * change[:head], sigma[:head])
                change[:head] -= (moved - nearest) / nudge
            return turn(springs * turn(change))

        def multiply(dx: Vector) -> Vector:
            bend = problem.regression.adjoint(curvature * problem.regression.multiply(dx))
            return bend + rows.transposed @ pull(dx) + (damping + 1e-13) * problem.diagonal * dx

        estimate = springs.copy()
        if curved is not None and not curved.is_tabulated:
            estimate[:head] *= nearest == 0
        diagonal = problem.diagonal + estimate @ rows.matrix.power(2)

        def iteratively(force: Vector) -> tuple[Vector, Vector]:
            dx = _conjugate_gradients(multiply, diagonal, force, accuracy)
            return dx, pull(dx)

        return iteratively

    def minimize(self) -> bool:
        """Minimise over x as far as the next multipliers need; say whether that was reached."""
        problem, regression, rows = self.problem, self.problem.regression, self.problem.rows
        anchor, damping = self.x, 1e-3 / self.level
        tether = damping * problem.diagonal
        for _ in range(_NEWTON_STEPS):
            eta, t = regression.predict(self.x), rows.matrix @ self.x - rows.shift
            _, theta, curvature = regression.differentiate(eta)
            z, drag = self.split(t)[1], tether * (self.x - anchor)
            force = -regression.adjoint(theta) - rows.transposed @ z - drag
            dx = self.respond(t, curvature, damping, 1e-3)(force)[0]
            decrement = float(force @ dx)
            if not decrement > 1e-30 * regression.scale:
                return math.isfinite(decrement)
            d_eta, d_t = regression.multiply(dx), rows.matrix @ dx

            def slope(step: float) -> float:
                total = regression.differentiate(eta + step * d_eta)[1] @ d_eta  # noqa: B023
                total += self.split(t + step * d_t)[1] @ d_t  # noqa: B023
                return float(total + (drag + step * tether * dx) @ dx)  # noqa: B023

            step = _find_level_ground(slope, -decrement)
            self.x = self.x + step * dx
            progress = (z - self.z) ** 2 @ (1 / self.weights) / self.level
            progress += drag @ (self.x - anchor)
            noise = self.level * (self.weights @ problem.rounding(self.x) ** 2)
            if step == 0 or (decrement <= max(0.01 * progress, noise) and step > 0.5):
                return True
        return False

    def residual(self, t: Vector, nearest: Vector, z: Vector, theta: Vector) -> tuple[float, float]:
        """Return the primal and dual residuals, relative to the null loss."""
        problem, scale = self.problem, self.problem.regression.scale
        imbalance = problem.regression.adjoint(theta) + problem.rows.transposed @ z
        primal, dual = self.weights @ (t - nearest) ** 2, imbalance**2 @ (1 / problem.diagonal)
        return math.sqrt(primal / scale), math.sqrt(dual / scale)

    def gap(self, x: Vector, settled: Vector, z: Vector, goal: float) -> float:
        """Return the gap from a settled point to the iterate's next multipliers."""
        problem, regression, head = self.problem, self.problem.regression, self.problem.head
        _, theta, curvature = regression.differentiate(regression.predict(self.x))
        respond = self.respond(
            problem.rows.matrix @ self.x - problem.rows.shift, curvature, 0, 1e-6
        )
        dual = balance(problem, theta, curvature, z, respond)
        gap = duality_gap(problem, regression.predict(x), settled, dual)
        if gap <= goal or problem.curved is None:
            return gap
        # The multipliers of a very light penalty are all rounding, and zero serves better.
        share = problem.curved.value(settled[:head]) + problem.curved.conjugate(np.zeros(head))
        if share < goal:
            rest = Problem(regression, problem.rows[np.arange(len(z)) >= head])
            other = _Lagrangian(rest, self.route, self.x)
            other.z, other.level = self.z[head:], self.level
            gap = min(gap, share + other.gap(x, settled[head:], z[head:], goal))
        return gap

    def settle(self, nearest: Vector) -> tuple[Vector, Vector]:
        """Return x with the prox's zeros, and its rows.

        A term whose multiplier is at the end of its range only creeps to zero, so
        faint terms are zeroed too if that costs nothing.
        """
        problem, regression = self.problem, self.problem.regression
        x, t = self._place(nearest)
        faint = (self.weights * nearest**2 <= _FAINT**2 * regression.scale) & (nearest != 0)
        if faint.any() and (faint.all() or not nearest[: problem.head].all()):
            other, rows = self._place(np.where(faint, 0.0, nearest))
            rise = regression.loss(regression.predict(other)) - regression.loss(
                regression.predict(x)
            )
            if rise + problem.penalty(rows) - problem.penalty(t) <= 1e-14 * regression.scale:
                return other, rows
        return x, t

    def _place(self, nearest: Vector) -> tuple[Vector, Vector]:
        problem, head, rows = self.problem, self.problem.head, self.problem.rows
        x, zero, counts = self.x.copy(), nearest == 0, np.diff(rows.matrix.indptr)
        if (counts[:head] <= 1).all():  # the prox is itself a point, and a feasible one
            stored = slice(rows.matrix.indptr[head])
            targets = (nearest + rows.shift)[:head][counts[:head] == 1]
            x[rows.matrix.indices[stored]] = targets / rows.matrix.data[stored]
        x = snap(problem, x, zero)
        if self.route != MATRIX_FREE and problem.residuals(x)[zero].any():
            x = project(problem, self.route, x, zero)
        t = problem.residuals(x)
        # No x need put B x exactly in a set, so a few digits' rounding is forgiven.
        if math.isinf(problem.penalty(t)):
            t = np.where(np.abs(t - nearest) <= 100 * problem.rounding(x), nearest, t)
        return x, t


def solve_lagrangian(
    problem: Problem, route: int, start: Vector, tol: float, max_iter: int
) -> Solution:
    """Stop on the duality gap if there is one, and on the residuals if not."""
    regression, rows = problem.regression, problem.rows
    certifiable = problem.curved is None or problem.curved.penalty.has_conjugate
    state = _Lagrangian(problem, route, start)
    best, error, ending = start, math.inf, status.ITERATION_LIMIT
    previous, lowest, idle, iteration = math.inf, math.inf, 0, 0
    for iteration in range(1, max_iter + 1):
        solved = state.minimize()
        t = rows.matrix @ state.x - rows.shift
        theta = regression.differentiate(regression.predict(state.x))[1]
        nearest, z = state.split(t)
        primal, dual = state.residual(t, nearest, z, theta)
        residual = max(primal, dual)
        if not math.isfinite(residual):
            return Solution(
                best, math.inf if certifiable else math.nan, iteration, status.NOT_FINITE
            )
        idle, lowest = (0, residual) if residual < 0.9 * lowest else (idle + 1, lowest)
        if max(primal, dual / 10) <= _SETTLED or idle >= _PATIENCE // 2 or iteration == max_iter:
            x, settled = state.settle(nearest)
            found = residual if math.isfinite(problem.penalty(settled)) else math.inf
            if certifiable:
                found = state.gap(x, settled, z, tol * regression.scale) / regression.scale
            if found <= error:
                idle = 0 if found < 0.5 * error else idle
                best, error = x, found
            if error <= tol or idle >= _PATIENCE:
                ending = status.CONVERGED if error <= tol else status.STALLED
                break
        state.z = z
        if (np.abs(t - nearest) <= problem.rounding(state.x)).all() and dual < _SETTLED**0.5:
            # A high level only magnifies the rounding of t in z, unless x is still creeping.
            creeping = dual > 1e-13 * state.level
            state.level *= 10.0 if creeping else 0.1
        elif solved and residual > 0.02 * previous:
            state.level *= 5.0
        state.level, previous = min(max(state.level, 1.0), _HIGHEST_LEVEL), residual
    return Solution(best, error * regression.scale if certifiable else math.nan, iteration, ending)
