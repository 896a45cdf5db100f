"""The quadratic model held as a Gram matrix, for working sets small enough to have one.

These are the covariance updates of Friedman, Hastie and Tibshirani (2010). Newton steps on the
face come from a Cholesky factor, which is updated as the face changes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Compiled, Indices, Matrix, Vector, zero_matrix
from fastprox.kernels.linalg.cholesky import (
    PADDING,
    append_columns,
    remove_variable,
    solve_in_place,
)
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, total
from fastprox.kernels.newton.parts import COUPLING, CURVATURE, Hessian

_GONE = -1
# Removing a row from the factor takes as long as appending this many.
_REMOVAL_COST = 8
# A factorisation reuses its operands, so its flops are this many times cheaper than a sweep's.
_BLOCKED_SPEEDUP = 5
# The solves and the test of a Newton step take this many sweeps' time.
_STEP_OVERHEAD = 3
# A matrix that must grow makes room for up to this many more rows.
_SPARE_ROWS = 256
_LINE_BYTES, _STRIP = 64, 16


class GramModel(Compiled):
    builder: GramColumns
    damping: float  # above the rounding error of the products
    hessian: Hessian
    profiles_intercept: bool  # false if there is none, or if the builder has seen to it
    curvature: Vector  # by row, as it was at the last full rebuild
    # By slot:
    sums: Vector
    wanted: Indices
    # By row of the factor, which is kept from one Newton step to the next:
    factor_slots: Indices
    diagonal: Vector  # of the face
    # In the precision of the products:
    gram: NDArray[Any]
    factor: NDArray[Any]
    # By slot again, but kept on cache lines beside the Gram matrix:
    gradient: Vector
    probed: Vector
    size: int = 0
    factor_size: int = 0
    version: int = 0
    mutable_fields = ("gram", "factor", "gradient", "probed", "size", "factor_size", "version")

    def retain(self, slots: Indices) -> None:
        if len(slots) == self.size:
            return
        for slot in range(self.size):
            self.wanted[slot] = _GONE
        for new in range(len(slots)):
            self.wanted[slots[new]], self.sums[new] = new, self.sums[slots[new]]
            source, target = self.gram[slots[new]], self.gram[new]
            for k in range(len(slots)):
                target[k] = source[slots[k]]
        for row in range(self.factor_size):
            if self.factor_slots[row] != _GONE:
                self.factor_slots[row] = self.wanted[self.factor_slots[row]]
        self.size = len(slots)

    def enlarged(self, matrix: NDArray[Any], used: int, needed: int) -> NDArray[Any]:
        # An odd number of cache lines to a row keeps columns from colliding in the cache.
        line = _LINE_BYTES // matrix.itemsize
        capacity = (needed + min(needed, _SPARE_ROWS)) // PADDING * PADDING + PADDING + line
        larger = zero_matrix(capacity, capacity, matrix)
        for row in range(used):
            assign(larger[row, :used], matrix[row])
        return larger

    def rebuild(self, columns: Indices, curvature: Vector, kept: int) -> None:
        size = self.size = len(columns)
        if kept == 0:
            assign(self.curvature, curvature)
            self.hessian.factorize()
            self.factor_size, self.version = 0, self.version + 1
        if kept == size:
            return
        if size > len(self.gram):
            self.gram = self.enlarged(self.gram, kept, size)
            vectors = zero_matrix(2, len(self.gram), self.sums)
            self.gradient, self.probed = vectors[0], vectors[1]
        products, gram = self.builder.new_columns(columns, self.curvature, kept), self.gram
        share = 1 / total(self.curvature) if self.profiles_intercept else 0.0
        assign(self.sums[kept:size], products[len(products) - 1])
        for row in range(size):
            start, weight = max(row, kept), share * self.sums[row]
            line, raw, sums = (
                gram[row, start:size],
                products[row, start - kept :],
                self.sums[start:],
            )
            for j in range(len(line)):
                line[j] = raw[j] - weight * sums[j]
        for top in range(kept, size, _STRIP):  # mirrored in strips that stay in the cache
            for j in range(min(top + _STRIP, size)):
                for i in range(max(top, j + 1), min(top + _STRIP, size)):
                    gram[i, j] = gram[j, i]

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.gradient[: self.size], gradient)

    def settle(self) -> int:
        return self.version

    def step_curvature(self, slot: int, width: int) -> float:
        trace = row_bound = 0.0
        for i in range(slot, slot + width):
            row_sum = 0.0
            for j in range(slot, slot + width):
                row_sum += abs(self.gram[i, j])
            trace, row_bound = trace + self.gram[i, i], max(row_bound, row_sum)
        return min(trace, row_bound)

    def gradient_at(self, slot: int) -> float:
        return self.gradient[slot]

    def move(self, slot: int, change: float) -> None:
        add_scaled(self.gradient[: self.size], change, self.gram[slot])

    def gradient_into(self, out: Vector) -> None:
        assign(out, self.gradient)

    def multiply(self, direction: Vector, out: Vector) -> None:
        fill(out, 0.0)
        for slot in range(self.size):
            if direction[slot] != 0:
                add_scaled(out, direction[slot], self.gram[slot])

    def probe(self, direction: Vector) -> float:
        self.multiply(direction, self.probed[: self.size])
        return dot(direction, self.gradient) + dot(direction, self.probed) / 2

    def advance(self) -> None:
        add_scaled(self.gradient[: self.size], 1.0, self.probed)

    def reusable_rows(self, slots: Indices, face: Matrix) -> tuple[int, float]:
        """Mark the factor's unwanted rows; return how many rows to start from, and the flops."""
        wanted, size = self.wanted, len(slots)
        for slot in range(self.size):
            wanted[slot] = 0
        for slot in slots:
            wanted[slot] = 1
        best, least, kept, removals = 0, size**3 / 6, 0, 0.0
        for row in range(self.factor_size):
            slot = self.factor_slots[row]
            if slot == _GONE or not wanted[slot]:
                removals += _REMOVAL_COST * (self.factor_size - row) * self.factor_size / 2
                continue
            if face[CURVATURE, slot] != self.diagonal[row] or face[COUPLING, slot] != 0:
                break
            kept += 1
            if removals + (size**3 - kept**3) / 6 <= least:
                best, least = row + 1, removals + (size**3 - kept**3) / 6
        return best, least

    def solve_cost(self, slots: Indices, face: Matrix) -> float:
        flops = self.reusable_rows(slots, face)[1]
        return _STEP_OVERHEAD + flops / (_BLOCKED_SPEEDUP * len(slots) * self.size)

    def solve(
        self, slots: Indices, groups: Indices, face: Matrix, x: Vector, accuracy: float
    ) -> bool:
        kept, _ = self.reusable_rows(slots, face)
        order, size = self.factor_slots, len(slots)
        for row in range(kept - 1, -1, -1):
            if order[row] == _GONE or not self.wanted[order[row]]:
                remove_variable(self.factor, row, kept)
                kept -= 1
                for later in range(row, kept):
                    order[later] = order[later + 1]
                    self.diagonal[later] = self.diagonal[later + 1]
            else:
                self.wanted[order[row]] = 0
        if size + PADDING > len(self.factor):
            self.factor = self.enlarged(self.factor, kept, size)
        row, diagonal = kept, self.probed
        for slot in slots:
            if self.wanted[slot]:
                order[row], row = slot, row + 1
        for row in range(size):
            slot, start = order[row], max(row, kept)
            line, source, others = self.factor[row, start:size], self.gram[slot], order[start:]
            for k in range(len(line)):
                line[k] = source[np.uint64(others[k])]
            for k in range(len(line) if face[COUPLING, slot] != 0 else 0):
                if groups[others[k]] == groups[slot]:
                    line[k] -= face[COUPLING, slot] * face[COUPLING, others[k]]
            if row >= kept:
                self.diagonal[row] = face[CURVATURE, slot]
                line[0] = diagonal[row] = line[0] + face[CURVATURE, slot]
        definite = append_columns(self.factor, diagonal, kept, size, self.damping)
        self.factor_size = size if definite else kept
        if definite:
            ordered = self.probed[:size]
            for row in range(size):
                ordered[row] = x[order[row]]
            solve_in_place(self.factor, ordered)
            for row in range(size):
                x[order[row]] = ordered[row]
        return definite
