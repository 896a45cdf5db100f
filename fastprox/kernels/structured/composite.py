"""The one form that every structured method solves:

    minimise  loss(offset + A x) + sum of terms in t = K x - shift

x holds the coefficients of the centred and scaled columns, then the intercept if there is one.
Each row of K is a *hinge*, the maximum of z t over low <= z <= high: [-a, a] gives a |t|, a
half-line a bound, the whole line t = 0, and [0, 0] nothing. The first rows may instead belong to
`terms`, which is any other penalty. The last may be those of a hinge loss; see `loss_rows`.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Flags, Indices, Interface, Vector, kernel, routine
from fastprox.kernels.interfaces import Likelihood, Operator
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill, total, zeros
from fastprox.kernels.structured.row_penalties import RowPenalty

# The relative rounding error of a short sum.
ROUNDING = 16 * float(np.finfo(float).eps)


class Method(Interface):
    def solve(self, x: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
        """Move x to the best point found; return its gap, the iterations and the status."""


@kernel
def run_method(method: Method, x: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
    return method.solve(x, tol, max_iter)


@routine
def moved(start: Vector, step: float, direction: Vector) -> Vector:
    """Return start + step * direction."""
    out = np.empty(len(start))
    for i in range(len(out)):
        out[i] = start[i] + step * direction[i]
    return out


@routine
def copied(source: Vector) -> Vector:
    out = np.empty(len(source))
    assign(out, source)
    return out


@routine
def weighted_square(weights: Vector, v: Vector) -> float:
    result = 0.0
    for i in range(len(v)):
        result += weights[i] * v[i] * v[i]
    return result


class Composite(Compiled):
    """The problem's data, and the products that all methods need."""

    design: Operator
    likelihood: Likelihood
    offset: Vector  # includes the null model's intercept, so that the null fit is x = 0
    weights: Vector
    null_gradient: Vector
    null_curvature: float
    n_curvatures: int  # more than the rows, where the loss couples them
    scale: float  # the null loss, which is the unit of the objective
    quadratic: bool
    n_features: int
    column_curvature: Vector  # the diagonal of A'WA at the null fit
    metric: Vector  # the same, raised for tiny columns that rows tie to others
    units: Vector  # the move in each unknown that changes the loss by `scale`
    indptr: Indices  # K, by rows
    indices: Indices
    entries: Vector
    shift: Vector
    ties: Flags  # the rows that are a multiple of the difference of two unknowns
    stiffness: Vector  # how strongly the loss resists a change in each row
    low: Vector
    high: Vector
    terms: RowPenalty
    n_term_rows: int
    loss_rows: Operator  # the last rows of K, which `indptr` leaves empty
    n_loss_rows: int

    def multiply_design(self, x: Vector) -> Vector:
        """Return A x."""
        out = np.empty(len(self.offset))
        self.design.multiply(x[: self.n_features], out)
        for i in range(len(out) if len(x) > self.n_features else 0):
            out[i] += x[self.n_features]
        return out

    def predict(self, x: Vector) -> Vector:
        return moved(self.offset, 1.0, self.multiply_design(x))

    def differentiate(self, eta: Vector) -> tuple[float, Vector, Vector]:
        """Return the loss at a predictor, its gradient theta, and its curvature."""
        theta, curvature = np.empty(len(eta)), np.empty(self.n_curvatures)
        return self.likelihood.differentiate(eta, theta, curvature), theta, curvature

    def theta_change(self, curvature: Vector, dx: Vector) -> Vector:
        """Return W A dx."""
        return self.multiply_hessian(curvature, self.multiply_design(dx))

    def multiply_hessian(self, curvature: Vector, change: Vector) -> Vector:
        out = np.empty(len(change))
        self.likelihood.hessian_product(curvature, change, out)
        return out

    def curvature_ratio(self, curvature: Vector) -> float:
        """Return the rows' total curvature, relative to the null fit's."""
        return total(curvature[: len(self.offset)]) / self.null_curvature

    def multiply_rows(self, x: Vector) -> Vector:
        """Return K x."""
        out = zeros(len(self.shift))
        for row in range(len(out)):
            for k in range(self.indptr[row], self.indptr[row + 1]):
                out[row] += self.entries[k] * x[self.indices[k]]
        if self.n_loss_rows:
            self.loss_rows.multiply(x, out[len(out) - self.n_loss_rows :])
        return out

    def add_transposed_rows(self, out: Vector, z: Vector) -> None:
        """Set out += K'z."""
        if self.n_loss_rows and len(z):
            pull = np.empty(len(out))
            self.loss_rows.multiply_transposed(z[len(z) - self.n_loss_rows :], pull)
            add_scaled(out, 1.0, pull)
        for row in range(len(z)):
            for k in range(self.indptr[row], self.indptr[row + 1]):
                out[self.indices[k]] += self.entries[k] * z[row]

    def descent(self, theta: Vector, z: Vector) -> Vector:
        """Return -(A'theta + K'z), which is zero at a dual point. `z` may be empty."""
        out = np.empty(len(self.units))
        fill(out[self.n_features :], total(theta))
        self.design.multiply_transposed(theta, out[: self.n_features])
        self.add_transposed_rows(out, z)
        return moved(zeros(len(out)), -1.0, out)

    def row_values(self, x: Vector) -> Vector:
        return moved(self.multiply_rows(x), -1.0, self.shift)

    def row_size(self, row: int, sizes: Vector) -> float:
        """Return the sum of the magnitudes in a row, for unknowns of these sizes."""
        size = abs(self.shift[row])
        for k in range(self.indptr[row], self.indptr[row + 1]):
            size += abs(self.entries[k]) * sizes[self.indices[k]]
        return size

    def loss_row_size(self, row: int) -> float:
        """Return what stands in for the magnitudes that `row_size` misses in a row of the loss."""
        return self.scale if row >= len(self.shift) - self.n_loss_rows else 0.0

    def row_rounding(self, x: Vector) -> Vector:
        """Return the size below which each row is zero for all that doubles can tell."""
        largest, sizes, out = 0.0, np.empty(len(x)), np.empty(len(self.shift))
        for j in range(self.n_features):
            largest = max(largest, abs(x[j]))
        for j in range(len(x)):
            sizes[j] = abs(x[j]) + min(self.units[j], largest)
        for row in range(len(out)):
            out[row] = ROUNDING * (self.row_size(row, sizes) + self.loss_row_size(row))
        return out

    def residuals(self, x: Vector) -> Vector:
        """Return t, with exact zeros where it is zero to rounding."""
        t, rounding = self.row_values(x), self.row_rounding(x)
        for row in range(len(t)):
            t[row] = 0.0 if abs(t[row]) <= rounding[row] else t[row]
        return t

    def is_hinge(self, row: int) -> bool:
        return row >= self.n_term_rows or self.high[row] != 0

    def relative_cost(self, row: int) -> float:
        """Return the most that a hinge costs at a typical x, relative to the null loss."""
        size = self.row_size(row, self.units) + self.loss_row_size(row)
        return (self.high[row] - self.low[row]) * size / self.scale

    def slope(self, row: int, value: float) -> float:
        """Return a hinge's slope on the side of `value`, or 0 at 0."""
        return self.high[row] if value > 0 else self.low[row] if value < 0 else 0.0

    def penalty(self, t: Vector) -> float:
        value = self.terms.evaluate(t)
        for row in range(len(t)):
            value += self.slope(row, t[row]) * t[row]
        return value

    def objective(self, x: Vector) -> float:
        return self.likelihood.evaluate(self.predict(x)) + self.penalty(self.residuals(x))

    def distance(self, change: Vector) -> float:
        """Return the size of a change in the predictor, without units."""
        unit = self.scale / self.null_curvature if self.quadratic else 1.0
        return math.sqrt(weighted_square(self.weights, change) / unit)
