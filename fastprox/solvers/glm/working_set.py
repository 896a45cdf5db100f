"""The fitter for separable and group penalties, and for the fused lasso on a chain."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from fastprox.jit import Matrix, Vector
from fastprox.kernels import status
from fastprox.kernels.glm.path import would_move
from fastprox.linear.design import Design
from fastprox.penalties.elastic import ElasticPenalty
from fastprox.solvers.glm.assembly import Assembly
from fastprox.solvers.glm.compression import compress, is_worth_compressing, loss_errors
from fastprox.solvers.glm.null_model import fit_null_model
from fastprox.solvers.glm.plans import is_worth_sketching, plans_for
from fastprox.solvers.glm.problem import Fits, Point, Problem
from fastprox.solvers.glm.terms import Layout, lay_out

_INTERCEPT, _LOSS, _SHORTFALL, _ITERATIONS, _STATUS = range(5)
# A non-convex penalty is reached from the null model through alphas this far apart.
_CONTINUATION_RATIO, _MOST_CONTINUATION_STAGES = 0.5, 40
# Letting too many terms in and then driving some out usually ends in a lower local minimum.
_DETOUR = 1.0, 1 / 3, 1.5
# A penalty that never gives zeros starts its path where it leaves this share of each coefficient.
_NEARLY_NULL = 1e-3


def _tail_sums(values: Vector) -> Vector:
    return np.cumsum(values[::-1])[::-1].copy()


def _least_true(holds: Callable[[float], bool], guess: float, precision: float) -> float:
    """Return the least positive number at which a monotone test holds."""
    low = high = guess
    for _ in range(100):
        if not holds(high):
            low, high = high, high * 16
        elif low == high or holds(low):
            low, high = low / 16, low
        else:
            break
    for _ in range(100):
        if high <= low * (1 + precision):
            break
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


@dataclasses.dataclass(frozen=True)
class _Point:
    """A fit in the solver's own terms."""

    coef: Vector
    intercept: float
    gradient: Vector | None = None


