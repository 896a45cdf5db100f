"""The quadratic model held as a residual, for sparse designs and very large working sets."""

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted
from fastprox.kernels.glm.interfaces import COUPLING, CURVATURE
from fastprox.kernels.linalg.columns import SingleColumns
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, total, zeros

_SOLVE_COST_IN_SWEEPS = 40.0
_MOST_GRADIENT_STEPS = 300
_GRADIENT_REDUCTION = 1e-3


class ResidualModel(Compiled):
    """Columns may be off-centre, so the intercept's part of the residual is kept as a number."""

    design: SingleColumns
    fit_intercept: bool
    # By row:
    curvature: Vector
    residual: Vector
    probed: Vector
    # By slot:
    columns: Indices
    sums: Vector
    diagonal: Vector
    size: int = 0
    share: float = 0.0  # 1 / sum(curvature) with an intercept, else 0
    residual_total: float = 0.0
    mutable_fields = ("size", "share", "residual_total")

    def retain(self, slots: Indices) -> None:
        for new in range(len(slots)):
            old = slots[new]
            self.columns[new] = self.columns[old]
            self.sums[new], self.diagonal[new] = self.sums[old], self.diagonal[old]

    def rebuild(self, columns: Indices, curvature: Vector, kept: int) -> None:
        if kept == 0:
            assign(self.curvature, curvature)
            self.share = 1 / total(curvature) if self.fit_intercept else 0.0
        self.size = len(columns)
        for slot in range(kept, self.size):
            first, second = self.design.weighted_moments(columns[slot], self.curvature)
            spread = second - self.share * first * first
            self.columns[slot], self.sums[slot] = columns[slot], first
            self.diagonal[slot] = spread if spread > 1e-14 * second else 0.0

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.residual, theta)
        self.residual_total = total(theta)

    def step_curvature(self, slot: int, width: int) -> float:
        return total(self.diagonal[slot : slot + width])

    def gradient_at(self, slot: int) -> float:
        product = self.design.dot(self.columns[slot], self.residual)
        return product - self.sums[slot] * self.share * self.residual_total

    def move(self, slot: int, change: float) -> None:
        self.design.add_to(self.columns[slot], change, self.curvature, self.residual)
        self.residual_total += change * self.sums[slot]

    def probe(self, direction: Vector) -> tuple[float, float]:
        probed, curvature = self.probed, self.curvature
        self.design.combine(self.columns[: self.size], direction, probed)
        shift, slope, bend = self.share * dot(curvature, probed), 0.0, 0.0
        for i in range(len(probed)):
            change = probed[i] - shift
            probed[i] = curvature[i] * change
            slope, bend = slope + change * self.residual[i], bend + change * probed[i]
        return slope, bend

    def advance(self, length: float) -> None:
        add_scaled(self.residual, length, self.probed)

    def solve_cost(self, slots: Indices, piece: Matrix) -> float:
        return _SOLVE_COST_IN_SWEEPS

    def hessian_product(self, groups: Indices, piece: Matrix, v: Vector, out: Vector) -> None:
        self.probe(v)
        self.design.correlate(self.columns[: self.size], self.probed, out)
        overlaps = zeros(self.size)
        for slot in range(self.size):
            overlaps[groups[slot]] += piece[COUPLING, slot] * v[slot]
        for slot in range(self.size):
            out[slot] += piece[CURVATURE, slot] * v[slot]
            out[slot] -= piece[COUPLING, slot] * overlaps[groups[slot]]

    def solve(self, slots: Indices, groups: Indices, piece: Matrix, x: Vector) -> bool:
        """Run conjugate gradients, preconditioned by the diagonal."""
        inverse, remainder, search = zeros(self.size), zeros(self.size), zeros(self.size)
        for slot in slots:
            inverse[slot] = 1 / (self.diagonal[slot] + max(piece[CURVATURE, slot], 0.0))
            remainder[slot] = x[slot]
        fill(x, 0.0)
        product, previous, first = np.empty(self.size), np.inf, 0.0
        for iteration in range(_MOST_GRADIENT_STEPS):
            size = 0.0
            for slot in slots:
                size += inverse[slot] * remainder[slot] ** 2
            first = first if iteration else size
            if size <= _GRADIENT_REDUCTION**2 * first or interrupted():
                break
            for slot in slots:
                search[slot] = inverse[slot] * remainder[slot] + size / previous * search[slot]
            self.hessian_product(groups, piece, search, product)
            bend, previous = dot(search, product), size
            if not bend > 1e-14 * size:
                return iteration > 0
            add_scaled(x, size / bend, search)
            add_scaled(remainder, -size / bend, product)
        return True
