"""The one stopping test, and the one loop that drives every method.

The gap is the sum of the Fenchel-Young gaps of the loss and the penalty at a feasible dual point.
"""

import math

import numpy as np

from fastprox.jit import Vector, interrupted, kernel, report_progress
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, zeros
from fastprox.kernels.methods.arithmetic import combine, dual_square, slope_along, squared_distance
from fastprox.kernels.methods.base import (
    Iteration,
    LikeX,
    LikeZ,
    Method,
    Solve,
    Subproblem,
)

GAP, RESIDUAL = range(2)
# A dual point counts as feasible once its constraint holds this closely, relative to the data.
_FEASIBLE = 1e-11
# Below this relative residual, a lack of progress is put down to rounding.
_NEAR_FLOOR = 1e-10
# The correction takes this many solves, each aimed this far inside the feasible set.
_REFINEMENTS, _MARGIN = 3, 0.1
# It waits for a squared residual within this many goals, and then for the iterations to grow.
_NEAR_GOAL, _CORRECTION_SPACING = 20, 1.2
# A run has stalled after this many equal residuals, or this many cheap iterations without gain.
_REPEATS, _PATIENCE = 20, 1000
# A residual gains if it falls to this share of its best, and is mere noise within this factor.
_GAIN, _NOISE = 0.9, 100
_EPSILON = 1e-16
# `tol` refers to at most this many times the objective, and at least this share of the null loss.
_OBJECTIVE_MULTIPLE, _LEAST_NULL_SHARE = 100, 1e-4
# Checks may overshoot an eighth of a short run, up to 10 iterations, or a hundredth of a long one.
_SHORT_RUN, _CHECK_SPACING, _LONG_RUN = 8, 10, 100


class Residual(Iteration):
    """A `MeasuredMethod`: it watches the state of `method`, whose answer is x."""

    method: Method
    diagonal: Vector
    rho: float  # converts a squared distance in w to the objective's units
    image: LikeZ
    dual_residual: LikeX

    def start(self) -> None:
        self.method.start()

    def advance(self) -> None:
        self.method.advance()

    def residual(self) -> float:
        gradient = np.empty(len(self.x))
        self.loss.gradient_into(self.x, gradient)
        self.coupling.multiply_transposed(self.z, self.dual_residual)
        add_scaled(self.dual_residual, 1.0, gradient)
        self.image_into(self.x, self.image)
        infeasibility = self.rho * squared_distance(self.image, self.w)
        return math.sqrt(dual_square(self.dual_residual, self.diagonal) + infeasibility)


class Monitor(Residual):
    """A `Solve`: the duality gap where `null_loss` is positive, and the residual elsewhere."""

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
    nested: bool  # iterations are dear, so every one is checked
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
        self.image_into(self.x, self.image)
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
            gap = self.penalty_value - self.penalty.evaluate(self.w)
            gap -= slope_along(dual, self.w, point)
        gap = max(gap, 0.0) + abs(slope_along(dual, point, self.image))
        gap += self.loss.fenchel_young_gap(self.x, move, scale)
        return gap if gap >= 0 else math.inf

    def corrected_gap(self) -> float:
        """Share the dual residual between the two dual variables, by a Newton step.

        This projects out the unpenalised directions without knowing them. The loss takes
        all that it can, which makes the gap fall as the error does, not as its root.
        """
        size, goal = len(self.x), _FEASIBLE**2 * 2 * self.null_loss
        move, left, extra = zeros(size), np.empty(size), np.empty(size)
        assign(left, self.dual_residual)
        self.corrector.weigh(0.0, self.correction_rho)
        for _ in range(_REFINEMENTS):
            excess = dual_square(left, self.diagonal) / goal
            if not excess > 1:
                break
            self.corrector.solve(self.x, left, extra, _MARGIN / math.sqrt(excess))
            add_scaled(move, 1.0, extra)
            self.corrector.hessian_vector_into(self.x, move, extra)
            combine(self.dual_residual, -1.0, extra, left)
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
            combine(self.z, -1.0, self.dual_residual, dual)
            gap = min(gap, self.gap_at(zeros(len(self.x)), dual))
        halved, near = residual <= self.corrected_residual / 2, residual**2 <= _NEAR_GOAL * goal
        due = near and (halved or iteration >= _CORRECTION_SPACING * self.corrected_at)
        if self.corrects and gap > goal and (last or due):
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
        residual = max(residual, _EPSILON * math.sqrt(size))
        return 0.0 if residual == 0 else residual / scale if scale < math.inf else math.inf

    def is_stalled(self, iteration: int, residual: float, relative: float) -> bool:
        self.repeats = self.repeats + 1 if residual == self.last_residual else 0
        self.last_residual = residual
        if relative < _GAIN * self.best:
            self.best, self.best_at = relative, iteration
        patience = max(_REPEATS if self.nested else _PATIENCE, self.best_at // 2)
        idle = self.best <= _NEAR_FLOOR and iteration > self.best_at + patience
        return self.repeats >= _REPEATS or (idle and relative <= _NOISE * (self.best + _EPSILON))

    def verdict(self, iteration: int, last: bool) -> int:
        if iteration < self.next_check and not last:
            return status.ITERATION_LIMIT
        if not self.nested:
            spacing = min(iteration // _SHORT_RUN, _CHECK_SPACING)
            self.next_check = iteration + max(spacing, iteration // _LONG_RUN)
        if not dot(self.x, self.x) < math.inf:
            return status.NOT_FINITE
        residual = self.residual()
        relative = self.report[RESIDUAL] = self.relative_residual(residual)
        assign(self.previous, self.x)
        stalled = self.is_stalled(iteration, residual, relative)
        converged = relative <= self.tol
        if self.null_loss > 0:
            # Where the fit explains nearly everything, the null loss is too lax a measure,
            # so the solve goes further for as long as it can.
            scale, last = self.null_loss, last or stalled
            if not last:
                left = abs(self.loss.evaluate(self.x)) + abs(self.penalty_value)
                scale = min(max(_OBJECTIVE_MULTIPLE * left, _LEAST_NULL_SHARE * scale), scale)
            gap = self.report[GAP] = self.gap(iteration, residual, self.tol * scale, last)
            if gap < math.inf or not stalled:
                distance = squared_distance(self.image, self.w) if self.uses_w else 0.0
                feasible = self.rho * distance <= self.tol**2 * 2 * self.null_loss
                converged = feasible and gap <= self.tol * scale
        if converged and abs(self.loss.evaluate(self.x) + self.penalty_value) < math.inf:
            return status.CONVERGED
        return status.STALLED if stalled else status.ITERATION_LIMIT


@kernel
def iterate(solve: Solve, history: Vector, done: int, limit: int) -> tuple[int, int]:
    """Go on from iteration `done` until a verdict, or until the history is full."""
    if done == 0:
        history[0] = solve.objective()
        solve.start()
    for iteration in range(done + 1, len(history)):
        solve.advance()
        history[iteration] = solve.objective()
        report_progress(iteration)
        last = iteration == limit
        outcome = status.INTERRUPTED if interrupted() else solve.verdict(iteration, last)
        if outcome != status.ITERATION_LIMIT:
            return iteration, outcome
    return len(history) - 1, status.ITERATION_LIMIT
