"""The quadratic model plus a nuclear norm: proximal gradient steps, and Newton steps between them.

The first find the rank. The second act on factors of that rank, W = A'B, in which the norm is
(|A|^2 + |B|^2) / 2 (Lee, Liang, Tang and Toh, 2024). Preconditioned conjugate gradients solve
them, so they need no decomposition and suit columns of any scale.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, routine
from fastprox.kernels.inner.face_newton import try_point
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, rescale, zeros
from fastprox.kernels.newton.norm_terms import Norm
from fastprox.kernels.newton.parts import QuadraticModel, Terms
from fastprox.kernels.prox.singular_values import decompose

_MOST_ROUNDS, _MOST_GRADIENT_STEPS, _MOST_HALVINGS = 100, 500, 40
_NEWTON_ACCURACY = 0.1
# The curvature that a proximal step assumes falls by the first, and rises by the second.
_RELAXING, _STIFFENING = 0.7, 1.5
# A gain below this share of the null loss is the square of a rounding error.
_NO_GAIN = 1e-31
# A rise in the model below this share of its slope is rounding error.
_SLOPE_ROUNDING = 1e-14


@routine
def _add_product(out: Matrix, left: Matrix, right: Matrix) -> None:
    """Set out += left' right."""
    for i in range(len(out)):
        for k in range(len(left)):
            add_scaled(out[i], left[k, i], right[k])


@routine
def _add_pullback(
    matrix: Matrix, left: Matrix, right: Matrix, to_left: Matrix, to_right: Matrix
) -> None:
    """Add the gradient of <matrix, left' right> in each factor."""
    for i in range(len(matrix)):
        for k in range(len(left)):
            to_left[k, i] += dot(matrix[i], right[k])
            add_scaled(to_right[k], left[k, i], matrix[i])


