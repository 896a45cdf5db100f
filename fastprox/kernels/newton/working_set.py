"""Which columns the solver works on: the support, and the worst violators of optimality.

The set grows geometrically, as in Massias, Gramfort and Salmon (2018).
"""

import numpy as np

from fastprox.jit import Compiled, Flags, Indices, Interface, Vector, routine

# Idle columns are dropped once they are this share of the set, as that reshuffles the model.
_MOST_IDLE = 1 / 8


@routine
def _value_of_rank(values: Vector, rank: int) -> float:
    """Return the entry that `rank` others exceed, by quickselect. It reorders `values`."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return values[rank]


class Selection(Interface):
    def seed(self, coef: Vector) -> Indices:
        """Add every term with a non-zero coefficient, and return the working set."""

    def with_candidates(self, scores: Vector) -> Indices:
        """Return the working set, then the columns of all other terms with a positive score."""

    def renew(self, listed: Indices, scores: Vector, coef: Vector) -> tuple[Indices, Indices, bool]:
        """Drop idle terms and add the best candidates of `listed`.

        Return the working set, the old slots that now lead it, and whether all candidates got in.
        """


class WorkingSet(Compiled):
    widths: Indices  # by column: the size of the term that it leads, else 0
    next_member: Indices  # by column: the next in its group
    columns: Indices
    is_member: Flags
    least_growth: int
    most_growth: int
    chained: bool  # neighbouring columns are nearly alike, so one of a run is enough
    size: int = 0
    mutable_fields = ("size",)

    def append_term(self, leader: int, columns: Indices, size: int) -> int:
        column = leader
        for slot in range(size, size + self.widths[leader]):
            columns[slot], column = column, self.next_member[column]
        return size + self.widths[leader]

    def is_zero(self, leader: int, coef: Vector) -> bool:
        column = leader
        for _ in range(self.widths[leader]):
            if coef[column] != 0:
                return False
            column = self.next_member[column]
        return True

    def add(self, leader: int) -> None:
        self.is_member[leader] = True
        self.size = self.append_term(leader, self.columns, self.size)

    def seed(self, coef: Vector) -> Indices:
        for j in range(len(coef)):
            if not (self.is_member[j] or self.is_zero(j, coef)):
                self.add(j)
        return self.columns[: self.size]

    def with_candidates(self, scores: Vector) -> Indices:
        size = self.size
        for j in range(len(scores)):
            if scores[j] > 0 and not self.is_member[j]:
                size = self.append_term(j, self.columns, size)
        return self.columns[:size]

    def is_peak(self, j: int, scores: Vector, radius: int) -> bool:
        for side in (-1, 1):
            for distance in range(1, radius + 1):
                other = j + side * distance
                if not (0 <= other < len(scores) and scores[other] > 0) or self.is_member[other]:
                    break
                if scores[other] > scores[j]:
                    return False
        return True

    def quota(self, support: int, candidates: int) -> int:
        return max(self.least_growth, min(support, self.most_growth))

    def renew(self, listed: Indices, scores: Vector, coef: Vector) -> tuple[Indices, Indices, bool]:
        leaders, ranked, count = np.empty(len(listed), np.int64), np.empty(len(listed)), 0
        support = idle = 0
        for j in listed[: self.size]:
            zero = self.is_zero(j, coef)
            support += 0 if zero else self.widths[j]
            idle += self.widths[j] if zero and not scores[j] > 0 else 0
        quota = self.quota(support, len(listed) - self.size)
        radius = 2 + (len(listed) - self.size) // (2 * quota) if self.chained else 0
        complete = True
        for j in listed[self.size :]:
            if self.widths[j] and (radius == 0 or self.is_peak(j, scores, radius)):
                leaders[count], ranked[count], count = j, scores[j], count + 1
            elif self.widths[j]:
                complete = False
        # The quota counts columns, and the candidates are terms.
        if not self.chained and count:
            quota = max(1, quota * count // (len(listed) - self.size))
        cutoff = _value_of_rank(ranked[:count], quota - 1) if count > quota else 0.0

        kept, size, keep = np.empty(self.size, np.int64), 0, True
        prune = idle > _MOST_IDLE * self.size
        for slot in range(self.size):
            j = self.columns[slot]
            if self.widths[j]:
                keep = not prune or scores[j] > 0 or not self.is_zero(j, coef)
                self.is_member[j] = keep
            kept[size], self.columns[size] = slot, j
            size += keep
        self.size, room = size, 2 * quota
        for j in leaders[:count]:
            # Ties at the cutoff, as among duplicate columns, get in only while there is room.
            if scores[j] > cutoff or (scores[j] == cutoff and room > 0):
                self.add(j)
                room -= 1
            else:
                complete = False
        return self.columns[: self.size], kept[:size], complete
