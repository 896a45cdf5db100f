"""The working-set `Backend`: where a solve starts, which plans it tries, and when it stops."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastprox.fitting.problem import Fits, Point, Problem
from fastprox.fitting.working_set.assembly import Assembly
from fastprox.fitting.working_set.compression import (
    compress,
    loss_errors,
    should_compress,
    should_keep_covariances,
)
from fastprox.fitting.working_set.largest_alpha import largest_alpha, least_true
from fastprox.fitting.working_set.layout import Layout, lay_out
from fastprox.fitting.working_set.least_norm import MOST_COLUMNS, shorten
from fastprox.fitting.working_set.plans import COVARIANCES, is_worth_sketching, plans_for
from fastprox.fitting.working_set.runaways import mark_faded, mark_runaways
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector
from fastprox.kernels import status

# A non-convex penalty is reached from the null model through alphas this far apart, each of
# which is solved to this tolerance (Friedman, Hastie and Tibshirani's continuation).
_CONTINUATION_RATIO, _MOST_CONTINUATION_STAGES, _CONTINUATION_TOL = 0.5, 40, 5e-4
# Groups have no local search. Letting too many in and then driving some out usually ends lower.
_DETOUR = 1.0, 1 / 3, 1.5
# A lasso is led to from this share of the largest gradient, by alphas this many times apart.
_WEAK, _LEAD_RATIO, _MOST_LEAD = 0.02, 4.0, 8
# The first of them is solved to this tolerance, which falls with alpha as the objective does.
_LEAD_TOL = 1e-3
# A warm start with this many times the null loss is abandoned.
_WORST_START = 100
# The first fixed-point residual counts as at least this share of the root of the null loss.
_LEAST_FIRST_RESIDUAL = 1e-3
# The unpenalised fit gives the largest alpha, so it is solved to rounding.
_UNPENALIZED_TOL, _UNPENALIZED_ITERATIONS = 1e-12, 1000
# Whether a fit leaves the null model shows in two rough rounds; the alpha is found this well.
_TRIAL_TOL, _TRIAL_ITERATIONS, _TRIAL_PRECISION = 1e-8, 2, 1e-6
_MOST_TRIALS = 30
# A compressed fit with an error of this share of the null loss may have drifted far along a
# direction that its factor has lost, where no gradient shows the way back.
_DRIFTED = 1e-4


class _Start(NamedTuple):
    point: Point
    gradient: Vector | None = None


class WorkingSetBackend:
    """With a `depth`, it solves a fused lasso as a lasso on the differences of that order."""

    def __init__(self, problem: Problem, depth: int = 0) -> None:
        self._problem, self._null, given = problem, problem.null, problem.specification
        self._columns = columns = SolverColumns(problem, depth)
        factors = np.append(np.zeros(depth), given.factors) if depth else given.factors
        if given.penalty._joins_outputs:
            from fastprox.fitting.working_set.norm_layouts import lay_out_norm  # few fits need it

            self._layout = lay_out_norm(given, columns.n_outputs)
        else:
            self._layout = lay_out(
                given.penalty, factors, given.lower, given.upper, columns.n_outputs
            )
        self._quadratic = problem.null.response.family.quadratic
        self._null_from = math.inf

    def _cold_start(self, layout: Layout) -> _Start:
        coef = layout.resting_point()
        gradient = None if coef.any() else self._columns.null_gradient
        return _Start(Point(coef, self._null.intercept), gradient)

    def _warm_start(self, start: Point) -> _Start:
        layout, columns = self._layout, self._columns
        coef = np.diff(start.coef, columns.depth, prepend=np.zeros(columns.depth))
        coef = coef * (columns.norms > 0)
        if not (layout.elastic_weights or math.isfinite(layout.function(coef[layout.factors > 0]))):
            return self._cold_start(layout)
        return _Start(Point(np.clip(coef, layout.lower, layout.upper), start.intercept))

    def _residual_threshold(self, tol: float) -> float:
        columns, null = self._columns, self._null
        slopes = columns.null_gradient / np.where(columns.norms > 0, columns.norms, np.inf)
        first = float(np.abs(slopes).max()) / math.sqrt(null.total_curvature)
        return tol * max(first, _LEAST_FIRST_RESIDUAL * math.sqrt(null.loss_scale))

    def _run(
        self,
        layout: Layout,
        start: _Start,
        alphas: Vector,
        tol: float | Vector,
        max_iter: int,
        stages: Vector | None = None,
    ) -> tuple[Fits, _Start]:
        """Return the fits, in the solver's own coefficients, and the point at which it ended."""
        columns, null = self._columns, self._null
        fits, done = Fits.empty(alphas, len(columns.norms), np.shape(null.intercept)), 0
        # The unpenalised fit's gradient must be exact, since it gives the largest alpha.
        sketched = layout is self._layout and is_worth_sketching(columns.design, len(alphas))
        solver = Assembly(columns, layout, sketched, len(alphas))
        unit = null.loss_scale if layout.has_gap else self._residual_threshold(1.0)
        thresholds = np.full(len(alphas), tol * unit)
        plans = plans_for(columns, layout, len(alphas))
        if should_keep_covariances(columns, layout, alphas):
            plans = [COVARIANCES, *(plan for plan in plans if not plan.on_trial)]
        if layout.is_ridge and not self._quadratic:
            # One full round would finish it. Short ones let a small `max_iter` count Newton steps.
            steps = (max_iter + 1) // 2
            plans = [replace(plan, most_steps=min(plan.most_steps, steps)) for plan in plans]
        for attempt, plan in enumerate(plans):
            solver.adopt(plan)
            worst = _WORST_START * max(null.loss, null.loss_scale)
            if not solver.restart(*start) <= worst and not attempt:
                # A sketch would go on from the residual of the abandoned start.
                solver = Assembly(columns, layout, sketched, len(alphas))
                solver.adopt(plan)
                solver.restart(*self._cold_start(layout))
            if not attempt and stages is not None and len(stages):
                solver.visit(stages, self._residual_threshold(_CONTINUATION_TOL))
            done = solver.solve(fits, done, thresholds, max_iter)
            start = _Start(Point(solver.coef, solver.intercepts))
            if done == len(alphas):
                break
        if not layout.has_gap:
            fits.gaps[:] = np.nan
        return fits, start._replace(gradient=solver.gradient)

    @functools.cached_property
    def _unpenalized(self) -> tuple[Fits, _Start]:
        layout, alphas = self._layout.at_infinite_alpha(), np.zeros(1)
        start = self._cold_start(layout)
        if start.gradient is None or (layout.lower < layout.upper).any():
            return self._run(layout, start, alphas, _UNPENALIZED_TOL, _UNPENALIZED_ITERATIONS)
        fits = Fits.empty(alphas, len(layout.lower), np.shape(self._null.intercept))
        fits.intercepts[0], fits.losses[0] = self._null.intercept, self._null.loss
        return fits, start

    @functools.cached_property
    def _modelled_alpha_max(self) -> float:
        point, gradient = self._unpenalized[1]
        assert gradient is not None
        layout = self._layout
        if layout.follows_tangents(self._quadratic):
            layout = layout.as_lasso(layout.factors * layout.function.slope_at_zero)
        return largest_alpha(self._columns, layout, point.coef, gradient)

    def _trial(self, alpha: float) -> Fits | None:
        """Return a rough fit from the unpenalised one, or None if no penalised term moves."""
        layout, start = self._layout, self._unpenalized[1]
        fits = self._run(layout, start, np.array([alpha]), _TRIAL_TOL, _TRIAL_ITERATIONS)[0]
        return fits if fits.coefs[0, layout.penalized].any() else None

    def _searched_alpha_max(self, alpha: float) -> float:
        """Go on to where each fit ties with the null model, until none beats it (Dinkelbach)."""
        layout, fits = self._layout, self._trial(alpha)
        # A quadratic loss's model is exact, so there the search only adds ways to leave zero.
        for halvings in range(1, 1 if self._quadratic or fits else _MOST_TRIALS):
            if fits := self._trial(alpha / 2**halvings):
                break
        for _ in range(_MOST_TRIALS):
            if fits is None:
                break
            height = layout.factors @ layout.function.values(fits.coefs[0])
            tie = (self._unpenalized[0].losses[0] - fits.losses[0]) / height
            alpha = float(max(tie, fits.alphas[0]) * (1 + _TRIAL_PRECISION))
            fits = self._trial(alpha)
        return alpha

    def alpha_max(self) -> float:
        alpha, layout = self._modelled_alpha_max, self._layout
        if alpha == 0 or layout.function.convex or layout.follows_tangents(self._quadratic):
            return alpha
        if layout.has_search(self._quadratic):
            # A path searches with less effort, which must not make its first fit another one.
            self._null_from = self._searched_alpha_max(alpha)
            return self._null_from
        if self._quadratic:
            return alpha
        return least_true(lambda alpha: not self._trial(alpha), alpha, _TRIAL_PRECISION)

    def _continuation(self, alpha: float) -> Vector | None:
        """Return the alphas through which a non-convex fit is reached from the null model."""
        if self._layout.function.convex or not 0 < alpha < (top := self._modelled_alpha_max):
            return None
        count = math.ceil(math.log(alpha / top, _CONTINUATION_RATIO))
        stages = np.geomspace(top, alpha, min(count, _MOST_CONTINUATION_STAGES) + 1)[1:-1]
        # Other families could run into separation, and MCP and SCAD are defined by their path.
        unsearched = not (self._layout.widths.all() or self._layout.function.alpha_scales_threshold)
        if self._quadratic and len(stages) and unsearched:
            return np.append(stages, alpha * np.array(_DETOUR))
        return stages

    def _lead_in(self, alpha: float) -> Vector:
        """Return the alphas that lead to a weak lasso on wide data, whose first support is vast."""
        columns, layout = self._columns, self._layout
        weights = layout.elastic_weights
        if self._problem.specification.penalty.structure == "grouped" and not layout.widths.all():
            # Too many groups have no pivots to thin them out, and their sweeps all but stall.
            weights = layout.function.elastic_weights
        wide = len(self._null.offset) <= len(columns.norms)
        if not (wide and weights and weights[0] and alpha):
            return np.empty(0)
        first = np.abs(columns.null_gradient).max() / weights[0] * _WEAK
        count = math.floor(math.log(max(first / alpha, 1), _LEAD_RATIO))
        return alpha * _LEAD_RATIO ** np.arange(min(count, _MOST_LEAD) * (count > 1), 0.0, -1)

    def _solve_directly(
        self, alphas: Vector, start: Point | None, tol: float, max_iter: int
    ) -> Fits:
        layout = self._layout
        if start is not None:
            return self._run(layout, self._warm_start(start), alphas, tol, max_iter)[0]
        alone = layout.function.convex and len(alphas) == 1 and "_unpenalized" not in vars(self)
        cold = alone or layout.function._resting_value != 0
        first = self._cold_start(layout) if cold else self._unpenalized[1]
        if len(lead := self._lead_in(alphas[0])):
            tols = np.maximum(tol, np.append(_LEAD_TOL * lead / lead[0], np.zeros(len(alphas))))
            fits = self._run(layout, first, np.append(lead, alphas), tols, max_iter)[0]
            return fits.take(slice(len(lead), None))
        return self._run(layout, first, alphas, tol, max_iter, self._continuation(alphas[0]))[0]

    @functools.cached_property
    def _compressed(self) -> tuple["WorkingSetBackend", float]:
        problem, error = compress(self._problem, self._columns.feature_gradient)
        return self._alike(problem), error

    def _alike(self, problem: Problem) -> "WorkingSetBackend":
        return WorkingSetBackend(problem, self._columns.depth)

    def _solve_finite(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        if not should_compress(self._columns, self._layout, alphas):
            return self._solve_directly(alphas, start, tol, max_iter)
        (compressed, error), start = self._compressed, start and Point(start.coef, 0.0)
        fits = compressed._solve_directly(alphas, start, tol / 2, max_iter)
        coefs = self._columns.summed(fits.coefs.copy()) if self._columns.chained else fits.coefs
        errors, threshold = loss_errors(self._problem, error, coefs), tol * self._null.loss_scale
        fits.gaps[:] += errors
        uncertain = np.flatnonzero(errors > threshold / 2)
        for done, row in enumerate(uncertain):
            # The rows themselves must certify this fit, or else finish it and the rest.
            point, rest = _Start(Point(fits.coefs[row], 0.0)), uncertain[done:]
            if errors[row] > _DRIFTED * self._null.loss_scale:
                point = self._cold_start(self._layout)
            found = self._run(self._layout, point, alphas[row : row + 1], tol, 0)[0]
            if not found.gaps[0] <= threshold:
                fits.put(rest, self._run(self._layout, point, alphas[rest], tol, max_iter)[0])
                break
            found.n_iters[0], found.statuses[0] = fits.n_iters[row], status.CONVERGED
            fits.put([row], found)
        return fits

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        finite, layout, columns = alphas < self._null_from, self._layout, self._columns
        if finite.all():
            fits = self._solve_finite(alphas, start, tol, max_iter)
        else:
            fits = Fits.empty(alphas, len(layout.lower), np.shape(self._null.intercept))
            fits.put(~finite, self._unpenalized[0])
            if finite.any():
                fits.put(finite, self._solve_finite(alphas[finite], start, tol, max_iter))
        if self._null.response.family._has_risk_sets:
            mark_runaways(self._problem, layout, columns.chained, fits)
        elif not layout.function.convex:
            mark_faded(self._problem, layout, fits)
        even_ridge = layout.elastic_weights and layout.is_ridge and not np.ptp(layout.factors)
        if even_ridge and layout.unbounded.all() and columns.design.shape[1] <= MOST_COLUMNS:
            for row in np.flatnonzero(alphas == 0):
                shorten(self._problem, fits.coefs[row].reshape(-1, columns.n_outputs))
        columns.summed(fits.coefs)
        if self._null.response.family.has_classes:
            # Nothing else settles the common level of a free feature's classes.
            free = layout.unbounded & ((alphas == 0)[:, None] | ~layout.penalized)
            by_class = fits.coefs.reshape(-1, columns.n_outputs)
            chosen = free.reshape(by_class.shape)[:, 0]
            by_class[chosen] -= by_class[chosen].mean(axis=1, keepdims=True)
        return fits