class WorkingSetBackend:
    """With `chained`, the solver's coefficients are w[0] and the jumps w[j] - w[j - 1]."""

    def __init__(self, problem: Problem, chained: bool = False) -> None:
        self._design, self._null = design, _ = problem.design, problem.null
        self._specification = specification = problem.specification
        self._chained, self._fit_intercept = chained, specification.fit_intercept
        self._norms, self._null_gradient = design.norms, design.probe_products
        factors, lower, upper = specification.factors, specification.lower, specification.upper
        if chained:
            factors = np.concatenate([[0.0], factors])
            self._norms = np.full(len(factors), design.norms.sum())
            self._null_gradient = _tail_sums(self._null_gradient)
        self._layout = lay_out(specification.penalty, factors, lower, upper)

    def _assemble(self, layout: Layout, n_alphas: int) -> Assembly:
        return Assembly(
            self._design,
            self._null,
            layout,
            self._norms,
            fit_intercept=self._fit_intercept,
            chained=self._chained,
            # The unpenalised fit's gradient must be exact, since it gives alpha_max.
            sketched=layout is self._layout and is_worth_sketching(self._design, n_alphas),
        )

    def _cold_start(self, layout: Layout) -> _Point:
        coef = layout.resting_point()
        return _Point(coef, self._null.intercept, None if coef.any() else self._null_gradient)

    def _warm_start(self, layout: Layout, coef: Vector, intercept: float) -> _Point:
        design = self._design
        coef = np.diff(coef, prepend=0.0) if self._chained else coef * (design.norms > 0)
        if not math.isfinite(layout.function(coef[layout.factors > 0])):
            return self._cold_start(layout)
        return _Point(np.clip(coef, layout.lower, layout.upper), intercept * self._fit_intercept)

    def _threshold(self, has_gap: bool, tol: float) -> float:
        if has_gap:
            return tol * self._null.loss_scale
        norms = np.where(self._norms > 0, self._norms, np.inf)
        first_residual = np.abs(self._null_gradient / norms).max() / math.sqrt(
            self._null.total_curvature
        )
        return tol * max(float(first_residual), 1e-3 * math.sqrt(self._null.loss_scale))

    def _run(
        self,
        layout: Layout,
        start: _Point,
        alphas: Vector,
        tol: float,
        max_iter: int,
        stages: Vector | None = None,
    ) -> tuple[Matrix, Matrix, _Point]:
        """Return the coefficients and figures of each alpha, and the last point."""
        coefs, figures = np.empty((len(alphas), len(start.coef))), np.zeros((len(alphas), 5))
        done, solver = 0, self._assemble(layout, len(alphas))
        gram_lasts = self._null.response.family == "gaussian" or len(alphas) > 1
        for attempt, plan in enumerate(plans_for(self._design, self._chained, gram_lasts)):
            solver.adopt(plan)
            loss = solver.restart(start.coef, start.intercept, start.gradient)
            if not attempt and not loss <= 100 * self._null.loss_scale:
                # A sketch would go on from the residual of the abandoned start.
                solver = self._assemble(layout, len(alphas))
                solver.adopt(plan)
                solver.restart(*dataclasses.astuple(self._cold_start(layout)))
            threshold = self._threshold(solver.has_gap, tol)
            if not attempt and stages is not None and len(stages):
                solver.visit(stages, self._threshold(False, 5e-4))
            done = solver.solve(alphas, done, threshold, max_iter, coefs, figures)
            intercept = figures[min(done, len(alphas) - 1), _INTERCEPT]
            start = _Point(solver.coef, intercept, solver.gradient if done == len(alphas) else None)
            if done == len(alphas):
                break
        if not solver.has_gap:
            figures[:, _SHORTFALL] = np.nan
        return coefs, figures, start

    @functools.cached_property
    def _unpenalised_fit(self) -> tuple[Matrix, Matrix, _Point]:
        layout = self._layout.at_infinite_alpha()
        start = self._cold_start(layout)
        if start.gradient is not None and (layout.lower == layout.upper).all():
            figures = [[start.intercept, self._null.loss, 0.0, 0, status.CONVERGED]]
            return start.coef[None], np.array(figures), start
        return self._run(layout, start, np.zeros(1), 1e-12, 1000)

    def _elastic_alpha_max(self, function: ElasticPenalty, point: _Point) -> float:
        layout, coef = self._layout, point.coef
        assert point.gradient is not None
        # A coefficient resting on a bound beyond zero already feels its ridge term.
        rising = np.where(coef < layout.upper, -point.gradient, 0.0)
        falling = np.where(coef > layout.lower, point.gradient, 0.0)
        slopes = function.l1 + function.l2 * np.abs(coef)
        slopes = np.where(slopes > 0, slopes, _NEARLY_NULL * function.l2) * layout.factors
        movable = layout.penalised & (slopes > 0)
        return float((np.maximum(rising, falling)[movable] / slopes[movable]).max(initial=0.0))

    @functools.cached_property
    def _modelled_alpha_max(self) -> float:
        """Where the quadratic model at the unpenalised fit first moves a penalised term."""
        layout, point = self._layout, self._unpenalised_fit[2]
        if layout.is_elastic and isinstance(layout.function, ElasticPenalty):
            return self._elastic_alpha_max(layout.function, point)
        assert point.gradient is not None
        terms, scores, gradient = (
            layout.terms(self._norms),
            np.empty(len(point.coef)),
            point.gradient,
        )
        penalised = layout.penalised

        def largest_move(alpha: float) -> float:
            would_move(terms, alpha, gradient, self._null.total_curvature, scores)
            return float(scores[penalised].max(initial=0.0))

        free_move, guess = largest_move(0.0), float(np.abs(gradient).max())
        if not 0 < free_move < math.inf:
            return 0.0 if free_move == 0 else guess
        if largest_move(1e30 * guess) > _NEARLY_NULL * free_move:  # a constraint ignores alpha
            return 0.0
        nearly = _least_true(lambda a: largest_move(a) <= _NEARLY_NULL * free_move, guess, 1e-3)
        if largest_move(2 * nearly) > 0:
            return nearly
        return _least_true(lambda alpha: largest_move(alpha) == 0, nearly, 1e-13)

    def alpha_max(self) -> float:
        alpha, layout = self._modelled_alpha_max, self._layout
        if alpha == 0 or layout.function.convex or self._null.response.family == "gaussian":
            return alpha

        def stays_null(alpha: float) -> bool:
            coefs = self._run(layout, self._unpenalised_fit[2], np.array([alpha]), 1e-8, 2)[0]
            return not coefs[0, layout.penalised].any()

        return _least_true(stays_null, alpha, 1e-6)

    def _stages(self, top: float, alpha: float) -> Vector:
        """Return the alphas through which a non-convex fit is reached from the null model."""
        count = min(
            math.ceil(math.log(alpha / top, _CONTINUATION_RATIO)), _MOST_CONTINUATION_STAGES
        )
        stages = np.geomspace(top, alpha, count + 1)[1:-1]
        # Other families could run into separation, and MCP and SCAD are defined by their path.
        gaussian = self._null.response.family == "gaussian"
        if gaussian and len(stages) and not self._layout.function.alpha_scales_threshold:
            return np.append(stages, alpha * np.array(_DETOUR))
        return stages

    def _direct_run(
        self, alphas: Vector, tol: float, max_iter: int, start: tuple[Vector, float] | None
    ) -> tuple[Matrix, Matrix]:
        layout, stages = self._layout, None
        if start is not None:
            point = self._warm_start(layout, *start)
        elif layout.function.convex and len(alphas) == 1 and not self._knows_alpha_max:
            point = self._cold_start(layout)
        else:
            point = self._unpenalised_fit[2]
            if not layout.is_elastic and layout.function.prox(0.0) != 0:
                point = self._cold_start(layout)
            if not layout.function.convex and 0 < alphas[0] < (top := self._modelled_alpha_max):
                stages = self._stages(top, alphas[0])
        return self._run(layout, point, alphas, tol, max_iter, stages)[:2]

    @functools.cached_property
    def _compressed(self) -> "WorkingSetBackend | None":
        data = compress(self._design, self._null)
        if data is None:
            return None
        null = fit_null_model(data.response, fit_intercept=False)
        design = Design(data.X, null.response.weights, probe=null.gradient)
        restated = dataclasses.replace(self._specification, fit_intercept=False)
        return WorkingSetBackend(Problem(design, null, restated), self._chained)

    def _should_compress(self, alphas: Vector) -> bool:
        layout, null = self._layout, self._null
        if null.response.family != "gaussian" or not (layout.function.convex and null.loss > 0):
            return False
        if not is_worth_compressing(self._design, len(alphas), 1.0):
            return False
        scores = np.empty(len(self._norms))
        would_move(
            layout.terms(self._norms),
            alphas.min(),
            self._null_gradient,
            null.total_curvature,
            scores,
        )
        share = layout.widths[scores > 0].sum() / len(scores)
        return is_worth_compressing(self._design, len(alphas), share)

    def _finite_run(
        self, alphas: Vector, tol: float, max_iter: int, start: tuple[Vector, float] | None
    ) -> tuple[Matrix, Matrix]:
        if not self._should_compress(alphas) or self._compressed is None:
            return self._direct_run(alphas, tol, max_iter, start)
        design, layout = self._design, self._layout
        scaled = None if start is None else (start[0], 0.0)
        coefs, figures = self._compressed._direct_run(alphas, tol / 2, max_iter, scaled)
        errors = loss_errors(design, self._null, coefs.cumsum(axis=1) if self._chained else coefs)
        figures[:, _SHORTFALL] += errors
        threshold = tol * self._null.loss_scale
        for row in np.flatnonzero(errors > threshold / 2):
            # The rows themselves must certify this fit, or else finish it.
            point, alpha = _Point(coefs[row], 0.0), alphas[row : row + 1]
            found = self._run(layout, point, alpha, tol, 0)
            if found[1][0, _SHORTFALL] <= threshold:
                found[1][0, [_ITERATIONS, _STATUS]] = figures[row, _ITERATIONS], status.CONVERGED
            else:
                found = self._run(layout, point, alpha, tol, max_iter)
            coefs[row], figures[row] = found[0][0], found[1][0]
        return coefs, figures

    @property
    def _knows_alpha_max(self) -> bool:
        return "_unpenalised_fit" in vars(self)

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        finite = np.isfinite(alphas)
        if finite.all() and len(alphas):
            return self._as_fits(alphas, *self._finite_run(alphas, tol, max_iter, start))
        coefs, figures = (
            np.repeat(part, len(alphas), axis=0) for part in self._unpenalised_fit[:2]
        )
        if finite.any():
            coefs[finite], figures[finite] = self._finite_run(alphas[finite], tol, max_iter, start)
        return self._as_fits(alphas, coefs, figures)

    def _as_fits(self, alphas: Vector, coefs: Matrix, figures: Matrix) -> Fits:
        if self._chained:
            np.cumsum(coefs, axis=1, out=coefs)
        intercepts = figures[:, _INTERCEPT].copy()
        losses, gaps = figures[:, _LOSS].copy(), figures[:, _SHORTFALL].copy()
        counts = figures[:, _ITERATIONS].astype(np.int64), figures[:, _STATUS].astype(np.int64)
        return Fits(alphas, coefs, intercepts, losses, gaps, *counts)
