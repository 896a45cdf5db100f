"""Block coordinate descent, for a penalty on groups.

A group is minimised on its own small Hessian, by accelerated proximal gradient steps that touch
no row. That serves any prox; the plain group lasso has the exact updates of `exact_blocks`.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, interrupted
from fastprox.kernels.inner.coordinate_descent import FLAT_STEP, CoordinateDescent
from fastprox.kernels.linalg.vectors import assign, dot, fill

# Steps on a block end once their square is this share of the first's.
_MOST_BLOCK_STEPS, _BLOCK_ACCURACY = 30, 1e-2
_SLOTS_BETWEEN_POLLS = 256
# After the first sweeps of a solve, groups at zero are looked at only once in so many.
_FIRST_SWEEPS, _SWEEPS_BETWEEN_LOOKS = 2, 5


class BlockDescent(CoordinateDescent):
    # By column:
    widths: Indices
    starts: Indices  # of its group's Hessian in `blocks`
    versions: Indices  # of the model, when that Hessian was formed
    blocks: Vector
    widest: int  # group that has a Hessian there
    kept_budget: float  # the share of the budget for Newton steps that outlives a solve
    convex: bool  # momentum could carry a concave penalty uphill
    null_loss: float
    sweeps: int
    mutable_fields: ClassVar[tuple[str, ...]] = (*CoordinateDescent.mutable_fields, "sweeps")

    def block(self, column: int) -> Matrix:
        start, width = self.starts[column], self.widths[column]
        return self.blocks[start : start + width * width].reshape(width, width)

    def form_block(self, slot: int, block: Matrix) -> None:
        """Read a group's Hessian off the model's response to a move of each member."""
        model, before = self.model, np.empty(len(block))
        for a in range(len(block)):
            before[a] = model.gradient_at(slot + a)
        for a in range(len(block)):
            block[a, a] = model.step_curvature(slot + a, 1)
            nudge = math.sqrt(self.null_loss / block[a, a]) if block[a, a] > 0 else 1.0
            nudge = math.ldexp(1.0, math.frexp(nudge)[1])  # so that undoing it leaves no error
            model.move(slot + a, nudge)
            for b in range(a):
                entry = (model.gradient_at(slot + b) - before[b]) / nudge
                block[a, b] = block[b, a] = entry if block[a, a] > 0 < block[b, b] else 0.0
            model.move(slot + a, -nudge)

    def prepare_block(self, columns: Indices, slot: int, version: int) -> float:
        """Bring a group's Hessian up to date, and return Gershgorin's bound on it."""
        column, largest = columns[slot], 0.0
        if self.versions[column] != version:
            self.form_block(slot, self.block(column))
            self.versions[column] = version
        for row in self.block(column):
            size = 0.0
            for entry in row:
                size += abs(entry)
            largest = max(largest, size)
        return largest

    def find_steps(self, columns: Indices, x: Vector, inflation: float, steps: Vector) -> None:
        version, self.budget, self.sweeps = self.model.settle(), self.kept_budget * self.budget, 0
        for slot in range(len(columns)):
            width = self.widths[columns[slot]]
            if width:
                bound = self.model.step_curvature(slot, width)
                if 1 < width <= self.widest:
                    bound = min(bound, self.prepare_block(columns, slot, version))
                fill(
                    steps[slot : slot + width], 1 / (inflation * bound) if bound > 0 else FLAT_STEP
                )

    def minimize_block(self, column: int, step: float, work: Matrix) -> float:
        """Find the move from `work[0]`, given the gradient; return a bound on the decrease."""
        width, first = self.widths[column], 0.0
        x, gradient, new, move, ahead = work[0], work[1], work[2, :width], work[3], work[4]
        for count in range(_MOST_BLOCK_STEPS if 1 < width <= self.widest else 1):
            start = self.starts[column]
            for a in range(width):
                row = self.blocks[start + a * width : start + (a + 1) * width]
                slope = gradient[a] + dot(row, ahead) if count else gradient[a]
                new[a] = x[a] + (ahead[a] if count else 0.0) - step * slope
            if width == 1:
                new[0] = self.terms.prox_one(column, new[0], step)
            else:
                self.terms.prox_group(column, new, step)
            square, momentum = 0.0, self.convex * count / (count + 3)
            for a in range(width):
                change = new[a] - x[a]
                square += (change - ahead[a]) ** 2 if count else change * change
                ahead[a], move[a] = change + momentum * (change - move[a]), change
            first = first if count else square
            if not square > _BLOCK_ACCURACY * first:
                break
        return first / (2 * step)

    def sweep(self, columns: Indices, x: Vector, steps: Vector) -> float:
        model, work, decrease = self.model, np.empty((5, len(columns))), 0.0
        fill(work[3], 0.0)
        self.sweeps += 1
        skips = (
            self.convex and self.sweeps > _FIRST_SWEEPS and self.sweeps % _SWEEPS_BETWEEN_LOOKS != 1
        )
        for slot in range(len(columns)):
            width = self.widths[columns[slot]]
            if (slot + 1) % _SLOTS_BETWEEN_POLLS == 0 and interrupted():
                break
            resting = skips
            for k in range(slot, slot + width):
                resting = resting and x[k] == 0
            if width == 0 or resting:
                continue
            for k in range(width):
                work[1, k] = model.gradient_at(slot + k) if steps[slot] < FLAT_STEP else 0.0
            assign(work[0, :width], x[slot:])
            decrease += self.minimize_block(columns[slot], steps[slot], work)
            for k in range(width):
                if work[2, k] != x[slot + k]:
                    model.move(slot + k, work[2, k] - x[slot + k])
                    x[slot + k] = work[2, k]
        return decrease

    def stay_on_face(self, column: int, old: float, new: float) -> float:
        # A member of a group passes through zero smoothly.
        return new if old != 0 and (self.widths[column] != 1 or new * old > 0) else 0.0
