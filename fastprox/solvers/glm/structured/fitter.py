"""The `Fitter` for any penalty on B w - b."""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.kernels.calls import publish_progress
from fastprox.penalties.base import SeparablePenalty
from fastprox.solvers.glm import problem as glm
from fastprox.solvers.glm.problem import Fits
from fastprox.solvers.glm.structured.convex import solve_problem
from fastprox.solvers.glm.structured.existence import is_infeasible, is_separated
from fastprox.solvers.glm.structured.model import Model
from fastprox.solvers.glm.structured.problem import Problem, Solution
from fastprox.solvers.glm.structured.regression import Regression
from fastprox.solvers.glm.structured.reweighting import Reweighting, is_concave, slope_at_zero
from fastprox.solvers.glm.structured.terms import Terms
from fastprox.solvers.glm.structured.threshold import (
    ITERATIONS,
    TOL,
    convex_threshold,
    lasso_threshold,
    raise_bound,
    rough_threshold,
)

# Lq can leave no zero that it starts with, so it starts from lassos at these shares of alpha_max.
_LADDER = (0.8, 0.5, 0.25, 0.1, 0.04, 0.015, 5e-3, 1e-3)
# A penalty without a corner never gets to zero; this many times the lasso's alpha comes close.
_NEARLY_FLAT = 1e3


