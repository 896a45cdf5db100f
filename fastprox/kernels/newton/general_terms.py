"""Any separable penalty, or any penalty on the norms of groups, within bounds."""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, chunk_count, chunk_range, parallel
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.kernels.newton.parts import COUPLING, CURVATURE, HIGH, LOW, SLOPE
from fastprox.kernels.prox.scalar import soft_threshold

_BISECTIONS = 60
_ROUNDING = 1e-15
_MOST_CHUNKS = 16
# A prox takes about as long as reading this many numbers.
_READS_PER_PROX = 50


@parallel
def _score(
    chunk: int,
    chunks: int,
    terms: "GeneralTerms",
    gradient: Vector,
    level: float,
    margin: float,
    scores: Vector,
) -> None:
    start, stop = chunk_range(chunk, chunks, len(scores))
    terms.score_range(start, stop, gradient, level, margin, scores)


class GeneralTerms(Compiled):
    """alpha * (l1 |x|_1 + sum over terms of factor * h(size of the term)).

    A term's size is its one coefficient, or its group's norm. Bounds include 0 unless
    h is convex and the term has one coefficient.
    """

    function: ScalarFunction
    widths: Indices
    next_member: Indices
    factors: Vector
    lower: Vector
    upper: Vector
    norms: Vector
    l1: float
    convex: bool
    scales_threshold: bool
    least_at_zero: bool
    alpha: float = 0.0
    mutable_fields = ("alpha",)

    def set_alpha(self, alpha: float) -> None:
        self.alpha = alpha

    def height(self, column: int, size: float) -> float:
        strength = self.alpha * self.factors[column]
        if strength == 0:
            return 0.0
        if self.scales_threshold:
            return strength * strength * self.function.value_at(size / strength)
        return strength * self.function.value_at(size)

    def shrink(self, column: int, size: float, step: float) -> float:
        strength = self.alpha * self.factors[column]
        if strength == 0:
            return size
        if self.scales_threshold:
            return strength * self.function.prox_at(size / strength, step)
        return self.function.prox_at(size, step * strength)

    def derivatives(self, column: int, size: float) -> tuple[float, float]:
        """Return the slope and curvature of `height`; both count as 0 at its kink."""
        strength = self.alpha * self.factors[column]
        if size == 0 or strength == 0:
            return 0.0, 0.0
        width = strength if self.scales_threshold else 1.0
        slope, curvature = self.function._derivatives_at(size / width)
        return strength * slope, strength / width * curvature

    def clip(self, column: int, value: float) -> float:
        return min(max(value, self.lower[column]), self.upper[column])

    def size(self, x: Vector) -> float:
        if len(x) == 1:
            return x[0]
        square = 0.0
        for value in x:
            square += value * value
        return math.sqrt(square)

    def prox_one(self, column: int, v: float, step: float) -> float:
        v = soft_threshold(v, step * self.alpha * self.l1)
        free = self.shrink(column, v, step)
        z = self.clip(column, free)
        if z != free and not self.convex and self.height(column, z) > z * (v - z / 2) / step:
            return 0.0
        return z

    def clipped_norm(self, column: int, v: Vector, scale: float) -> float:
        square = 0.0
        for value in v:
            square += self.clip(column, scale * value) ** 2
            column = self.next_member[column]
        return math.sqrt(square)

    def prox_group(self, column: int, v: Vector, step: float) -> None:
        member = column
        for k in range(len(v)):
            v[k] = soft_threshold(v[k], step * self.alpha * self.l1)
            v[k] = v[k] if self.clip(member, v[k]) != 0 else 0.0
            member = self.next_member[member]
        norm = self.size(v)
        scale = self.shrink(column, norm, step) / norm if norm > 0 else 0.0
        if self.clipped_norm(column, v, scale) < scale * norm * (1 - 10 * _ROUNDING):
            # The answer is v, scaled and then clipped; the scale solves one equation.
            low, high = 0.0, 1.0
            for _ in range(_BISECTIONS):
                scale = (low + high) / 2
                norm = self.clipped_norm(column, v, scale)
                too_small = self.shrink(column, norm / scale, step) > norm
                low, high = (scale, high) if too_small else (low, scale)
        for k in range(len(v)):
            v[k] = self.clip(column, scale * v[k] + 0.0)
            column = self.next_member[column]

    def change(self, columns: Indices, old: Vector, new: Vector) -> tuple[float, float]:
        change = magnitude = 0.0
        for slot in range(len(columns)):
            j, stop = columns[slot], slot + self.widths[columns[slot]]
            if self.clip(j, new[slot]) != new[slot]:
                return math.inf, 0.0
            change += self.alpha * self.l1 * (abs(new[slot]) - abs(old[slot]))
            before, after = self.size(old[slot:stop]), self.size(new[slot:stop])
            if before != 0 or after != 0:
                height = self.height(j, after)
                if height == math.inf:
                    return math.inf, 0.0
                change, magnitude = (
                    change + (height - self.height(j, before)),
                    magnitude + abs(height),
                )
        return change, _ROUNDING * magnitude

    def score(self, gradient: Vector, level: float, margin: float, scores: Vector) -> None:
        _score(
            chunk_count(_READS_PER_PROX * len(scores), _MOST_CHUNKS),
            self,
            gradient,
            level,
            margin,
            scores,
        )

    def score_range(
        self, start: int, stop: int, gradient: Vector, level: float, margin: float, scores: Vector
    ) -> None:
        moved = np.empty(len(scores))
        for j in range(start, stop):
            width, curvature, member = self.widths[j], 0.0, j
            # The norm of a wide group's gradient varies less than a single entry does.
            stretch = 1 + margin / math.sqrt(max(width, 1))
            for k in range(width):
                curvature += level * self.norms[member] ** 2
                moved[k], member = -stretch * gradient[member], self.next_member[member]
            scores[j] = 0.0 if self.least_at_zero or width == 0 else math.inf
            if curvature > 0 and self.least_at_zero:
                if width == 1:
                    distance = abs(self.prox_one(j, moved[0] / curvature, 1 / curvature))
                else:
                    for k in range(width):
                        moved[k] /= curvature
                    self.prox_group(j, moved[:width], 1 / curvature)
                    distance = self.size(moved[:width])
                scores[j] = distance * math.sqrt(curvature)

    def dual_size(
        self, columns: Indices, x: Vector, gradient: Vector, scale: float
    ) -> tuple[float, float]:
        """Return the size of the dual point that h must absorb, and its product with x.

        A bound absorbs whatever pushes against it beyond the penalty's own slope.
        """
        size, l1 = self.size(x), self.alpha * self.l1
        excess = square = product = 0.0
        for k in range(len(x)):
            u, j = -scale * gradient[k], columns[k]
            if x[k] == self.lower[j] or x[k] == self.upper[j]:
                slope = 0.0
                if x[k] != 0:
                    slope = self.derivatives(columns[0], size)[0] * x[k] / size
                    slope += math.copysign(l1, x[k])
                u = max(u, slope) if x[k] == self.lower[j] else u
                u = min(u, slope) if x[k] == self.upper[j] else u
            excess = soft_threshold(u, l1)
            square, product = square + excess * excess, product + u * x[k] - l1 * abs(x[k])
        return (excess if len(x) == 1 else math.sqrt(square)), product

    def dual_range(self, column: int) -> tuple[float, float]:
        strength = self.alpha * self.factors[column]
        lowest, highest = self.function.slope_range()
        return (strength * lowest, strength * highest) if strength > 0 else (0.0, 0.0)

    def dual_scales(
        self, columns: Indices, x: Vector, gradient: Vector, noise: float
    ) -> tuple[float, float]:
        scale = 1.0
        for slot in range(len(columns)):
            stop = slot + self.widths[columns[slot]]
            slack = 0.0
            for j in columns[slot:stop]:
                slack += noise * self.norms[j]
            lowest, highest = self.dual_range(columns[slot])
            low, high = 0.0, scale
            for _ in range(_BISECTIONS * (stop > slot)):
                size = self.dual_size(columns[slot:stop], x[slot:stop], gradient[slot:stop], scale)[
                    0
                ]
                low, high = (
                    (scale, high) if lowest - slack <= size <= highest + slack else (low, scale)
                )
                scale = low if high - low < _ROUNDING else (low + high) / 2
                if scale == low:
                    break
        return scale, scale

    def fenchel_young_gap(
        self, columns: Indices, x: Vector, gradient: Vector, scale: float, noise: float
    ) -> float:
        gap = 0.0
        for slot in range(len(columns)):
            j, stop = columns[slot], slot + self.widths[columns[slot]]
            strength = self.alpha * self.factors[j]
            if stop > slot:
                size, product = self.dual_size(
                    columns[slot:stop], x[slot:stop], gradient[slot:stop], scale
                )
                part = self.height(j, self.size(x[slot:stop])) - product
                if strength > 0:
                    lowest, highest = self.function.slope_range()
                    slope = min(max(size / strength, lowest), highest)
                    part += strength * self.function.conjugate_at(slope)
                gap += abs(part)
        return gap

    def describe_face(self, columns: Indices, x: Vector, face: Matrix) -> None:
        l1, size, slope, curvature, width, free = self.alpha * self.l1, 0.0, 0.0, 0.0, 1, False
        for slot in range(len(columns)):
            j, value = columns[slot], x[slot]
            if self.widths[j]:
                width, free = self.widths[j], self.alpha * self.factors[j] == 0
                size = self.size(x[slot : slot + width])
                slope, curvature = self.derivatives(j, size)
            kinked = l1 > 0 or (width == 1 and not free)
            low = max(self.lower[j], 0.0) if kinked and value >= 0 else self.lower[j]
            high = min(self.upper[j], 0.0) if kinked and value <= 0 else self.upper[j]
            face[SLOPE, slot] = face[CURVATURE, slot] = face[COUPLING, slot] = 0.0
            face[LOW, slot] = face[HIGH, slot] = value
            if low < value < high and (size != 0 or free) and math.isfinite(slope + curvature):
                face[LOW, slot], face[HIGH, slot] = low, high
                share = value / size if size != 0 else 0.0
                across = max(slope / size, curvature) if width > 1 and size != 0 else curvature
                face[SLOPE, slot] = slope * share + math.copysign(l1, value)
                face[CURVATURE, slot] = across
                face[COUPLING, slot] = math.sqrt(across - curvature) * share
