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
from fastprox.solvers.glm.terms import Layout

# A sparse design this small, or this full, is better served by a Gram matrix.
_SMALL_SPARSE_CELLS, _FULL_SPARSE_SHARE = 1_000_000, 0.2
# The Gram matrix and its factor may each take this many bytes, or a twentieth of X.
_LEAST_GRAM_BYTES = 2**26
# From this size on, the products in a Gram matrix take long enough to do in single precision.
_LARGE_CELLS, _LARGE_SIDE = 1_000_000, 200
# A sketch pays once X outgrows the cache, and is not allowed more memory than this.
_LEAST_SKETCHED_BYTES, _LEAST_SKETCHED_COLUMNS, _MOST_SKETCH_BYTES = 2**24, 1000, 2**25
_DAMPING: dict[type | None, float] = {np.float32: 1e-6, np.float64: 1e-12}


def largest_gram(design: Design, chained: bool) -> int:
    """Return the size of the largest working set that is worth a Gram matrix."""
    n_rows, n_columns = design.shape
    cells = n_rows * n_columns
    scattered = design.is_sparse and design.X.nnz < _FULL_SPARSE_SHARE * cells
    if scattered and cells > _SMALL_SPARSE_CELLS and not chained:
        return 0
    affordable = math.isqrt(max(_LEAST_GRAM_BYTES, design.nbytes // 20) // 8)
    # Far beyond the number of rows, a sweep over the columns themselves is the cheaper one.
    return min(affordable, max(3 * n_rows, 500))


def precisions(design: Design, chained: bool) -> list[type | None]:
    """List the models to try in turn: a Gram matrix of some precision, or None for a residual.

    The gradient is always exact, so a model's precision affects only how fast it converges.
    """
    if not largest_gram(design, chained):
        return [None]
    if not chained and math.prod(design.shape) >= _LARGE_CELLS and min(design.shape) >= _LARGE_SIDE:
        norms = design.norms[design.norms > 0]
        if ((norms > 1e-12) & (norms < 1e12)).all():
            return [np.float32, np.float64, None]
    return [np.float64, None]


def _is_worth_sketching(design: Design) -> bool:
    large = design.nbytes >= _LEAST_SKETCHED_BYTES and design.shape[1] >= _LEAST_SKETCHED_COLUMNS
    return large and not design.is_sparse and math.prod(design.shape) <= _MOST_SKETCH_BYTES


def _sketch(design: Design, columns: Columns, products: Vector) -> Sketch:
    n_rows, whole = design.shape[0], design.uncached_columns()
    padded = -(-n_rows // 64) * 64
    codes, by_column = np.empty((len(products), padded), np.int8), np.zeros((3, len(products)))
    by_row = np.empty(n_rows), np.zeros(padded, np.float32)
    return handle(ByteSketch(columns, whole, codes, products, *by_column, *by_row), Sketch)  # type: ignore[call-arg]


class Assembly:
    """One compiled solver with its arrays. `coef` holds the solver's own coefficients.

    With `whole_gradient`, `gradient` is exact on the idle columns too.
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
        precision: type | None,
        whole_gradient: bool,
    ) -> None:
        n_rows, n_columns = design.shape
        function, quadratic = layout.function, null.response.family == "gaussian"
        self.uses_gram, self._precision = precision is not None, precision
        self.has_gap = function.has_conjugate or isinstance(function, ElasticPenalty)
        self.coef, self.gradient, scores = np.zeros((3, n_columns))
        eta, theta, curvature, model_theta, self._model_curvature = np.zeros((5, n_rows))
        access = design.tail_sums if chained else design.columns
        columns = access(Columns if self.uses_gram else SingleColumns)
        terms = layout.terms(norms)
        model = handle(self._model(columns, design.shape, fit_intercept), QuadraticModel)
        columns = Columns(columns.address, columns)

        most_solves = n_columns + 1 if self.uses_gram else 3
        newton = handle(
            SupportNewton(
                model,
                terms,
                layout.widths,
                0.01 if chained else 1.0,
                most_solves,
            ),
            SupportStep,
        )
        descent = CoordinateDescent(
            model,
            terms,
            newton,
            layout.widths,
            credit_per_sweep=1e3 if chained else 1.5 if self.uses_gram else 0.5,
            rows_per_sweep=3.0 * n_rows if self.uses_gram else 0.0,
        )
        may_misjudge = not (quadratic or function.convex)
        iterate = ProximalNewton(
            null.likelihood,
            columns,
            terms,
            model,
            handle(descent, ModelSolver),
            layout.widths,
            norms,
            null.response.offset,
            eta,
            theta,
            curvature,
            self._model_curvature,
            model_theta,
            fit_intercept,
            quadratic,
            self.has_gap,
            may_misjudge,
            null.loss_scale,
            forcing=(1e-5 if quadratic else 1e-3) if self.uses_gram else 0.1,
            rough_forcing=1e-4 if chained else 0.03 if self.uses_gram else 0.1,
            exact_model=precision is not np.float32,
            cheap_rebuild=64 if self.uses_gram else n_columns,
        )
        jumps = JumpSearch(0, None)
        if may_misjudge:
            parts = null.likelihood, columns, terms, layout.widths, layout.lower, layout.upper, eta
            scratch = np.zeros((4, n_rows))
            search = ExactJumps(*parts, *scratch, fit_intercept, 1e-11 * null.loss_scale)  # type: ignore[call-arg]
            jumps = handle(search, JumpSearch)
        exact = whole_gradient or chained or may_misjudge
        sketched = not exact and _is_worth_sketching(design) and layout.is_symmetric
        solver = path.WorkingSetSolver(
            columns,
            terms,
            handle(iterate, Iterate),
            handle(self._working_set(layout, design.shape, chained), Selection),
            jumps,
            _sketch(design, columns, self.gradient) if sketched else Sketch(0, None),
            self.coef,
            self.gradient,
            scores,
            theta,
            model_theta,
            quadratic,
            may_misjudge,
            sketched,
            margin=0.0 if chained else 0.1,
            largest_set=largest_gram(design, chained) if self.uses_gram else n_columns,
            null_loss=null.loss_scale,
        )
        self._solver = handle(solver, path.Solver)

    def _model(self, columns: Columns, shape: tuple[int, int], fit_intercept: bool) -> Compiled:
        by_row, by_slot = np.empty((2, shape[0])), np.empty((2, shape[1]))
        slots = np.empty((2, shape[1]), np.int64)
        if isinstance(columns, SingleColumns):
            return ResidualModel(
                columns,
                fit_intercept,
                self._model_curvature,
                by_row[0],
                by_row[1],
                slots[0],
                *by_slot,
            )
        matrix, vector = np.empty((0, 0), self._precision), np.empty(0)
        return GramModel(
            handle(GramBuilder(columns, matrix), GramColumns),
            _DAMPING[self._precision],
            fit_intercept,
            self._model_curvature,
            sums=by_slot[0],
            wanted=slots[0],
            factor_slots=slots[1],
            factor_diagonal=by_slot[1],
            gram=matrix,
            factor=matrix,
            gradient=vector,
            probed=vector,
        )

    def _working_set(self, layout: Layout, shape: tuple[int, int], chained: bool) -> WorkingSet:
        n_rows, n_columns = shape
        # This many new columns cost about as much to take in as the pass that finds them.
        growth = max(16, min(int(2 * math.sqrt(n_columns)), n_rows // 2))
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
            least_growth=min(growth, 32) if chained else growth,
            most_growth=n_columns if chained or not self.uses_gram else 3 * growth // 2,
            chained=chained,
        )

    def restart(self, coef: Vector, intercept: float, gradient: Vector | None = None) -> float:
        """Start from a point, whose gradient may be known, and return the loss there."""
        self.coef[:] = coef
        if gradient is not None:
            self.gradient[:] = gradient
        return path.restart(self._solver, intercept, gradient is not None)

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
