"""Methods that minimise a stand-in for the loss or for the penalty at each iteration.

Proximal point (Rockafellar, 1976), proximal Newton (Lee, Sun and Saunders, 2014), and the
half-quadratic forms of Geman and Reynolds (1992) and Geman and Yang (1995).
"""

import math
from dataclasses import KW_ONLY
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Vector, interrupted
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, zeros
from fastprox.kernels.methods.arithmetic import combine, interpolate, slope_along, squared_distance
from fastprox.kernels.methods.base import (
    DAMPED_SHARE,
    SHORTEST_STEP,
    Iteration,
    MeasuredMethod,
    Smooth,
    Subproblem,
)
from fastprox.kernels.methods.smooth import QuadraticLoss
from fastprox.kernels.prox.half_quadratic_weights import HalfQuadraticFunction

_INNER_ITERATIONS = 10_000
_ITERATIONS_PER_CHECK = 5
# Residuals, relative to the first: the least that is asked for, and where rounding may rule.
_FINEST, _ROUGH = 1e-13, 1e-9
_CHECKS_WITHOUT_PROGRESS = 20
_DAMPING_DECAY = 10  # in each iteration, which makes the convergence superlinear
_FIRST_WEIGHT = 1e-3  # times rho, in place of an infinite one that would pin its term for good
_REWEIGHTED_REDUCTION = 1e-6  # enough for each reweighted solve to lower the objective


class TaylorModel(QuadraticLoss):
    """The second-order expansion about `center`, damped; `linear` is the gradient there."""

    loss: Smooth
    center: Vector
    damping: Vector  # one number

    def map_into(self, x: Vector, image: Vector) -> None:
        move = np.empty(len(x))
        combine(x, -1.0, self.center, move)
        self.hessian_vector_into(x, move, image)
        add_scaled(image, 1.0, self.linear)

    def value_of(self, slot: int) -> float:
        x, center = self.points[slot], self.center
        return (slope_along(self.images[slot], center, x) + slope_along(self.linear, center, x)) / 2

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.loss.hessian_vector_into(self.center, v, out)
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

    model: Smooth
    inner: MeasuredMethod
    inner_x: Vector
    candidate: Vector
    center: Vector
    damping: Vector
    least_damping: float
    forcing: float  # the most of its first residual that an inner solve may leave
    _: KW_ONLY
    first_residual: float = 0.0

    mutable_fields: ClassVar[tuple[str, ...]] = ("first_residual",)

    def solve_inner(self) -> None:
        assign(self.center, self.x)
        assign(self.inner_x, self.x)
        assign(self.candidate, self.x)
        self.inner.start()
        best = self.inner.residual()
        self.first_residual = first = max(self.first_residual, best)
        goal, idle = max(best * min(self.forcing, best / first), _FINEST * first), 0
        for _ in range(_INNER_ITERATIONS // _ITERATIONS_PER_CHECK):
            for _ in range(_ITERATIONS_PER_CHECK):
                self.inner.advance()
            residual = self.inner.residual()
            idle = idle + 1 if best <= residual <= _ROUGH * first else 0
            if not residual > goal or idle > _CHECKS_WITHOUT_PROGRESS or interrupted():
                break
            best = min(best, residual)
        self.damping[0] = max(self.damping[0] / _DAMPING_DECAY, self.least_damping)

    def advance(self) -> None:
        self.solve_inner()
        assign(self.x, self.candidate)


class ProximalNewton(ProximalPoint):
    """With the curvature of an upper bound, this is the quadratic envelope method."""

    model_gradient: Vector
    model_points: Vector  # those that it remembers
    curvature: float = 0.0

    mutable_fields = ("first_residual", "curvature")

    def accepts(self, step: float) -> bool:
        # The model promises a fall of at least step * curvature, so this is an Armijo test that
        # neither evaluates the penalty nor subtracts two nearly equal objectives.
        interpolate(self.center, self.candidate, step, self.x)
        return self.loss.divergence(self.x, self.center) <= DAMPED_SHARE * step * self.curvature

    def advance(self) -> None:
        self.loss.gradient_into(self.x, self.model_gradient)
        fill(self.model_points, math.nan)
        self.solve_inner()
        move, product = np.empty(len(self.x)), np.empty(len(self.x))
        combine(self.candidate, -1.0, self.center, move)
        self.model.hessian_vector_into(self.center, move, product)
        self.curvature = dot(move, product)
        if self.search(1.0, SHORTEST_STEP) == 0:
            assign(self.x, self.center)


class HalfQuadraticIteration(Iteration):
    """Minimise the loss plus the quadratic that touches the penalty at Bx - b."""

    function: HalfQuadraticFunction
    factors: Vector
    subproblem: Subproblem
    weights: Vector
    additive: bool  # then the weights never change
    rho: float  # a weight as strong as the loss
    heaviest: float
    started: bool = False

    mutable_fields = ("started",)

    def advance(self) -> None:
        count = len(self.w)
        image, target = np.empty(count), zeros(count)
        self.image_into(self.x, image)
        for i in range(count):
            if self.factors[i] == 0:
                continue  # its weight is zero throughout
            if self.additive:
                slope = self.factors[i] * self.function.slope_at(image[i])
                target[i] = image[i] - slope / self.weights[i]
            else:
                weight = self.factors[i] * self.function.multiplicative_weight_at(image[i])
                if weight == math.inf and not self.started:
                    weight = _FIRST_WEIGHT * self.rho
                self.weights[i] = min(weight, self.heaviest)
            target[i] += self.offset[i]
        self.started = True
        self.subproblem.weigh(0.0, 1.0)
        if not self.additive:
            self.subproblem.invalidate()
        self.subproblem.minimize(self.x, target, zeros(count), self.x, _REWEIGHTED_REDUCTION)
        self.image_into(self.x, image)
        for i in range(count):
            self.z[i] = self.weights[i] * (image[i] - (target[i] - self.offset[i]))
        self.split(image, 1 / self.rho, self.z, 1 / self.rho)
