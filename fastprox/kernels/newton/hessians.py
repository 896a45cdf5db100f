"""The loss's Hessian in the predictor. The intercepts are profiled out by a Schur complement."""

import numpy as np

from fastprox.jit import Compiled, Matrix, Vector
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.cholesky import append_columns, solve_in_place
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, rescale, total

# The softmax ignores a shift of all intercepts, so their Hessian needs damping above rounding.
_DAMPING = 1e-13


class DiagonalHessian(Compiled):
    """Of a loss that goes row by row, with one output."""

    curvature: Vector
    fit_intercept: bool
    inverse: float = 0.0  # of the total curvature, or 0 without an intercept
    mutable_fields = ("inverse",)

    def factorize(self) -> float:
        total_curvature = total(self.curvature)
        self.inverse = 1 / total_curvature if self.fit_intercept and total_curvature > 0 else 0.0
        return total_curvature

    def solve_intercepts(self, sums: Vector) -> None:
        sums[0] *= self.inverse

    def balance(self, v: Vector, shifts: Vector) -> float:
        excess = total(v)
        shifts[0] = -excess * self.inverse
        add_scaled(v, shifts[0], self.curvature)
        return -excess * shifts[0]

    def multiply(self, v: Vector, out: Vector, shifts: Vector) -> None:
        shift = shifts[0] = -dot(self.curvature, v) * self.inverse
        for i in range(len(v)):
            out[i] = self.curvature[i] * (v[i] + shift)


class ProductHessian(Compiled):
    """Of any loss, through the product that its family offers."""

    likelihood: Likelihood
    curvature: Vector
    fit_intercept: bool
    n_outputs: int
    factor: Matrix  # Cholesky's, of the intercepts' Hessian
    # Scratch, by row:
    shifted: Vector
    product: Vector
    factorized: bool = False
    mutable_fields = ("factorized",)

    def sum_outputs(self, v: Vector, sums: Vector) -> None:
        rows = len(v) // self.n_outputs
        for k in range(self.n_outputs):
            sums[k] = total(v[k * rows : (k + 1) * rows])

    def multiply_shifts(self, shifts: Vector) -> None:
        rows = len(self.shifted) // self.n_outputs
        for k in range(self.n_outputs):
            fill(self.shifted[k * rows : (k + 1) * rows], shifts[k])
        self.likelihood.hessian_product(self.curvature, self.shifted, self.product)

    def factorize(self) -> float:
        unit, diagonal = np.empty(self.n_outputs), np.empty(self.n_outputs)
        self.sum_outputs(self.curvature[: len(self.product)], diagonal)
        if self.fit_intercept:
            for k in range(self.n_outputs):
                fill(unit, 0.0)
                unit[k] = 1.0
                self.multiply_shifts(unit)
                self.sum_outputs(self.product, self.factor[k])
            self.factorized = append_columns(self.factor, diagonal, 0, self.n_outputs, _DAMPING)
        return total(diagonal) / self.n_outputs

    def solve_intercepts(self, sums: Vector) -> None:
        if self.factorized:
            solve_in_place(self.factor, sums)
        else:
            fill(sums, 0.0)

    def balance(self, v: Vector, shifts: Vector) -> float:
        excess = np.empty(self.n_outputs)
        self.sum_outputs(v, excess)
        assign(shifts, excess)
        self.solve_intercepts(shifts)
        rescale(shifts, -1.0)
        if self.factorized:
            self.multiply_shifts(shifts)
            add_scaled(v, 1.0, self.product)
        return -dot(excess, shifts)

    def multiply(self, v: Vector, out: Vector, shifts: Vector) -> None:
        self.likelihood.hessian_product(self.curvature, v, out)
        self.balance(out, shifts)
