"""Norms of all coefficients at once: the sorted L1 norm, and the nuclear norm."""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, kernel
from fastprox.kernels.linalg.vectors import counting, dot, fill, total, zeros
from fastprox.kernels.newton.parts import Terms
from fastprox.kernels.newton.working_set import WorkingSet
from fastprox.kernels.prox.singular_values import decompose
from fastprox.kernels.prox.sorted_l1 import (
    benjamini_hochberg,
    rank_above,
    sorted_dual_norm,
    sorted_norm,
)

_ROUNDING = 2e-15
_FILTERS = 4
_LEAST_SCORE = 1e-300


class Norm(Terms):
    """`Terms` that do not split, and so have neither a prox nor a face by term."""

    def strength(self) -> float:
        """Return alpha."""

    def dual_norm(self, columns: Indices, gradient: Vector, noise: float) -> float:
        """Return the least alpha at which these columns' gradient is a feasible dual point."""


class NormTerms(Compiled):
    """alpha * norm(factors * x). A column may be free, held at zero, or kept to one sign."""

    factors: Vector
    lower: Vector
    upper: Vector
    norms: Vector
    alpha: float
    mutable_fields: ClassVar[tuple[str, ...]] = ("alpha",)

    def norm(self, columns: Indices, x: Vector) -> float:
        raise NotImplementedError

    def dual_norm(self, columns: Indices, gradient: Vector, noise: float) -> float:
        raise NotImplementedError

    def set_alpha(self, alpha: float) -> None:
        self.alpha = alpha

    def strength(self) -> float:
        return self.alpha

    def prox_one(self, column: int, v: float, step: float) -> float:
        return min(max(v, self.lower[column]), self.upper[column])  # of a free column

    def prox_group(self, column: int, v: Vector, step: float) -> None:
        pass

    def describe_face(self, columns: Indices, x: Vector, face: Matrix) -> None:
        pass

    def push(self, column: int, slope: float) -> float:
        """Return the size of a gradient, unless a bound absorbs it."""
        return abs(slope) if (self.upper[column] if slope < 0 else -self.lower[column]) > 0 else 0.0

    def change(self, columns: Indices, old: Vector, new: Vector) -> tuple[float, float]:
        for slot in range(len(columns)):
            if not self.lower[columns[slot]] <= new[slot] <= self.upper[columns[slot]]:
                return math.inf, 0.0
        after = self.alpha * self.norm(columns, new)
        return after - self.alpha * self.norm(columns, old), _ROUNDING * after

    def dual_scales(
        self, columns: Indices, x: Vector, gradient: Vector, noise: float
    ) -> tuple[float, float]:
        needed = self.dual_norm(columns, gradient, noise) if self.alpha > 0 else 0.0
        scale = self.alpha / needed if needed > self.alpha else 1.0
        for slot in range(len(columns)):
            j = columns[slot]
            push, limit = self.push(j, gradient[slot]), noise * self.norms[j]
            if self.alpha * self.factors[j] == 0 and scale * push > limit:
                scale = limit / push
        return scale, scale

    def fenchel_young_gap(
        self, columns: Indices, x: Vector, gradient: Vector, scale: float, noise: float
    ) -> float:
        return max(self.alpha * self.norm(columns, x) + scale * dot(x, gradient), 0.0)


class SortedTerms(NormTerms):
    weights: Vector

    def norm(self, columns: Indices, x: Vector) -> float:
        scaled = np.empty(len(x))
        for slot in range(len(x)):
            scaled[slot] = x[slot] * self.factors[columns[slot]]
        return sorted_norm(scaled, self.weights)

    def dual_norm(self, columns: Indices, gradient: Vector, noise: float) -> float:
        sizes = zeros(len(columns))
        for slot in range(len(columns)):
            j = columns[slot]
            if self.factors[j] > 0:
                sizes[slot] = (self.push(j, gradient[slot]) - noise * self.norms[j]) / self.factors[
                    j
                ]
        return sorted_dual_norm(sizes, self.weights)

    def score(self, gradient: Vector, level: float, margin: float, scores: Vector) -> None:
        """Choose the support of the gradient's prox, as in Larsson, Bogdan and Wallin (2020).

        It holds the columns that attain the dual norm, if that exceeds alpha.
        """
        sizes, count = zeros(len(scores)), len(scores)
        for j in range(len(scores)):
            push = (1 + margin) * self.push(j, gradient[j]) if self.norms[j] > 0 else 0.0
            scores[j] = 0.0
            if self.factors[j] > 0:
                sizes[j] = push / self.factors[j]
            elif push > 0:
                scores[j] = push / self.norms[j]
        floor = 0.0
        for _ in range(_FILTERS):  # the last column chosen exceeds its own weight
            floor, count = self.alpha * self.weights[max(count - 1, 0)], 0
            for size in sizes:
                count += size > floor
        order, excess, count = rank_above(sizes, floor), 0.0, 0
        for k in range(len(order)):
            excess += sizes[order[k]] - self.alpha * self.weights[k]
            if excess > 0:
                excess, count = 0.0, k + 1
        for j in order[:count]:
            excess = sizes[j] - self.alpha * self.weights[count - 1]
            scores[j] = max(excess * self.factors[j] / self.norms[j], _LEAST_SCORE)


class CrowdedSet(WorkingSet):
    """A `Selection` for columns that may be able to enter only all together."""

    waiting_on: int = -1  # the size of the support when candidates were last turned away
    mutable_fields = ("size", "waiting_on")  # type: ignore[assignment]

    def quota(self, support: int, candidates: int) -> int:
        quota = max(self.least_growth, min(support, self.most_growth))
        quota = max(quota, candidates) if support == self.waiting_on else quota
        self.waiting_on = support if candidates > quota else -1
        return quota


class SpectralTerms(NormTerms):
    """The columns are the entries of a matrix, in C order. Only whole rows are free or held."""

    weight: float
    width: int

    def matrix(self, columns: Indices, values: Vector, dual: bool) -> Matrix:
        entries = zeros(len(self.factors))
        for slot in range(len(columns)):
            factor = self.factors[columns[slot]]
            if factor > 0:
                entries[columns[slot]] = values[slot] / factor if dual else values[slot] * factor
        return entries.reshape(len(entries) // self.width, self.width)

    def norm(self, columns: Indices, x: Vector) -> float:
        return self.weight * total(decompose(self.matrix(columns, x, False))[1])

    def dual_norm(self, columns: Indices, gradient: Vector, noise: float) -> float:
        # The noise is taken along the leading direction, so that large columns do not set it.
        left, values, right = decompose(self.matrix(columns, gradient, True))
        square = 0.0
        for j in columns:
            if self.factors[j] > 0:
                share = left[0, j // self.width] * right[0, j % self.width]
                square += (share * self.norms[j] / self.factors[j]) ** 2
        return (values[0] - noise * math.sqrt(square)) / self.weight

    def score(self, gradient: Vector, level: float, margin: float, scores: Vector) -> None:
        fill(scores, 0.0)
        for j in range(len(scores)):  # a low rank makes no zeros, so there is nothing to screen
            if self.lower[j] < self.upper[j]:
                scores[j] = 1.0


@kernel
def dual_norm(terms: Norm, gradient: Vector) -> float:
    return terms.dual_norm(counting(0, len(gradient)), gradient, 0.0)


@kernel
def default_weights(fdr: float, out: Vector) -> None:
    weights = benjamini_hochberg(fdr, len(out))
    for k in range(len(out)):
        out[k] = weights[k]
