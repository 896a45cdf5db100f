"""L-BFGS on the forward-backward and Douglas-Rachford envelopes.

See Stella, Themelis and Patrinos (2017), and Patrinos, Stella and Bemporad (2014).
"""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastprox.jit import Matrix, Vector
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, rescale
from fastprox.kernels.methods.arithmetic import combine, slope_along, squared_distance
from fastprox.kernels.methods.base import (
    BELOW_ONE,
    Iteration,
    LikeX,
    Subproblem,
)

_SHORTEST_MOVE = 1e-3  # below this share of a quasi-Newton move, a plain step does as well
_INNER_REDUCTION = 1e-8  # the envelope's gradient needs nearly exact proxes
_ROUNDING = 1e-14  # of the envelope's value, relatively


class ForwardBackwardDescent(Iteration):
    """Each iteration is a quasi-Newton move on the envelope, then a plain step."""

    point: LikeX
    trial: LikeX
    near: LikeX  # where the loss is evaluated
    direction: LikeX
    moves: Matrix
    changes: Matrix  # of the envelope's gradient, one for each move
    step: float
    backtrack: bool
    _: KW_ONLY
    value: float = 0.0
    ceiling: float = math.inf  # inf while it is the step that is searched for, not the move
    stored: int = 0

    mutable_fields = ("step", "value", "ceiling", "stored")

    def start(self) -> None:
        assign(self.point, self.x)
        assign(self.near, self.x)

    def locate(self, point: Vector) -> None:
        assign(self.near, point)

    def adjust(self) -> None:
        """Adjust the point to a new step."""

    def envelope_gradient(self, out: Vector) -> None:
        residual = np.empty(len(out))
        combine(self.near, -1.0, self.w, residual)
        self.loss.hessian_vector_into(self.near, residual, out)
        for j in range(len(out)):
            out[j] = residual[j] / self.step - out[j]

    def measure(self, point: Vector) -> bool:
        """Evaluate the envelope, and say whether the step suits the curvature there."""
        self.locate(point)
        value = self.loss.evaluate(self.near)
        if not value < math.inf:
            return False
        gradient = np.empty(len(point))
        self.loss.gradient_into(self.near, gradient)
        self.split(self.near, -self.step, gradient, self.step)
        bound = squared_distance(self.w, self.near) / (2 * self.step)
        value += slope_along(gradient, self.near, self.w) + bound
        self.value = value + self.penalty.evaluate(self.w)
        if not self.backtrack:
            return True
        return self.loss.divergence(self.w, self.near) <= BELOW_ONE * bound < math.inf

    def accepts(self, step: float) -> bool:
        if self.ceiling < math.inf:
            combine(self.point, step, self.direction, self.trial)
            return self.measure(self.trial) and self.value <= self.ceiling
        if step != self.step:
            self.step, self.stored = step, 0
            self.adjust()
        return self.measure(self.point)

    def choose_direction(self, gradient: Vector) -> None:
        """Run the two-loop recursion."""
        memory, direction = len(self.moves), self.direction
        oldest, shares, scale = max(self.stored - memory, 0), np.empty(memory), self.step
        combine(gradient, -2.0, gradient, direction)
        for age in range(self.stored - 1, oldest - 1, -1):
            move, change = self.moves[age % memory], self.changes[age % memory]
            shares[age % memory] = dot(move, direction) / dot(move, change)
            add_scaled(direction, -shares[age % memory], change)
            if age == self.stored - 1:
                scale = dot(move, change) / dot(change, change)
        rescale(direction, scale)
        for age in range(oldest, self.stored):
            move, change = self.moves[age % memory], self.changes[age % memory]
            correction = dot(change, direction) / dot(move, change)
            add_scaled(direction, shares[age % memory] - correction, move)

    def advance(self) -> None:
        self.ceiling = math.inf
        if self.search(self.step, 0.0) == 0 or not self.value < math.inf:
            assign(self.x, self.w)
            return
        gradient, change = np.empty(len(self.x)), np.empty(len(self.x))
        self.envelope_gradient(gradient)
        self.choose_direction(gradient)
        self.ceiling = self.value + _ROUNDING * (
            abs(self.value) + abs(self.loss.evaluate(self.near))
        )
        if dot(gradient, self.direction) < 0 and self.search(1.0, _SHORTEST_MOVE) > 0:
            self.envelope_gradient(change)
            add_scaled(change, -1.0, gradient)
            if slope_along(change, self.point, self.trial) > 0:
                slot = self.stored % len(self.moves)
                combine(self.trial, -1.0, self.point, self.moves[slot])
                assign(self.changes[slot], change)
                self.stored += 1
            assign(self.point, self.trial)
        else:
            self.stored = 0
            self.measure(self.point)
        assign(self.x, self.w)
        for j in range(len(self.x)):
            self.point[j] = self.w[j] + (self.point[j] - self.near[j])


class DouglasRachfordDescent(ForwardBackwardDescent):
    """The same, in the variable whose prox under the loss is the forward-backward one."""

    subproblem: Subproblem

    def start(self) -> None:
        assign(self.near, self.x)
        self.adjust()

    def locate(self, point: Vector) -> None:
        self.subproblem.prox(point, self.step, self.near, _INNER_REDUCTION)

    def adjust(self) -> None:
        self.loss.gradient_into(self.near, self.point)
        combine(self.near, self.step, self.point, self.point)

    def envelope_gradient(self, out: Vector) -> None:
        residual = np.empty(len(out))
        combine(self.near, -1.0, self.w, residual)
        rescale(residual, 1 / self.step)
        self.subproblem.solve(self.near, residual, out, _INNER_REDUCTION)
        for j in range(len(out)):
            out[j] = 2 * out[j] / self.step - residual[j]
