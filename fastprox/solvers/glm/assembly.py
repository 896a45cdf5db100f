"""Puts the compiled parts of the working-set solver together, to suit a problem's shape."""

import math

import numpy as np

from fastprox.jit import Compiled, Matrix, Vector, handle
from fastprox.kernels.glm import path
from fastprox.kernels.glm.descent import CoordinateDescent
from fastprox.kernels.glm.gram_model import GramModel
from fastprox.kernels.glm.interfaces import (
    Iterate,
    JumpSearch,
    ModelSolver,
    QuadraticModel,
    SupportStep,
)
from fastprox.kernels.glm.jumps import ExactJumps
from fastprox.kernels.glm.proximal_newton import ProximalNewton
from fastprox.kernels.glm.residual_model import ResidualModel
from fastprox.kernels.glm.support_newton import SupportNewton
from fastprox.kernels.glm.working_set import Selection, WorkingSet
from fastprox.kernels.linalg.columns import Columns, SingleColumns
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.linalg.sketch import ByteSketch, Sketch
from fastprox.linear.design import Design
from fastprox.penalties.elastic import ElasticPenalty
from fastprox.solvers.glm.null_model import NullModel
from fastprox.solvers.glm.plans import Plan, largest_gram
from fastprox.solvers.glm.terms import Layout


