"""The outer loop: a pass over all columns certifies the fit or names the columns to add."""

import math

import numpy as np

from fastprox.jit import (
    Compiled,
    Indices,
    Interface,
    Matrix,
    Vector,
    interrupted,
    kernel,
    report_progress,
)
from fastprox.kernels import status
from fastprox.kernels.glm.interfaces import UNSUITED, Iterate, JumpSearch, Terms
from fastprox.kernels.glm.working_set import Selection
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.sketch import Sketch
from fastprox.kernels.linalg.vectors import assign

_MOST_IDLE_ROUNDS = 4
# Once a round gains less than this share of the null loss, the working set has settled.
_SETTLED = 1e-5
# A jump is looked for wherever a loss this many times flatter would make one.
_FLATTER = 16.0


class Solver(Interface):
    def restart(self, intercept: float, gradient_known: bool) -> float:
        """Start from the coefficients in place, and return the loss."""

    def visit(self, alpha: float, threshold: float) -> None:
        """Take one round at an alpha on the way to another, and certify nothing."""

    def solve(self, alpha: float, threshold: float, max_iter: int) -> tuple[int, int, float]:
        """Fit one alpha; return the status, the iterations and the last shortfall."""

    def state(self) -> tuple[float, float, float]:
        """Return the intercept, the loss and the sum of the curvatures."""


