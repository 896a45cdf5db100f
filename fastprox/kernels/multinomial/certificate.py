"""The duality gap of a multinomial fit."""

import math

from fastprox.jit import Compiled, Interface, Matrix, Vector
from fastprox.kernels.multinomial.softmax import ClassLoss
from fastprox.kernels.multinomial.system import NewtonSystem
from fastprox.kernels.multinomial.terms import BlockPenalty

# The correction counts as exact once its squared residual is this share of the first, or tiny.
_RESIDUAL_SHARE, _RESIDUAL_FLOOR = 1e-12, 1e-27
_RADIUS = 1e6
# Too ill-conditioned to certify; unlike inf, it is no sign of separation.
_NO_BOUND = 1e300


class Certificate(Interface):
    """Gaps at the loss's current point, given its gradient there."""

    def estimate(self, coefs: Matrix, gradient: Matrix) -> float:
        """Return the gap if the unpenalised coefficients were optimal. It costs no pass."""

    def gap(self, coefs: Matrix, gradient: Matrix) -> float:
        """Return the gap, or inf if no dual point lies near, as under separation."""


class CorrectedDual(Compiled):
    """The dual point is the fitted probabilities after a Newton step in the weak coefficients.

    The step makes the point orthogonal to the unpenalised columns. If all its
    probabilities stay positive, that also proves that a finite minimiser exists.
    """

    loss: ClassLoss
    penalty: BlockPenalty
    system: NewtonSystem
    ridge: Vector
    weak: Matrix
    dual_gradient: Matrix
    direction: Matrix

    def _finish(self, coefs: Matrix, gradient: Matrix) -> float:
        for j in range(len(coefs)):
            for k in range(coefs.shape[1]):
                matched = self.penalty.slope(j, coefs[j, k]) + self.ridge[j] * self.direction[j, k]
                self.dual_gradient[j, k] = -matched if self.weak[j, k] else gradient[j, k]
        scale = self.penalty.dual_scale(self.dual_gradient)
        gap = self.loss.mismatch(scale) + self.penalty.mismatch(coefs, self.dual_gradient, scale)
        return max(gap, 0.0)

    def _mark_weak(self, coefs: Matrix, gradient: Matrix) -> bool:
        columns = False
        for j in range(len(coefs)):
            for k in range(coefs.shape[1]):
                weak = self.penalty.is_weak(j, coefs[j, k])
                columns |= weak and j < len(coefs) - 1
                self.weak[j, k], self.direction[j, k] = weak, 0.0
                self.dual_gradient[j, k] = gradient[j, k] + self.penalty.slope(j, coefs[j, k])
        return columns

    def estimate(self, coefs: Matrix, gradient: Matrix) -> float:
        self._mark_weak(coefs, gradient)
        return self._finish(coefs, gradient)

    def gap(self, coefs: Matrix, gradient: Matrix) -> float:
        columns = self._mark_weak(coefs, gradient)
        self.system.prepare(columns)
        first = self.system.measure(self.dual_gradient, self.weak)
        if first <= _RESIDUAL_FLOOR:
            return self._finish(coefs, gradient)
        target = max(_RESIDUAL_SHARE * first, _RESIDUAL_FLOOR)
        solved = self.system.solve(
            self.dual_gradient, self.weak, 0.0, target, _RADIUS, self.direction
        )
        self.loss.aim(self.direction, columns)
        if not self.loss.correct(self.dual_gradient):
            return math.inf
        return self._finish(coefs, self.dual_gradient) if solved else _NO_BOUND
