"""Exact single-coefficient moves, for a non-convex penalty on a loss that is not quadratic.

A quadratic model can misjudge a jump, so before a fit is accepted each
coefficient near one is tried against the true objective, with the intercept following it.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector, interrupted
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, total, zeros
from fastprox.kernels.newton.parts import FACE_ROWS, SLOPE, Terms

_NEWTON_STEPS = 20
# A jump from zero is tried wherever a loss this many times flatter would make one.
_FLATTER = 4.0


class ExactJumps(Compiled):
    likelihood: Likelihood
    design: Columns
    terms: Terms
    widths: Indices
    lower: Vector
    upper: Vector
    eta: Vector
    intercepts: Vector
    # Scratch, by row:
    column: Vector
    trial: Vector
    theta: Vector
    curvature: Vector
    intercept_follows: bool  # several intercepts stay as they are
    least_gain: float

    def loss_after(self, change: float, shift: float) -> float:
        for i in range(len(self.eta)):
            self.trial[i] = self.eta[i] + change * self.column[i] + shift
        return self.likelihood.differentiate(self.trial, self.theta, self.curvature)

    def local_model(self) -> tuple[float, float, float, float]:
        """Return the column's slope and curvature, and the intercept's step and response to it."""
        share = 1 / total(self.curvature) if self.intercept_follows else 0.0
        mean, curvature = share * dot(self.column, self.curvature), 0.0
        for i in range(len(self.eta)):
            curvature += self.curvature[i] * (self.column[i] - mean) ** 2
        pull = total(self.theta)
        return dot(self.theta, self.column) - mean * pull, curvature, -share * pull, -mean

    def descend(
        self, one: Indices, old: float, value: float, shift: float
    ) -> tuple[float, float, float]:
        """Go downhill from `value` on its side of zero; return objective, value and shift."""
        before, point, face = zeros(1), zeros(1), np.empty((FACE_ROWS, 1))
        before[0], best = old, (math.inf, value, shift)
        for _ in range(_NEWTON_STEPS):
            point[0] = value = min(max(value, self.lower[one[0]]), self.upper[one[0]])
            objective = (
                self.loss_after(value - old, shift) + self.terms.change(one, before, point)[0]
            )
            if abs(objective - best[0]) < self.least_gain:
                break
            if not objective < best[0]:
                value, shift = (value + best[1]) / 2, (shift + best[2]) / 2
                continue
            best = objective, value, shift
            slope, curvature, step, response = self.local_model()
            self.terms.describe_face(one, point, face)
            change = -(slope + face[SLOPE, 0]) / curvature if value != 0 else 0.0
            if value * (value + change) < 0:
                change = -value / 2
            value, shift = value + change, shift + step + response * change
        return best

    def improve(self, columns: Indices, coef: Vector) -> bool:
        self.design.prepare(columns)
        unit, found = zeros(1), False
        unit[0], loss = 1.0, self.loss_after(0.0, 0.0)
        theta, curvatures = self.theta.copy(), self.curvature.copy()
        for slot in range(len(columns)):
            one, j = columns[slot : slot + 1], columns[slot]
            if self.widths[j] != 1 or interrupted():
                continue
            self.design.combine(one, unit, self.column)
            slope, curvature, _, response = self.local_model()
            old, start = coef[j], 0.0
            if old == 0:
                step = _FLATTER / curvature
                if not curvature > 0 or self.terms.prox_one(j, -step * slope, step) == 0:
                    continue
                start = -slope / curvature
            objective, value, shift = self.descend(one, old, start, response * (start - old))
            if objective < loss - self.least_gain:
                add_scaled(self.eta, value - old, self.column)
                for i in range(len(self.eta)):
                    self.eta[i] += shift
                coef[j], found = value, True
                self.intercepts[0] += shift
                loss = self.loss_after(0.0, 0.0)
                assign(theta, self.theta)
                assign(curvatures, self.curvature)
            assign(self.theta, theta)
            assign(self.curvature, curvatures)
        return found
