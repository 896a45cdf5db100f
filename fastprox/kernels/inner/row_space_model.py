"""Newton steps in the space of the rows, for a ridge term on more columns than rows.

With the face's curvatures D and S^2 = W, Woodbury's identity gives

    (Z'WZ + D)^-1 = D^-1 - D^-1 Z'S (I + S K S)^-1 S Z D^-1,  where K = Z D^-1 Z',

as in the semismooth Newton method of Li, Sun and Toh (2018). K depends neither on W nor, but for
a factor, on alpha, so it is updated as columns come and go. An intercept centres it. The inverse
serves as a preconditioner, so free columns and rounding cost steps but no accuracy.
"""

import math

import numpy as np

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Indices,
    Matrix,
    Vector,
    add_block,
    chunk_count,
    interrupted,
    parallel,
    zero_matrix,
)
from fastprox.kernels.inner.residual_model import MOST_GRADIENT_STEPS, ResidualModel
from fastprox.kernels.linalg.cholesky import PADDING, append_columns, solve_in_place
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.vectors import add_scaled, dot, fill, total, zeros
from fastprox.kernels.newton.parts import CURVATURE

# A multiply-add in a blocked product is this many times cheaper than one in a sweep.
_BLOCKED_SPEEDUP = 5
# The products of a preconditioned solve and its test take this many sweeps' time.
_STEP_OVERHEAD = 4
# D is at least this share of a column's own curvature: below it the identity cancels.
_LEAST_RIDGE = 1e-8
# Below this bound on the condition number, the identity alone solves a Newton step well enough.
_EXACT_CONDITION = 1e7
# A column whose weight in K is right to this share is left as it is.
_NEAR = 1e-10
_BATCH, _WIDTH, _MOST_CHUNKS = 128, BLOCK_BYTES // 8, 8


