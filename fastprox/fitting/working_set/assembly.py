"""Puts the compiled parts of the working-set solver together, to suit a problem's shape.

Only the parts that the problem needs are made, and so only those are compiled.
"""

import functools
import importlib
import math
from typing import Any, cast

import numpy as np

from fastprox.fitting.problem import Fits, Point
from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.loss_parts import LossParts
from fastprox.fitting.working_set.plans import (
    DOUBLE_GRAM,
    PATH_LENGTH,
    Plan,
    gram_cost,
    largest_set,
)
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector, handle
from fastprox.jit.building import build
from fastprox.kernels.inner.coordinate_descent import CoordinateDescent
from fastprox.kernels.inner.face_newton import FaceNewton
from fastprox.kernels.inner.residual_model import LEAST_SOLVE_COST
from fastprox.kernels.inner.secant import Secant
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.sketch import ByteSketch, Sketch
from fastprox.kernels.newton import outer_loop, parts
from fastprox.kernels.newton.optimality import DualityGap, FixedPointResidual
from fastprox.kernels.newton.proximal_newton import JUMPLESS_INFLATION, ProximalNewton
from fastprox.kernels.newton.working_set import Selection, WorkingSet
from fastprox.linear.design import Design

# Columns within this share of entering come along, which saves passes over X.
_MARGIN = 0.1
# This many new columns, times the root of all, cost about as much as the pass that finds them.
_DENSE_GROWTH, _SPARSE_GROWTH = 1.25, 2.0
# A round's work on the rows costs as much as this many sparse columns for each.
_GROWTH_PER_ROW = 1 / 50
# A round takes in at least this many columns, and a chain's first round at most the second.
_LEAST_GROWTH, _CHAIN_GROWTH = 16, 64
# A Gram matrix's cost grows with its square, so its rounds take at most this many times more.
_GRAM_GROWTH = 3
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


def _load(name: str) -> Any:
    """Import a module of parts that a plain lasso has no use for."""
    return importlib.import_module(f"{__package__}.{name}")


