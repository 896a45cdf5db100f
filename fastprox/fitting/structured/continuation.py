"""The back end for any penalty on B w - b: each alpha starts from the last.

A concave penalty descends from the lasso (Zou and Li 2008). Lq can leave no zero that it starts
with, so it also tries a ladder of lassos.
"""

import functools
import math

import numpy as np

from fastprox.fitting.problem import Fits, Point, Problem
from fastprox.fitting.structured.existence import is_infeasible, is_separated
from fastprox.fitting.structured.hinge_loss import HingeSolver
from fastprox.fitting.structured.method_choice import Solution, Solver
from fastprox.fitting.structured.row_form import Penalization, RowForm
from fastprox.fitting.structured.threshold import (
    convex_threshold,
    lasso_threshold,
    raise_bound,
    rough_threshold,
)
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.kernels.calls import publish_progress
from fastprox.kernels.structured.reweighting import INNER_ITERATIONS, INNER_TOL

# The ladder's shares of the lasso's threshold. Each fit is then relaxed: the same terms, shrunk
# less, are nearer to what a concave penalty makes of them.
_LADDER, _RELAXED = (0.8, 0.5, 0.25, 0.1, 0.04, 0.015, 5e-3, 1e-3), 0.2
# A penalty without a corner never gets to zero; this many times the lasso's alpha comes close.
_NEARLY_FLAT = 1e3
# At the threshold the flat fit is preferred, if it is no higher than this relatively.
_TIE = 1e-13
# A start with this many times the null loss is worse than none.
_WORST_START = 10


