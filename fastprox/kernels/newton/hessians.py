"""The loss's Hessian in the predictor. The intercepts are profiled out by a Schur complement."""

import numpy as np

from fastprox.jit import (
    Compiled,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    parallel,
    routine,
    vectorized,
    zero_matrix,
)
from fastprox.kernels.linalg.cholesky import append_columns, solve_in_place
from fastprox.kernels.linalg.vectors import add_scaled, dot, fill, rescale, sum_rows, total, zeros

# The softmax ignores a shift of all intercepts, so their Hessian needs damping above rounding.
_DAMPING = 1e-13
_ROWS_IN_CACHE, _MOST_CHUNKS = 512, 8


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


@parallel
@vectorized
def _multiply_rows(
    chunk: int, chunks: int, curvature: Matrix, v: Matrix, shifts: Vector, out: Matrix, sums: Matrix
) -> None:
    start, stop = chunk_range(chunk, chunks, v.shape[1])
    along = np.empty(_ROWS_IN_CACHE)
    for top in range(start, stop, _ROWS_IN_CACHE):
        height = min(_ROWS_IN_CACHE, stop - top)
        fill(along, 0.0)
        for k in range(len(v)):
            u, move, shift = curvature[len(v) + k, top:], v[k, top:], shifts[k]
            for i in range(height):
                along[i] += u[i] * (move[i] + shift)
        for k in range(len(v)):
            u, move, shift = curvature[len(v) + k, top:], v[k, top:], shifts[k]
            diagonal, product, part = curvature[k, top:], out[k, top:], 0.0
            for i in range(height):
                own = move[i] + shift
                product[i] = diagonal[i] * own - u[i] * (along[i] - u[i] * own)
                part += product[i]
            sums[chunk, k] += part


@routine
def multiply_coupled(curvature: Vector, v: Vector, shifts: Vector, out: Vector) -> None:
    """Set out = H (v + shifts), and overwrite the shifts with each output's sum of it.

    The curvatures are H's diagonal and then a vector u: between outputs k and l of a row, H is
    -u_k u_l. For the softmax, u is the probabilities times the root of the row's weight.
    """
    shape = len(shifts), len(v) // len(shifts)
    sums = zero_matrix(chunk_count(len(curvature), _MOST_CHUNKS), len(shifts), v)
    by_output = curvature.reshape(2 * shape[0], shape[1])
    _multiply_rows(len(sums), by_output, v.reshape(shape), shifts, out.reshape(shape), sums)
    sum_rows(sums, shifts)


class CoupledHessian(Compiled):
    """Of a loss that couples the outputs of each row; see `multiply_coupled`."""

    curvature: Vector
    fit_intercept: bool
    n_outputs: int
    factor: Matrix  # Cholesky's, of the intercepts' Hessian
    factorized: bool = False
    mutable_fields = ("factorized",)

    def factorize(self) -> float:
        count, diagonal = self.n_outputs, np.empty(self.n_outputs)
        rows = self.curvature.reshape(2 * count, len(self.curvature) // (2 * count))
        for k in range(count):
            self.factor[k, k] = diagonal[k] = total(rows[k])
            for other in range(k + 1, count if self.fit_intercept else 0):
                self.factor[k, other] = -dot(rows[count + k], rows[count + other])
        if self.fit_intercept:
            self.factorized = append_columns(self.factor, diagonal, 0, count, _DAMPING)
        return total(diagonal) / count

    def solve_intercepts(self, sums: Vector) -> None:
        if self.factorized:
            # They add up to zero but for rounding, which the flat direction would magnify.
            mean = total(sums) / len(sums)
            for k in range(len(sums)):
                sums[k] -= mean
            solve_in_place(self.factor, sums)
        else:
            fill(sums, 0.0)

    def add_balancing(self, v: Vector, shifts: Vector, out: Vector) -> None:
        """Turn the sums in `shifts` into the shifts that cancel them; set out = H (v + shifts)."""
        self.solve_intercepts(shifts)
        rescale(shifts, -1.0)
        multiply_coupled(self.curvature, v, shifts.copy(), out)

    def balance(self, v: Vector, shifts: Vector) -> float:
        rows, product = len(v) // self.n_outputs, zeros(len(v))
        for k in range(self.n_outputs):
            shifts[k] = total(v[k * rows : (k + 1) * rows])
        excess = shifts.copy()
        self.add_balancing(product, shifts, product)
        add_scaled(v, 1.0, product)
        return -dot(excess, shifts)

    def multiply(self, v: Vector, out: Vector, shifts: Vector) -> None:
        fill(shifts, 0.0)
        multiply_coupled(self.curvature, v, shifts, out)
        self.add_balancing(v, shifts, out)
