"""The working-set loop (Johnson and Guestrin, 2015), along a path of alphas.

A pass over all columns either certifies the fit or names the columns to add. The problem on
the chosen columns then goes to the proximal Newton steps.
"""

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
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.sketch import Sketch
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.newton.parts import (
    LEAST_DECREASE,
    UNSUITED,
    Optimality,
    Predictor,
    Subproblem,
    SupportSearch,
    Terms,
)
from fastprox.kernels.newton.working_set import Selection

# A round is idle if the objective stays put and the error stays above this share of its least.
_IDLE_SHARE, _MOST_IDLE_ROUNDS = 0.9, 4
# Once a round gains less than this share of the null loss, the working set has settled.
_SETTLED = 1e-5
# It has also nearly settled if it grows by at most this many columns, and by `small_growth`.
_FEW_COLUMNS = 16
# A model's gradient misses some columns. If a pass costs less than this many on the working set,
# it looks for them once the error is this share of the null loss.
_CHEAP_PASS, _FIRST_LOOK = 3, 1e-2
# A warm start within the tolerance is still worth one round, unless it is this far within.
_EXACT_START = 1e-6


class Solver(Interface):
    def restart(self, gradient_known: bool) -> float:
        """Start from the coefficients and intercepts in place, and return the loss."""

    def visit(self, alpha: float, threshold: float) -> None:
        """Take one round at an alpha on the way to another, and certify nothing."""

    def solve(self, alpha: float, threshold: float, max_iter: int) -> tuple[int, int, float, float]:
        """Fit one alpha; return the status, the iterations, the loss and the last error."""


class WorkingSetSolver(Compiled):
    design: Columns
    terms: Terms
    predictor: Predictor
    optimality: Optimality
    subproblem: Subproblem
    selection: Selection
    search: SupportSearch
    sketch: Sketch
    coef: Vector
    gradient: Vector
    scores: Vector
    theta: Vector
    model_theta: Vector
    alphas: Vector  # the first is the one in hand
    quadratic: bool
    searches: bool
    may_misjudge: bool  # the error is blind to jumps
    sketched: bool  # the gradient is exact only on the columns that might move
    margin: float  # columns this close to entering come along, which saves passes
    small_growth: float
    largest_set: int
    null_loss: float
    # After a rough round, the true gradient mostly shows what that round left undone, while
    # the model's shows which columns are missing. Only the true one can certify a fit.
    gradient_is_modelled: bool = False
    restarted: bool = True
    separated: bool = False  # then no smaller alpha has a finite fit either
    mutable_fields = ("gradient_is_modelled", "restarted", "separated")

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

    def restart(self, gradient_known: bool) -> float:
        columns, self.restarted = self.selection.seed(self.coef), True
        self.design.prepare(columns)
        self.predictor.restart(columns, self.picked(self.coef, columns))
        if not gradient_known:
            self.renew_gradient(self.theta)
        return self.predictor.state()[0]

    def survey(self) -> tuple[Indices, float]:
        """Score all columns; return those that matter, and the error that they leave."""
        level = self.predictor.state()[1]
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
        return listed, self.optimality.error(listed, x, gradient)

    def improved(self, alpha: float, threshold: float, first: bool) -> bool:
        found = self.search.improve(alpha, self.gradient, threshold / 2, first)
        if found or not self.quadratic:
            self.restart(not found)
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
        few = len(columns) - len(kept) <= _FEW_COLUMNS + len(kept) * self.small_growth
        final = settled or (complete and few)
        if self.gradient_is_modelled and len(self.coef) < _CHEAP_PASS * len(columns):
            target = max(target, _FIRST_LOOK * self.null_loss * (len(columns) < len(self.coef)))
        kept, self.restarted = kept[: 0 if self.restarted else len(kept)], False
        outcome, decrease = self.subproblem.refine(columns, kept, x, gradient, target, final)
        for slot in range(len(columns)):
            self.coef[columns[slot]] = x[slot]
        rough = not final and outcome == status.CONVERGED
        self.gradient_is_modelled = rough and (self.sketched or not self.quadratic)
        self.renew_gradient(self.model_theta if rough and not self.quadratic else self.theta)
        if self.sketched and not rough and self.subproblem.left_gradient():
            self.sketch.take(columns, gradient)
        return outcome, decrease

    def visit(self, alpha: float, threshold: float) -> None:
        self.terms.set_alpha(alpha)
        self.gradient_is_modelled = self.sketched
        self.work(self.survey()[0], threshold, True)

    def solve(self, alpha: float, threshold: float, max_iter: int) -> tuple[int, int, float, float]:
        self.terms.set_alpha(alpha)
        self.alphas[0] = alpha
        least, idle_rounds, decrease, outcome = math.inf, 0, math.inf, status.CONVERGED
        searched = False
        for iteration in range(max_iter + 1):
            (listed, error), loss = self.survey(), self.predictor.state()[0]
            if self.separated or outcome == status.UNBOUNDED:
                self.separated = loss < status.SATURATED * self.null_loss
                return status.UNBOUNDED, iteration, loss, error
            if outcome != status.CONVERGED or not math.isfinite(loss):
                return outcome if math.isfinite(loss) else status.NOT_FINITE, iteration, loss, error
            exact = -1.0 if self.may_misjudge and not self.searches else threshold * _EXACT_START
            if error <= (threshold if iteration else exact):
                if not (self.searches and self.improved(alpha, threshold, not searched)):
                    return status.CONVERGED, iteration, loss, error
                (listed, error), loss, least = self.survey(), self.predictor.state()[0], math.inf
                searched = True
            gaining = error < _IDLE_SHARE * least or decrease > LEAST_DECREASE * self.null_loss
            idle_rounds, least = 0 if gaining else idle_rounds + 1, min(least, error)
            if idle_rounds == _MOST_IDLE_ROUNDS:
                return status.STALLED, iteration, loss, error
            if iteration == max_iter:
                break
            settled = decrease < _SETTLED * self.null_loss or iteration == max_iter - 1
            outcome, decrease = self.work(listed, threshold / 2, settled)
            if outcome == UNSUITED or interrupted():
                return outcome, iteration, loss, error
        return status.ITERATION_LIMIT, max_iter, loss, error


@kernel
def restart(solver: Solver, gradient_known: bool) -> float:
    return solver.restart(gradient_known)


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
    intercept: Vector,
    first: int,
    thresholds: Vector,
    max_iter: int,
    fits: tuple[Vector, Matrix, Matrix, Vector, Vector, Indices, Indices],
) -> int:
    """Fit the alphas from `first` on, and return how many of all are done.

    `coef` and `intercept` are the solver's own, and `fits` holds the arrays of a `Fits`.
    """
    alphas, coefs, intercepts, losses, errors, n_iters, statuses = fits
    for row in range(first, len(alphas)):
        statuses[row], count, losses[row], errors[row] = solver.solve(
            alphas[row], thresholds[row], max_iter
        )
        n_iters[row] += count
        assign(coefs[row], coef)
        assign(intercepts[row], intercept)
        if statuses[row] == UNSUITED or interrupted():
            return row
        report_progress(row + 1)
    return len(alphas)
