"""A damped Newton method over the smooth pieces of the penalty.

Each iteration picks the piece on which every coefficient descends, solves Newton's
equations there, pins the coefficients that would leave it and solves again.
Damping grows when that fails, and in the limit gives a scaled proximal gradient step.
"""

import math

import numpy as np

from fastprox.jit import Matrix, interrupted, kernel, report_progress, routine
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import zeros
from fastprox.kernels.multinomial.certificate import Certificate
from fastprox.kernels.multinomial.products import BlockOperator
from fastprox.kernels.multinomial.softmax import ClassLoss
from fastprox.kernels.multinomial.system import NewtonSystem
from fastprox.kernels.multinomial.terms import BlockPenalty

_MOST_PINNINGS = 10
_MOST_DAMPINGS = 16
_MOST_HALVINGS = 5
_LEAST_RADIUS = 10.0
_LEAST_DAMPING = 1e-8
_SUFFICIENT_DECREASE = 1e-3
_ROUNDING = 1e-14
_IDLE_ITERATIONS = 4
# With no dual point in sight, gains below this share of the null loss mean separation.
_SEPARATED = 1e-9


@routine
def _find_direction(
    system: NewtonSystem,
    coefs: Matrix,
    face: tuple[Matrix, Matrix, Matrix],
    damping: float,
    null_loss: float,
    free: Matrix,
    direction: Matrix,
) -> float:
    """Write a step that stays on the face, and return the objective's slope along it."""
    slopes, floors, ceilings = face
    rows, classes = coefs.shape
    radius = _LEAST_RADIUS
    for j in range(rows):
        for k in range(classes):
            free[j, k], direction[j, k] = floors[j, k] < ceilings[j, k], 0.0
            radius = max(radius, 2 * abs(coefs[j, k]))
    size = system.measure(slopes, free)
    target = size * min(0.05, max(1e-4, math.sqrt(size / null_loss)))
    slope = 0.0
    for _ in range(_MOST_PINNINGS):
        system.solve(slopes, free, damping, target, radius, direction)
        slope, pinned = 0.0, False
        for j in range(rows):
            for k in range(classes):
                here, wanted = coefs[j, k], direction[j, k]
                allowed = min(max(wanted, floors[j, k] - here), ceilings[j, k] - here)
                if allowed != wanted:
                    direction[j, k], free[j, k], pinned = allowed, 0.0, True
                slope += slopes[j, k] * allowed
        if not pinned:
            break
    return slope


@routine
def _advance(
    coefs: Matrix, step: float, direction: Matrix, floors: Matrix, ceilings: Matrix
) -> None:
    for j in range(len(coefs)):
        for k in range(coefs.shape[1]):
            move = step * direction[j, k]
            # A sum would miss a bound by a rounding error.
            if move <= floors[j, k] - coefs[j, k]:
                coefs[j, k] = floors[j, k]
            elif move >= ceilings[j, k] - coefs[j, k]:
                coefs[j, k] = ceilings[j, k]
            else:
                coefs[j, k] += move


@routine
def _search_line(
    loss: ClassLoss,
    penalty: BlockPenalty,
    coefs: Matrix,
    direction: Matrix,
    objective: float,
    slope: float,
) -> tuple[float, float]:
    """Return a step that lowers the objective and the loss there, or a step of 0."""
    loss.aim(direction, True)
    step = 1.0
    for _ in range(_MOST_HALVINGS):
        value = loss.evaluate(step)
        change = value + penalty.evaluate(coefs, step, direction) - objective
        if change <= _SUFFICIENT_DECREASE * step * slope + _ROUNDING * objective:
            loss.move(step)
            return step, value
        step /= 2
    loss.aim(zeros(coefs.size).reshape(coefs.shape), False)  # the direction may have overflowed
    return 0.0, loss.evaluate(0.0)


@kernel
def minimize(
    loss: ClassLoss,
    penalty: BlockPenalty,
    system: NewtonSystem,
    certificate: Certificate,
    coefs: Matrix,
    gradient: Matrix,
    slopes: Matrix,
    null_loss: float,
    target: float,
    max_iter: int,
    may_separate: bool,
) -> tuple[int, int, float, float]:
    """Improve `coefs` until the gap is at most `target`; return status, iterations, loss and gap.

    The loss's scores must be those of `coefs`. `gradient` and `slopes` are left as at the end.
    """
    floors, ceilings, free = np.empty(coefs.shape), np.empty(coefs.shape), np.empty(coefs.shape)
    direction = zeros(coefs.size).reshape(coefs.shape)
    value, damping = loss.evaluate(0.0), 0.0
    gain, worth_checking, idle, iteration = math.inf, target, 0, 0
    while True:
        penalty.recenter(coefs)
        objective = value + penalty.evaluate(coefs, 0.0, coefs)
        if not math.isfinite(objective):
            return status.NOT_FINITE, iteration, value, math.inf
        loss.gradient(gradient)
        penalty.choose_face(coefs, gradient, slopes, floors, ceilings)

        stalled = idle >= _IDLE_ITERATIONS
        last = stalled or iteration >= max_iter
        # With unpenalised columns a gap costs as much as a Newton step, so it waits its turn.
        settling = gain <= min(worth_checking, objective / 10) or gain <= _SEPARATED * null_loss
        due = settling or not may_separate
        if last or (due and certificate.estimate(coefs, gradient) <= target):
            gap = certificate.gap(coefs, gradient)
            worth_checking = min(worth_checking, gain / 100)
            if may_separate and gap == math.inf:
                if gain <= _SEPARATED * null_loss:
                    return status.UNBOUNDED, iteration, value, objective
            elif min(gap, objective) <= target:
                return status.CONVERGED, iteration, value, min(gap, objective)
            if last:
                reason = status.STALLED if stalled else status.ITERATION_LIMIT
                return reason, iteration, value, min(gap, objective)

        system.prepare(True)
        step, slope, face = 0.0, 0.0, (slopes, floors, ceilings)
        for _ in range(_MOST_DAMPINGS):
            slope = _find_direction(system, coefs, face, damping, null_loss, free, direction)
            if interrupted():
                return status.INTERRUPTED, iteration, value, objective
            if slope < 0:
                step, value = _search_line(loss, penalty, coefs, direction, objective, slope)
            if step > 0:
                break
            damping = max(10 * damping, 1e-3)
        if step > 0:
            _advance(coefs, step, direction, floors, ceilings)
        damping = damping / 10 if step == 1 else max(3 * damping, 1e-5)
        damping = damping if damping >= _LEAST_DAMPING and step > 0 else 0.0
        gain = -slope if step > 0 else 0.0
        idle = idle + 1 if gain <= _ROUNDING * objective else 0
        iteration += 1


@kernel
def compute_scores(design: BlockOperator, coefs: Matrix, scores: Matrix) -> None:
    """Set scores = design coefs."""
    design.multiply(coefs, True, scores)


@kernel
def publish_progress(done: int) -> None:
    """Tell a watcher how many alphas are done."""
    report_progress(done)