@parallel
def _add_products(chunk: int, chunks: int, left: Matrix, right: Matrix, out: Matrix) -> None:
    """Add the upper triangle of left' right."""
    for top in range(chunk * BLOCK_ROWS, len(out), chunks * BLOCK_ROWS):
        for start in range(top // _WIDTH * _WIDTH, len(out), _WIDTH):
            add_block(out[top:, start:], 1.0, left[:, top:].T, right[:, start:])


class RowSpaceModel(ResidualModel):
    """It solves without K until such solves have cost as much as K would."""

    source: Columns  # it also reads columns that have left the working set
    density: float  # what a sweep costs, as a share of one on dense columns
    weights: Vector  # by column: its weight in `products`, or 0
    products: Matrix  # K, but for a factor
    factor: Matrix
    roots: Vector  # of the curvature
    excess: float  # what solves without K have cost beyond solves with it, in sweeps
    factorized: bool
    is_exact: bool  # the preconditioner is the inverse
    mutable_fields = (
        *ResidualModel.mutable_fields,
        *("products", "factor", "roots", "excess", "factorized", "is_exact"),
    )

    def is_diagonal(self) -> bool:
        """Say whether `curvature` is the whole Hessian in the predictor."""
        return True

    def factor_cost(self, changed: int) -> float:
        rows = len(self.residual)
        sweep = 4 * _BLOCKED_SPEEDUP * self.size * self.density
        return _STEP_OVERHEAD + rows * (rows / 3 + changed) / sweep

    def solve_cost(self, slots: Indices, face: Matrix) -> float:
        return self.factor_cost(0)

    def add_columns(self, columns: Indices, changes: Vector) -> None:
        rows, width = len(self.residual), len(self.products)
        left, right = zero_matrix(_BATCH, width, changes), zero_matrix(_BATCH, width, changes)
        self.source.prepare(columns)
        for first in range(0, len(columns), _BATCH):
            batch = columns[first : first + _BATCH]
            self.source.gather(batch, 0, rows, right)
            for k in range(len(batch)):
                fill(left[k], 0.0)
                add_scaled(left[k], changes[first + k], right[k])
            chunks = chunk_count(len(batch) * rows * rows / (2 * _BLOCKED_SPEEDUP), _MOST_CHUNKS)
            _add_products(chunks, left[: len(batch)], right[: len(batch)], self.products)
            if interrupted():
                break

    def update_products(self, slots: Indices) -> float:
        """Bring K in line with `inverse_diagonal`, and return the factor that it lacks."""
        scale, least, wanted = 1.0, math.inf, zeros(len(self.weights))
        for slot in slots:  # the most penalised column is the surest to have followed alpha
            weight, inverse = self.weights[self.columns[slot]], self.inverse_diagonal[slot]
            if weight > 0 and inverse < least:
                scale, least = inverse / weight, inverse
        for slot in slots:
            wanted[self.columns[slot]] = self.inverse_diagonal[slot] / scale
        columns, changes, count = np.empty(len(wanted), np.int64), np.empty(len(wanted)), 0
        for afresh in range(2):
            for j in range(len(wanted)):
                columns[count], changes[count] = j, wanted[j] - self.weights[j]
                count += abs(changes[count]) > _NEAR * wanted[j]
            if afresh or (self.factorized and 2 * count < len(slots)):
                break
            width, count = (len(self.residual) // PADDING + 2) * PADDING, 0
            self.products = zero_matrix(width - PADDING, width - PADDING, wanted)
            self.factor = zero_matrix(width, width + BLOCK_ROWS, wanted)
            fill(self.weights, 0.0)
        for j in columns[:count]:
            self.weights[j] = wanted[j]
        self.add_columns(columns[:count], changes)
        return scale

    def factorize(self, slots: Indices) -> bool:
        condition = 0.0
        for slot in slots:
            least = _LEAST_RIDGE * self.diagonal[slot]
            self.inverse_diagonal[slot] = 1 / max(self.face[CURVATURE, slot], least)
            condition += self.diagonal[slot] * self.inverse_diagonal[slot]
        self.is_exact = self.is_diagonal() and condition < _EXACT_CONDITION
        scale, rows = self.update_products(slots), len(self.residual)
        self.roots, diagonal = np.empty(rows), np.empty(rows)
        means = zeros(rows)
        for i in range(rows):
            self.roots[i], products = math.sqrt(self.curvature[i]), self.products[i, i:rows]
            means[i] += self.share * dot(products[1:], self.curvature[i + 1 :])
            add_scaled(means[i:], self.share * self.curvature[i], products)
        mean = self.share * dot(means, self.curvature)
        for i in range(rows):
            line, products, roots = self.factor[i, i:rows], self.products[i, i:], self.roots[i:]
            others, shift = means[i:], mean - means[i]
            for k in range(len(line)):
                line[k] = scale * roots[0] * roots[k] * (products[k] - others[k] + shift)
            diagonal[i] = line[0] = line[0] + 1
        return append_columns(self.factor, diagonal, 0, rows, 0.0)

    def scale_by_roots(self, v: Vector, mean: float) -> None:
        for i in range(len(v)):
            v[i] = self.roots[i] * (v[i] - mean)

    scale_by_diagonal = ResidualModel.precondition

    def precondition(self, residual: Vector, out: Vector) -> None:
        self.scale_by_diagonal(residual, out)
        if self.factorized:
            columns, by_row = self.columns[: self.size], self.scratch
            self.design.combine(columns, out, by_row)
            self.scale_by_roots(by_row, self.share * dot(by_row, self.curvature))
            solve_in_place(self.factor, by_row)
            self.scale_by_roots(by_row, 0.0)
            add_scaled(by_row, -self.share * total(by_row), self.curvature)
            self.design.correlate(columns, by_row, out)
            for slot in range(self.size):
                out[slot] = self.inverse_diagonal[slot] * (residual[slot] - out[slot])

    def solve(
        self, slots: Indices, groups: Indices, face: Matrix, x: Vector, accuracy: float
    ) -> bool:
        residual, steps = self.pose(slots, groups, face, x), 0
        if not self.factorized:
            allowed = int(self.factor_cost(len(slots)) - self.excess)
            steps = conjugate_gradients(self, residual, x, accuracy, allowed)
            self.excess = max(self.excess + steps - self.factor_cost(0), 0.0)
            if steps < allowed:
                return steps > 0
        self.factorized = self.factorize(slots)
        if not self.factorized:
            self.scale_by_variances(slots)
        elif self.is_exact and not steps:
            self.precondition(residual, x)
            return True
        return steps + conjugate_gradients(self, residual, x, accuracy, MOST_GRADIENT_STEPS) > 0
