"""The solver of a loss that is straight on both sides of each y, as the quantile loss is."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastprox.fitting.problem import Problem
from fastprox.fitting.structured.factorizations import DENSE, can_be_dense, choose_route
from fastprox.fitting.structured.method_choice import Solver
from fastprox.fitting.structured.row_form import Penalization, RowForm
from fastprox.jit import Vector, handle
from fastprox.jit.building import build
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.structured.composite import ROUNDING, Method
from fastprox.kernels.structured.loss_rows import EliminatedLossRows, LossRows, NoRows
from fastprox.kernels.structured.saddle_point import NewtonSystem
from fastprox.kernels.structured.screened_simplex import ScreenedSimplex

# A residual below this share of a typical one is a tie.
_TIED = 1e-11
# An interior point's iterations; its passes over X and over the rows in each; and how many
# times faster than a pivot it multiplies.
_ITERATIONS, _PASSES, _ROW_PASSES, _BLOCKED = 30, 16, 400, 4
_SMALL_WORK = 1e9  # multiplications that are not worth compiling another method for
_SAMPLE = 1000  # residuals that show their typical size


class HingeSolver(Solver):
    """The loss's rows join those of K. A lasso on the columns tries the simplex method first."""

    def __init__(self, problem: Problem, form: RowForm) -> None:
        super().__init__(problem, form)
        response = problem.null.response
        assert response.family._hinge is not None
        self._under, self._over = response.family._hinge
        self._weights = response.weights
        self._target = (response.y - response.offset - problem.null.intercept) * (self._weights > 0)
        sizes = np.abs(self._target[self._target != 0])
        self._typical = float(np.median(sizes[:: len(sizes) // _SAMPLE + 1])) if len(sizes) else 1.0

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
                shared["stiffness"],
                np.maximum(null.curvature, _TIED * null.curvature[null.curvature > 0].min()),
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
    def _simplex(self) -> dict[str, Any] | None:
        """The fields of `ScreenedSimplex`, if each row of the penalty is one column."""
        form, design, specification = self.form, self.problem.design, self.problem.specification
        plain = specification.B is None and form.count == self.width and form.splits
        if not plain or form.shift[: form.count].any() or specification.sparsity:
            return None
        if form.l1 or specification.penalty._box:
            return None
        return {
            "design": design.columns(Columns),
            "n_features": self.width,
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
    def _fusion(self) -> None:  # type: ignore[override]  # its steps need a gradient
        return None

    def _methods(self, penalization: Penalization, has_gap: bool, z: Vector) -> Iterator[Method]:
        if not penalization.n_term_rows and self._simplex is not None:
            yield build(
                ScreenedSimplex, Method, self._simplex, high=penalization.high, multipliers=z
            )
        yield from super()._methods(penalization, has_gap, z)
