"""The quadratic model on a copy of the working set in single precision: weighted, centred, packed.

Sweeps wait on memory, and this copy is half the size. Its residual holds only the change since the
model's centre, where the gradient is exact, so its rounding errors shrink with the steps.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Indices, Vector, routine, vectorized, zero_matrix
from fastprox.kernels.inner.residual_model import LEAST_VARIANCE, ResidualModel
from fastprox.kernels.linalg.vectors import assign, dot

_BATCH, _GROWTH = 8, 2
# Lines are padded to whole rounds of a vectorised loop, and start on a cache line.
_PADDING, _LINE_BYTES = 64, 64


def packed_lines(count: int, n_rows: int) -> NDArray[Any]:
    """Return zeros for some columns."""
    length = -(-n_rows // _PADDING) * _PADDING
    room = np.zeros(count * length + _LINE_BYTES, np.float32)
    first = -room.ctypes.data % _LINE_BYTES // room.itemsize
    return room[first : first + count * length].reshape(count, length)


@routine
@vectorized
def _dot(a: NDArray[Any], b: NDArray[Any]) -> float:
    product = np.float32(0)
    for i in range(len(a)):
        product += a[i] * b[i]
    return float(product)


@routine
@vectorized
def _add(target: NDArray[Any], scale: float, source: NDArray[Any]) -> None:
    single = np.float32(scale)
    for i in range(len(target)):
        target[i] += single * source[i]


class PackedModel(ResidualModel):
    """For one output and a diagonal Hessian."""

    lines: NDArray[Any]  # by slot: a column over its length, padded with zeros
    changes: NDArray[Any]  # of the residual, in `unit`s: since the centre, and along the last probe
    # By slot:
    lengths: Vector  # powers of two near the true ones
    center_gradient: Vector
    unit: float  # a power of two near the residual's length

    most_lines: int
    mutable_fields = (*ResidualModel.mutable_fields, "lines")

    def make_room(self, size: int, kept: int) -> None:
        if size > len(self.lines):
            capacity = max(size, min(_GROWTH * size, self.most_lines))
            larger = zero_matrix(capacity, self.lines.shape[1], self.lines)
            for slot in range(kept):
                assign(larger[slot], self.lines[slot])
            self.lines = larger

    def retain(self, slots: Indices) -> None:
        for new in range(len(slots)):
            old = slots[new]
            if old != new:
                assign(self.lines[new], self.lines[old])
                self.lengths[new], self.diagonal[new] = self.lengths[old], self.diagonal[old]

    @vectorized
    def rebuild(self, columns: Indices, curvature: Vector, kept: int) -> None:
        if kept == 0:
            self.take_curvature(curvature)
            self.version += 1
        self.make_room(len(columns), kept)
        self.size, n_rows = len(columns), len(curvature)
        gathered, roots = np.empty((_BATCH, n_rows)), np.empty(n_rows)
        for i in range(n_rows):
            roots[i] = math.sqrt(self.curvature[i])
        for first in range(kept, self.size, _BATCH):
            self.design.gather(columns[first : first + _BATCH], 0, n_rows, gathered)
            for slot in range(first, min(first + _BATCH, self.size)):
                column, line = gathered[slot - first], self.lines[slot]
                total = dot(column, self.curvature)
                mean = self.share * total
                for i in range(n_rows):
                    column[i] = roots[i] * (column[i] - mean)
                square = dot(column, column)
                square = square if square > LEAST_VARIANCE * total * mean else 0.0
                length = math.ldexp(1.0, math.frexp(math.sqrt(square))[1])
                inverse = 1 / length if square > 0 else 0.0
                self.diagonal[slot], self.lengths[slot] = square, length
                for i in range(n_rows):
                    line[i] = inverse * column[i]

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.center_gradient[: self.size], gradient)
        self.changes[0] = 0

    def gradient_at(self, slot: int) -> float:
        product = _dot(self.lines[slot], self.changes[0])
        return self.center_gradient[slot] + self.unit * self.lengths[slot] * product

    def move(self, slot: int, change: float) -> None:
        _add(self.changes[0], change * self.lengths[slot] / self.unit, self.lines[slot])

    def gradient_into(self, out: Vector) -> None:
        for slot in range(self.size):
            out[slot] = self.gradient_at(slot)

    def lift(self, direction: Vector) -> None:
        self.changes[1] = 0
        for slot in range(self.size):
            if direction[slot] != 0:
                scale = direction[slot] * self.lengths[slot] / self.unit
                _add(self.changes[1], scale, self.lines[slot])

    def multiply(self, direction: Vector, out: Vector) -> None:
        self.lift(direction)
        for slot in range(self.size):
            out[slot] = self.unit * self.lengths[slot] * _dot(self.lines[slot], self.changes[1])

    def probe(self, direction: Vector) -> float:
        self.lift(direction)
        since, along = self.changes[0], self.changes[1]
        rise = self.unit**2 * (_dot(since, along) + _dot(along, along) / 2)
        return dot(direction, self.center_gradient) + rise

    def advance(self) -> None:
        _add(self.changes[0], 1.0, self.changes[1])
