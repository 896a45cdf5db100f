"""Newton steps on the active face, which finish what coordinate descent would crawl through.

A coefficient that the step takes to a kink or a bound is pinned there, and the step is solved
again for the rest, as in the active-set method of Osborne, Presnell and Turlach (2000).
"""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted, routine
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill, zeros
from fastprox.kernels.newton.parts import (
    CURVATURE,
    FACE_ROWS,
    HIGH,
    LOW,
    SLOPE,
    QuadraticModel,
    Terms,
)

# A step that still does not descend when it is this many times shorter is left to the sweeps.
_MOST_SHORTENING = 4096


@routine
def try_point(
    model: QuadraticModel, terms: Terms, columns: Indices, x: Vector, trial: Vector, lenient: bool
) -> float:
    """Move x to `trial` if that is a descent, and return the decrease; else return -1.

    `lenient` accepts a change too small to measure.
    """
    direction = trial.copy()
    add_scaled(direction, -1.0, x)
    rise, error = terms.change(columns, x, trial)
    decrease = -(model.probe(direction) + rise)
    if not decrease > (-error if lenient else error):
        return -1.0
    model.advance()
    assign(x, trial)
    return max(decrease, 0.0)


class FaceNewton(Compiled):
    """A `FaceStep`."""

    model: QuadraticModel
    terms: Terms
    widths: Indices  # by column: the size of the term that it leads, else 0
    early: float  # coefficients that reach a kink within this share of a step are pinned together
    most_solves: int  # in one step
    least_cost: float = 0.0  # below this budget the face is not even looked at
    mutable_fields = ("least_cost",)

    def walk(
        self,
        slots: Indices,
        groups: Indices,
        face: Matrix,
        descent: Vector,
        x: Vector,
        early: float,
        accuracy: float,
    ) -> int:
        """Move x by the Newton step for `descent`, pinning whatever reaches a kink.

        With `early` at 0 this always descends, and costs a solve for each pin. Return the
        number of solves, which is 0 if the Hessian is indefinite.
        """
        count, slots, descent = len(slots), slots.copy(), descent.copy()
        step, pins, arrivals = zeros(len(x)), zeros(len(x)), np.empty(len(slots))
        for solves in range(self.most_solves):
            fill(step, 0.0)
            for slot in slots[:count]:
                step[slot] = descent[slot]
            if count == 0 or not self.model.solve(slots[:count], groups, face, step, accuracy):
                return solves
            first, crowd = 1.0, 0
            for k in range(count):
                slot = slots[k]
                room = face[HIGH if step[slot] > 0 else LOW, slot] - x[slot]
                arrivals[k] = room / step[slot] if step[slot] != 0 else math.inf
                first, crowd = min(first, arrivals[k]), crowd + (arrivals[k] < early)
            length = 1.0 if solves == self.most_solves - 1 else 0.0 if crowd > 1 else first
            remaining = 0
            for k in range(count):
                slot, moved = slots[k], x[slots[k]] + length * step[slots[k]]
                moved = min(max(moved, face[LOW, slot]), face[HIGH, slot])
                if length < 1 and (arrivals[k] == first or arrivals[k] < early * (crowd > 1)):
                    x[slot] = face[HIGH if step[slot] > 0 else LOW, slot]
                    pins[slot] = x[slot] - moved
                else:
                    x[slot], slots[remaining], remaining = moved, slot, remaining + 1
                descent[slot] *= 1 - length
            if length == 1 or interrupted():
                break
            if crowd > 1:
                self.model.multiply(pins, step)
                add_scaled(descent, -1.0, step)
            fill(pins, 0.0)
            count = remaining
        return solves + 1

    def attempt(
        self, columns: Indices, x: Vector, budget: float, accuracy: float
    ) -> tuple[float, float]:
        if budget <= self.least_cost:
            return 0.0, 0.0
        size, model = len(columns), self.model
        face = np.empty((FACE_ROWS, size))
        self.terms.describe_face(columns, x, face)
        slots, groups, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
        for k in range(size):
            groups[k] = k if self.widths[columns[k]] else groups[k - 1]
            slots[count] = k
            curved = model.step_curvature(k, 1) > 0 or face[CURVATURE, k] > 0
            count += face[LOW, k] < face[HIGH, k] and curved
        slots = slots[:count]
        cost = model.solve_cost(slots, face) if count else math.inf
        if self.least_cost > 0 and count:  # an iterative solve's cost changes only when it is made
            self.least_cost = cost
        if not cost < budget:
            return 0.0, 0.0

        descent, trial, early, convexified = np.empty(size), np.empty(size), self.early, False
        model.gradient_into(descent)
        for k in range(size):
            descent[k] = -descent[k] - face[SLOPE, k]
        for _ in range(3):
            assign(trial, x)
            solves = self.walk(slots, groups, face, descent, trial, early, accuracy)
            if solves == 0:
                if convexified:
                    return cost, 0.0
                # A concave penalty lies below its tangent, which therefore gives a descent.
                for slot in slots:
                    face[CURVATURE, slot] = max(face[CURVATURE, slot], 0.0)
                convexified = True
                continue
            cost += solves - 1
            decrease = try_point(model, self.terms, columns, x, trial, True)
            if decrease >= 0:
                return cost, decrease
            if solves == 1 or early == 0:
                break
            early = 0.0
        shortening = 1
        while shortening < _MOST_SHORTENING:
            for k in range(size):
                trial[k] = x[k] + (trial[k] - x[k]) / 2
            decrease, shortening = (
                try_point(model, self.terms, columns, x, trial, True),
                2 * shortening,
            )
            if decrease >= 0:
                return cost, decrease
        return cost, 0.0
