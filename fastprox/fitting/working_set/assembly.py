"""Puts the compiled parts of the working-set solver together, to suit a problem's shape.

Only the parts that the problem needs are made, and so only those are compiled.
"""

import math
from typing import Any

import numpy as np

from fastprox.fitting.problem import Fits, Point
from fastprox.fitting.working_set.columns import SolverColumns
from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import Plan, gram_cost, is_scattered, largest_gram
from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels.inner.block_descent import WIDEST_BLOCK, BlockDescent
from fastprox.kernels.inner.coordinate_descent import CoordinateDescent
from fastprox.kernels.inner.coupled_models import CoupledGramBuilder, CoupledResidualModel
from fastprox.kernels.inner.face_newton import FaceNewton
from fastprox.kernels.inner.gram_model import GramModel
from fastprox.kernels.inner.residual_model import ResidualModel
from fastprox.kernels.linalg.cholesky import PADDING
from fastprox.kernels.linalg.columns import Columns, CoupledColumns, SingleColumns
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.linalg.sketch import ByteSketch, Sketch
from fastprox.kernels.newton import interfaces as parts
from fastprox.kernels.newton import outer_loop
from fastprox.kernels.newton.hessians import CoupledHessian, DiagonalHessian
from fastprox.kernels.newton.jumps import ExactJumps
from fastprox.kernels.newton.optimality import DualityGap, FixedPointResidual
from fastprox.kernels.newton.predictor import DampedPredictor, ExactPredictor
from fastprox.kernels.newton.proximal_newton import JUMPLESS_INFLATION, ProximalNewton
from fastprox.kernels.newton.working_set import Selection, WorkingSet
from fastprox.linear.design import Design

# Columns within this share of entering come along, which saves passes over X.
_MARGIN = 0.1
# This many new columns, times the root of all, cost about as much as the pass that finds them.
_DENSE_GROWTH, _SPARSE_GROWTH = 1.25, 2.0
# A round takes in at least this many columns, and a chain's first round at most the second.
_LEAST_GROWTH, _CHAIN_GROWTH = 16, 64
# A Gram matrix's cost grows with its square, so its rounds take at most this many times more.
_GRAM_GROWTH = 3
# A Gram matrix of up to this many columns costs less than a step saved by renewing it.
_CHEAP_GRAM = 64
# A quadratic loss's Gram matrix is exact, so its model is solved this well.
_EXACT_FORCING = 1e-5
# A Newton step around the inner solver costs about this many operations for each row.
_WORK_PER_ROW = 3.0
# Tail sums reach their kinks in crowds, of which only this early share is pinned at once.
_CHAIN_EARLY = 0.1
# Each solve by conjugate gradients costs as much as the first.
_MOST_ITERATIVE_SOLVES = 3
# A jump must gain this share of the null loss, which is more than rounding could.
_LEAST_JUMP_GAIN = 1e-11
_SKETCH_ALIGNMENT = 64

_NOTHING = np.empty(0)
_NO_COLUMNS = np.empty(0, np.int64)


