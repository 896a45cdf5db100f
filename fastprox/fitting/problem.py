"""The penalised GLM that every fitter solves, and what a fitter returns.

    minimise  mean loss(offset + intercept + X w) + alpha * penalty(B w - b) + sparsity * |w|_1

The mean is weighted, the loss is half the deviance, and the intercept is free.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from fastprox.checks import AnyMatrix
from fastprox.families.response import Response
from fastprox.fitting.null_model import NullModel
from fastprox.jit import Indices, Matrix, Vector
from fastprox.linear.design import Design
from fastprox.penalties.base import Penalty


@dataclasses.dataclass(frozen=True, eq=False)
class GlmData:
    """Rows in memory. `X` is from `as_matrix`; a fitter refuses NaN and inf in its first pass."""

    X: AnyMatrix
    response: Response


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """All of a model but its data and alpha, already checked; see `specify`.

    `factors` has an entry for each penalised term: a coefficient, a row of B or a group.
    An infinite factor, like an infinite alpha, holds its term at zero. With `standardize`
    the penalties see the coefficients of the scaled columns; the bounds never do.
    """

    penalty: Penalty
    factors: Vector
    lower: Vector
    upper: Vector
    B: Any = None  # None, a checked matrix, or an operator of `fastprox.linear`
    b: Vector | None = None
    sparsity: float = 0.0
    fit_intercept: bool = True
    standardize: bool = False

    @property
    def has_one_penalty_at_zero(self) -> bool:
        return not self.sparsity and (self.b is None or not self.b.any())


@dataclasses.dataclass(frozen=True, eq=False)
class Fits:
    """One row for each alpha, on the scale of the original columns and of the mean loss."""

    alphas: Vector
    coefs: Matrix
    intercepts: Vector
    losses: Vector
    gaps: Vector  # NaN where the problem has no duality gap
    n_iters: Indices
    statuses: Indices  # see `fastprox.kernels.status`

    @classmethod
    def empty(cls, alphas: Vector, n_coefs: int, outputs: tuple[int, ...] = ()) -> Self:
        """Allocate the arrays for a fitter to fill."""
        count = len(alphas)
        (losses, gaps), (n_iters, statuses) = np.zeros((2, count)), np.zeros((2, count), np.int64)
        coefs, intercepts = np.zeros((count, n_coefs)), np.zeros((count, *outputs))
        return cls(alphas, coefs, intercepts, losses, gaps, n_iters, statuses)

    def take(self, rows: Any) -> Self:
        """Return the fits at some rows."""
        return type(self)(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Any, other: Self) -> None:
        """Overwrite the fits at some rows, and keep their alphas."""
        for field in dataclasses.fields(self)[1:]:
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What a back end solves: a model on the centred and scaled columns, with scaled bounds."""

    design: Design
    null: NullModel
    specification: Specification


class Point(NamedTuple):
    """Coefficients and intercept in a `Problem`'s coordinates."""

    coef: Vector  # with several outputs, those of each feature lie together
    intercept: Any


class Backend(Protocol):
    """A solver of one `Problem`. Its methods are a `Fitter`'s, in the problem's coordinates."""

    def alpha_max(self) -> float:
        """See `Fitter.alpha_max`."""

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        """See `Fitter.solve`. It takes all the alphas so that its loop over them is compiled."""


class Fitter(Protocol):
    """A model bound to its data. It never warns: its caller reports the statuses."""

    @property
    def null_loss(self) -> float:
        """The loss of the intercept alone, or of the offset without one; it scales `tol`."""

    def alpha_max(self) -> float:
        """Return the least alpha at which all penalised terms are zero.

        It is 0 if they are so at every alpha. A penalty that never gets there, like
        the ridge, gives a finite alpha at which they are nearly so.
        """

    def solve(
        self,
        alphas: Vector,
        *,
        tol: float,
        max_iter: int,
        start: tuple[Vector, float] | None = None,
    ) -> Fits:
        """Fit the alphas in order, each from the last; `start` is (coefficients, intercept).

        The progress that a watcher sees is the number of alphas done.
        """
