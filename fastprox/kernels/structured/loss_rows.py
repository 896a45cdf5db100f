"""A loss that is straight on both sides of each y, as further hinges below the rows of K.

The methods then see no smooth loss at all. Their Newton system eliminates these rows, which
gives back the system of a smooth loss whose curvature is the rows' stiffness.
"""

import numpy as np

from fastprox.jit import Compiled, Vector
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.vectors import fill, total
from fastprox.kernels.structured.composite import moved
from fastprox.kernels.structured.saddle_point import NewtonSystem

# Multiples of a row's usual stiffness. A held row must dwarf any damping, yet not magnify the
# rounding of rows that repeat each other. No other is stiffer than doubles can follow.
_HELD, _STIFFEST = 1e6, 1e18
# The inner system does not damp the intercept. This share of the damping goes to every row.
_SHARED_DAMPING = 1e-3


class NoRows(Compiled):
    """The design of the smooth loss that is not there; an `Operator`."""

    def multiply(self, x: Vector, out: Vector) -> None:
        pass

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        fill(out, 0.0)


class LossRows(Compiled):
    """A, which is the design and any intercept; an `Operator`."""

    design: Operator
    n_features: int

    def multiply(self, x: Vector, out: Vector) -> None:
        self.design.multiply(x[: self.n_features], out)
        intercept = total(x[self.n_features :])
        for i in range(len(out)):
            out[i] += intercept

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        self.design.multiply_transposed(r, out[: self.n_features])
        fill(out[self.n_features :], total(r))


class EliminatedLossRows(Compiled):
    """The `NewtonSystem` of all the rows, given one of K's rows and a smooth loss."""

    inner: NewtonSystem
    loss_rows: Operator
    usual: Vector  # the stiffness of each loss row at the null fit
    springs: Vector

    def factorize(self, curvature: Vector, compliance: Vector, damping: float) -> None:
        first, damped = len(compliance) - len(self.springs), np.empty(len(self.springs))
        for i in range(len(self.springs)):
            own, usual = compliance[first + i], self.usual[i]
            self.springs[i] = min(1 / own, _STIFFEST * usual) if own > 0 else _HELD * usual
            damped[i] = self.springs[i] + max(_SHARED_DAMPING * damping, 1 / _STIFFEST) * usual
        self.inner.factorize(damped, compliance[:first], damping)

    def solve(self, force: Vector, slack: Vector, refinements: int) -> tuple[Vector, Vector]:
        first, dz, pull = len(slack) - len(self.springs), np.empty(len(slack)), np.empty(len(force))
        tail, springs = dz[first:], self.springs
        for i in range(len(tail)):
            tail[i] = springs[i] * slack[first + i]
        self.loss_rows.multiply_transposed(tail, pull)
        dx, head = self.inner.solve(moved(force, 1.0, pull), slack[:first], refinements)
        self.loss_rows.multiply(dx, tail)
        for i in range(len(tail)):
            tail[i] = springs[i] * (tail[i] - slack[first + i])
        for row in range(first):
            dz[row] = head[row]
        return dx, dz