class StructuredBackend:
    """Minimise mean loss + alpha * penalty(B w - b) + sparsity * |w|_1 within bounds."""

    def __init__(self, problem: Problem) -> None:
        self._problem, specification = problem, problem.specification
        self._origin = np.zeros(problem.design.shape[1] + specification.fit_intercept)
        self._form = RowForm(specification, len(self._origin))
        function = self._form.function
        self._concave = function.structure == "separable" and function.concave
        self._threshold: float | None = None
        self._flat: Solution | None = None
        self._ladder: list[Vector] = []

    def _solver(self) -> Solver:
        hinged = self._problem.null.response.family._hinge
        return (HingeSolver if hinged else Solver)(self._problem, self._form)

    def _flat_fit(self, solver: Solver) -> Solution | None:
        """Return the fit with every term zero, or None if b or the bounds rule that out."""
        if self._flat is None and not is_infeasible(self._form, held := self._form.at(math.inf)):
            self._flat = solver.solve(held, self._origin)
        return self._flat

    def _ladder_of_lassos(self, solver: Solver) -> list[Vector]:
        if not self._ladder:
            form, flat = self._form, self._flat_fit(solver)
            x, ladder = (flat.x, [flat.x]) if flat else (self._origin, [])
            top = lasso_threshold(solver, flat) if flat else rough_threshold(solver, x)
            for share in _LADDER:
                levels = form.levels(share * top)
                x = solver.solve(form.lasso(levels), x).x
                levels[(form.sizes(solver.residuals(x)) == 0) & (levels > 0)] = np.inf
                ladder.append(solver.solve(form.lasso(_RELAXED * levels), x).x)
            self._ladder = ladder
        return self._ladder

    def _fit(
        self, solver: Solver, alpha: float, x: Vector, warm: bool, tol: float, max_iter: int
    ) -> tuple[Penalization, Solution]:
        """Return the fit at one alpha, with the convex problem that it solves."""
        form, penalization = self._form, self._form.at(alpha)
        if not (self._concave and penalization.n_term_rows and max_iter):
            has_gap = bool(form.function.has_conjugate)
            return penalization, solver.solve(penalization, x, tol, max_iter, has_gap)
        slope, levels = form.function.slope_at_zero, form.levels(alpha)
        levels[levels < np.inf] *= 1.0 if math.isinf(slope) else slope
        starts = [solver.solve(form.lasso(levels), x, min(tol, INNER_TOL)).x] + [x] * warm
        objective = functools.partial(solver.objective, penalization)

        def rounds(x: Vector, count: int, secant: bool = False) -> Vector:
            return solver.reweight(alpha, x, tol, count, secant)[1].x

        if math.isinf(slope):  # try a few rounds from the two most promising starts
            starts = sorted(starts + self._ladder_of_lassos(solver), key=objective)
            movable = [x for x in starts if form.finite_factors @ form.sizes(solver.residuals(x))]
            tried = [rounds(x, 3) for x in movable[:2]]
            tried += [rounds(rounds(min(tried, key=objective), 3, True), 2)] if tried else []
            starts = starts[:1] + tried
        return solver.reweight(alpha, min(starts, key=objective), tol, max_iter)

    def _jump_threshold(self, solver: Solver, flat: Vector) -> float:
        """Return the least alpha at which no fit that the descent finds beats the flat one."""
        rest, unit = self._form.at(0.0), self._form.at(1.0)
        base = solver.objective(rest, flat)
        floor = solver.objective(unit, flat) - base

        def bound(x: Vector) -> float:
            value, moves = solver.objective(rest, x), self._form.sizes(solver.residuals(x)).any()
            rise = solver.objective(unit, x) - value - floor
            return (base - value) / rise if moves and rise > 0 else 0.0

        def fit(alpha: float, x: Vector) -> Vector:
            return self._fit(solver, alpha, x, True, 10 * INNER_TOL, INNER_ITERATIONS)[1].x

        x = max(self._ladder_of_lassos(solver), key=bound)
        return raise_bound(fit, bound, bound(x), x) if bound(x) > 0 else 0.0

    def _find_threshold(self) -> float:
        form, solver = self._form, self._solver()
        function, flat = form.function, self._flat_fit(solver)
        if flat is None:
            return _NEARLY_FLAT * rough_threshold(solver, self._origin)
        if self._problem.null.loss == 0 and not flat.x.any():
            return 0.0
        if function.structure == "separable" and not form.l1:
            slope = function.slope_at_zero if function.even else 0.0
            if math.isinf(slope) and self._concave:
                return self._jump_threshold(solver, flat.x)
            slope = slope if 0 < slope < math.inf else 1 / _NEARLY_FLAT
            return lasso_threshold(solver, flat) / slope

        def rise(t: Vector) -> float:
            if form.l1:
                groups = function.slope_at_zero * form.finite_factors @ form.sizes(t)
                return float(groups + form.l1 * np.abs(t).sum())
            return float(function._slope_along(t))

        if function.convex and 0 < rise(np.cos(np.arange(form.count))) < math.inf:
            return convex_threshold(solver, flat.x, form.at, rise)
        return _NEARLY_FLAT * rough_threshold(solver, flat.x)

    def alpha_max(self) -> float:
        if self._threshold is None:
            with np.errstate(all="ignore"):
                self._threshold = self._find_threshold()
        return self._threshold

    def _conclude(
        self, solver: Solver, alpha: float, convex: Penalization, solution: Solution, tol: float
    ) -> Solution:
        """Say why a fit fell short, and prefer the flat fit at the threshold, where they tie."""
        if solution.status != status.CONVERGED and is_infeasible(self._form, convex):
            raise ValueError(
                "no coefficients satisfy the constraints: the bounds, a Box penalty and the rows "
                "of B w - b that an infinite alpha or penalty_factor holds at zero contradict "
                "each other"
            )
        if self._threshold is not None and alpha >= self._threshold and self._flat:
            objective = functools.partial(solver.objective, self._form.at(alpha))
            if objective(self._flat.x) - objective(solution.x) <= min(_TIE, tol) * solver.scale:
                solution = solution._replace(x=self._flat.x)
        separated = is_separated(solver, convex, solution, tol)
        return solution._replace(status=status.UNBOUNDED) if separated else solution

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        return self.solve_from(alphas, [start] + [None] * (len(alphas) - 1), tol, max_iter)

    def solve_from(
        self, alphas: Vector, starts: list[Point | None], tol: float, max_iter: int
    ) -> Fits:
        """Fit each alpha from its own start, or without one from the last fit."""
        null, specification, x = self._problem.null, self._problem.specification, self._origin
        solver, width = self._solver(), len(specification.lower)
        fits = Fits.empty(alphas, width)
        with np.errstate(all="ignore"):  # overflow in a trial is expected, and never kept
            for k, (alpha, start) in enumerate(zip(alphas.tolist(), starts, strict=True)):
                if start is not None:
                    given = np.append(start.coef, start.intercept - null.intercept)[: len(x)]
                    x = given if solver.differentiate(given)[0] <= _WORST_START * null.loss else x
                convex, found = self._fit(
                    solver, alpha, x, k > 0 or start is not None, tol, max_iter
                )
                found = self._conclude(solver, alpha, convex, found, tol)
                x, fits.gaps[k], fits.n_iters[k], fits.statuses[k], _ = found
                fits.coefs[k] = np.clip(x[:width], specification.lower, specification.upper)
                fits.intercepts[k] = null.intercept + x[width:].sum()
                fits.losses[k] = solver.differentiate(x)[0]
                publish_progress(k + 1)
        return fits
