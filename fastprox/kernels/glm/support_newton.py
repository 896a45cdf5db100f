"""Newton steps on the support, which finish what coordinate descent would crawl through."""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, routine
from fastprox.kernels.glm.interfaces import CURVATURE, HIGH, LOW, SLOPE, QuadraticModel, Terms
from fastprox.kernels.linalg.vectors import assign, zeros

_MOST_HALVINGS = 12
# With more coefficients than this leaving their piece, first try to stop them all at once.
_FEW_CROSSINGS = 8


@routine
def try_point(
    model: QuadraticModel, terms: Terms, columns: Indices, x: Vector, trial: Vector, lenient: bool
) -> float:
    """Move x to `trial` if that is a descent, and return the decrease; else return -1.

    `lenient` accepts a change too small to measure.
    """
    direction = np.empty(len(x))
    for slot in range(len(x)):
        direction[slot] = trial[slot] - x[slot]
    slope, bend = model.probe(direction)
    change, error = terms.change(columns, x, trial)
    decrease = -(slope + bend / 2 + change)
    if not decrease > (-error if lenient else error):
        return -1.0
    model.advance(1.0)
    assign(x, trial)
    return max(decrease, 0.0)


class SupportNewton(Compiled):
    model: QuadraticModel
    terms: Terms
    widths: Indices  # by column: the size of the term that it leads, else 0
    most_drops: int  # how often one step may solve again without a coefficient that hit a kink

    def walk(
        self, slots: Indices, groups: Indices, piece: Matrix, pull: Vector, step: Vector, x: Vector
    ) -> None:
        """Follow the step to the first kink, pin that coefficient, solve again, and so on."""
        for drops in range(self.most_drops + 1):
            length, blocker = 1.0, -1
            for k in range(len(slots)):
                slot = slots[k]
                room = piece[HIGH if step[slot] > 0 else LOW, slot] - x[slot]
                if abs(room) < length * abs(step[slot]):
                    length, blocker = abs(room / step[slot]), k
            for k in range(len(slots)):
                slot = slots[k]
                reach = math.inf if k == blocker else length
                x[slot] = min(
                    max(x[slot] + reach * step[slot], piece[LOW, slot]), piece[HIGH, slot]
                )
                pull[slot] *= 1 - length
            if blocker < 0 or len(slots) == 1 or drops == self.most_drops or interrupted():
                return
            for k in range(blocker, len(slots) - 1):
                slots[k] = slots[k + 1]
            slots = slots[:-1]
            assign(step, pull)
            if not self.model.solve(slots, groups, piece, step):
                return

    def attempt(self, columns: Indices, x: Vector, budget: float) -> tuple[float, float]:
        size, model = len(columns), self.model
        piece = np.empty((5, size))
        self.terms.describe_piece(columns, x, piece)
        slots, groups, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
        for slot in range(size):
            groups[slot] = slot if self.widths[columns[slot]] else groups[slot - 1]
            slots[count] = slot
            bends = model.step_curvature(slot, 1) > 0 or piece[CURVATURE, slot] > 0
            count += piece[LOW, slot] < piece[HIGH, slot] and bends
        slots = slots[:count]
        cost = model.solve_cost(slots, piece) if count else math.inf
        if cost > budget:
            return 0.0, 0.0

        pull, step, trial = zeros(size), np.empty(size), np.empty(size)
        for slot in slots:
            pull[slot] = -model.gradient_at(slot) - piece[SLOPE, slot]
        assign(step, pull)
        if not model.solve(slots, groups, piece, step):
            # A concave penalty lies below its tangent, which therefore gives a descent.
            for slot in slots:
                piece[CURVATURE, slot] = max(piece[CURVATURE, slot], 0.0)
            assign(step, pull)
            if not model.solve(slots, groups, piece, step):
                return cost, 0.0

        walked = self.most_drops == 0
        for _ in range(_MOST_HALVINGS):
            crossings = 0
            for slot in range(size):
                trial[slot] = min(max(x[slot] + step[slot], piece[LOW, slot]), piece[HIGH, slot])
                crossings += trial[slot] != x[slot] + step[slot]
            if walked or not 0 < crossings <= _FEW_CROSSINGS:
                decrease = try_point(model, self.terms, columns, x, trial, True)
                if decrease >= 0:
                    return cost, decrease
            shrink = 0.25
            if crossings and not walked:
                walked, shrink = True, 0.5
                assign(trial, x)
                self.walk(slots, groups, piece, pull, step, trial)
                decrease = try_point(model, self.terms, columns, x, trial, True)
                if decrease >= 0:
                    return cost, decrease
                for slot in range(size):
                    step[slot] = trial[slot] - x[slot]
            for slot in range(size):
                step[slot] *= shrink
        return cost, 0.0