class StructuredBackend:
    """Minimise mean loss + alpha * penalty(B w - b) + sparsity * |w|_1 within bounds."""

    def __init__(self, problem: glm.Problem) -> None:
        self._design, self._null = problem.design, problem.null
        self._specification = specification = problem.specification
        self.null_loss, self._unbounded = self._null.loss, False
        width = self._design.shape[1]
        self._terms = Terms(specification, width + specification.fit_intercept, np.ones(width))
        self._concave = is_concave(self._terms.function)
        self._flat: Vector | None = None
        self._ladder: list[Vector] | None = None
        self._threshold: float | None = None

    def _model(self) -> Model:
        has_intercept = self._specification.fit_intercept
        return Model(Regression(self._design, self._null, has_intercept), self._terms)

    def _flat_fit(self, model: Model) -> Vector | None:
        """Return the fit with every term zero, or None if b or the bounds rule that out."""
        if self._flat is None:
            problem = model.at(math.inf)
            if not is_infeasible(problem):
                self._flat = solve_problem(problem, model.regression.origin(), TOL, ITERATIONS).x
        return self._flat

    def _starts(self, model: Model) -> list[Vector]:
        if self._ladder is None:
            flat = self._flat_fit(model)
            x = model.regression.origin() if flat is None else flat
            top = rough_threshold(model, x) if flat is None else lasso_threshold(model, x)
            ladder = [] if flat is None else [flat]
            for share in _LADDER:
                weights = self._terms.levels(share * top)
                x = solve_problem(model.lasso(weights), x, TOL, ITERATIONS).x
                # The same terms, shrunk less, are nearer to what a concave penalty makes of them.
                relaxed = np.where(model.sizes(x) > 0, 0.2 * weights, np.inf)
                relaxed[weights == 0] = 0.0
                ladder.append(solve_problem(model.lasso(relaxed), x, TOL, ITERATIONS).x)
            self._ladder = ladder
        return self._ladder

    def _fit(
        self, model: Model, alpha: float, x: Vector, warm: bool, tol: float, max_iter: int
    ) -> tuple[Problem, Solution]:
        """Return the fit at one alpha, with the convex problem that it solves."""
        if not (self._concave and 0 < alpha < math.inf and max_iter):
            problem = model.at(alpha)
            return problem, solve_problem(problem, x, tol, max_iter)
        descent = Reweighting(model, alpha, tol)
        starts = [descent.convex_fit(x)] + [x] * warm
        if math.isinf(slope_at_zero(self._terms.function)):
            starts = [descent.best_start(starts + self._starts(model))]
        start = min(starts, key=descent.problem.objective)
        solution = descent.descend(start, max_iter)
        return descent.tangents(solution.x), solution

    def _jump_threshold(self, model: Model, flat: Vector) -> float:
        """Return the least alpha at which no fit that the descent finds beats the flat one."""
        rest, unit = model.at(0.0), model.at(1.0)
        base, floor = rest.objective(flat), unit.objective(flat) - rest.objective(flat)

        def bound(x: Vector) -> float:
            value = rest.objective(x)
            rise = unit.objective(x) - value - floor
            return (base - value) / rise if model.sizes(x).any() and rise > 0 else 0.0

        def fit(alpha: float, x: Vector) -> Vector:
            return self._fit(model, alpha, x, True, 1e-8, ITERATIONS)[1].x

        x = max(self._starts(model), key=bound)
        return raise_bound(fit, bound, bound(x), x) if bound(x) > 0 else 0.0

    def _find_threshold(self, model: Model) -> float:
        terms, flat = self._terms, self._flat_fit(model)
        if flat is None:
            return _NEARLY_FLAT * rough_threshold(model, model.regression.origin())
        if self._unbounded or (self.null_loss == 0 and not flat.any()):
            return 0.0
        if isinstance(terms.function, SeparablePenalty) and not terms.l1:
            slope = slope_at_zero(terms.function) if terms.function.even else 0.0
            if math.isinf(slope) and self._concave:
                return self._jump_threshold(model, flat)
            return lasso_threshold(model, flat) / (
                slope if 0 < slope < math.inf else 1 / _NEARLY_FLAT
            )
        rate = terms.slope()
        if rate is not None:
            return convex_threshold(model, flat, model.at, rate)
        return _NEARLY_FLAT * rough_threshold(model, flat)

    def alpha_max(self) -> float:
        """Return the least alpha at which all penalised terms are zero."""
        if self._threshold is None:
            with np.errstate(all="ignore"):
                self._threshold = self._find_threshold(self._model())
        return self._threshold

    def _conclude(
        self, model: Model, alpha: float, problem: Problem, solution: Solution, tol: float
    ) -> Solution:
        """Say why a fit fell short, and prefer the flat fit at the threshold, where they tie."""
        if solution.status != status.CONVERGED and is_infeasible(problem):
            raise ValueError(
                "no coefficients satisfy the constraints: the bounds, a Box penalty and the rows "
                "of B w - b that an infinite alpha or penalty_factor holds at zero contradict "
                "each other"
            )
        if not np.isfinite(solution.x).all():
            return Solution(model.regression.origin(), math.inf, solution.n_iter, status.NOT_FINITE)
        if self._threshold is not None and self._flat is not None and alpha >= self._threshold:
            excess = model.at(alpha).objective(self._flat) - model.at(alpha).objective(solution.x)
            if excess <= min(1e-13, tol) * model.regression.scale:
                solution = solution._replace(x=self._flat)
        if self._unbounded or is_separated(problem, solution, tol):
            return solution._replace(status=status.UNBOUNDED)
        return solution

    def _to_unknowns(self, coefficients: Vector, intercept: float) -> Vector:
        if self._specification.fit_intercept:
            return np.append(coefficients, intercept - self._null.intercept)
        return coefficients

    def _to_coefficients(self, x: Vector) -> tuple[Vector, float]:
        lower, upper = self._specification.lower, self._specification.upper
        intercept = self._null.intercept + x[-1] if self._specification.fit_intercept else 0.0
        return np.clip(x[: len(lower)], lower, upper), intercept

    def solve(self, alphas: Vector, start: glm.Point | None, tol: float, max_iter: int) -> Fits:
        """Fit the alphas in order, each from the last; `start` is (coefficients, intercept)."""
        model, fits = self._model(), Fits.empty(alphas, self._design.shape[1])
        regression = model.regression
        x = regression.origin() if start is None else self._to_unknowns(*start)
        # Overflow in a trial step is expected, and each method checks what it keeps.
        with np.errstate(all="ignore"):
            if not regression.loss(regression.predict(x)) <= 10 * regression.null_loss:
                x = regression.origin()
            for index, alpha in enumerate(map(float, alphas)):
                warm = index > 0 or start is not None
                problem, solution = self._fit(model, alpha, x, warm, tol, max_iter)
                x, fits.gaps[index], fits.n_iters[index], fits.statuses[index] = self._conclude(
                    model, alpha, problem, solution, tol
                )
                fits.coefs[index], fits.intercepts[index] = self._to_coefficients(x)
                fits.losses[index] = regression.loss(regression.predict(x))
                publish_progress(index + 1)
        return fits
