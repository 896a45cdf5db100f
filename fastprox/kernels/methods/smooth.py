"""Losses as the loops see them: each remembers its last few points."""

import math

import numpy as np

from fastprox.jit import Compiled, Flags, Indices, Matrix, Vector, kernel, routine
from fastprox.kernels.interfaces import Likelihood, Operator
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot
from fastprox.kernels.methods.arithmetic import (
    combine,
    interpolate,
    is_equal,
    multiply,
    slope_along,
)
from fastprox.kernels.methods.base import Differentiable, Smooth

SLOTS = 4
# Below this share of the values, their difference is mostly rounding.
_CANCELLATION = 1e-9
_USER_CANCELLATION = 1e-6  # a user's value may hide a cancellation of its own
_ROUNDING = 1e-15  # of a predictor, relatively


def empty_memory(
    size: int, image_size: int
) -> tuple[Matrix, Matrix, Matrix, Vector, Flags, Indices]:
    """Return the fields of a `Remembering` that has seen nothing."""
    return (
        np.full((SLOTS, size), np.nan),
        np.empty((SLOTS, image_size)),
        np.empty((SLOTS, size)),
        np.empty(SLOTS),
        np.zeros(SLOTS, np.bool_),
        np.arange(SLOTS),
    )


@routine
def _promote(order: Indices, position: int) -> int:
    slot: int = order[position]
    for k in range(position, 0, -1):
        order[k] = order[k - 1]
    order[0] = slot
    return slot


class Remembering(Compiled):
    """A loss that is cheap once an affine image of the point is known.

    Subclasses write `map_into`, `value_of` and `differentiate`.
    """

    points: Matrix
    images: Matrix
    gradients: Matrix
    values: Vector
    has_gradient: Flags
    order: Indices  # the slots, from the most to the least recently used

    def map_into(self, x: Vector, image: Vector) -> None:
        """Fill in the image of x."""

    def value_of(self, slot: int) -> float:
        """Return the loss at a slot whose point and image are in place."""

    def differentiate(self, slot: int) -> None:
        """Fill in a slot's gradient."""

    def claim(self, x: Vector) -> int:
        slot = _promote(self.order, SLOTS - 1)
        assign(self.points[slot], x)
        self.has_gradient[slot] = False
        return slot

    def recall(self, x: Vector) -> int:
        for position in range(SLOTS):
            if is_equal(self.points[self.order[position]], x):
                return _promote(self.order, position)
        slot = self.claim(x)
        self.map_into(x, self.images[slot])
        self.values[slot] = self.value_of(slot)
        return slot

    def recall_with_gradient(self, x: Vector) -> int:
        slot = self.recall(x)
        if not self.has_gradient[slot]:
            self.differentiate(slot)
            self.has_gradient[slot] = True
        return slot

    def evaluate(self, x: Vector) -> float:
        return self.values[self.recall(x)]

    def gradient_into(self, x: Vector, out: Vector) -> None:
        assign(out, self.gradients[self.recall_with_gradient(x)])

    def blend(self, a: Vector, b: Vector, t: float, out: Vector) -> None:
        first, second = self.recall(a), self.recall(b)
        interpolate(a, b, t, out)
        if not (is_equal(out, a) or is_equal(out, b)):
            slot = self.claim(out)
            interpolate(self.images[first], self.images[second], t, self.images[slot])
            self.values[slot] = self.value_of(slot)

    def fenchel_young_gap(self, x: Vector, move: Vector, scale: float) -> float:
        return math.inf


