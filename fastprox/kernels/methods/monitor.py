"""The one stopping test, and the one loop that drives every method."""

import math

import numpy as np

from fastprox.jit import Compiled, Vector, interrupted, kernel, report_progress
from fastprox.kernels import status
from fastprox.kernels.interfaces import Operator, Proximable
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, zeros
from fastprox.kernels.methods.arithmetic import combine, dual_square, slope_along, squared_distance
from fastprox.kernels.methods.base import Judge, Method, Smooth, Subproblem

GAP, RESIDUAL = range(2)
# A dual point counts as feasible once its constraint holds this closely, relative to the data.
_FEASIBLE = 1e-11
# Below this relative residual, a lack of progress is put down to rounding.
_NEAR_FLOOR = 1e-10
_REFINEMENTS = 3
_REPEATS = 20


class Gauge(Compiled):
    """A `Measure`."""

    loss: Smooth
    penalty: Proximable
    coupling: Operator
    offset: Vector
    x: Vector
    w: Vector
    z: Vector
    diagonal: Vector
    rho: float  # converts a squared distance in w to the objective's units
    image: Vector
    imbalance: Vector

    def refresh_image(self) -> None:
        self.coupling.multiply(self.x, self.image)
        add_scaled(self.image, -1.0, self.offset)

    def residual(self) -> float:
        gradient = np.empty(len(self.x))
        self.loss.gradient_into(self.x, gradient)
        self.coupling.multiply_transposed(self.z, self.imbalance)
        add_scaled(self.imbalance, 1.0, gradient)
        self.refresh_image()
        apart = self.rho * squared_distance(self.image, self.w)
        return math.sqrt(dual_square(self.imbalance, self.diagonal) + apart)


