"""Losses and methods seen in other variables."""

import math

from fastprox.jit import Compiled, Indices, Vector
from fastprox.kernels.linalg.vectors import add_scaled
from fastprox.kernels.methods.arithmetic import interpolate, multiply
from fastprox.kernels.methods.base import (
    Iteration,
    Method,
    Smooth,
)


class RescaledLoss(Compiled):
    """l(origin + scales * u). Scales are powers of two, so that they lose nothing."""

    loss: Smooth
    origin: Vector
    scales: Vector
    first: Vector
    second: Vector

    def restore(self, u: Vector, x: Vector) -> None:
        for j in range(len(u)):
            x[j] = self.origin[j] + self.scales[j] * u[j]

    def evaluate(self, u: Vector) -> float:
        self.restore(u, self.first)
        return self.loss.evaluate(self.first)

    def gradient_into(self, u: Vector, out: Vector) -> None:
        self.restore(u, self.first)
        self.loss.gradient_into(self.first, out)
        multiply(out, self.scales, out)

    def hessian_vector_into(self, u: Vector, v: Vector, out: Vector) -> None:
        self.restore(u, self.first)
        multiply(v, self.scales, self.second)
        self.loss.hessian_vector_into(self.first, self.second, out)
        multiply(out, self.scales, out)

    def divergence(self, z: Vector, y: Vector) -> float:
        self.restore(z, self.first)
        self.restore(y, self.second)
        return self.loss.divergence(self.first, self.second)

    def blend(self, a: Vector, b: Vector, t: float, out: Vector) -> None:
        self.restore(a, self.first)
        self.restore(b, self.second)
        self.loss.blend(self.first, self.second, t, out)
        interpolate(a, b, t, out)

    def fenchel_young_gap(self, u: Vector, move: Vector, scale: float) -> float:
        self.restore(u, self.first)
        multiply(move, self.scales, self.second)
        return self.loss.fenchel_young_gap(self.first, self.second, scale)


class SumLoss(Compiled):
    first: Smooth
    second: Smooth
    scratch: Vector

    def evaluate(self, x: Vector) -> float:
        return self.first.evaluate(x) + self.second.evaluate(x)

    def gradient_into(self, x: Vector, out: Vector) -> None:
        self.first.gradient_into(x, out)
        self.second.gradient_into(x, self.scratch)
        add_scaled(out, 1.0, self.scratch)

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        self.first.hessian_vector_into(x, v, out)
        self.second.hessian_vector_into(x, v, self.scratch)
        add_scaled(out, 1.0, self.scratch)

    def divergence(self, z: Vector, y: Vector) -> float:
        return self.first.divergence(z, y) + self.second.divergence(z, y)

    def blend(self, a: Vector, b: Vector, t: float, out: Vector) -> None:
        self.first.blend(a, b, t, out)
        self.second.blend(a, b, t, out)

    def fenchel_young_gap(self, x: Vector, move: Vector, scale: float) -> float:
        gap = self.first.fenchel_young_gap(x, move, scale)
        return gap + self.second.fenchel_young_gap(x, move, scale)


class ChainView(Iteration):
    """A method that uses the exact prox of total variation, seen as L1 on the differences.

    Only that form has a duality gap. The multipliers of the differences are the
    running sums of the prox's subgradient.
    """

    method: Method
    subgradient: Vector
    scales: Vector
    pairs: Indices  # the neighbours that each row of B compares
    row_factors: Vector
    limits: Vector  # of the multipliers

    def start(self) -> None:
        self.method.start()

    def advance(self) -> None:
        self.method.advance()
        self.coupling.multiply(self.x, self.w)
        running, j = 0.0, 0
        for row in range(len(self.pairs)):
            while j <= self.pairs[row]:
                running -= self.subgradient[j] / self.scales[j]
                j += 1
            self.z[row] = running * self.row_factors[row]
            # At a jump the multiplier is known exactly, which stops rounding from building up.
            if self.x[j] * self.scales[j] != self.x[j - 1] * self.scales[j - 1]:
                self.z[row] = math.copysign(self.limits[row], self.w[row])
                running = self.z[row] / self.row_factors[row]