class GlmLoss(Remembering):
    """likelihood(A x + offset); the image is the linear predictor."""

    design: Operator
    likelihood: Likelihood
    offset: Vector
    canceled: float  # the size of the constant that the likelihood subtracts
    slopes: Matrix
    curvatures: Matrix
    rows: Vector

    def map_into(self, x: Vector, image: Vector) -> None:
        self.design.multiply(x, image)
        add_scaled(image, 1.0, self.offset)

    def value_of(self, slot: int) -> float:
        return self.likelihood.differentiate(
            self.images[slot], self.slopes[slot], self.curvatures[slot]
        )

    def differentiate(self, slot: int) -> None:
        self.design.multiply_transposed(self.slopes[slot], self.gradients[slot])

    def multiply_rows(self, slot: int, v: Vector) -> None:
        """Set `rows` to the curvatures times A v."""
        self.design.multiply(v, self.rows)
        multiply(self.rows, self.curvatures[slot], self.rows)

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.multiply_rows(self.recall(x), v)
        self.design.multiply_transposed(self.rows, out)

    def divergence(self, z: Vector, y: Vector) -> float:
        base, end = self.recall(y), self.recall(z)
        before, after = self.images[base], self.images[end]
        slope = slope_along(self.slopes[base], before, after)
        direct: float = self.values[end] - self.values[base] - slope
        if not direct < _CANCELLATION * (self.values[base] + self.canceled):
            return direct
        trapezoid = 0.0
        for i in range(len(before)):
            trapezoid += (self.slopes[end, i] - self.slopes[base, i]) * (after[i] - before[i])
            trapezoid -= self.curvatures[base, i] * (_ROUNDING * before[i]) ** 2
        return max(trapezoid / 2, 0.0)

    def fenchel_young_gap(self, x: Vector, move: Vector, scale: float) -> float:
        slot = self.recall(x)
        if dot(move, move) == 0:
            return self.likelihood.fenchel_young_gap(self.images[slot], self.slopes[slot], scale)
        self.multiply_rows(slot, move)
        combine(self.slopes[slot], -1.0, self.rows, self.rows)
        return self.likelihood.fenchel_young_gap(self.images[slot], self.rows, scale)


class QuadraticLoss(Remembering):
    """x'Px / 2 + q'x; the image is the gradient."""

    matrix: Operator
    linear: Vector

    def map_into(self, x: Vector, image: Vector) -> None:
        self.matrix.multiply(x, image)
        add_scaled(image, 1.0, self.linear)

    def value_of(self, slot: int) -> float:
        return (dot(self.points[slot], self.images[slot]) + dot(self.points[slot], self.linear)) / 2

    def differentiate(self, slot: int) -> None:
        assign(self.gradients[slot], self.images[slot])

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.matrix.multiply(v, out)

    def divergence(self, z: Vector, y: Vector) -> float:
        base, end = self.recall(y), self.recall(z)
        return (slope_along(self.images[end], y, z) - slope_along(self.images[base], y, z)) / 2


class GeneralLoss(Remembering):
    """A user's loss; it has no image."""

    function: Differentiable

    def value_of(self, slot: int) -> float:
        return self.function.evaluate(self.points[slot])

    def differentiate(self, slot: int) -> None:
        self.function.gradient_into(self.points[slot], self.gradients[slot])

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.function.hessian_vector_into(x, v, out)

    def divergence(self, z: Vector, y: Vector) -> float:
        base, end = self.recall_with_gradient(y), self.recall(z)
        slope = slope_along(self.gradients[base], y, z)
        direct: float = self.values[end] - self.values[base] - slope
        if not direct < _USER_CANCELLATION * abs(self.values[base]):
            return direct
        return (slope_along(self.gradients[self.recall_with_gradient(z)], y, z) - slope) / 2


@kernel
def evaluate(loss: Smooth, x: Vector) -> float:
    return loss.evaluate(x)


@kernel
def gradient_into(loss: Smooth, x: Vector, out: Vector) -> None:
    loss.gradient_into(x, out)


@kernel
def _hessian_vector_into(loss: Smooth, x: Vector, v: Vector, out: Vector) -> None:
    loss.hessian_vector_into(x, v, out)


def hessian_vector(loss: Smooth, x: Vector, v: Vector) -> Vector:
    _hessian_vector_into(loss, x, np.array(v), out := np.empty(len(x)))
    return out
