"""The solver of a loss that is straight on both sides of each y, as the quantile loss is."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastprox.fitting.clipped_outliers import typical_size
from fastprox.fitting.problem import Problem
from fastprox.fitting.structured.column_subsets import choose_terms, pressures, restrict
from fastprox.fitting.structured.factorizations import DENSE, can_be_dense, choose_route
from fastprox.fitting.structured.method_choice import Solution, Solver
from fastprox.fitting.structured.row_form import Penalization, RowForm
from fastprox.jit import Vector, handle
from fastprox.jit.building import build
from fastprox.kernels import calls, status
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.structured.composite import ROUNDING, Method
from fastprox.kernels.structured.loss_rows import EliminatedLossRows, LossRows, NoRows
from fastprox.kernels.structured.reweighting import INNER_ITERATIONS, INNER_TOL
from fastprox.kernels.structured.saddle_point import NewtonSystem
from fastprox.kernels.structured.screened_simplex import ScreenedSimplex

# A residual below this share of a typical one is a tie.
_TIED = 1e-11
# An interior point's iterations; its passes over X and over the rows in each; and how many
# times faster than a pivot it multiplies.
_ITERATIONS, _PASSES, _ROW_PASSES, _BLOCKED = 30, 16, 400, 4
_SPARSE = 0.1  # up to this density, pivots on X itself are faster than on a dense copy
_SMALL_WORK = 1e9  # multiplications that are not worth compiling another method for
# A term pulled by this share of what it can resist stays in a working set; after so many
# iterations, all do.
_NEAR, _CYCLING = 0.9, 100


class HingeSolver(Solver):
    """The loss's rows join those of K. A lasso on the columns tries the simplex method first."""

    def __init__(self, problem: Problem, form: RowForm) -> None:
        super().__init__(problem, form)
        response = problem.null.response
        assert response.family._hinge is not None
        self._under, self._over = response.family._hinge
        self._weights = response.weights
        self._target = (response.y - response.offset - problem.null.intercept) * (self._weights > 0)
        self._typical = typical_size(self._target)
        self._theta = problem.null.gradient  # the loss's multipliers in the last working set

    def _sides(self, x: Vector) -> Vector:
        """Return the sign of each row's predictor less its y, which is 0 at a tie."""
        t = self.multiply(x) - self._target
        rounding = _TIED * self._typical + ROUNDING * np.abs(self.problem.null.response.y)
        return np.asarray(np.sign(t) * (np.abs(t) > rounding))

    def slope_from(self, start: Vector) -> Callable[[Vector], float]:
        sides = self._sides(start)

        def slope(dx: Vector) -> float:
            moves = self.multiply(dx)
            slopes = np.where(np.where(sides == 0, moves, sides) > 0, self._over, self._under)
            return float((self._weights * slopes * moves).sum())

        return slope

    def kinks(self, x: Vector) -> int:
        return int(np.count_nonzero(self._weights[self._sides(x) == 0]))

    def _with_loss_rows(self, penalization: Penalization) -> Penalization:
        return penalization._replace(
            low=np.append(penalization.low, self._under * self._weights),
            high=np.append(penalization.high, self._over * self._weights),
        )

    @functools.cached_property
    def _loss_rows(self) -> Operator:
        return handle(LossRows(self._fields["design"], self.width), Operator)

    def _method_fields(self, shared: dict[str, Any]) -> dict[str, Any]:
        count, null, nothing = len(self._target), self.problem.null, np.empty(0)
        usual = null.curvature  # a row without weight needs some, but must not count
        return shared | {
            "design": handle(NoRows(), Operator),
            "likelihood": null.response.subset(slice(0)).likelihood(),
            "offset": nothing,
            "weights": nothing,
            "null_gradient": nothing,
            "n_curvatures": 0,
            "quadratic": True,
            "n_features": self.size,
            "loss_rows": self._loss_rows,
            "n_loss_rows": count,
            "indptr": np.pad(shared["indptr"], (0, count), "edge"),
            "shift": np.append(shared["shift"], self._target),
            "ties": np.pad(shared["ties"], (0, count)),
            "stiffness": np.append(
                shared["stiffness"], np.where(usual > 0, usual, _TIED * usual.max())
            ),
        }

    def _newton_systems(self, shared: dict[str, Any]) -> Iterator[tuple[NewtonSystem, bool]]:
        usual = self.problem.null.curvature
        for inner, factorized in super()._newton_systems(shared):
            system = EliminatedLossRows(inner, self._loss_rows, usual, np.zeros(len(usual)))
            yield handle(system, NewtonSystem), factorized

    def _interior_work(self) -> float:
        """Return about how many multiplications an interior point would need in all."""
        design, size = self.problem.design, self.size
        height, cells = design.shape[0], float(design.X.size)
        if not can_be_dense(size) and choose_route(self.problem, self.form) == DENSE:
            return math.inf
        side = size if design.is_sparse else min(size, height)
        gram = cells * (_BLOCKED * cells / height if design.is_sparse else side)
        return _ITERATIONS * ((gram + side**3) / _BLOCKED + _PASSES * cells + _ROW_PASSES * height)

    @functools.cached_property
    def _on_columns(self) -> bool:
        """Whether each row of the penalty is one coefficient."""
        form, specification = self.form, self.problem.specification
        plain = specification.B is None and form.count == self.width and form.splits
        return plain and not (form.shift[: form.count].any() or specification.penalty._box)

    @functools.cached_property
    def _simplex(self) -> dict[str, Any] | None:
        """The fields of `ScreenedSimplex`, if it can take the hinges."""
        design, specification = self.problem.design, self.problem.specification
        if not self._on_columns or specification.sparsity or self.form.l1:
            return None
        return {
            "design": design.columns(Columns),
            "n_features": self.width,
            "n_samples": design.shape[0],
            "in_place": design.is_sparse and design.X.nnz <= _SPARSE * math.prod(design.shape),
            "norms": np.append(design.norms, 1.0)[: self.size],
            "lower": np.array(specification.lower),
            "upper": np.array(specification.upper),
            "under": self._under,
            "over": self._over,
            "target": self._target,
            "weights": self._weights,
            "draws": np.random.default_rng(0).random(2 * len(self._target)),
            "scale": self.scale,
            "typical": self._typical,
            "allowance": max(self._interior_work(), _SMALL_WORK),
            "answer": np.full(self.size, np.nan),
            "vertex": np.zeros(self.size),
            "signs": np.zeros(self.size),
            "held": np.zeros(len(self._target)),
        }

    @property
    def _fusion(self) -> None:  # its steps need a gradient
        return None

    def _methods(self, penalization: Penalization, has_gap: bool, z: Vector) -> Iterator[Method]:
        if not penalization.n_term_rows and self._simplex is not None:
            yield build(
                ScreenedSimplex, Method, self._simplex, high=penalization.high, multipliers=z
            )
            self._simplex = None  # it fell short, and later fits have no vertex to resume from
        yield from super()._methods(penalization, has_gap, z)

    def solve(
        self,
        penalization: Penalization,
        start: Vector,
        tol: float = INNER_TOL,
        max_iter: int = INNER_ITERATIONS,
        has_gap: bool = True,
    ) -> Solution:
        form, given, x, spent = self.form, self.problem.specification, start, 0
        screens = penalization.corner and given.lower.max() <= 0 <= given.upper.min()
        chosen, found = np.zeros(len(form.factors), bool), None
        while screens and self._on_columns and spent < max_iter:
            gradient = np.empty(self.width)
            calls.multiply_transposed(self._fields["design"], self._theta, gradient)
            scores = pressures(form, penalization, gradient)
            if found and not (scores[~chosen] > 1).any():
                return found._replace(n_iter=spent)
            # Terms that have gone back to zero make room, until the rounds seem to cycle.
            chosen = choose_terms(form, scores, x, chosen & ((scores > _NEAR) | (spent > _CYCLING)))
            if 2 * np.count_nonzero(chosen[form.labels]) > self.width:
                break
            problem, part, hinges, unknowns, rows = restrict(
                self.problem, form, penalization, chosen
            )
            found = HingeSolver(problem, part).solve(hinges, x[unknowns], tol, max_iter - spent)
            x, z = np.zeros(self.size), np.zeros(len(rows) + len(self._theta))
            x[unknowns], z[np.pad(rows, (0, len(self._theta)), constant_values=True)] = (
                found.x,
                found.multipliers,
            )
            found, spent, self._theta = (
                found._replace(x=x, multipliers=z),
                spent + found.n_iter,
                z[len(rows) :],
            )
            if found.status != status.CONVERGED:
                break
        found = super().solve(
            penalization, x, tol, max(max_iter - spent, min(max_iter, 1)), has_gap
        )
        return found._replace(n_iter=found.n_iter + spent)
