"""Methods that minimise a stand-in for the loss, with the true penalty, by another method."""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Matrix, Vector, interrupted
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill
from fastprox.kernels.methods.arithmetic import combine, interpolate, squared_distance
from fastprox.kernels.methods.base import Measure, Method, Smooth
from fastprox.kernels.methods.iteration import Iteration
from fastprox.kernels.methods.smooth import QuadraticLoss

_INNER_ITERATIONS = 10_000
_ITERATIONS_PER_CHECK = 5
# Residuals, relative to the first: the least that is asked for, and where rounding may rule.
_FINEST, _ROUGH = 1e-13, 1e-9
_CHECKS_WITHOUT_PROGRESS = 20


class TaylorModel(QuadraticLoss):
    """The second-order expansion about `center`, damped; `linear` is the gradient there."""

    curvature: Smooth
    center: Vector
    damping: Vector  # one number

    def map_into(self, x: Vector, image: Vector) -> None:
        move = np.empty(len(x))
        combine(x, -1.0, self.center, move)
        self.hessian_vector_into(x, move, image)
        add_scaled(image, 1.0, self.linear)

    def value_of(self, slot: int) -> float:
        value = 0.0
        for j in range(len(self.center)):
            value += (self.points[slot, j] - self.center[j]) * (
                self.images[slot, j] + self.linear[j]
            )
        return value / 2

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.curvature.hessian_vector_into(self.center, v, out)
        add_scaled(out, self.damping[0], v)


class AnchoredLoss(Compiled):
    """l(x) + damping |x - center|^2 / 2."""

    loss: Smooth
    center: Vector
    damping: Vector  # one number

    def evaluate(self, x: Vector) -> float:
        return self.loss.evaluate(x) + self.damping[0] * squared_distance(x, self.center) / 2

    def gradient_into(self, x: Vector, out: Vector) -> None:
        self.loss.gradient_into(x, out)
        for j in range(len(x)):
            out[j] += self.damping[0] * (x[j] - self.center[j])

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.loss.hessian_vector_into(x, v, out)
        add_scaled(out, self.damping[0], v)

    def divergence(self, z: Vector, y: Vector) -> float:
        return self.loss.divergence(z, y) + self.damping[0] * squared_distance(z, y) / 2

    def blend(self, a: Vector, b: Vector, t: float, out: Vector) -> None:
        self.loss.blend(a, b, t, out)

    def fenchel_young_gap(self, x: Vector, move: Vector, scale: float) -> float:
        return math.inf


class ProximalPoint(Iteration):
    """The inner method shares w and z, works on `inner_x`, and answers in `candidate`."""

    inner: Method
    gauge: Measure  # of the inner problem
    inner_x: Vector
    candidate: Vector
    center: Vector
    damping: Vector
    least_damping: float
    forcing: float  # the most of its first residual that an inner solve may leave
    first_residual: float

    mutable_fields: ClassVar[tuple[str, ...]] = ("first_residual",)

    def solve_inner(self) -> None:
        assign(self.center, self.x)
        assign(self.inner_x, self.x)
        assign(self.candidate, self.x)
        self.inner.start()
        best = self.gauge.residual()
        self.first_residual = first = max(self.first_residual, best)
        goal, idle = max(best * min(self.forcing, best / first), _FINEST * first), 0
        for _ in range(_INNER_ITERATIONS // _ITERATIONS_PER_CHECK):
            for _ in range(_ITERATIONS_PER_CHECK):
                self.inner.advance()
            residual = self.gauge.residual()
            idle = idle + 1 if best <= residual <= _ROUGH * first else 0
            if not residual > goal or idle > _CHECKS_WITHOUT_PROGRESS or interrupted():
                break
            best = min(best, residual)
        self.damping[0] = max(self.damping[0] / 10, self.least_damping)

    def advance(self) -> None:
        self.solve_inner()
        assign(self.x, self.candidate)


class ProximalNewton(ProximalPoint):
    """With the curvature of an upper bound, this is the quadratic envelope method."""

    model: Smooth
    model_gradient: Vector
    model_points: Matrix
    bend: float = 0.0

    mutable_fields = ("first_residual", "bend")

    def accepts(self, step: float) -> bool:
        # The model promises a fall of at least step * bend, so this is an Armijo test that
        # neither evaluates the penalty nor subtracts two nearly equal objectives.
        interpolate(self.center, self.candidate, step, self.x)
        return self.loss.divergence(self.x, self.center) <= 0.9 * step * self.bend

    def advance(self) -> None:
        self.loss.gradient_into(self.x, self.model_gradient)
        for slot in range(len(self.model_points)):
            fill(self.model_points[slot], math.nan)
        self.solve_inner()
        move, bent = np.empty(len(self.x)), np.empty(len(self.x))
        combine(self.candidate, -1.0, self.center, move)
        self.model.hessian_vector_into(self.center, move, bent)
        self.bend = dot(move, bent)
        if self.search(1.0, 1e-30) == 0:
            assign(self.x, self.center)