class Assembly:
    """A compiled solver with its arrays, once `adopt` has given it a plan.

    If `sketched`, `gradient` may be inexact on the idle columns.
    """

    def __init__(
        self, columns: SolverColumns, layout: Layout, sketched: bool, n_alphas: int = 1
    ) -> None:
        self._columns, self._layout, null = columns, layout, columns.null
        self._size, self._rows = len(columns.norms), len(null.offset)
        self.coef, self.gradient = np.zeros((2, self._size))
        self.intercepts, family = np.zeros(columns.n_outputs), null.response.family
        self._quadratic, self._n_alphas = family.quadratic, n_alphas
        tangent = layout.follows_tangents(family.quadratic)
        may_misjudge = not (family.quadratic or layout.function.convex or tangent)
        plain = not (columns.chained or may_misjudge or columns.n_outputs > 1)
        self._sketched = sketched and plain and layout.is_symmetric
        # Each part takes from here the fields that it names.
        self._shared: dict[str, Any] = {
            **vars(layout),
            "eta": np.zeros(self._rows),
            "model_theta": np.zeros(self._rows),
            "intercepts": self.intercepts,
            "curvature": np.zeros(len(null.curvature)),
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
            "guess": parts.Guess(0, None),
            "guesses": False,
            "alphas": np.zeros(3),
            "searches": layout.has_search(family.quadratic),
        }
        self._tangents = _load("nonconvex").Tangents(self._shared, layout) if tangent else None
        coupled = columns.n_outputs > 1 or family._has_risk_sets
        make = _load("other_loss_parts").coupled_parts if coupled else LossParts
        self._loss = make(columns, layout, self._shared)

    def _build(self, cls: Any, interface: Any, /, **own: Any) -> Any:
        return build(cls, interface, self._shared, **own)

    def adopt(self, plan: Plan) -> None:
        """Solve by this plan from the next `restart` on. Copies of columns are kept."""
        columns, layout, shared = self._columns, self._layout, self._shared
        loss = self._loss
        if plan.by_columns:
            loss = _load("other_loss_parts").CovarianceParts(columns, layout, shared)
        loss.adopt(plan)
        if self._sketched and not shared["sketch"].address:
            shared["sketch"] = _sketch(columns.design, shared["design"], self.gradient)
        terms = self._tangents.objective_terms if self._tangents else shared["terms"]
        shared["predictor"], shared["model"] = loss.predictor(terms), loss.model(plan)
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
            cheap_rebuild=loss.cheap_gram if plan.precision or plan.packed else self._size,
        )
        if shared["searches"]:
            search = _load("nonconvex")
            own = {"model": loss.model(DOUBLE_GRAM), "coef": self.coef}
            own["subproblem"] = newton(inner=search.jumpless(inner))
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

    def _optimality(self) -> Any:
        if self._layout.has_gap:
            return self._build(DualityGap, parts.Optimality)
        inflation = JUMPLESS_INFLATION if self._shared["may_misjudge"] else 1.0
        return self._build(FixedPointResidual, parts.Optimality, inflation=inflation)

    def _inner_solver(self, plan: Plan) -> Any:
        layout, early = self._layout, _CHAIN_EARLY if self._columns.chained else 1.0
        updated = plan.precision and self._columns.copies == 1
        # A pass for all classes reads a feature once, but their Gram matrix has a row for each.
        rows = self._columns.design.shape[0] if self._columns.coupled else self._rows
        most_solves = self._size + 1 if updated else _MOST_ITERATIVE_SOLVES
        own = {
            "budget_per_sweep": plan.budget_per_sweep,
            "rows_per_sweep": _WORK_PER_ROW * rows if plan.precision else 0.0,
            "gram_cost": gram_cost(self._columns, plan.patience)
            if plan.on_trial
            else np.full(3, np.inf),
            "smooth": layout.is_smooth and not plan.precision,
        }
        if not layout.splits:
            return cast(Any, layout).inner_solver(
                self._build, self._shared["terms"], plan.damping, **own
            )
        if self._n_alphas >= PATH_LENGTH and layout.function.convex and not plan.precision:
            guess = self._build(Secant, parts.Guess, earlier=np.zeros(self._size))
            own |= {"guess": guess, "guesses": True}
        least_cost = 0.0 if plan.precision or plan.by_rows else LEAST_SOLVE_COST
        own["newton"] = self._build(
            FaceNewton, parts.FaceStep, early=early, most_solves=most_solves, least_cost=least_cost
        )
        if layout.widths.all():
            return self._build(CoordinateDescent, parts.InnerSolver, **own)
        own["convex"] = bool(layout.function.convex or self._tangents)
        return _load("group_parts").block_descent(self._build, self._columns, layout, plan, **own)

    def _working_set(self, plan: Plan) -> Any:
        size, chained, copies = self._size, self._columns.chained, self._columns.copies
        rate = _SPARSE_GROWTH if self._columns.design.is_sparse else _DENSE_GROWTH
        growth = max(
            _LEAST_GROWTH * copies, min(int(rate * math.sqrt(size * copies)), self._rows // 2)
        )
        if self._columns.design.is_sparse:
            growth = max(growth, int(self._rows * _GROWTH_PER_ROW))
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

    def solve(self, fits: Fits, first: int, thresholds: Vector, max_iter: int) -> int:
        """Fill in the fits from `first` on, and return how many of all are done."""
        intercepts = fits.intercepts.reshape(len(fits.alphas), -1)
        figures = fits.losses, fits.gaps, fits.n_iters, fits.statuses
        arrays = fits.alphas, fits.coefs, intercepts, *figures
        return outer_loop.solve_path(
            self._solver, self.coef, self.intercepts, first, thresholds, max_iter, arrays
        )