class WorkingSetSolver(Compiled):
    design: Columns
    terms: Terms
    iterate: Iterate
    selection: Selection
    jumps: JumpSearch
    sketch: Sketch
    coef: Vector
    gradient: Vector
    scores: Vector
    theta: Vector
    model_theta: Vector
    quadratic: bool
    looks_for_jumps: bool
    sketched: bool  # the gradient is exact only on the columns that might move
    margin: float  # columns this close to entering come along, which saves passes
    largest_set: int
    null_loss: float
    # After a rough round, the true gradient mostly shows what that round left undone, while
    # the model's shows which columns are missing. Only the true one can certify a fit.
    gradient_is_modelled: bool = False
    mutable_fields = ("gradient_is_modelled",)

    def picked(self, values: Vector, columns: Indices) -> Vector:
        part = np.empty(len(columns))
        for slot in range(len(columns)):
            part[slot] = values[columns[slot]]
        return part

    def renew_gradient(self, r: Vector) -> None:
        if self.sketched:
            self.sketch.follow(r)
        else:
            self.design.multiply_transposed(r, self.gradient)

    def restart(self, intercept: float, gradient_known: bool) -> float:
        columns = self.selection.seed(self.coef)
        self.design.prepare(columns)
        self.iterate.restart(columns, self.picked(self.coef, columns), intercept)
        if not gradient_known:
            self.renew_gradient(self.theta)
        return self.iterate.state()[1]

    def state(self) -> tuple[float, float, float]:
        return self.iterate.state()

    def survey(self) -> tuple[Indices, float]:
        """Score all columns; return those that matter, and the shortfall that they leave."""
        level = self.iterate.state()[2]
        if self.sketched and not self.gradient_is_modelled:
            bounds = np.empty(len(self.gradient))
            self.sketch.bound(bounds)
            self.terms.score(bounds, level, self.margin, self.scores)
            self.sketch.correct(self.selection.with_candidates(self.scores))
        self.terms.score(self.gradient, level, self.margin, self.scores)
        listed = self.selection.with_candidates(self.scores)
        if self.gradient_is_modelled:
            return listed, math.inf
        x, gradient = self.picked(self.coef, listed), self.picked(self.gradient, listed)
        return listed, self.iterate.shortfall(listed, x, gradient)

    def jumped(self) -> bool:
        intercept, _, level = self.iterate.state()
        self.terms.score(self.gradient, level / _FLATTER, 0.0, self.scores)
        found, shift = self.jumps.improve(self.selection.with_candidates(self.scores), self.coef)
        self.restart(intercept + shift, not found)
        return found

    def work(self, listed: Indices, target: float, settled: bool) -> tuple[int, float]:
        """Renew the working set and solve on it; return a status and the decrease."""
        columns, kept, complete = self.selection.renew(listed, self.scores, self.coef)
        if len(columns) > self.largest_set:
            return UNSUITED, 0.0
        self.design.prepare(columns)
        x, gradient = self.picked(self.coef, columns), self.picked(self.gradient, columns)
        if self.gradient_is_modelled:
            self.design.correlate(columns, self.theta, gradient)
        # While many columns are still coming in, an exact solve would be wasted.
        final = settled or (complete and len(columns) - len(kept) <= 16 + len(kept) // 6)
        outcome, decrease = self.iterate.refine(columns, kept, x, gradient, target, final)
        for slot in range(len(columns)):
            self.coef[columns[slot]] = x[slot]
        rough = not final and outcome == status.CONVERGED
        self.gradient_is_modelled = rough and (self.sketched or not self.quadratic)
        self.renew_gradient(self.model_theta if rough and not self.quadratic else self.theta)
        return outcome, decrease

    def visit(self, alpha: float, threshold: float) -> None:
        self.terms.set_alpha(alpha)
        self.gradient_is_modelled = self.sketched
        self.work(self.survey()[0], threshold, True)

    def solve(self, alpha: float, threshold: float, max_iter: int) -> tuple[int, int, float]:
        self.terms.set_alpha(alpha)
        best, idle_rounds, decrease, outcome = math.inf, 0, math.inf, status.CONVERGED
        for iteration in range(max_iter + 1):
            listed, shortfall = self.survey()
            if not math.isfinite(self.iterate.state()[1]):
                return status.NOT_FINITE, iteration, shortfall
            if outcome != status.CONVERGED:
                return outcome, iteration, shortfall
            # A warm start within the tolerance is still worth one round, unless it is exact.
            bar = threshold if iteration else threshold * 1e-6
            if shortfall <= bar:
                if not (self.looks_for_jumps and self.jumped()):
                    return status.CONVERGED, iteration, shortfall
                listed, shortfall = self.survey()
                best = math.inf
            headway = shortfall < 0.9 * best or decrease > 1e-14 * self.null_loss
            idle_rounds, best = 0 if headway else idle_rounds + 1, min(best, shortfall)
            if idle_rounds == _MOST_IDLE_ROUNDS:
                return status.STALLED, iteration, shortfall
            if iteration == max_iter:
                break
            settled = decrease < _SETTLED * self.null_loss or iteration == max_iter - 1
            outcome, decrease = self.work(listed, threshold / 2, settled)
            if outcome == UNSUITED or interrupted():
                return outcome, iteration, shortfall
        return status.ITERATION_LIMIT, max_iter, shortfall


@kernel
def restart(solver: Solver, intercept: float, gradient_known: bool) -> float:
    return solver.restart(intercept, gradient_known)


@kernel
def visit(solver: Solver, alphas: Vector, threshold: float) -> None:
    for alpha in alphas:
        if not interrupted():
            solver.visit(alpha, threshold)


@kernel
def would_move(terms: Terms, alpha: float, gradient: Vector, level: float, scores: Vector) -> None:
    """Give a positive score to each term that would leave zero at this alpha."""
    terms.set_alpha(alpha)
    terms.score(gradient, level, 0.0, scores)


@kernel
def solve_path(
    solver: Solver,
    coef: Vector,
    alphas: Vector,
    first: int,
    threshold: float,
    max_iter: int,
    coefs: Matrix,
    figures: Matrix,
) -> int:
    """Fit the alphas from `first` on, and return how many of all are done.

    A row of `figures` gets the intercept, loss, shortfall, iterations and status.
    """
    for index in range(first, len(alphas)):
        outcome, iterations, shortfall = solver.solve(alphas[index], threshold, max_iter)
        row = figures[index]
        row[0], row[1], _ = solver.state()
        row[2], row[3], row[4] = shortfall, row[3] + iterations, outcome
        assign(coefs[index], coef)
        if outcome == UNSUITED or interrupted():
            return index
        report_progress(index + 1)
    return len(alphas)