class LowRankNewton(Compiled):
    """An `InnerSolver`. A point of the factors is A, then B, then the free columns."""

    model: QuadraticModel
    terms: Terms
    norm: Norm  # the same object
    factors: Vector
    weight: float
    width: int
    null_loss: float
    # Of the solve in hand:
    columns: Indices
    free: Indices  # slots
    point: Vector
    gradient: Vector  # of the model, in W
    diagonal: Vector  # of the Newton system
    rank: int
    ridge: float
    lipschitz: float
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *("columns", "free", "point", "gradient", "diagonal", "rank", "ridge", "lipschitz"),
    )

    def shaped(self, entries: Vector) -> Matrix:
        return entries.reshape(len(entries) // self.width, self.width)

    def parts(self, point: Vector) -> tuple[Matrix, Matrix, Vector]:
        rank, height = self.rank, len(self.factors) // self.width
        a, b = rank * height, rank * (height + self.width)
        return point[:a].reshape(rank, height), point[a:b].reshape(rank, self.width), point[b:]

    def to_entries(self, by_slot: Vector, power: int) -> Vector:
        entries = zeros(len(self.factors))
        for slot in range(len(by_slot)):
            j = self.columns[slot]
            if self.factors[j] > 0:
                factor = self.factors[j] if power > 0 else 1 / self.factors[j]
                entries[j] = by_slot[slot] * (factor * factor if power == -2 else factor)
        return entries

    def to_slots(self, entries: Vector, free: Vector) -> Vector:
        by_slot = zeros(len(self.columns))
        for slot in range(len(by_slot)):
            j = self.columns[slot]
            if self.factors[j] > 0:
                by_slot[slot] = entries[j] / self.factors[j]
        for k in range(len(free)):
            by_slot[self.free[k]] = free[k]
        return by_slot

    def coefficients(self, point: Vector) -> Vector:
        (left, right, free), entries = self.parts(point), zeros(len(self.factors))
        _add_product(self.shaped(entries), left, right)
        return self.to_slots(entries, free)

    def pull_back(self, by_slot: Vector, out: Vector) -> None:
        (left, right, _), (to_left, to_right, free) = self.parts(self.point), self.parts(out)
        _add_pullback(self.shaped(self.to_entries(by_slot, -1)), left, right, to_left, to_right)
        for k in range(len(free)):
            free[k] = by_slot[self.free[k]]

    def apply(self, v: Vector, out: Vector) -> None:
        (left, right, _), (d_left, d_right, d_free) = self.parts(self.point), self.parts(v)
        entries, product = zeros(len(self.factors)), np.empty(len(self.columns))
        _add_product(self.shaped(entries), d_left, right)
        _add_product(self.shaped(entries), left, d_right)
        self.model.multiply(self.to_slots(entries, d_free), product)
        assign(out, v)
        rescale(out, self.ridge)
        self.pull_back(product, out)
        to_left, to_right, _ = self.parts(out)
        _add_pullback(self.shaped(self.gradient), d_left, d_right, to_left, to_right)

    def precondition(self, residual: Vector, out: Vector) -> None:
        for k in range(len(out)):
            out[k] = residual[k] / self.diagonal[k] if self.diagonal[k] > 0 else 0.0

    def proximal_step(self, x: Vector, gradient: Vector) -> float:
        """Move x and set `point` to its factors; return a lower bound on the decrease."""
        square = 0.0
        for _ in range(_MOST_HALVINGS):
            start, level = (
                self.to_entries(x, 1),
                self.weight * self.norm.strength() / self.lipschitz,
            )
            add_scaled(start, -1 / self.lipschitz, self.to_entries(gradient, -1))
            (u, values, v), rank = decompose(self.shaped(start)), 0
            for value in values:
                rank += value > level
            self.rank, self.point = rank, zeros(rank * (u.shape[1] + self.width) + len(self.free))
            left, right, free = self.parts(self.point)
            for k in range(rank):
                add_scaled(left[k], math.sqrt(values[k] - level), u[k])
                add_scaled(right[k], math.sqrt(values[k] - level), v[k])
            for k in range(len(free)):
                free[k] = x[self.free[k]]
            trial = self.coefficients(self.point)
            move = trial.copy()
            add_scaled(move, -1.0, x)
            scaled, slope = self.to_entries(move, 1), dot(move, gradient)
            square, rise = dot(scaled, scaled), 2 * (self.model.probe(move) - slope)
            if not rise > self.lipschitz * square + _SLOPE_ROUNDING * abs(slope):
                self.model.advance()
                assign(x, trial)
                return self.lipschitz * square / 2
            self.lipschitz = max(_STIFFENING * self.lipschitz, rise / square)
        return 0.0

    def newton_step(self, x: Vector, gradient: Vector, curvatures: Vector) -> float:
        """Step from `point`, and return the decrease that the Newton system promises."""
        point, strength = self.point, self.weight * self.norm.strength()
        self.gradient = self.to_entries(gradient, -1)
        # This much makes the Hessian semi-definite, and at the optimum adds nothing.
        self.ridge = max(strength, decompose(self.shaped(self.gradient))[1][0])
        descent, squares, diagonal = point.copy(), point.copy(), point.copy()
        rescale(descent, strength)
        self.pull_back(gradient, descent)
        rescale(descent, -1.0)
        for k in range(len(point)):
            squares[k], diagonal[k] = point[k] * point[k], self.ridge
        (left, right, _), (to_left, to_right, free) = self.parts(squares), self.parts(diagonal)
        _add_pullback(self.shaped(self.to_entries(curvatures, -2)), left, right, to_left, to_right)
        for k in range(len(free)):
            free[k] = curvatures[self.free[k]]
        self.diagonal, step = diagonal, zeros(len(point))
        conjugate_gradients(self, descent.copy(), step, _NEWTON_ACCURACY, _MOST_GRADIENT_STEPS)
        for _ in range(_MOST_HALVINGS):
            moved = point.copy()
            add_scaled(moved, 1.0, step)
            trial = self.coefficients(moved)
            if try_point(self.model, self.terms, self.columns, x, trial, True) >= 0:
                return dot(step, descent) / 2
            rescale(step, 0.5)
        return 0.0

    def minimize(self, columns: Indices, x: Vector, forcing: float, inflation: float) -> bool:
        model, size, count = self.model, len(columns), 0
        free, curvatures, gradient = np.empty(size, np.int64), np.empty(size), np.empty(size)
        model.settle()
        for slot in range(size):
            curvatures[slot], free[count] = model.step_curvature(slot, 1), slot
            count += self.factors[columns[slot]] == 0
        self.columns, self.free, least = columns.copy(), free[:count].copy(), 0.0
        for curvature in self.to_entries(curvatures, -2):
            least = max(least, curvature)
        progress = gain = 0.0
        for done in range(_MOST_ROUNDS):
            self.lipschitz = max(_RELAXING * self.lipschitz, least if least > 0 else 1.0)
            model.gradient_into(gradient)
            gain += self.proximal_step(x, gradient)
            progress += gain
            if done and not gain > forcing * forcing * progress + _NO_GAIN * self.null_loss:
                break
            if interrupted():
                break
            model.gradient_into(gradient)
            gain = self.newton_step(x, gradient, curvatures)
        return True
