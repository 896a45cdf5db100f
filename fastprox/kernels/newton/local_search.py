"""A search for a better support than the one at which coordinate descent has stopped.

The support and the most promising other columns form a pool, whose quadratic model goes to the
`Moves`. What they propose is kept only if it lowers the true objective, with a finite fit.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import assign, rescale, zeros
from fastprox.kernels.newton.parts import InnerSolver, Predictor, QuadraticModel, Subproblem, Terms
from fastprox.kernels.newton.pool import PRODUCTS_PER_ENTRY, Pool
from fastprox.kernels.newton.proximal_newton import JUMPLESS_INFLATION
from fastprox.kernels.newton.tableau import NOWHERE, Moves

# A descent at one of these multiples of alpha lets many in or drives many out, and the descent
# back often ends lower than any single move could.
_DETOURS = 0.5, 2.0, 0.2, 4.0, 0.01, 16.0, 0.7, 1.4, 1e-4
# A search goes on while it pays. This share of the objective earns its budget again, up to a limit.
_EARNING_GAIN, _MOST_EARNED = 0.02, 6.0
# A gain below this share of the objective is only what the solver had left.
_SETTLED = 1e-7
# A detour may take in this many more members than twice the support.
_SPARE_MEMBERS = 24
# Of a loss that is not quadratic: how many moves may fail in a round, without and with work to
# spare, and the Newton steps of each.
_FEW_FAILURES, _MOST_FAILURES, _MOST_STEPS = 3, 30, 12
# This share of an overestimate still counts against its column at the next alpha.
_REMEMBERED = 0.8
_MOST_HALVINGS = 12
# A refit is given up once it is this many of its last decreases short.
_HOPELESS = 3.0
# A Newton step costs about this many entries of work for each row, besides its columns.
_WORK_PER_ROW = 60.0


class Jumpless(Compiled):
    """An `InnerSolver` that keeps its support, so that a refit does not undo the move on trial."""

    inner: InnerSolver

    def minimize(self, columns: Indices, x: Vector, forcing: float, inflation: float) -> bool:
        return self.inner.minimize(columns, x, forcing, max(inflation, JUMPLESS_INFLATION))


class LocalSearch(Compiled):
    """A `SupportSearch`. Unless `thorough`, it only adds and drops."""

    design: Columns
    terms: Terms
    predictor: Predictor
    subproblem: Subproblem
    model: QuadraticModel
    pool: Pool
    moves: Moves
    coef: Vector
    intercepts: Vector
    lower: Vector
    upper: Vector
    overestimates: Vector  # by column: how much less than promised its last failed move gained
    theta: Vector
    curvature: Vector
    quadratic: bool
    thorough: bool
    least_gain: float
    height: float  # of a dense column that costs as much as one of these
    budget: float  # of work for each alpha, before any is earned
    spent: float = 0.0  # outside the moves, less their work at earlier alphas
    gained: float = 0.0  # at this alpha, as a share of the objective
    mutable_fields = ("spent", "gained")

    def most_work(self, gain: float) -> float:
        """Return how much the moves may have done in all, if a further share is gained."""
        earned = min((self.gained + gain) / _EARNING_GAIN, _MOST_EARNED)
        return self.budget * (1 + earned) - self.spent

    def evaluate(self, coef: Vector) -> tuple[Indices, Vector, float]:
        """Set the predictor by these coefficients; return their support, values and objective."""
        support, x, size = np.empty(len(coef), np.int64), np.empty(len(coef)), 0
        for j in range(len(coef)):
            support[size], x[size] = j, coef[j]
            size += coef[j] != 0
        support, x = support[:size], x[:size]
        self.design.prepare(support)
        self.predictor.restart(support, x)
        return support, x, self.predictor.state()[0] + self.terms.change(support, zeros(size), x)[0]

    def refit(self, support: Indices, x: Vector, target: float, final: bool) -> tuple[int, float]:
        gradient, size = np.empty(len(x)), len(x)
        self.design.correlate(support, self.theta, gradient)
        self.spent += len(self.theta) * _WORK_PER_ROW
        self.spent += self.height * size * (4 + size / PRODUCTS_PER_ENTRY)
        return self.subproblem.refine(support, support[:0], x, gradient, target, final)

    def shorten(self, columns: Indices, coef: Vector) -> None:
        """Halve the step to `coef` while that gains: a model overshoots where the loss is flat."""
        least, trial = self.evaluate(coef)[2], coef.copy()
        for _ in range(_MOST_HALVINGS):
            for j in columns:
                trial[j] = (coef[j] + self.coef[j]) / 2 if coef[j] != 0 else 0.0
            found = self.evaluate(trial)[2]
            self.spent += len(self.theta) * _WORK_PER_ROW
            if found >= least and math.isfinite(least):
                break
            least = found
            assign(coef, trial)

    def attempt(self, columns: Indices, point: Vector, objective: float, target: float) -> float:
        """Move to a point of the pool, refitted, if that gains. Return the gain, or the loss."""
        coef, intercepts, outcome = self.coef.copy(), self.intercepts.copy(), status.CONVERGED
        for slot in range(len(columns)):
            coef[columns[slot]] = point[slot]
        if not self.quadratic:
            self.shorten(columns, coef)
        support, x, found = self.evaluate(coef)
        goal = objective - self.least_gain
        for _ in range(0 if self.quadratic else _MOST_STEPS):
            if found < goal or not math.isfinite(found):
                break
            decrease = self.refit(support, x, target, False)[1]
            found -= decrease
            if found - _HOPELESS * decrease > goal:
                break
        if found < goal and not self.quadratic:
            outcome = self.refit(support, x, target, True)[0]
        for slot in range(len(x)):
            coef[support[slot]] = x[slot]
        # Without a jump, all that a refit can gain is what the tolerance left.
        jumped = False
        for j in columns:
            jumped = jumped or (coef[j] == 0) != (self.coef[j] == 0)
        if jumped and found < goal and outcome != status.UNBOUNDED:
            assign(self.coef, coef)
            self.gained += 1 - found / objective
            return objective - found
        assign(self.intercepts, intercepts)
        return min(objective - found, 0.0) if goal <= found < math.inf else -objective

    def explore(self, alpha: float, objective: float, best: Vector) -> float:
        """Write the best point that descents and detours find, and return its model's gain."""
        moves, point = self.moves, best.copy()
        moves.descend(self.thorough, moves.work_done() + _MOST_EARNED * self.budget)
        least = moves.read(best)
        # If all that gains nothing, each member in turn must leave, so that others can replace it.
        for turn in range(len(_DETOURS) + len(best) * self.quadratic):
            slot = turn - len(_DETOURS)
            if slot >= 0 and (best[slot] == 0 or -least > _SETTLED * objective):
                continue
            most_work = self.most_work(-least / objective)
            if not (self.thorough and moves.work_done() < most_work) or interrupted():
                break
            if slot < 0:
                self.terms.set_alpha(alpha * _DETOURS[turn])
                moves.descend(False, most_work)
                self.terms.set_alpha(alpha)
            else:
                moves.do_without(slot, most_work)
            moves.descend(True, most_work + self.budget)
            if moves.read(point) < least - self.least_gain:
                least = moves.read(best)
            else:
                moves.go_to(best)
        return -least

    def try_each(self, columns: Indices, x: Vector, objective: float, target: float) -> bool:
        """Try single moves on the loss itself, in the model's order, and keep those that gain."""
        gains, point, limit = zeros(len(x)), zeros(len(x)), self.spent + self.budget
        self.moves.go_to(x)
        self.moves.rank(self.thorough, gains)
        failures, found = 0, False
        for _ in range(len(x)):
            best, promise = NOWHERE, -math.inf
            for slot in range(len(x)):
                corrected = gains[slot] - self.overestimates[columns[slot]]
                best, promise = (slot, corrected) if corrected > promise else (best, promise)
            most = _MOST_FAILURES if self.thorough and self.spent < limit else _FEW_FAILURES
            if best == NOWHERE or failures >= most or interrupted():
                break
            self.moves.make_move(best)
            self.moves.read(point)
            self.moves.go_to(x)
            for slot in range(len(x)):  # the same step, from where earlier moves have led
                now = self.coef[columns[slot]]
                if (point[slot] == 0) == (x[slot] == 0):
                    moved = min(now + point[slot] - x[slot], self.upper[columns[slot]])
                    point[slot] = max(moved, self.lower[columns[slot]]) if now != 0 else 0.0
            gain = self.attempt(columns, point, objective, target)
            if gain > 0:
                objective, found = objective - gain, True
            else:
                failures += 1
                self.overestimates[columns[best]] = 0.0 if found else max(gains[best] - gain, 0.0)
            gains[best] = -math.inf
        return found

    def improve(self, alpha: float, gradient: Vector, target: float, first: bool) -> bool:
        if first:
            self.spent, self.gained = -self.moves.work_done(), 0.0
            rescale(self.overestimates, _REMEMBERED)
        elif not self.moves.work_done() < self.most_work(0.0):
            return False
        columns, kept, work = self.pool.renew(self.coef, gradient)
        x, slopes, size = zeros(len(columns)), zeros(len(columns)), 0
        for slot in range(len(columns)):
            x[slot] = self.coef[columns[slot]]
            size += x[slot] != 0
        objective, known = self.evaluate(self.coef)[2], len(kept) if self.quadratic else 0
        self.design.prepare(columns)
        if known:
            self.model.retain(kept)
        self.model.rebuild(columns, self.curvature, known)
        products = self.height * (len(x) - known) * (len(x) + known) / 2
        self.spent += work + products / PRODUCTS_PER_ENTRY
        self.design.correlate(columns, self.theta, slopes)
        self.moves.load(columns, x, slopes, min(len(x), 2 * size + _SPARE_MEMBERS))
        best = x.copy()
        promising = self.explore(alpha, objective, best) > self.least_gain
        if promising and self.attempt(columns, best, objective, target) > 0:
            return True
        if not self.quadratic and self.try_each(columns, x, objective, target):
            return True
        self.evaluate(self.coef)
        return False