def _sketch(design: Design, columns: Columns, products: Vector) -> Sketch:
    n_rows, whole = design.shape[0], design.uncached_columns()
    padded = -(-n_rows // _SKETCH_ALIGNMENT) * _SKETCH_ALIGNMENT
    codes, by_column = np.empty((len(products), padded), np.int8), np.zeros((3, len(products)))
    by_row = np.empty(n_rows), np.zeros(padded, np.float32)
    return handle(ByteSketch(columns, whole, codes, products, *by_column, *by_row), Sketch)  # type: ignore[call-arg]


class Assembly:
    """A compiled solver with its arrays, once `adopt` has given it a plan.

    If `sketched`, `gradient` may be inexact on the idle columns.
    """

    def __init__(self, columns: SolverColumns, layout: Layout, sketched: bool) -> None:
        self._columns, self._layout, self._null = columns, layout, columns.null
        self._quadratic, self._coupled = self._null.response.family.quadratic, columns.n_outputs > 1
        self._may_misjudge = not (self._quadratic or layout.function.convex)
        plain = not (columns.chained or self._may_misjudge or self._coupled)
        self._sketched = sketched and plain and layout.is_symmetric
        self.coef, self.gradient = np.zeros((2, len(columns.norms)))
        self.intercepts = np.zeros(columns.n_outputs)
        self._eta, self._theta, self._model_theta = np.zeros((3, len(self._null.offset)))
        self._curvature, self._model_curvature = np.zeros((2, len(self._null.curvature)))
        self._terms, self._sketch = layout.terms(columns.norms), Sketch(0, None)
        self._features: Any = None

    def adopt(self, plan: Plan) -> None:
        """Solve by this plan from the next `restart` on. Copies of columns are kept."""
        columns, null = self._columns, self._null
        access = Columns if plan.precision else CoupledColumns if self._coupled else SingleColumns
        if not isinstance(self._features, access):
            self._features = columns.features(access)
        coupling = self._model_curvature[len(self._eta) :]
        self._design = design = columns.for_all_outputs(self._features, coupling)
        if self._sketched and not self._sketch.address:
            self._sketch = _sketch(columns.design, design, self.gradient)
        model_hessian = self._hessian(self._model_curvature)
        predictor = handle(self._predictor(model_hessian), parts.Predictor)
        optimality = handle(self._optimality(predictor), parts.Optimality)
        build = self._gram_model if plan.precision else self._residual_model
        model = handle(build(plan, model_hessian), parts.QuadraticModel)
        exact = self._quadratic and bool(plan.precision) and self._layout.widths.all()
        newton = ProximalNewton(
            design,
            predictor,
            optimality,
            model,
            self._inner_solver(plan, model),
            self._theta,
            self._curvature,
            null.loss_scale,
            self._quadratic,
            self._may_misjudge,
            forcing=_EXACT_FORCING if exact else plan.forcing,
            rough_forcing=plan.rough_forcing,
            one_step=exact and plan.precision is np.float64,
            single_precision=plan.precision is np.float32,
            cheap_rebuild=_CHEAP_GRAM if plan.precision else len(self.coef),
        )
        solver = outer_loop.WorkingSetSolver(
            design,
            self._terms,
            predictor,
            optimality,
            handle(newton, parts.Subproblem),
            handle(self._working_set(plan), Selection),
            self._jumps() if self._may_misjudge else parts.JumpSearch(0, None),
            self._sketch,
            self.coef,
            self.gradient,
            np.zeros(len(self.coef)),
            self._theta,
            self._model_theta,
            self._quadratic,
            self._may_misjudge,
            self._sketched,
            margin=0.0 if columns.chained else _MARGIN,
            largest_set=largest_gram(columns, self._layout) if plan.precision else len(self.coef),
            null_loss=null.loss_scale,
        )
        self._solver = handle(solver, outer_loop.Solver)

    def _hessian(self, curvature: Vector) -> parts.Hessian:
        fit_intercept, count = self._columns.fit_intercept, len(self.intercepts)
        if not self._coupled:
            return handle(DiagonalHessian(curvature, fit_intercept), parts.Hessian)
        factor = np.zeros((count + PADDING, count + PADDING))
        return handle(CoupledHessian(curvature, fit_intercept, count, factor), parts.Hessian)

    def _predictor(self, model_hessian: parts.Hessian) -> Compiled:
        null, response = self._null, self._null.response
        shared: Any = (
            *(null.likelihood, self._design, self._terms, self._hessian(self._curvature)),
            *(null.offset, self._eta, self._theta, self._curvature, np.empty(len(self._eta))),
            *(self.intercepts, np.zeros(len(self.intercepts)), 0.0, 0.0, 0.0, False),
        )
        if self._quadratic:
            return ExactPredictor(*shared)
        return DampedPredictor(
            *shared,
            *(model_hessian, self._model_theta, response.may_separate, null.loss_scale),
            *(abs(response.least_loss), float(not response.family._has_identity_link)),
            *(_NO_COLUMNS, _NOTHING, _NOTHING, _NOTHING, _NOTHING),
        )

    def _optimality(self, predictor: parts.Predictor) -> Compiled:
        null, shared = self._null, (predictor, self._terms, self._columns.norms)
        if self._layout.has_gap:
            return DualityGap(*shared, null.likelihood, self._eta, self._theta, null.loss_scale)
        inflation = JUMPLESS_INFLATION if self._may_misjudge else 1.0
        return FixedPointResidual(*shared, self._layout.widths, inflation)

    def _inner_solver(self, plan: Plan, model: parts.QuadraticModel) -> parts.InnerSolver:
        layout = self._layout
        early = _CHAIN_EARLY if self._columns.chained else 1.0
        most_solves = len(self.coef) + 1 if plan.precision else _MOST_ITERATIVE_SOLVES
        newton = FaceNewton(model, self._terms, layout.widths, early, most_solves)
        work = _WORK_PER_ROW * len(self._eta) if plan.precision else 0.0
        cost = gram_cost(self._columns.design) if plan.on_trial else np.full(3, np.inf)
        smooth = bool(layout.is_ridge and not plan.precision and layout.unbounded.all())
        shared: Any = (
            *(model, self._terms, handle(newton, parts.FaceStep), plan.budget_per_sweep, work),
            *(cost, smooth, 0.0, 0.0),
        )
        if layout.widths.all():
            return handle(CoordinateDescent(*shared), parts.InnerSolver)
        sizes = np.where(layout.widths <= WIDEST_BLOCK, layout.widths**2, 0)
        blocks: Any = sizes.cumsum() - sizes, np.zeros_like(sizes), np.empty(sizes.sum())
        facts = bool(layout.function.convex), self._null.loss_scale
        descent = BlockDescent(*shared, layout.widths, *blocks, *facts)
        return handle(descent, parts.InnerSolver)

    def _residual_model(self, plan: Plan, hessian: parts.Hessian) -> Compiled:
        size, count = len(self.coef), len(self.intercepts)
        shared: Any = (
            *(self._design, self._features, hessian, np.empty(count), self._model_curvature),
            *(*np.empty((3, len(self._eta))), np.empty(size, np.int64), *np.empty((2, size))),
            *(np.empty((0, 0)), _NO_COLUMNS, _NOTHING, 0, 0.0, 0.0, 0, 0),
        )
        if not self._coupled:
            return ResidualModel(*shared)
        own, along = np.empty(len(self._eta)), np.zeros(len(self._eta) // count)
        return CoupledResidualModel(*shared, own, along)  # type: ignore[call-arg]

    def _gram_model(self, plan: Plan, hessian: parts.Hessian) -> Compiled:
        size, count, matrix = len(self.coef), len(self.intercepts), np.empty((0, 0), plan.precision)
        if is_scattered(self._columns) and not self._coupled:
            builder = self._columns.design.sparse_gram()
        else:
            builder = handle(GramBuilder(self._design, matrix), GramColumns)
        if self._coupled:
            features = Columns(self._features.address, self._features)
            within = handle(GramBuilder(features, matrix), GramColumns)
            arrays = np.ones(len(self._eta) // count), np.empty((size, count))
            builder = handle(CoupledGramBuilder(builder, within, hessian, *arrays), GramColumns)
        (sums, diagonal), slots = np.empty((2, size)), np.empty((2, size), np.int64)
        return GramModel(
            builder,
            plan.damping,
            hessian,
            self._columns.fit_intercept and not self._coupled,
            self._model_curvature,
            sums,
            wanted=slots[0],
            factor_slots=slots[1],
            factor_diagonal=diagonal,
            gram=matrix,
            factor=matrix,
            gradient=_NOTHING,
            probed=_NOTHING,
        )

    def _jumps(self) -> parts.JumpSearch:
        layout, null = self._layout, self._null
        fields: Any = (
            *(
                null.likelihood,
                self._design,
                self._terms,
                layout.widths,
                layout.lower,
                layout.upper,
            ),
            *(self._eta, self.intercepts, *np.zeros((3, len(self._eta))), self._curvature.copy()),
            self._columns.fit_intercept and not self._coupled,
            _LEAST_JUMP_GAIN * null.loss_scale,
        )
        return handle(ExactJumps(*fields), parts.JumpSearch)

    def _working_set(self, plan: Plan) -> WorkingSet:
        size, layout, chained = len(self.coef), self._layout, self._columns.chained
        rate = _SPARSE_GROWTH if self._columns.design.is_sparse else _DENSE_GROWTH
        growth = max(_LEAST_GROWTH, min(int(rate * math.sqrt(size)), len(self._eta) // 2))
        growth = size if layout.is_ridge else growth
        return WorkingSet(
            layout.widths,
            layout.next_member,
            np.empty(size, np.int64),
            np.zeros(size, np.bool_),
            least_growth=min(growth, _CHAIN_GROWTH) if chained else growth,
            most_growth=size if chained or not plan.precision else _GRAM_GROWTH * growth,
            chained=chained,
        )

    def restart(self, point: Point, gradient: Vector | None) -> float:
        """Start from a point, whose gradient may be known, and return the loss there."""
        self.coef[:], self.intercepts[:] = point
        if gradient is not None:
            self.gradient[:] = gradient
        return outer_loop.restart(self._solver, gradient is not None)

    def visit(self, alphas: Vector, threshold: float) -> None:
        """Pass through some alphas, with one round at each."""
        outer_loop.visit(self._solver, alphas, threshold)

    def solve(self, fits: Fits, first: int, threshold: float, max_iter: int) -> int:
        """Fill in the fits from `first` on, and return how many of all are done."""
        intercepts = fits.intercepts.reshape(len(fits.alphas), -1)
        figures = fits.losses, fits.gaps, fits.n_iters, fits.statuses
        arrays = fits.alphas, fits.coefs, intercepts, *figures
        return outer_loop.solve_path(
            self._solver, self.coef, self.intercepts, first, threshold, max_iter, arrays
        )
