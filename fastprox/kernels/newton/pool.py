"""The columns among which a local search moves: the support, and those likeliest to join it.

With the support refitted, a column gains its squared gradient over the part of its square that
the support leaves. So a near copy of a member is promising even though its gradient is small.
"""

import numpy as np

from fastprox.jit import Compiled, Flags, Indices, Interface, Vector
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.vectors import counting
from fastprox.kernels.newton.working_set import _value_of_rank

# Multiply-adds in a Gram matrix that take as long as updating one entry of a table.
PRODUCTS_PER_ENTRY = 5.0
# A round compares all columns with this many new members at most, and with none of twice as many.
_MOST_COMPARED = 64
# A sample of rows cannot tell a squared correlation from 1 beyond this.
_MOST_ALIKE = 0.98


class Pool(Interface):
    def renew(self, coef: Vector, gradient: Vector) -> tuple[Indices, Indices, float]:
        """Return the pool, the last one's slots that now lead it, and the work that it took."""


class LikelyColumns(Compiled):
    sample: GramColumns  # of all columns
    sample_weights: Vector  # of the first rows; without any, columns are not compared
    most_members: int  # of a larger support only the smallest move, and the rest stay as they are
    usual_size: int
    least_others: int
    # By column:
    norms: Vector  # 0 if it cannot move
    likeness: Vector  # its largest squared correlation with a member, past or present
    compared: Flags
    columns: Indices
    size: int = 0
    mutable_fields = ("size",)

    def compare(self, coef: Vector) -> float:
        width, count = len(coef), 0
        listed = counting(0, width + _MOST_COMPARED)
        for j in range(width):
            if coef[j] != 0 and not self.compared[j]:
                listed[width + min(count, _MOST_COMPARED - 1)], count = j, count + 1
        if not 0 < count <= 2 * _MOST_COMPARED:
            return 0.0
        count = min(count, _MOST_COMPARED)
        products = self.sample.new_columns(listed[: width + count], self.sample_weights, width)
        scales = np.empty(count)
        for k in range(count):
            square, self.compared[listed[width + k]] = products[width + k, k], True
            scales[k] = self.norms[listed[width + k]] / square if square > 0 else 0.0
        for j in range(width):
            largest = 0.0
            for k in range(count if self.norms[j] > 0 and coef[j] == 0 else 0):
                largest = max(largest, abs(products[j, k] * scales[k]))
            alike = (largest / self.norms[j]) ** 2 if largest > 0 else 0.0
            self.likeness[j] = max(self.likeness[j], min(alike, _MOST_ALIKE))
        return width * len(self.sample_weights) * (4 + (count + 16) / (2 * PRODUCTS_PER_ENTRY))

    def choose(self, scores: Vector, most: int, wanted: Flags) -> int:
        """Mark at most so many of the highest scores, but no negative one; return how many."""
        cutoff, count = _value_of_rank(scores.copy(), most - 1) if most < len(scores) else 0.0, 0
        for tied in range(2):
            for j in range(len(scores)):
                reached = scores[j] == cutoff if tied else scores[j] > cutoff
                if reached and count < most and scores[j] >= 0:
                    wanted[j], count = True, count + 1
        return count

    def renew(self, coef: Vector, gradient: Vector) -> tuple[Indices, Indices, float]:
        work = self.compare(coef) if len(self.sample_weights) else 0.0
        members, others = np.empty(len(coef)), np.empty(len(coef))
        wanted = self.compared.copy()
        for j in range(len(coef)):
            members[j], others[j], wanted[j], norm = -1.0, -1.0, False, self.norms[j]
            if norm > 0 and coef[j] != 0:
                members[j] = 1 / abs(coef[j] * norm)
            elif norm > 0:
                others[j] = ((gradient[j] / norm) / (1 - self.likeness[j])) ** 2
        room = self.usual_size - self.choose(members, self.most_members, wanted)
        self.choose(others, max(room, self.least_others), wanted)
        kept, size = np.empty(self.size, np.int64), 0
        for slot in range(self.size):
            j = self.columns[slot]
            kept[size], self.columns[size] = slot, j
            size, wanted[j] = size + wanted[j], False
        self.size = size
        for j in range(len(coef)):
            if wanted[j]:
                self.columns[self.size], self.size = j, self.size + 1
        return self.columns[: self.size], kept[:size], work
