"""Penalties on the first rows of K, as a semismooth Newton method sees them: through a prox."""

import dataclasses
import math

import numpy as np

from fastprox.jit import Compiled, Indices, Interface, Vector, kernel
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.linalg.vectors import assign, fill, zeros
from fastprox.kernels.prox.sorted_l1 import magnitudes, rank_above

# Relative steps of difference quotients: central ones, and one-sided ones along a whole vector.
_CENTRAL_STEP, _FORWARD_STEP = 1e-5, 1e-7
_TINY = 1e-100  # a step from zero


class RowPenalty(Interface):
    """A function G(t). Vectors have an entry for each row of K; only G's own are touched."""

    def evaluate(self, t: Vector) -> float:
        """Return G(t)."""

    def dual_scale(self, z: Vector) -> float:
        """Return the largest s in [0, 1] at which G*(s z) is finite."""

    def conjugate(self, z: Vector, scale: float) -> float:
        """Return G*(scale z), for a scale within `dual_scale`."""


class RowProx(RowPenalty):
    def prox(self, y: Vector, sigma: Vector, out: Vector) -> None:
        """Set out = argmin G(t) + sum sigma (t - y)^2 / 2. The rows of a term share a sigma."""

    def linearize(self, y: Vector, sigma: Vector, shares: Vector) -> None:
        """Find the prox's Jacobian J at y, and set `shares` to a diagonal close to I - J."""

    def resist(self, y: Vector, sigma: Vector, v: Vector, out: Vector) -> None:
        """Set out = (I - J) v, given `out` = shares * v."""


class ConcaveTerms(Interface):
    def slopes(self, t: Vector, secant: bool, at_zero: float, out: Vector) -> None:
        """Set each live term's tangent slope, or that of its secant through zero.

        A term at zero gets its level times `at_zero`.
        """


@kernel
def evaluate_rows(terms: RowPenalty, t: Vector) -> float:
    return terms.evaluate(t)


class Termwise(Compiled):
    """A sum of h(t_i), or of h(|t_g|) over groups. Terms at level 0 or inf are left out.

    A term's level multiplies h, or moves its threshold as in level^2 h(t / level).
    """

    function: ScalarFunction
    scales_threshold: bool
    levels: Vector
    members: Indices  # term g has the rows members[starts[g] : starts[g + 1]]
    starts: Indices
    radial_shares: Vector  # I - J along each group's own direction, less that across it

    def rows(self, g: int) -> Indices:
        stop = self.starts[g + 1] if 0 < self.levels[g] < math.inf else 0
        return self.members[self.starts[g] : stop]

    def width(self, g: int) -> float:
        return self.levels[g] if self.scales_threshold else 1.0

    def argument(self, g: int, t: Vector) -> float:
        """Return the value of a term's only row, or the norm of its rows."""
        rows, square = self.rows(g), 0.0
        for row in rows:
            square += t[row] * t[row]
        return t[rows[0]] if len(rows) == 1 else math.sqrt(square)

    def value(self, g: int, size: float) -> float:
        return self.levels[g] * self.width(g) * self.function.value_at(size / self.width(g))

    def shrink(self, g: int, size: float, sigma: float) -> float:
        width = self.width(g)
        return width * self.function.prox_at(size / width, self.levels[g] / width / sigma)

    def evaluate(self, t: Vector) -> float:
        value = 0.0
        for g in range(len(self.levels)):
            value += self.value(g, self.argument(g, t)) if len(self.rows(g)) else 0.0
        return value

    def slopes(self, t: Vector, secant: bool, at_zero: float, out: Vector) -> None:
        for g in range(len(self.levels)):
            size = abs(self.argument(g, t))
            step = _CENTRAL_STEP * size
            low, high = (0.0, size) if secant else (size - step, size + step)
            if size > 0:
                out[g] = max(self.value(g, high) - self.value(g, low), 0.0) / (high - low)
            elif len(self.rows(g)):
                out[g] = self.levels[g] * at_zero

    def dual_scale(self, z: Vector) -> float:
        (lowest, highest), scale = self.function.slope_range(), 1.0
        for g in range(len(self.levels)):
            slope = self.argument(g, z) / self.levels[g]
            if len(self.rows(g)) and not lowest <= slope <= highest:
                scale = min(scale, (highest if slope > 0 else lowest) / slope)
        return max(scale, 0.0)

    def conjugate(self, z: Vector, scale: float) -> float:
        (lowest, highest), value = self.function.slope_range(), 0.0
        for g in range(len(self.levels)):
            if len(self.rows(g)):
                slope = min(max(scale * self.argument(g, z) / self.levels[g], lowest), highest)
                value += self.levels[g] * self.width(g) * self.function.conjugate_at(slope)
        return value

    def prox(self, y: Vector, sigma: Vector, out: Vector) -> None:
        for g in range(len(self.levels)):
            rows, size = self.rows(g), self.argument(g, y)
            shrunk = self.shrink(g, size, sigma[rows[0]]) if len(rows) else 0.0
            for row in rows:
                out[row] = shrunk * (y[row] / size) if size != 0 else shrunk

    def linearize(self, y: Vector, sigma: Vector, shares: Vector) -> None:
        for g in range(len(self.levels)):
            rows, size = self.rows(g), self.argument(g, y)
            self.radial_shares[g] = 0.0
            if len(rows):
                step, weight = _CENTRAL_STEP * abs(size) + _TINY * self.width(g), sigma[rows[0]]
                rise = self.shrink(g, size + step, weight) - self.shrink(g, size - step, weight)
                along = across = min(max(1 - rise / (2 * step), 0.0), 1.0)
                if len(rows) > 1 and size > 0:
                    across = min(max(1 - self.shrink(g, size, weight) / size, 0.0), 1.0)
                    self.radial_shares[g] = (along - across) / size / size
                for row in rows:
                    shares[row] = across

    def resist(self, y: Vector, sigma: Vector, v: Vector, out: Vector) -> None:
        for g in range(len(self.levels)):
            along = 0.0
            for row in self.rows(g):
                along += y[row] * v[row]
            for row in self.rows(g):
                out[row] += self.radial_shares[g] * along * y[row]


