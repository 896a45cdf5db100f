"""The quadratic model held as a residual, for sparse designs and very large working sets.

These are the naive updates of Friedman, Hastie and Tibshirani (2010). Newton steps on the
face come from conjugate gradients.
"""

from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector
from fastprox.kernels.linalg.columns import Columns, SingleColumns
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, total, zeros
from fastprox.kernels.newton.parts import COUPLING, CURVATURE, Hessian

# A step of conjugate gradients costs a sweep, and a solve is taken to need this many at least.
LEAST_SOLVE_COST = 40.0
MOST_GRADIENT_STEPS = 300
# A variance below this share of the mean square is rounding error.
LEAST_VARIANCE = 1e-14


class ResidualModel(Compiled):
    """Columns may be off-centre, so a sweep keeps the intercept's part of the residual aside."""

    design: Columns
    features: SingleColumns  # the columns of X itself
    hessian: Hessian
    shifts: Vector
    # By row:
    curvature: Vector
    residual: Vector
    probed: Vector
    scratch: Vector
    # By slot:
    columns: Indices
    sums: Vector
    diagonal: Vector
    # Of the Newton system in hand:
    face: Matrix
    groups: Indices
    inverse_diagonal: Vector
    size: int
    share: float  # 1 / sum(curvature) with an intercept, else 0
    residual_total: float
    version: int
    last_steps: int  # of conjugate gradients
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *(
            "face",
            "groups",
            "inverse_diagonal",
            "size",
            "share",
            "residual_total",
            "version",
            "last_steps",
        ),
    )

    def retain(self, slots: Indices) -> None:
        for new in range(len(slots)):
            old = slots[new]
            self.columns[new] = self.columns[old]
            self.sums[new], self.diagonal[new] = self.sums[old], self.diagonal[old]

    def take_curvature(self, curvature: Vector) -> None:
        assign(self.curvature, curvature)
        self.hessian.factorize()
        fill(self.shifts, 1.0)
        self.hessian.solve_intercepts(self.shifts)
        self.share = self.shifts[0]

    def moments(self, column: int) -> tuple[float, float]:
        first, second = self.features.weighted_moments(column, self.curvature)
        variance = second - self.share * first * first
        return first, variance if variance > LEAST_VARIANCE * second else 0.0

    def rebuild(self, columns: Indices, curvature: Vector, kept: int) -> None:
        if kept == 0:
            self.take_curvature(curvature)
            self.version += 1
        self.size = len(columns)
        for slot in range(kept, self.size):
            self.columns[slot] = columns[slot]
            self.sums[slot], self.diagonal[slot] = self.moments(columns[slot])

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.residual, theta)
        self.residual_total = 0.0

    def step_curvature(self, slot: int, width: int) -> float:
        return total(self.diagonal[slot : slot + width])

    def gradient_at(self, slot: int) -> float:
        product = self.features.dot(self.columns[slot], self.residual)
        return product - self.sums[slot] * self.share * self.residual_total

    def move(self, slot: int, change: float) -> None:
        self.features.add_to(self.columns[slot], change, self.curvature, self.residual)
        self.residual_total += change * self.sums[slot]

    def settle(self) -> int:
        return self.version

    def balance(self) -> None:
        """Put into the residual what the sweeps kept aside."""
        self.hessian.balance(self.residual, self.shifts)
        self.residual_total = 0.0

    def gradient_into(self, out: Vector) -> None:
        self.balance()
        self.design.correlate(self.columns[: self.size], self.residual, out)

    def lift(self, direction: Vector) -> None:
        self.design.combine(self.columns[: self.size], direction, self.scratch)
        self.hessian.multiply(self.scratch, self.probed, self.shifts)

    def multiply(self, direction: Vector, out: Vector) -> None:
        self.lift(direction)
        self.design.correlate(self.columns[: self.size], self.probed, out)

    def probe(self, direction: Vector) -> float:
        self.balance()
        self.lift(direction)
        return dot(self.scratch, self.residual) + dot(self.scratch, self.probed) / 2

    def advance(self) -> None:
        add_scaled(self.residual, 1.0, self.probed)

    def solve_cost(self, slots: Indices, face: Matrix) -> float:
        return max(LEAST_SOLVE_COST, self.last_steps)

    def apply(self, v: Vector, out: Vector) -> None:
        self.multiply(v, out)
        face, groups, overlaps = self.face, self.groups, zeros(self.size)
        for slot in range(self.size):
            overlaps[groups[slot]] += face[COUPLING, slot] * v[slot]
        for slot in range(self.size):
            out[slot] += face[CURVATURE, slot] * v[slot]
            out[slot] -= face[COUPLING, slot] * overlaps[groups[slot]]

    def precondition(self, residual: Vector, out: Vector) -> None:
        for slot in range(self.size):
            out[slot] = self.inverse_diagonal[slot] * residual[slot]

    def scale_by_variances(self, slots: Indices) -> None:
        for slot in slots:
            ridge = max(self.face[CURVATURE, slot], 0)
            self.inverse_diagonal[slot] = 1 / (self.diagonal[slot] + ridge)

    def pose(self, slots: Indices, groups: Indices, face: Matrix, x: Vector) -> Vector:
        """Take up a Newton system, and return the residual of x = 0."""
        self.face, self.groups, self.inverse_diagonal = face, groups, zeros(self.size)
        self.scale_by_variances(slots)
        residual = np.empty(self.size)
        assign(residual, x)
        fill(x, 0.0)
        return residual

    def solve(
        self, slots: Indices, groups: Indices, face: Matrix, x: Vector, accuracy: float
    ) -> bool:
        residual = self.pose(slots, groups, face, x)
        self.last_steps = conjugate_gradients(self, residual, x, accuracy, MOST_GRADIENT_STEPS)
        return self.last_steps > 0
