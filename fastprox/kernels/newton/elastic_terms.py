"""Lasso, ridge and elastic net within bounds, where everything has a closed form."""

import math

from fastprox.jit import Compiled, Indices, Matrix, Vector
from fastprox.kernels.newton.parts import COUPLING, CURVATURE, HIGH, LOW, SLOPE
from fastprox.kernels.prox.scalar import soft_threshold

_ROUNDING = 1e-15


class ElasticTerms(Compiled):
    """alpha * sum_j factors[j] * (l1 |x_j| + l2 x_j^2 / 2), for lower <= x <= upper."""

    factors: Vector
    lower: Vector
    upper: Vector
    norms: Vector
    l1: float
    l2: float
    alpha: float = 0.0
    mutable_fields = ("alpha",)

    def set_alpha(self, alpha: float) -> None:
        self.alpha = alpha

    def weights(self, j: int) -> tuple[float, float]:
        strength = self.alpha * self.factors[j]
        return strength * self.l1, strength * self.l2

    def prox_one(self, column: int, v: float, step: float) -> float:
        l1, l2 = self.weights(column)
        shrunk = soft_threshold(v, step * l1) / (1 + step * l2)
        return min(max(shrunk, self.lower[column]), self.upper[column])

    def prox_group(self, column: int, v: Vector, step: float) -> None:
        pass

    def change(self, columns: Indices, old: Vector, new: Vector) -> tuple[float, float]:
        change = size = 0.0
        for k in range(len(columns)):
            j, a, b = columns[k], old[k], new[k]
            if not self.lower[j] <= b <= self.upper[j]:
                return math.inf, 0.0
            l1, l2 = self.weights(j)
            part = l1 * (abs(b) - abs(a)) + l2 * (b - a) * (b + a) / 2
            change, size = change + part, size + abs(part)
        return change, _ROUNDING * size

    def score(self, gradient: Vector, level: float, margin: float, scores: Vector) -> None:
        strength = self.alpha * self.l1
        for j in range(len(scores)):
            slope, norm, rises, falls = gradient[j], self.norms[j], self.upper[j], self.lower[j]
            movable = (rises if slope < 0 else -falls) > 0
            excess = (1 + margin) * abs(slope) * movable - strength * self.factors[j]
            scores[j] = excess / norm if norm > 0 else 0.0

    def dual_scales(
        self, columns: Indices, x: Vector, gradient: Vector, noise: float
    ) -> tuple[float, float]:
        loose = strict = 1.0
        for k in range(len(columns)):
            j = columns[k]
            l1, l2 = self.weights(j)
            room = self.upper[j] if gradient[k] < 0 else -self.lower[j]
            limit = l1 + noise * self.norms[j]
            if room > 0 and abs(gradient[k]) > limit:
                strict = min(strict, limit / abs(gradient[k]))
                if l2 == 0 and room == math.inf:
                    loose = min(loose, limit / abs(gradient[k]))
        return loose, strict

    def fenchel_young_gap(
        self, columns: Indices, x: Vector, gradient: Vector, scale: float, noise: float
    ) -> float:
        gap = 0.0
        for k in range(len(columns)):
            j, u = columns[k], -scale * gradient[k]
            l1, l2 = self.weights(j)
            # z attains the conjugate's supremum.
            z = 0.0
            if abs(u) > (l1 + noise * self.norms[j]) * (1 + _ROUNDING):
                z = soft_threshold(u, l1) / l2
            elif abs(u) > l1:
                u = math.copysign(l1, u)
            z = min(max(z, self.lower[j]), self.upper[j])
            gap += l1 * (abs(x[k]) - abs(z)) + (x[k] - z) * (l2 * (x[k] + z) / 2 - u)
        return gap

    def describe_face(self, columns: Indices, x: Vector, face: Matrix) -> None:
        for k in range(len(columns)):
            j = columns[k]
            l1, l2 = self.weights(j)
            low = max(self.lower[j], 0.0) if l1 > 0 and x[k] >= 0 else self.lower[j]
            high = min(self.upper[j], 0.0) if l1 > 0 and x[k] <= 0 else self.upper[j]
            inside = low < x[k] < high
            face[SLOPE, k] = math.copysign(l1, x[k]) + l2 * x[k]
            face[CURVATURE, k], face[COUPLING, k] = l2, 0.0
            face[LOW, k], face[HIGH, k] = (low, high) if inside else (x[k], x[k])