def _sketch(design: Design, columns: Columns, products: Vector) -> Sketch:
    n_rows, whole = design.shape[0], design.uncached_columns()
    padded = -(-n_rows // 64) * 64
    codes, by_column = np.empty((len(products), padded), np.int8), np.zeros((3, len(products)))
    by_row = np.empty(n_rows), np.zeros(padded, np.float32)
    return handle(ByteSketch(columns, whole, codes, products, *by_column, *by_row), Sketch)  # type: ignore[call-arg]


class Assembly:
    """A compiled solver with its arrays, once `adopt` has given it a plan.

    `coef` holds the solver's own coefficients. If `sketched`, `gradient` may be inexact on
    the idle columns.
    """

    def __init__(
        self,
        design: Design,
        null: NullModel,
        layout: Layout,
        norms: Vector,
        *,
        fit_intercept: bool,
        chained: bool,
        sketched: bool,
    ) -> None:
        self._design, self._null, self._layout, self._norms = design, null, layout, norms
        self._fit_intercept, self._chained = fit_intercept, chained
        function, self._quadratic = layout.function, null.response.family == "gaussian"
        self.has_gap = function.has_conjugate or isinstance(function, ElasticPenalty)
        self._may_misjudge = not (self._quadratic or function.convex)
        self._sketched = sketched and not (chained or self._may_misjudge) and layout.is_symmetric
        self.coef, self.gradient = np.zeros((2, design.shape[1]))
        self._eta, self._theta, self._model_theta = np.zeros((3, design.shape[0]))
        self._terms, self._sketch = layout.terms(norms), Sketch(0, None)
        self._access: Columns | None = None

    def adopt(self, plan: Plan) -> None:
        """Solve by this plan from the next `restart` on. Copies of columns are kept."""
        design, n_columns = self._design, len(self.coef)
        interface = Columns if plan.precision else SingleColumns
        if not isinstance(self._access, interface):
            self._access = (design.tail_sums if self._chained else design.columns)(interface)
        columns = Columns(self._access.address, self._access)
        if self._sketched and not self._sketch.address:
            self._sketch = _sketch(design, columns, self.gradient)
        solver = path.WorkingSetSolver(
            columns,
            self._terms,
            handle(self._iterate(plan, columns), Iterate),
            handle(self._working_set(plan), Selection),
            self._jumps(columns) if self._may_misjudge else JumpSearch(0, None),
            self._sketch,
            self.coef,
            self.gradient,
            np.zeros(n_columns),
            self._theta,
            self._model_theta,
            self._quadratic,
            self._may_misjudge,
            self._sketched,
            margin=0.0 if self._chained else 0.1,
            largest_set=largest_gram(design, self._chained) if plan.precision else n_columns,
            null_loss=self._null.loss_scale,
        )
        self._solver = handle(solver, path.Solver)

    def _iterate(self, plan: Plan, columns: Columns) -> ProximalNewton:
        (n_rows, n_columns), null, widths = self._design.shape, self._null, self._layout.widths
        curvature, model_curvature = np.zeros((2, n_rows))
        model = handle(self._model(plan, columns, model_curvature), QuadraticModel)
        newton = SupportNewton(
            model,
            self._terms,
            widths,
            early=0.1 if self._chained else 1.0,
            most_solves=n_columns + 1 if plan.precision else 3,
        )
        descent = CoordinateDescent(
            model,
            self._terms,
            handle(newton, SupportStep),
            widths,
            plan.credit_per_sweep,
            rows_per_sweep=3.0 * n_rows if plan.precision else 0.0,
            on_trial=plan.on_trial,
        )
        return ProximalNewton(
            null.likelihood,
            columns,
            self._terms,
            model,
            handle(descent, ModelSolver),
            widths,
            self._norms,
            null.response.offset,
            self._eta,
            self._theta,
            curvature,
            model_curvature,
            self._model_theta,
            self._fit_intercept,
            self._quadratic,
            self.has_gap,
            self._may_misjudge,
            null.loss_scale,
            forcing=1e-5 if self._quadratic and plan.precision else plan.forcing,
            rough_forcing=plan.rough_forcing,
            exact_model=plan.precision is not np.float32,
            cheap_rebuild=64 if plan.precision else n_columns,
        )

    def _model(self, plan: Plan, columns: Columns, curvature: Vector) -> Compiled:
        sums, diagonal = np.empty((2, len(self.coef)))
        slots = np.empty((2, len(self.coef)), np.int64)
        if not plan.precision:
            assert isinstance(self._access, SingleColumns)
            residual, probed = np.empty((2, len(curvature)))
            return ResidualModel(
                self._access,
                self._fit_intercept,
                curvature,
                residual,
                probed,
                slots[0],
                sums,
                diagonal,
            )
        matrix: Matrix = np.empty((0, 0), plan.precision)
        return GramModel(
            handle(GramBuilder(columns, matrix), GramColumns),
            plan.damping,
            self._fit_intercept,
            curvature,
            sums,
            wanted=slots[0],
            factor_slots=slots[1],
            factor_diagonal=diagonal,
            gram=matrix,
            factor=matrix,
            gradient=np.empty(0),
            probed=np.empty(0),
        )

    def _jumps(self, columns: Columns) -> JumpSearch:
        layout, null = self._layout, self._null
        scratch = np.zeros((4, len(self._eta)))
        parts = null.likelihood, columns, self._terms, layout.widths, layout.lower, layout.upper
        search = ExactJumps(
            *parts, self._eta, *scratch, self._fit_intercept, 1e-11 * null.loss_scale
        )  # type: ignore[call-arg]
        return handle(search, JumpSearch)

    def _working_set(self, plan: Plan) -> WorkingSet:
        (n_rows, n_columns), layout, chained = self._design.shape, self._layout, self._chained
        # This many new columns cost about as much to take in as the pass that finds them.
        worth_a_pass = (2.0 if self._design.is_sparse else 1.25) * math.sqrt(n_columns)
        growth = max(16, min(int(worth_a_pass), n_rows // 2))
        function = layout.function
        if (
            isinstance(function, ElasticPenalty)
            and not (function.l1 or layout.l1)
            and layout.is_elastic
        ):
            growth = n_columns
        return WorkingSet(
            layout.widths,
            layout.next_member,
            np.empty(n_columns, np.int64),
            np.zeros(n_columns, np.bool_),
            least_growth=min(growth, 64) if chained else growth,
            most_growth=n_columns if chained or not plan.precision else 3 * growth,
            chained=chained,
        )

    def restart(self, coef: Vector, intercept: float, gradient: Vector | None = None) -> float:
        """Start from a point, whose gradient may be known, and return the loss there."""
        self.coef[:] = coef
        if gradient is not None:
            self.gradient[:] = gradient
        return path.restart(self._solver, intercept, gradient is not None)

    def visit(self, alphas: Vector, threshold: float) -> None:
        """Pass through some alphas, with one round at each."""
        path.visit(self._solver, alphas, threshold)

    def solve(
        self,
        alphas: Vector,
        first: int,
        threshold: float,
        max_iter: int,
        coefs: Matrix,
        figures: Matrix,
    ) -> int:
        """Fit the alphas from `first` on, and return how many are done; see `solve_path`."""
        return path.solve_path(
            self._solver, self.coef, alphas, first, threshold, max_iter, coefs, figures
        )
