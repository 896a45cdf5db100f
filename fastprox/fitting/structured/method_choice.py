"""A loss with its rows: hands each penalisation to the fastest compiled method that takes it."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastprox.fitting.problem import Problem
from fastprox.fitting.structured.factorizations import (
    DENSE,
    can_be_dense,
    choose_route,
    csr_fields,
    make_gram,
    newton_systems,
)
from fastprox.fitting.structured.row_form import Penalization, RowForm
from fastprox.jit import Vector, handle
from fastprox.jit.building import build
from fastprox.kernels import calls, status
from fastprox.kernels.prox.graph import GraphProx, graph_prox
from fastprox.kernels.structured.composite import Method, run_method
from fastprox.kernels.structured.fused_clusters import FusedClusters
from fastprox.kernels.structured.fused_steps import ChainProx
from fastprox.kernels.structured.interior_point import InteriorPoint
from fastprox.kernels.structured.loss_search import LossSearch, StepFinder
from fastprox.kernels.structured.multiplier_method import MultiplierMethod
from fastprox.kernels.structured.reweighting import INNER_ITERATIONS, INNER_TOL, Reweighting
from fastprox.kernels.structured.row_penalties import ConcaveTerms, RowPenalty, RowProx
from fastprox.kernels.structured.saddle_point import NewtonSystem

# A tiny column that rows tie to others moves on their scale, down to this share of it.
_LEAST_TIED_CURVATURE = 1e-3
# The cost of an edge in each prox, and of a row or column, in multiplications by an entry of X.
_CHAIN_EDGE, _GRAPH_EDGE, _LINE = 40, 600, 50
# After this many rounds on clusters an interior point is likely to be faster, if it can factorise.
_CLUSTER_ROUNDS = 60
_TINY = 1e-100  # keeps a curvature that has vanished from dividing by zero


class Solution(NamedTuple):
    x: Vector
    gap: float  # NaN where the problem has none
    n_iter: int
    status: int
    multipliers: Vector


class Solver:
    """It holds handles with scratch space, so each call of a back end makes its own."""

    def __init__(self, problem: Problem, form: RowForm) -> None:
        self.problem, self.form = problem, form
        design, null, matrix = problem.design, problem.null, form.matrix
        self.width, self.size = design.shape[1], matrix.shape[1]
        self.scale, total = null.loss_scale or 1.0, max(null.total_curvature, _TINY)
        squares = design.norms**2 * total
        typical = float(np.median(squares[squares > 0])) if squares.any() else 1.0
        curvature = np.append(np.where(squares > 0, squares, typical), total)[: self.size]
        self.metric, self.units = curvature.copy(), np.sqrt(self.scale / curvature)
        self._least_tied = _LEAST_TIED_CURVATURE * typical
        self._fields: dict[str, Any] = csr_fields(matrix) | {
            "design": design.operator(),
            "likelihood": null.likelihood,
            "offset": null.response.offset + null.intercept,
            "weights": null.response.weights,
            "null_gradient": null.gradient,
            "kinks": null.response.kinks,
            "null_curvature": total,
            "n_curvatures": len(null.curvature),
            "scale": self.scale,
            "quadratic": null.response.family.quadratic,
            "n_features": self.width,
            "column_curvature": curvature,
            "metric": self.metric,
            "units": self.units,
            "shift": form.shift,
            "ties": form.ties,
            "n_loss_rows": 0,
        }
        self._fields["loss_rows"] = self._fields["design"]
        self._line_search = build(LossSearch, StepFinder, self._fields)
        self._systems: Any = None

    def multiply(self, x: Vector) -> Vector:
        """Return A x."""
        out = np.empty(self.problem.design.shape[0])
        calls.multiply(self._fields["design"], x[: self.width], out)
        out += x[self.width :].sum()
        return out

    def differentiate(self, x: Vector) -> tuple[float, Vector]:
        """Return the loss, and its gradient in the predictor."""
        eta = self.multiply(x) + self._fields["offset"]
        theta, curvature = np.empty(len(eta)), np.empty_like(self.problem.null.curvature)
        return calls.differentiate(self.problem.null.likelihood, eta, theta, curvature), theta

    def gradient(self, x: Vector) -> Vector:
        theta = self.differentiate(x)[1]
        gradient = np.full(self.size, theta.sum())
        calls.multiply_transposed(self._fields["design"], theta, gradient[: self.width])
        return gradient

    def slope_from(self, start: Vector) -> Callable[[Vector], float]:
        """Return the loss's derivative along a step from `start`."""
        gradient = self.gradient(start)
        return lambda dx: float(gradient @ dx)

    def kinks(self, x: Vector) -> int:
        """Return the number of rows whose loss has no one slope at x."""
        return 0

    def residuals(self, x: Vector) -> Vector:
        return self.form.residuals(x, np.minimum(self.units, np.abs(x[: self.width]).max()))

    def objective(self, penalization: Penalization, x: Vector) -> float:
        return self.differentiate(x)[0] + penalization.value(self.residuals(x))

    def _shared(self, penalization: Penalization) -> dict[str, Any]:
        """Return the fields of a `Composite`, and fit the metric, which all share, to its rows."""
        form = self.form
        weights = (penalization.high - penalization.low)[: len(form.shift)]
        weights[: penalization.n_term_rows] = np.inf
        # A hinge of slope a confines a move as a curvature of a^2 / scale would.
        slopes = form.magnitudes.T @ np.where(form.lengths > 1, weights, 0.0)
        floor = np.minimum(slopes * (slopes / self.scale), self._least_tied)
        self.metric[:] = np.maximum(self._fields["column_curvature"], floor)
        softness = form.matrix.power(2) @ (1 / self.metric)
        more: dict[str, Any] = {"terms": handle(penalization.terms, RowPenalty)}
        more |= {"stiffness": 1 / np.where(softness > 0, softness, 1.0)}
        return self._fields | penalization._asdict() | more

    def _with_loss_rows(self, penalization: Penalization) -> Penalization:
        """A loss that is itself rows changes this, and the next two, for the methods."""
        return penalization

    def _method_fields(self, shared: dict[str, Any]) -> dict[str, Any]:
        return shared

    def _newton_systems(self, shared: dict[str, Any]) -> Iterator[tuple[NewtonSystem, bool]]:
        return newton_systems(self.problem, self.form, shared)

    @functools.cached_property
    def _fusion(self) -> dict[str, Any] | None:
        """The fields of `FusedClusters`, if the rows have its form."""
        form, design, specification = self.form, self.problem.design, self.problem.specification
        lower, upper = specification.lower, specification.upper
        ties, head = form.ties, slice(form.count)
        singles = (form.lengths[head] == 1).all() and not form.shift[head].any()
        alike = ties[head].all() and (lower == lower[0]).all() and (upper == upper[0]).all()
        if not (singles or alike) or (lower == upper).any() or form.function._box or form.l1:
            return None
        pairs = form.matrix.indices[form.matrix.indptr[:-1][ties, None] + [0, 1]].astype(np.int64)
        edges, count, cost = np.zeros(len(ties), np.int64), self.width - 1, _CHAIN_EDGE
        if (np.diff(pairs) == 1).all() and (np.diff(pairs[:, 0]) > 0).all():
            edges[ties], fusion = pairs[:, 0], handle(ChainProx(), GraphProx)
        else:
            count, cost, fusion = len(pairs), _GRAPH_EDGE, graph_prox(pairs, self.width)
            edges[ties] = np.arange(count)
        can_factorize = can_be_dense(self.size) or choose_route(self.problem, form) != DENSE
        room = 0 if design.is_sparse else min(design.column_budget, self.size)
        stored = np.empty((room, design.shape[0]))
        return {
            "fusion": fusion,
            "gram": make_gram(self.problem, self.size, stored),
            "cluster_columns": stored,
            "screens": design.by_columns and specification.sparsity > 0,
            "null_products": design.probe_products,
            "columns": design.uncached_columns(),
            "edges": edges,
            "capacities": np.zeros(count),
            "flows": np.zeros(count),
            "lower": np.array(lower),
            "upper": np.array(upper),
            "step_cost": 2.0 * design.X.size + cost * count + _LINE * sum(design.shape),
            "gram_rows": 0 if design.is_sparse else design.shape[0],
            "most_rounds": _CLUSTER_ROUNDS if can_factorize else 0,
            "fused": np.zeros(self.width),
            "points": np.zeros((3, self.size)),
            "predictors": np.zeros((3, design.shape[0])),
        }

    def _methods(self, penalization: Penalization, has_gap: bool, z: Vector) -> Iterator[Method]:
        """Yield the methods that apply, fastest first. Each is compiled only when it is reached."""
        form, shared, hinges = self.form, self._shared(penalization), not penalization.n_term_rows
        fields = self._method_fields(shared) | {"multipliers": z}
        searching = fields | {"line_search": self._line_search}
        if hinges and form.splits and self._fusion is not None:
            yield build(FusedClusters, Method, searching, **self._fusion)
        # A system does not depend on alpha, so the copy of the iterator keeps them for later.
        pending = self._systems or self._newton_systems(shared)
        systems, self._systems = itertools.tee(pending)
        for system, factorized in systems:
            if hinges and factorized:
                yield build(InteriorPoint, Method, searching, system=system)
                # A linear programme's iterates can jam, and so can those of one that nearly is.
                if not (fields["n_loss_rows"] or len(fields["kinks"])):
                    continue
            stiffness, head = fields["stiffness"].copy(), slice(penalization.n_term_rows)
            if not hinges:  # the rows of a term share a step in its prox
                labels = form.labels * form.splits
                means = np.bincount(labels, np.log(stiffness[head])) / np.bincount(labels)
                stiffness[head] = np.exp(means)[labels]
            more = {"proximal": handle(penalization.terms, RowProx), "stiffness": stiffness}
            more |= {"system": system, "has_gap": has_gap or hinges, "factorized": factorized}
            yield build(MultiplierMethod, Method, fields | more)

    def _run(
        self,
        methods: Iterator[Method],
        z: Vector,
        start: Vector,
        tol: float,
        max_iter: int,
    ) -> Solution:
        """Run methods until one converges. None ends at a higher point than it started from."""
        x, gap, spent, ending = start.copy(), math.inf, 0, status.ITERATION_LIMIT
        for method in methods if max_iter else ():
            found, n_iter, ending = run_method(method, x, tol, max_iter - spent)
            gap, spent = float(np.minimum(gap, found)), spent + n_iter
            if ending == status.CONVERGED or spent >= max_iter:
                break
        return Solution(x, gap, spent, ending, z)

    def solve(
        self,
        penalization: Penalization,
        start: Vector,
        tol: float = INNER_TOL,
        max_iter: int = INNER_ITERATIONS,
        has_gap: bool = True,
    ) -> Solution:
        penalization = self._with_loss_rows(penalization)
        z = np.zeros(len(penalization.low))
        found = self._run(self._methods(penalization, has_gap, z), z, start, tol, max_iter)
        return found if has_gap or not penalization.n_term_rows else found._replace(gap=math.nan)

    def reweight(
        self, alpha: float, start: Vector, tol: float, max_iter: int, secant: bool = False
    ) -> tuple[Penalization, Solution]:
        """Descend on a concave penalty; return the last convex problem too."""
        form, concave, levels = self.form, self.form.at(alpha), self.form.levels(alpha)
        convex = self._with_loss_rows(form.lasso(levels))
        fields = self._shared(concave) | {
            "concave": handle(form.termwise(form.function, form.levels(alpha)), ConcaveTerms),
            "slope_at_zero": float(form.function.slope_at_zero),
            "secant": secant,
            "labels": form.labels,
            "grouped": form.grouped,
            "convex_levels": levels,
            "convex_low": convex.low,
            "convex_high": convex.high,
        }
        z = np.zeros(len(convex.low))
        inner = self._methods(convex, True, z)
        methods = (build(Reweighting, Method, fields, convex=method) for method in inner)
        solution = self._run(methods, z, start, tol, max_iter)
        return form.lasso(levels), solution
