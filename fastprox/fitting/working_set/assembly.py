"""Puts the compiled parts of the working-set solver together, to suit a problem's shape.

Only the parts that the problem needs are made, and so only those are compiled.
"""

import functools
import math
from typing import Any, cast

import numpy as np

from fastprox.fitting.problem import Fits, Point
from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import (
    DOUBLE_GRAM,
    Plan,
    gram_cost,
    is_scattered,
    largest_set,
)
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector, handle
from fastprox.jit.building import build
from fastprox.kernels.inner.coordinate_descent import CoordinateDescent
from fastprox.kernels.inner.coupled_models import CoupledGramBuilder, CoupledResidualModel
from fastprox.kernels.inner.face_newton import FaceNewton
from fastprox.kernels.inner.gram_model import GramModel
from fastprox.kernels.inner.paired_gram import PairedGramBuilder, SparsePairedGramBuilder
from fastprox.kernels.inner.residual_model import LEAST_SOLVE_COST, ResidualModel
from fastprox.kernels.inner.row_coupled import (
    MajorizedResidualModel,
    MajorizedRowSpaceModel,
    ProductHessian,
)
from fastprox.kernels.inner.row_space_model import RowSpaceModel
from fastprox.kernels.inner.shared_models import SharedGramModel, SharedHessian, SharedResidualModel
from fastprox.kernels.linalg.cholesky import PADDING
from fastprox.kernels.linalg.columns import Columns, CoupledColumns, SingleColumns
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.linalg.sketch import ByteSketch, Sketch
from fastprox.kernels.newton import outer_loop, parts
from fastprox.kernels.newton.hessians import CoupledHessian, DiagonalHessian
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
# Without a factor to update, each solve costs as much as the first.
_MOST_ITERATIVE_SOLVES = 3
_SKETCH_ALIGNMENT = 64


