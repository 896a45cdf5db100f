"""Cyclic coordinate descent on the quadratic model (Friedman, Hastie and Tibshirani, 2010).

Anderson extrapolation speeds it up (Bertrand and Massias, 2021), and Newton steps on the
active face finish it.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted
from fastprox.kernels.inner.face_newton import try_point
from fastprox.kernels.linalg.cholesky import solve_in_place
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, total, zeros
from fastprox.kernels.newton.parts import FaceStep, Guess, QuadraticModel, Terms

_MOST_SWEEPS = 1000
_ANDERSON_MEMORY = 5
# Successive changes are nearly parallel, so the diagonal of their Gram matrix grows by this.
_ANDERSON_DAMPING = 1e-10
# Sweeps spent on one model count this much towards the next one's trial.
_REMEMBERED_SHARE = 0.75
# A budget that Newton steps leave unspent is capped at this many of them.
_MOST_STEPS_SAVED = 10
# Conjugate gradients solve a Newton step this well, which tells reliably what reaches a kink.
_NEWTON_ACCURACY = 1e-3
_ROUNDING = 1e-15
_SLOTS_BETWEEN_POLLS = 256
# The step on a column that the loss ignores: long enough to minimise the penalty alone.
FLAT_STEP = 1e100


class CoordinateDescent(Compiled):
    """An `InnerSolver`. Each sweep adds to a budget, from which Newton steps are paid.

    So easy problems never pay for a factorisation, and hard ones are not left to the sweeps.
    """

    model: QuadraticModel
    terms: Terms
    newton: FaceStep
    guess: Guess
    guesses: bool
    budget_per_sweep: float
    rows_per_sweep: float  # the caller's own work on the rows, which adds to the budget too
    gram_cost: Vector  # in sweeps, as a quadratic in the set's size; beyond it this gives up
    smooth: bool  # the penalty has one face, so a Newton step is enough
    budget: float
    spent: float
    mutable_fields: ClassVar[tuple[str, ...]] = ("budget", "spent")

    def find_steps(self, columns: Indices, x: Vector, inflation: float, steps: Vector) -> None:
        for slot in range(len(columns)):
            curvature = self.model.step_curvature(slot, 1)
            steps[slot] = 1 / (inflation * curvature) if curvature > 0 else FLAT_STEP

    def sweep(self, columns: Indices, x: Vector, steps: Vector) -> float:
        """Update each term once, and return a lower bound on the decrease."""
        model, decrease = self.model, 0.0
        for slot in range(len(columns)):
            step, old = steps[slot], x[slot]
            slope = model.gradient_at(slot) if step < FLAT_STEP else 0.0
            x[slot] = new = self.terms.prox_one(columns[slot], old - step * slope, step)
            if new != old:
                model.move(slot, new - old)
                decrease += (new - old) * (new - old) / (2 * step)
            if (slot + 1) % _SLOTS_BETWEEN_POLLS == 0 and interrupted():
                break
        return decrease

    def stay_on_face(self, column: int, old: float, new: float) -> float:
        return new if new * old > 0 else 0.0

    def extrapolate(self, columns: Indices, x: Vector, changes: Matrix, steps: Vector) -> float:
        """Try the blend of the last sweeps' results whose blended change is least."""
        memory, weighted = len(changes), np.empty(len(x))
        factor, blend = np.empty((memory, memory)), np.empty(memory)
        for a in range(memory):
            for slot in range(len(x)):
                weighted[slot] = changes[a, slot] / steps[slot]
            for b in range(a + 1):
                rest = dot(weighted, changes[b]) * (1 + _ANDERSON_DAMPING * (a == b))
                for above in range(b):
                    rest -= factor[above, a] * factor[above, b]
                factor[b, a] = rest / factor[b, b] if b < a else math.sqrt(max(rest, 0.0))
        fill(blend, 1.0)
        solve_in_place(factor, blend)
        trial = zeros(len(x))
        for a in range(1, memory):
            add_scaled(trial, -total(blend[:a]) / total(blend), changes[a])
        for slot in range(len(x)):
            value = x[slot] + trial[slot]
            trial[slot] = self.stay_on_face(columns[slot], x[slot], value)
        return max(try_point(self.model, self.terms, columns, x, trial, False), 0.0)

    def minimize(self, columns: Indices, x: Vector, forcing: float, inflation: float) -> bool:
        size = len(columns)
        allowance = self.gram_cost[0] + size * (self.gram_cost[1] + size * self.gram_cost[2])
        if self.smooth:
            return self.newton.attempt(columns, x, math.inf, forcing)[0] <= allowance
        steps, self.spent = np.empty(size), _REMEMBERED_SHARE * self.spent
        self.find_steps(columns, x, inflation, steps)
        changes, remembered = np.empty((_ANDERSON_MEMORY, size)), 0
        progress = self.guess.attempt(columns, x) if self.guesses else 0.0
        self.budget += self.rows_per_sweep / size
        for sweep in range(_MOST_SWEEPS):
            change = changes[remembered]
            assign(change, x)
            self.model.settle()
            decrease = self.sweep(columns, x, steps)
            progress += decrease
            moved = 0.0
            for slot in range(size):
                change[slot] = x[slot] - change[slot]
                moved = max(moved, abs(change[slot]) - _ROUNDING * abs(x[slot]))
            settled = sweep > 0 and decrease * inflation <= forcing * forcing * progress
            if settled or not moved > 0 or interrupted():
                break
            if self.spent > allowance:
                return False
            self.budget += self.budget_per_sweep * inflation
            remembered += 1
            cost, decrease = self.newton.attempt(columns, x, self.budget, _NEWTON_ACCURACY)
            self.spent += 1 + cost
            if cost > 0:
                self.budget, remembered = min(self.budget - cost, _MOST_STEPS_SAVED * cost), 0
            elif remembered == _ANDERSON_MEMORY:
                decrease, remembered = self.extrapolate(columns, x, changes, steps), 0
            progress += decrease
        return True
