"""Iteratively reweighted least squares, in the multiplicative and additive forms."""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels.linalg.vectors import zeros
from fastprox.kernels.methods.base import Subproblem
from fastprox.kernels.methods.iteration import Iteration
from fastprox.kernels.prox.half_quadratic import HalfQuadraticFunction


class HalfQuadraticIteration(Iteration):
    """Minimise the loss plus the quadratic that touches the penalty at Bx - b."""

    function: HalfQuadraticFunction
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
            if self.additive:
                target[i] = image[i] - self.function.slope_at(image[i]) / self.weights[i]
            else:
                weight = self.function.multiplicative_weight_at(image[i])
                if weight == math.inf and not self.started:
                    weight = 1e-3 * self.rho  # an infinite one would pin the term at zero for good
                self.weights[i] = min(weight, self.heaviest)
            target[i] += self.offset[i]
        self.started = True
        self.subproblem.weigh(0.0, 1.0)
        if not self.additive:
            self.subproblem.invalidate()
        self.subproblem.minimize(self.x, target, zeros(count), self.x, 1e-6)
        self.image_into(self.x, image)
        for i in range(count):
            self.z[i] = self.weights[i] * (image[i] - (target[i] - self.offset[i]))
        self.split(image, 1 / self.rho, self.z, 1 / self.rho)