class Whole(Compiled):
    """height * g(t / width), for a penalty g that does not split."""

    function: Proximable
    height: float
    width: float
    nearest: Vector  # the prox where it was linearised

    def head(self, values: Vector, factor: float) -> Vector:
        out = np.empty(len(self.nearest))
        for row in range(len(out)):
            out[row] = factor * values[row]
        return out

    def evaluate(self, t: Vector) -> float:
        return self.height * self.function.evaluate(self.head(t, 1 / self.width))

    def dual_scale(self, z: Vector) -> float:
        return self.function.dual_scale(self.head(z, self.width / self.height))

    def conjugate(self, z: Vector, scale: float) -> float:
        return self.height * self.function.conjugate(self.head(z, scale * self.width / self.height))

    def prox(self, y: Vector, sigma: Vector, out: Vector) -> None:
        point = self.head(y, 1 / self.width)
        self.function.prox_into(point, self.height / self.width**2 / sigma[0], point)
        assign(out[: len(point)], self.head(point, self.width))

    def linearize(self, y: Vector, sigma: Vector, shares: Vector) -> None:
        self.prox(y, sigma, self.nearest)
        for row in range(len(self.nearest)):  # the secant, which is exact where the prox is zero
            shares[row] = min(abs(1 - self.nearest[row] / y[row]), 1.0) if y[row] != 0 else 1.0

    def resist(self, y: Vector, sigma: Vector, v: Vector, out: Vector) -> None:
        point, largest, fastest = zeros(len(self.nearest)), _TINY, _TINY
        for row in range(len(point)):
            largest, fastest = max(largest, abs(y[row])), max(fastest, abs(v[row]))
        step = _FORWARD_STEP * largest / fastest
        for row in range(len(point)):
            point[row] = y[row] + step * v[row]
        self.prox(point, sigma, point)
        for row in range(len(point)):
            out[row] = v[row] - (point[row] - self.nearest[row]) / step


class SortedWhole(Whole):
    """SLOPE, whose prox moves each cluster by its members' mean (Luo, Sun, Toh and Xiu, 2019).

    Its directions without resistance must have none: a difference quotient's error would swamp
    the damping that holds them where the loss has no curvature.
    """

    # The prox's support, by falling size:
    order: Indices = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))
    mutable_fields = ("order",)

    def cluster_at(self, start: int) -> Indices:
        order, stop = self.order, start + 1
        size = abs(self.nearest[order[start]])
        while stop < len(order) and abs(self.nearest[order[stop]]) == size:
            stop += 1
        return order[start:stop]

    def linearize(self, y: Vector, sigma: Vector, shares: Vector) -> None:
        self.prox(y, sigma, self.nearest)
        self.order, start = rank_above(magnitudes(self.nearest), 0.0), 0
        fill(shares[: len(self.nearest)], 1.0)
        while start < len(self.order):
            members = self.cluster_at(start)
            for row in members:
                shares[row] = 1 - 1 / len(members)
            start += len(members)

    def resist(self, y: Vector, sigma: Vector, v: Vector, out: Vector) -> None:
        assign(out[: len(self.nearest)], v)
        start = 0
        while start < len(self.order):
            members, mean = self.cluster_at(start), 0.0
            for row in members:
                mean += math.copysign(1 / len(members), self.nearest[row]) * v[row]
            for row in members:
                out[row] -= math.copysign(1.0, self.nearest[row]) * mean
            start += len(members)