class Monitor(Gauge):
    """A `Judge`: the duality gap where `null_loss` is positive, and the residual elsewhere."""

    tol: float
    convex: bool
    null_loss: float
    shrinks: bool  # the penalty's conjugate is known, and finite around zero
    direct: bool  # and B is the identity, so the gradient itself gives a dual point
    least_penalty: float
    corrects: bool
    corrector: Subproblem
    correction_rho: float
    by_moves: bool  # z is too noisy, so the residual is the last move
    eager: bool  # iterations are dear, so every one is judged
    previous: Vector
    report: Vector
    reference: float
    next_check: int = 0
    corrected_at: int = 0
    corrected_residual: float = math.inf
    best: float = math.inf
    best_at: int = 0
    last_residual: float = math.inf
    repeats: int = 0
    uses_w: bool = False
    penalty_value: float = 0.0

    mutable_fields = (
        *("reference", "next_check", "corrected_at", "corrected_residual", "best", "best_at"),
        *("last_residual", "repeats", "uses_w", "penalty_value"),
    )

    def objective(self) -> float:
        # Bx - b meets a constraint, or a non-convex penalty's exact zeros, only in the limit.
        self.refresh_image()
        self.penalty_value = self.penalty.evaluate(self.image) if self.convex else math.inf
        self.uses_w = self.penalty_value == math.inf
        if self.uses_w:
            self.penalty_value = self.penalty.evaluate(self.w)
        return self.loss.evaluate(self.x) + self.penalty_value

    def gap_at(self, move: Vector, dual: Vector) -> float:
        """Return the gap at the dual point (gradient - Hessian @ move, dual), which it shrinks."""
        point, scale = self.w if self.uses_w else self.image, 1.0
        if self.shrinks:
            scale = self.penalty.dual_scale(dual)
            for i in range(len(dual)):
                dual[i] *= scale
            gap = self.penalty_value + self.penalty.conjugate(dual) - dot(dual, point)
        else:  # the dual point is z, a subgradient at w, which gives the conjugate there
            gap = (
                self.penalty_value
                - self.penalty.evaluate(self.w)
                - slope_along(dual, self.w, point)
            )
        gap = max(gap, 0.0) + abs(slope_along(dual, point, self.image))
        gap += self.loss.fenchel_young_gap(self.x, move, scale)
        return gap if gap >= 0 else math.inf

    def corrected_gap(self) -> float:
        """Share the imbalance between the two dual variables, by a Newton step.

        This projects out the unpenalised directions without knowing them. The loss takes
        all that it can, which makes the gap fall as the error does, not as its root.
        """
        size, goal = len(self.x), _FEASIBLE**2 * 2 * self.null_loss
        move, left, extra = zeros(size), np.empty(size), np.empty(size)
        assign(left, self.imbalance)
        self.corrector.weigh(0.0, self.correction_rho)
        for _ in range(_REFINEMENTS):
            excess = dual_square(left, self.diagonal) / goal
            if not excess > 1:
                break
            self.corrector.solve(self.x, left, extra, 0.1 / math.sqrt(excess))
            add_scaled(move, 1.0, extra)
            self.corrector.apply(self.x, move, extra)
            combine(self.imbalance, -1.0, extra, left)
        if not dual_square(left, self.diagonal) <= goal:
            return math.inf
        dual = np.empty(len(self.z))
        self.coupling.multiply(move, dual)
        combine(self.z, -self.correction_rho, dual, dual)
        return self.gap_at(move, dual) + abs(dot(left, self.x))

    def gap(self, iteration: int, residual: float, goal: float, last: bool) -> float:
        gap = self.loss.evaluate(self.x) + self.penalty_value - self.least_penalty
        if self.direct:
            dual = np.empty(len(self.x))
            combine(self.z, -1.0, self.imbalance, dual)
            gap = min(gap, self.gap_at(zeros(len(self.x)), dual))
        due = residual <= self.corrected_residual / 2 or iteration >= 1.2 * self.corrected_at
        if self.corrects and gap > goal and (last or (due and residual**2 <= 20 * goal)):
            self.corrected_at, self.corrected_residual = iteration, residual
            gap = min(gap, self.corrected_gap())
        return max(gap, 0.0)

    def relative_residual(self, residual: float) -> float:
        gradient, size, moved = np.empty(len(self.x)), 0.0, 0.0
        self.loss.gradient_into(self.x, gradient)
        for j in range(len(gradient)):
            size += self.diagonal[j] * self.x[j] ** 2
            moved += self.diagonal[j] * (self.x[j] - self.previous[j]) ** 2
        if self.reference == 0:
            self.reference = residual
        scale = max(self.reference, math.sqrt(dual_square(gradient, self.diagonal)))
        residual = math.sqrt(moved) if self.by_moves else residual
        # An x that runs off to infinity leaves a residual that is nothing but rounding.
        residual = max(residual, 1e-16 * math.sqrt(size))
        return 0.0 if residual == 0 else residual / scale if scale < math.inf else math.inf

    def is_stalled(self, iteration: int, residual: float, relative: float) -> bool:
        self.repeats = self.repeats + 1 if residual == self.last_residual else 0
        self.last_residual = residual
        if relative < 0.9 * self.best:
            self.best, self.best_at = relative, iteration
        patience = max(_REPEATS if self.eager else 50 * _REPEATS, self.best_at // 2)
        idle = self.best <= _NEAR_FLOOR and iteration > self.best_at + patience
        return self.repeats >= _REPEATS or (idle and relative <= 100 * self.best + 1e-14)

    def verdict(self, iteration: int, last: bool) -> int:
        if iteration < self.next_check and not last:
            return status.ITERATION_LIMIT
        if not self.eager:
            self.next_check = iteration + max(min(iteration // 8, 10), iteration // 100)
        if not dot(self.x, self.x) < math.inf:
            return status.NOT_FINITE
        residual = self.residual()
        relative = self.report[RESIDUAL] = self.relative_residual(residual)
        assign(self.previous, self.x)
        stalled = self.is_stalled(iteration, residual, relative)
        converged = relative <= self.tol
        if self.null_loss > 0:
            # Where the fit explains nearly everything, the null loss is too lax a yardstick,
            # so the solve goes further for as long as it can.
            yardstick, last = self.null_loss, last or stalled
            if not last:
                left = abs(self.loss.evaluate(self.x)) + abs(self.penalty_value)
                yardstick = min(max(100 * left, 1e-4 * yardstick), yardstick)
            gap = self.report[GAP] = self.gap(iteration, residual, self.tol * yardstick, last)
            if gap < math.inf or not stalled:
                apart = self.rho * squared_distance(self.image, self.w) if self.uses_w else 0.0
                feasible = apart <= self.tol**2 * 2 * self.null_loss
                converged = feasible and gap <= self.tol * yardstick
        if converged and abs(self.loss.evaluate(self.x) + self.penalty_value) < math.inf:
            return status.CONVERGED
        return status.STALLED if stalled else status.ITERATION_LIMIT


@kernel
def conjugate(penalty: Proximable, u: Vector) -> float:
    return penalty.conjugate(u)


@kernel
def iterate(
    method: Method, judge: Judge, history: Vector, done: int, limit: int
) -> tuple[int, int]:
    """Go on from iteration `done` until a verdict, or until the history is full."""
    if done == 0:
        history[0] = judge.objective()
        method.start()
    for iteration in range(done + 1, len(history)):
        method.advance()
        history[iteration] = judge.objective()
        report_progress(iteration)
        outcome = (
            status.INTERRUPTED if interrupted() else judge.verdict(iteration, iteration == limit)
        )
        if outcome != status.ITERATION_LIMIT:
            return iteration, outcome
    return len(history) - 1, status.ITERATION_LIMIT
