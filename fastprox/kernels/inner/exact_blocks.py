"""The group lasso's blocks, each minimised exactly in its eigenbasis (Yang and Hastie, 2024)."""

import math

from fastprox.jit import Indices, Matrix, Vector, routine, vectorized
from fastprox.kernels.inner.block_descent import BlockDescent
from fastprox.kernels.linalg.vectors import fill, zeros

_MOST_JACOBI_SWEEPS, _MOST_NEWTON_STEPS = 30, 50
# Entries this small beside their diagonal are left. They slow a step, but do not move its goal.
_OFF_DIAGONAL = 1e-3
# Newton's method converges quadratically, so a step this short leaves an error far below the move.
_LAST_STEP = 1e-3


@routine
def _rotate(a: Vector, b: Vector, cosine: float, sine: float) -> None:
    for k in range(len(a)):
        a[k], b[k] = cosine * a[k] - sine * b[k], sine * a[k] + cosine * b[k]


@routine
def diagonalize(matrix: Matrix, values: Vector, damping: float) -> None:
    """Replace a semi-definite matrix by its eigenvectors, as rows, by Jacobi's rotations.

    They are accurate whatever the scales of the columns.
    """
    size, rest = len(matrix), matrix.copy()
    fill(matrix.reshape(matrix.size), 0.0)
    for a in range(size):
        matrix[a, a], rest[a, a] = 1.0, rest[a, a] * (1 + damping * size)
    for _ in range(_MOST_JACOBI_SWEEPS):
        rotated = False
        for a in range(size):
            for b in range(a):
                first, second, entry = rest[a, a], rest[b, b], rest[a, b]
                if entry * entry > _OFF_DIAGONAL**2 * abs(first * second):
                    ratio, rotated = (second - first) / (2 * entry), True
                    tangent = math.copysign(1 / (abs(ratio) + math.sqrt(1 + ratio * ratio)), ratio)
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    _rotate(matrix[a], matrix[b], cosine, tangent * cosine)
                    _rotate(rest[a], rest[b], cosine, tangent * cosine)
                    rest[a, a], rest[b, b] = first - tangent * entry, second + tangent * entry
                    rest[a, b] = rest[b, a] = 0.0
                    for k in range(size):
                        rest[k, a], rest[k, b] = rest[a, k], rest[b, k]
        if not rotated:
            break
    for a in range(size):
        values[a] = max(rest[a, a], 0.0)


class ExactBlockDescent(BlockDescent):
    """For a penalty that is proportional to each group's norm, with no bounds."""

    damping: float  # above the rounding error of a group's Hessian
    # By column:
    values: Vector  # from `starts` on, the eigenvalues; `blocks` holds the eigenvectors
    strengths: Vector

    _step_on_block = BlockDescent.minimize_block

    def prepare_block(self, columns: Indices, slot: int, version: int) -> float:
        column, width = columns[slot], self.widths[columns[slot]]
        values = self.values[self.starts[column] :][:width]
        if self.versions[column] != version:
            self.form_block(slot, self.block(column))
            diagonalize(self.block(column), values, self.damping)
            self.versions[column] = version
        unit, largest = zeros(width), 0.0
        unit[0] = 1.0
        self.strengths[column] = self.terms.change(
            columns[slot : slot + width], zeros(width), unit
        )[0]
        for value in values:
            largest = max(largest, value)
        return largest

    @vectorized
    def minimize_block(self, column: int, step: float, work: Matrix) -> float:
        width, strength = self.widths[column], self.strengths[column]
        if not 1 < width <= self.widest:
            return self._step_on_block(column, step, work)
        vectors, values = self.block(column), self.values[self.starts[column] :]
        x, gradient, new, old, slopes = work[0], work[1], work[2], work[3], work[4]
        square = size = largest = 0.0
        for a in range(width):
            along = slope = 0.0
            for b in range(width):
                along, slope = along + vectors[a, b] * x[b], slope + vectors[a, b] * gradient[b]
            old[a], slopes[a] = along, slope if values[a] > 0 else 0.0
            square, size = square + (values[a] * along - slopes[a]) ** 2, size + along * along
            largest = max(largest, values[a])
        # The new norm h makes (values old - slopes) / (values h + strength) a unit vector. One over
        # its length is concave in h, so Newton's method finds the root from any start.
        # Below `least` a tiny strength would overflow, and the root is never there.
        least = (math.sqrt(square) - strength) / largest
        norm = max(math.sqrt(size), least) if least > 0 else 0.0
        for _ in range(_MOST_NEWTON_STEPS if least > 0 and strength > 0 else 0):
            length = rate = 0.0
            for a in range(width):
                inverse = 1 / (values[a] * norm + strength) if values[a] > 0 else 0.0
                share = ((values[a] * old[a] - slopes[a]) * inverse) ** 2
                length, rate = length + share, rate + share * inverse * values[a]
            change = length * (math.sqrt(length) - 1) / rate
            norm = max(norm + change, least)
            if abs(change) <= _LAST_STEP * norm:
                break
        vanishes, ridge, decrease = (
            strength > 0 and norm == 0,
            strength / norm if norm else 0.0,
            0.0,
        )
        for b in range(width):
            new[b] = 0.0 if vanishes else x[b]
        for a in range(width):
            move = -old[a]
            if not vanishes and values[a] + ridge > 0:
                move = -(slopes[a] + ridge * old[a]) / (values[a] + ridge)
                for b in range(width):
                    new[b] += move * vectors[a, b]
            decrease += values[a] * move * move / 2
        return decrease
