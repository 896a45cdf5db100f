"""Newton steps on the support, which finish what coordinate descent would crawl through."""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, routine
from fastprox.kernels.glm.interfaces import CURVATURE, HIGH, LOW, SLOPE, QuadraticModel, Terms
from fastprox.kernels.linalg.vectors import assign, fill, zeros

_MOST_HALVINGS = 12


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
    early: float  # coefficients that reach a kink within this share of a step are pinned together
    most_solves: int  # in one step

    def walk(
        self, slots: Indices, groups: Indices, piece: Matrix, step: Vector, x: Vector, early: float
    ) -> int:
        """Move x by the Newton step, but pin whatever reaches a kink and solve again.

        With `early` at 0 this always descends, and costs a solve for each pin. The
        model is left as it was. Return the number of solves.
        """
        model, count, pins = self.model, len(slots), zeros(len(x))
        slots, arrivals, pull = slots.copy(), np.empty(count), zeros(len(x))
        for slot in slots:
            pull[slot] = -piece[SLOPE, slot]
        for solves in range(self.most_solves):
            first, crowd = 1.0, 0
            for k in range(count):
                slot = slots[k]
                room = piece[HIGH if step[slot] > 0 else LOW, slot] - x[slot]
                arrivals[k] = room / step[slot] if step[slot] != 0 else math.inf
                first, crowd = min(first, arrivals[k]), crowd + (arrivals[k] < early)
            last = solves == self.most_solves - 1
            length = 1.0 if last else 0.0 if crowd > 1 else first
            for slot in slots[:count]:
                pull[slot] = (pull[slot] - model.gradient_at(slot)) * (1 - length)
                x[slot] = min(
                    max(x[slot] + length * step[slot], piece[LOW, slot]), piece[HIGH, slot]
                )
            if length == 1 or interrupted():
                break
            for slot in slots[:count]:
                pull[slot] += model.gradient_at(slot)
            remaining = 0
            for k in range(count):
                slot = slots[k]
                if arrivals[k] == first or arrivals[k] < early * (crowd > 1):
                    kink = piece[HIGH if step[slot] > 0 else LOW, slot]
                    pins[slot], x[slot] = kink - x[slot], kink
                    model.move(slot, pins[slot])
                else:
                    slots[remaining], remaining = slot, remaining + 1
            count = remaining
            fill(step, 0.0)
            for slot in slots[:count]:
                step[slot] = pull[slot] - model.gradient_at(slot)
            if count == 0 or not model.solve(slots[:count], groups, piece, step):
                break
        for slot in range(len(x)):
            if pins[slot] != 0:
                model.move(slot, -pins[slot])
        return solves

    def newton_step(self, slots: Indices, groups: Indices, piece: Matrix, step: Vector) -> bool:
        fill(step, 0.0)
        for slot in slots:
            step[slot] = -self.model.gradient_at(slot) - piece[SLOPE, slot]
        return self.model.solve(slots, groups, piece, step)

    def attempt(self, columns: Indices, x: Vector, budget: float) -> tuple[float, float]:
        size, model = len(columns), self.model
        piece = np.empty((5, size))
        self.terms.describe_piece(columns, x, piece)
        slots, groups, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
        for k in range(size):
            groups[k] = k if self.widths[columns[k]] else groups[k - 1]
            slots[count] = k
            bends = model.step_curvature(k, 1) > 0 or piece[CURVATURE, k] > 0
            count += piece[LOW, k] < piece[HIGH, k] and bends
        slots = slots[:count]
        cost = model.solve_cost(slots, piece) if count else math.inf
        if cost > budget:
            return 0.0, 0.0

        step, trial = np.empty(size), np.empty(size)
        for early in (self.early, 0.0):
            if not self.newton_step(slots, groups, piece, step):
                # A concave penalty lies below its tangent, which therefore gives a descent.
                for slot in slots:
                    piece[CURVATURE, slot] = max(piece[CURVATURE, slot], 0.0)
                if not self.newton_step(slots, groups, piece, step):
                    return cost, 0.0
            assign(trial, x)
            solves = self.walk(slots, groups, piece, step, trial, early)
            cost += solves
            decrease = try_point(model, self.terms, columns, x, trial, True)
            if decrease >= 0:
                return cost, decrease
            if solves == 0:
                break
        for _ in range(_MOST_HALVINGS):
            for k in range(size):
                trial[k] = x[k] + (trial[k] - x[k]) / 2
            decrease = try_point(model, self.terms, columns, x, trial, True)
            if decrease >= 0:
                return cost, decrease
        return cost, 0.0
