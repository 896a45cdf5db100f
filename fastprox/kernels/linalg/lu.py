"""LU factorisations with partial pivoting, which indefinite systems need.

The dense one is LAPACK's. The sparse one is the left-looking method of Gilbert and Peierls (1988).
"""

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Compiled, Indices, Interface, Matrix, Vector, interrupted, routine
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, fill, rescale, zeros
from fastprox.kernels.methods.band import _lapack

Pivots = NDArray[np.int32]

_dgetrf, _dgetrs = _lapack("dgetrf", 6), _lapack("dgetrs", 9)
_TRANSPOSED = ord("T")  # LAPACK sees a C-ordered matrix as its transpose


@routine
def factorize_dense(matrix: Matrix) -> Pivots:
    """Overwrite a square matrix with its factors; return its size, two words and the pivots."""
    words = np.empty(len(matrix) + 3, np.int32)
    words[0], words[1] = len(matrix), 1
    size = words.ctypes
    _dgetrf(size, size, matrix.ctypes, size, words[3:].ctypes, words[2:].ctypes)
    return words


@routine
def solve_dense(factors: Matrix, words: Pivots, right: Vector) -> None:
    """Overwrite `right` with the solution, which is not finite if the matrix is singular."""
    side = np.empty(1, np.uint8)
    side[0] = _TRANSPOSED
    size, one, info, pivots = words.ctypes, words[1:].ctypes, words[2:].ctypes, words[3:].ctypes
    _dgetrs(side.ctypes, size, one, factors.ctypes, size, pivots, right.ctypes, size, info)


class SparseSolver(Interface):
    """Solves with S M S + D, for a fixed sparse M without a diagonal and diagonal S and D."""

    def factorize(self, scales: Vector, diagonal: Vector) -> None:
        """Take S and D."""

    def solve(self, right: Matrix) -> Matrix:
        """Return the solution for each column of `right`, which is destroyed."""

    def solve_one(self, right: Vector) -> Vector:
        """The same for one column."""


class SparseLU(Compiled):
    """Step k takes column order[k]. It stores U's part, the pivot at middles[k], and L's part."""

    indptr: Indices
    indices: Indices
    entries: Vector
    order: Indices
    tolerance: float  # a diagonal pivot of this share of the largest is kept, to limit the fill
    starts: Indices
    middles: Indices
    steps: Indices  # for each row, the step whose pivot it holds, or -1
    rows: Indices
    values: Vector
    mutable_fields = ("rows", "values")

    def search(
        self, row: int, k: int, marks: Indices, path: Indices, found: Indices, top: int
    ) -> int:
        """Put all that `row` updates before found[top], in topological order; return the start."""
        depth, path[0] = 0 if marks[row] != k else -1, row
        while depth >= 0:
            row, step = path[depth], self.steps[path[depth]]
            # The front of `found` is free, and keeps the search's place in each column of L.
            cursor = found[depth] if marks[row] == k else self.middles[step] + 1
            marks[row], stop = k, self.starts[step + 1] if step >= 0 else 0
            while 0 < cursor < stop and marks[self.rows[cursor]] == k:
                cursor += 1
            if 0 < cursor < stop:
                found[depth], path[depth + 1] = cursor, self.rows[cursor]
                depth += 1
            else:
                depth, top = depth - 1, top - 1
                found[top] = row
        return top

    def factorize(self, scales: Vector, diagonal: Vector) -> None:
        size, used = len(scales), 0
        work, marks = zeros(size), counting(size, 2 * size)
        path, found = counting(0, size), counting(0, size)
        for row in range(size):
            self.steps[row] = -1
        for k in range(size):
            column = self.order[k]
            work[column], top = diagonal[column], self.search(column, k, marks, path, found, size)
            for q in range(self.indptr[column], self.indptr[column + 1]):
                row = self.indices[q]
                work[row] = scales[row] * self.entries[q] * scales[column]
                if work[row] != 0:
                    top = self.search(row, k, marks, path, found, top)
            if used + size > len(self.rows):
                rows, values = counting(0, 2 * (used + size)), zeros(2 * (used + size))
                for q in range(used):
                    rows[q], values[q] = self.rows[q], self.values[q]
                self.rows, self.values = rows, values
            rows, values, best = self.rows, self.values, -1
            for row in found[top:]:
                step, value = self.steps[row], work[row]
                if step < 0:
                    best = row if best < 0 or abs(value) > abs(work[best]) else best
                elif value != 0:
                    rows[used], values[used], work[row] = self.order[step], value, 0.0
                    used += 1
                    for q in range(self.middles[step] + 1, self.starts[step + 1]):
                        work[np.uint64(rows[np.uint64(q)])] -= values[np.uint64(q)] * value
            if best < 0 or (k % 256 == 0 and interrupted()):
                self.starts[size] = 0
                return
            if self.steps[column] < 0 and abs(work[column]) > self.tolerance * abs(work[best]):
                best = column
            pivot, work[best] = work[best], 0.0
            rows[used], values[used], self.middles[k], self.steps[best] = best, pivot, used, k
            used += 1
            for row in found[top:]:
                if work[row] != 0:
                    rows[used], values[used], work[row] = row, work[row] / pivot, 0.0
                    used += 1
            self.starts[k + 1] = used

    def solve(self, right: Matrix) -> Matrix:
        size, width = right.shape
        rows, values, out = self.rows, self.values, np.empty((size, width))
        if self.starts[size] == 0:  # the factorisation did not finish
            fill(out.reshape(-1), np.nan)
            return out
        for k in range(size):
            middle, line = self.middles[k], out[self.order[k]]
            assign(line, right[rows[middle]])
            for q in range(middle + 1, self.starts[k + 1]):
                add_scaled(right[rows[q]], -values[q], line)
        for k in range(size - 1, -1, -1):
            middle, line = self.middles[k], out[self.order[k]]
            rescale(line, 1 / values[middle])
            for q in range(self.starts[k], middle):
                add_scaled(out[rows[q]], -values[q], line)
        return out

    def solve_one(self, right: Vector) -> Vector:
        size, rows, values, out = len(right), self.rows, self.values, np.empty(len(right))
        if self.starts[size] == 0:
            fill(out, np.nan)
            return out
        for k in range(size):
            middle = self.middles[k]
            out[self.order[k]] = entry = right[rows[middle]]
            for q in range(middle + 1, self.starts[k + 1]):
                right[rows[q]] -= values[q] * entry
        for k in range(size - 1, -1, -1):
            middle = self.middles[k]
            out[self.order[k]] = entry = out[self.order[k]] / values[middle]
            for q in range(self.starts[k], middle):
                out[rows[q]] -= values[q] * entry
        return out
