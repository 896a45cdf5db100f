"""Least squares on a sparse Gram matrix of all columns, which touches no row.

These are the covariance updates of Friedman, Hastie and Tibshirani (2010), for rows so short that
X'X stays sparse. `theta` and the residual are here the gradient by column, so the matrix that the
loop multiplies them by is the identity.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Compiled, Indices, Matrix, Vector
from fastprox.kernels.inner.residual_model import ResidualModel
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill
from fastprox.kernels.newton.parts import Terms


class IdentityColumns(Compiled):
    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        assign(out, r)

    def prepare(self, columns: Indices) -> None:
        pass

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        fill(out, 0.0)
        for k in range(len(columns)):
            out[columns[k]] = coefs[k]

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        for k in range(len(columns)):
            out[k] = r[columns[k]]

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        for k in range(len(columns)):
            for i in range(start, stop):
                out[k, i - start] = i == columns[k]


class _Covariances(Compiled):
    """Z'WZ = S - means means', with S in compressed columns."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    entries: Vector
    means: Vector

    def add_column(self, column: int, scale: float, out: Vector) -> None:
        """Set out += scale * S[:, column]."""
        start, stop = self.indptr[column], self.indptr[column + 1]
        rows, entries = self.indices[start:stop], self.entries[start:stop]
        for k in range(len(entries)):
            out[rows[k]] += scale * entries[k]

    def add_product(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        mean = 0.0
        for k in range(len(columns)):
            if coefs[k] != 0:
                self.add_column(columns[k], coefs[k], out)
                mean += coefs[k] * self.means[columns[k]]
        add_scaled(out, -mean, self.means)


class CovariancePredictor(_Covariances):
    """A `Predictor`. The columns are centred or there is no intercept, so that stays at zero."""

    terms: Terms
    theta: Vector
    null_gradient: Vector
    intercepts: Vector
    first_loss: float  # with all coefficients at zero
    loss: float
    mutable_fields = ("loss",)

    def restart(self, columns: Indices, x: Vector) -> None:
        fill(self.intercepts, 0.0)
        assign(self.theta, self.null_gradient)
        self.add_product(columns, x, self.theta)
        loss = self.first_loss
        for k in range(len(columns)):
            loss += x[k] * (self.null_gradient[columns[k]] + self.theta[columns[k]]) / 2
        self.loss = 0.0 if loss < 0 else loss

    def state(self) -> tuple[float, float, float, bool]:
        return self.loss, 1.0, 0.0, False

    def advance(self, columns: Indices, x: Vector, goal: Vector) -> tuple[float, float]:
        rise, before = self.terms.change(columns, x, goal)[0], np.empty(len(x))
        for k in range(len(x)):
            before[k] = self.theta[columns[k]]
        self.restart(columns, goal)
        for k in range(len(x)):
            rise += (goal[k] - x[k]) * (before[k] + self.theta[columns[k]]) / 2
        assign(x, goal)
        return 1.0, -rise


class CovarianceModel(ResidualModel, _Covariances):
    norms: Vector

    def take_curvature(self, curvature: Vector) -> None:
        pass

    def moments(self, column: int) -> tuple[float, float]:
        return self.means[column], self.norms[column] ** 2

    def gradient_at(self, slot: int) -> float:
        return self.residual[self.columns[slot]] - self.sums[slot] * self.residual_total

    def move(self, slot: int, change: float) -> None:
        self.add_column(self.columns[slot], change, self.residual)
        self.residual_total += change * self.sums[slot]

    def balance(self) -> None:
        add_scaled(self.residual, -self.residual_total, self.means)
        self.residual_total = 0.0

    def lift(self, direction: Vector) -> None:
        fill(self.probed, 0.0)
        self.add_product(self.columns[: self.size], direction, self.probed)

    def probe(self, direction: Vector) -> float:
        self.balance()
        self.lift(direction)
        change = 0.0
        for slot in range(self.size):
            j = self.columns[slot]
            change += direction[slot] * (self.residual[j] + self.probed[j] / 2)
        return change