def _sketch(design: Design, columns: Columns, products: Vector) -> Sketch:
    n_rows, whole = design.shape[0], design.uncached_columns()
    padded = -(-n_rows // _SKETCH_ALIGNMENT) * _SKETCH_ALIGNMENT
    steps, errors, slack = np.zeros((3, len(products)))
    codes, direction = np.empty((len(products), padded), np.int8), np.zeros(padded, np.float32)
    fields = codes, products, steps, errors, slack, np.empty(n_rows), direction
    return handle(ByteSketch(columns, whole, *fields), Sketch)


def _nonconvex() -> Any:
    from fastprox.fitting.working_set import nonconvex  # a convex fit need not load it

    return nonconvex


def _group_parts() -> Any:
    from fastprox.fitting.working_set import group_parts  # nor one without groups this

    return group_parts


class Assembly:
    """A compiled solver with its arrays, once `adopt` has given it a plan.

    If `sketched`, `gradient` may be inexact on the idle columns.
    """

    def __init__(
        self, columns: SolverColumns, layout: Layout, sketched: bool, n_alphas: int = 1
    ) -> None:
        self._columns, self._layout, null = columns, layout, columns.null
        self._size, self._rows, self._coupled = (
            len(columns.norms),
            len(null.offset),
            columns.coupled,
        )
        self.coef, self.gradient = np.zeros((2, self._size))
        self.intercepts, family = np.zeros(columns.n_outputs), null.response.family
        self._quadratic, self._n_alphas = family.quadratic, n_alphas
        tangent = layout.follows_tangents(family.quadratic)
        may_misjudge = not (family.quadratic or layout.function.convex or tangent)
        plain = not (columns.chained or may_misjudge or columns.n_outputs > 1)
        self._sketched = sketched and plain and layout.is_symmetric
        self._curvature, self._model_curvature = np.zeros((2, len(null.curvature)))
        self._model_curvature = self._model_curvature[: len(null.curvature) // columns.copies]
        self._features: Any = None
        self._risk_sets: Any = null.response if family._has_risk_sets else None
        # Each part takes from here the fields that it names.
        self._shared: dict[str, Any] = {
            **vars(layout),
            **dict(zip(("eta", "theta", "model_theta"), np.zeros((3, self._rows)), strict=True)),
            "intercepts": self.intercepts,
            "curvature": self._curvature,
            "likelihood": null.likelihood,
            "offset": null.offset,
            "null_loss": null.loss_scale,
            "terms": layout.terms(columns.norms),
            "norms": columns.norms,
            "fit_intercept": columns.fit_intercept,
            "quadratic": family.quadratic,
            "may_misjudge": may_misjudge,
            "sketch": Sketch(0, None),
            "search": parts.SupportSearch(0, None),
            "searches": layout.has_search(family.quadratic),
        }
        self._tangents = _nonconvex().Tangents(self._shared, layout) if tangent else None

    def _build(self, cls: Any, interface: Any, /, **own: Any) -> Any:
        return build(cls, interface, self._shared, **own)

    def adopt(self, plan: Plan) -> None:
        """Solve by this plan from the next `restart` on. Copies of columns are kept."""
        columns, layout, shared = self._columns, self._layout, self._shared
        access = Columns if plan.precision else CoupledColumns if self._coupled else SingleColumns
        if not isinstance(self._features, access):
            self._features = columns.features(access)
        coupling = self._model_curvature[self._rows :]
        shared["design"] = columns.for_all_outputs(self._features, coupling)
        if self._sketched and not shared["sketch"].address:
            shared["sketch"] = _sketch(columns.design, shared["design"], self.gradient)
        shared["model_hessian"] = self._hessian(self._model_curvature)
        shared["predictor"] = self._predictor()
        shared["model"] = self._gram_model(plan) if plan.precision else self._residual_model(plan)
        makers = functools.partial(self._inner_solver, plan), self._optimality
        inner, shared["optimality"] = (
            self._tangents.steps(*makers) if self._tangents else (make() for make in makers)
        )
        exact = self._quadratic and bool(plan.precision and layout.widths.all())
        exact = exact and layout.splits and not self._tangents
        newton = functools.partial(
            self._build,
            ProximalNewton,
            parts.Subproblem,
            forcing=_EXACT_FORCING if exact else plan.forcing,
            rough_forcing=plan.rough_forcing,
            most_steps=plan.most_steps,
            one_step=exact and plan.precision is np.float64,
            single_precision=plan.precision is np.float32 or plan.packed,
            cheap_rebuild=_CHEAP_GRAM * (not self._risk_sets)
            if plan.precision or plan.packed
            else self._size,
        )
        if shared["searches"]:
            search, model = _nonconvex(), self._gram_model(DOUBLE_GRAM)
            own = {
                "model": model,
                "subproblem": newton(inner=search.jumpless(inner)),
                "coef": self.coef,
            }
            shared["search"] = search.local_search(columns, layout, shared | own, self._n_alphas)
        self._solver = self._build(
            outer_loop.WorkingSetSolver,
            outer_loop.Solver,
            subproblem=newton(inner=inner),
            selection=self._working_set(plan),
            coef=self.coef,
            gradient=self.gradient,
            scores=np.zeros(self._size),
            sketched=self._sketched,
            margin=0.0 if columns.chained else _MARGIN,
            small_growth=plan.small_growth,
            largest_set=largest_set(columns, layout, plan),
        )

    def _hessian(self, curvature: Vector) -> Any:
        if self._risk_sets:
            return self._build(
                ProductHessian, parts.Hessian, curvature=curvature, n_rows=self._rows
            )
        if self._columns.copies > 1:
            n_rows = self._columns.design.shape[0]
            return self._build(SharedHessian, parts.Hessian, curvature=curvature, n_rows=n_rows)
        if not self._coupled:
            return self._build(DiagonalHessian, parts.Hessian, curvature=curvature)
        count = len(self.intercepts)
        own = {"n_outputs": count, "factor": np.zeros((count + PADDING, count + PADDING))}
        return self._build(CoupledHessian, parts.Hessian, curvature=curvature, **own)

    def _predictor(self) -> Any:
        response = self._columns.null.response
        if self._risk_sets:  # this one serves only intercepts, so it may as well be cheap
            diagonal = self._curvature[: self._rows]
            hessian = self._build(DiagonalHessian, parts.Hessian, curvature=diagonal)
        else:
            hessian = self._hessian(self._curvature)
        own = {"hessian": hessian, "move": np.empty(self._rows), "shifts": self.intercepts.copy()}
        own["terms"] = self._tangents.objective_terms if self._tangents else self._shared["terms"]
        if self._quadratic:
            return self._build(ExactPredictor, parts.Predictor, **own)
        own |= {"may_separate": response.may_separate, "least_loss": abs(response.least_loss)}
        own["kinks"] = response.kinks
        unit = float(not response.family._has_identity_link)
        return self._build(DampedPredictor, parts.Predictor, **own, unit=unit)

    def _optimality(self) -> Any:
        if self._layout.has_gap:
            return self._build(DualityGap, parts.Optimality)
        inflation = JUMPLESS_INFLATION if self._shared["may_misjudge"] else 1.0
        return self._build(FixedPointResidual, parts.Optimality, inflation=inflation)

    def _inner_solver(self, plan: Plan) -> Any:
        layout, early = self._layout, _CHAIN_EARLY if self._columns.chained else 1.0
        updated = plan.precision and self._columns.copies == 1
        # A pass for all classes reads a feature once, but their Gram matrix has a row for each.
        rows = self._columns.design.shape[0] if self._coupled else self._rows
        most_solves = self._size + 1 if updated else _MOST_ITERATIVE_SOLVES
        own = {
            "budget_per_sweep": plan.budget_per_sweep,
            "rows_per_sweep": _WORK_PER_ROW * rows if plan.precision else 0.0,
            "gram_cost": gram_cost(self._columns, plan.patience)
            if plan.on_trial
            else np.full(3, np.inf),
            "smooth": bool(layout.is_ridge and not plan.precision and layout.unbounded.all()),
        }
        if not layout.splits:
            return cast(Any, layout).inner_solver(
                self._build, self._shared["terms"], plan.damping, **own
            )
        least_cost = 0.0 if plan.precision or plan.by_rows else LEAST_SOLVE_COST
        own["newton"] = self._build(
            FaceNewton, parts.FaceStep, early=early, most_solves=most_solves, least_cost=least_cost
        )
        if layout.widths.all():
            return self._build(CoordinateDescent, parts.InnerSolver, **own)
        own["convex"] = bool(layout.function.convex or self._tangents)
        return _group_parts().block_descent(self._build, self._columns, layout, plan, **own)

    def _model_fields(self) -> dict[str, Any]:
        own = {"hessian": self._shared["model_hessian"], "curvature": self._model_curvature}
        return own | {"sums": np.empty(self._size), "diagonal": np.empty(self._size)}

    def _residual_model(self, plan: Plan) -> Any:
        own = self._model_fields() | {"features": self._features, "shifts": self.intercepts.copy()}
        own["residual"], own["probed"], own["scratch"] = np.empty((3, self._rows))
        own["columns"] = np.empty(self._size, np.int64)
        if plan.by_rows:
            own["source"] = self._columns.design.uncached_columns()
            own["weights"] = np.zeros(self._size)
        if self._risk_sets:
            own["all_curvatures"] = own["curvature"]
            own["curvature"] = own["curvature"][: self._rows]
            own["exact"], own["moves"] = np.empty(self._rows), np.zeros(self._size)
            model = MajorizedRowSpaceModel if plan.by_rows else MajorizedResidualModel
            return self._build(model, parts.QuadraticModel, **own)
        if self._columns.copies > 1:
            totals = self.intercepts.copy()
            return self._build(SharedResidualModel, parts.QuadraticModel, **own, totals=totals)
        if plan.packed:
            count = largest_set(self._columns, self._layout, plan)
            return _group_parts().packed_model(self._build, self._columns, count, **own)
        if plan.by_rows:
            return self._build(RowSpaceModel, parts.QuadraticModel, **own)
        if not self._coupled:
            return self._build(ResidualModel, parts.QuadraticModel, **own)
        own["own"], own["along"] = np.empty(self._rows), np.zeros(self._columns.design.shape[0])
        return self._build(CoupledResidualModel, parts.QuadraticModel, **own)

    def _gram_model(self, plan: Plan) -> Any:
        columns, own, matrix = self._columns, self._model_fields(), np.empty((0, 0), plan.precision)
        if self._risk_sets:
            builder = self._risk_sets.gram_builder(self._shared["design"])
        elif self._coupled:
            builder = self._coupled_builder(matrix)
        elif is_scattered(columns):
            builder = columns.design.sparse_gram()
        elif columns.copies > 1:
            builder = handle(GramBuilder(self._features, matrix), GramColumns)
        else:
            builder = self._build(GramBuilder, GramColumns, precision=matrix)
        own["wanted"], own["factor_slots"] = np.empty((2, self._size), np.int64)
        own |= {"builder": builder, "gram": matrix, "factor": matrix, "damping": plan.damping}
        own["profiles_intercept"] = columns.fit_intercept and not self._coupled
        if columns.copies == 1:
            return self._build(GramModel, parts.QuadraticModel, **own)
        own["features"], own["positions"] = np.full((2, columns.design.shape[1]), -1)
        own["places"], own["outputs"] = np.empty((2, self._size), np.int64)
        return self._build(SharedGramModel, parts.QuadraticModel, **own, n_outputs=columns.copies)

    def _coupled_builder(self, precision: Any) -> Any:
        (n_rows, n_features), layout = self._columns.design.shape, self._layout
        features = Columns(self._features.address, self._features)
        base = self._shared["model_hessian"], np.empty((self._size, len(self.intercepts)))
        paired = *base, features, precision, np.zeros(n_features, np.int64)
        if is_scattered(self._columns):
            within = self._columns.design.sparse_gram()
            return handle(SparsePairedGramBuilder(*paired, within), GramColumns)
        if layout.is_ridge or not layout.widths.all():  # features enter with all their classes
            return handle(PairedGramBuilder(*paired), GramColumns)
        across = self._build(GramBuilder, GramColumns, precision=precision)
        within = handle(GramBuilder(features, precision), GramColumns)
        return handle(CoupledGramBuilder(*base, across, within, np.ones(n_rows)), GramColumns)

    def _working_set(self, plan: Plan) -> Any:
        size, chained, copies = self._size, self._columns.chained, self._columns.copies
        rate = _SPARSE_GROWTH if self._columns.design.is_sparse else _DENSE_GROWTH
        growth = max(
            _LEAST_GROWTH * copies, min(int(rate * math.sqrt(size * copies)), self._rows // 2)
        )
        growth = size if self._layout.is_ridge else growth
        return self._build(
            WorkingSet if self._layout.splits else cast(Any, self._layout).selection,
            Selection,
            columns=np.empty(size, np.int64),
            is_member=np.zeros(size, np.bool_),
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
