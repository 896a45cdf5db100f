"""The quadratic models, for a `CoupledHessian`, with its diagonal and its vector u."""

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector
from fastprox.kernels.inner.residual_model import ResidualModel
from fastprox.kernels.linalg.columns import CoupledColumns
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill, rescale, total
from fastprox.kernels.newton.parts import CURVATURE, Hessian


class InterceptFreeGram(Compiled):
    """The base of `GramColumns` that have the intercepts already profiled out."""

    hessian: Hessian
    sums: Matrix  # by column: its products with the intercepts

    def without_intercepts(self, columns: Indices, first: int, whole: Matrix) -> Matrix:
        """Take the Schur complement of the first rows of `whole`, which are the intercepts'."""
        n_outputs, new = self.sums.shape[1], columns[first:]
        solved = np.empty(n_outputs)
        for j in range(len(new)):
            # They sum to zero exactly, or the intercepts' flat direction would magnify the error.
            sums, own = self.sums[new[j]], new[j] % n_outputs
            for k in range(n_outputs):
                sums[k] = whole[k, j]
            sums[own] = 0.0
            sums[own] = -total(sums)
            assign(solved, sums)
            self.hessian.solve_intercepts(solved)
            for k in range(n_outputs):
                whole[k, j] = solved[k]
        for slot in range(len(columns)):
            for k in range(n_outputs):
                add_scaled(whole[n_outputs + slot], -self.sums[columns[slot], k], whole[k])
        return whole[n_outputs:]


class CoupledGramBuilder(InterceptFreeGram):
    """It multiplies the stacked columns, which suits features that enter in few outputs."""

    across: GramColumns  # of the columns times u; a negative column is an intercept's
    within: GramColumns  # of the features themselves
    ones: Vector

    def fill_output(
        self, k: int, columns: Indices, weights: Vector, first: int, out: Matrix
    ) -> None:
        """Write the products of one output's columns with each other."""
        n_outputs, count, old = self.sums.shape[1], 0, 0
        slots, features = np.empty(len(columns), np.int64), np.empty(len(columns), np.int64)
        for slot in range(len(columns)):
            if columns[slot] % n_outputs == k:
                slots[count], features[count] = slot, columns[slot] // n_outputs
                count, old = count + 1, old + (slot < first)
        if count > old:
            products = self.within.new_columns(features[:count], weights, old)
            for b in range(old, count):
                for a in range(b + 1):
                    out[slots[a], slots[b] - first] = products[a, b - old]

    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        n_outputs, rows = self.sums.shape[1], len(self.ones)
        listed = np.empty(n_outputs + len(columns), np.int64)
        for slot in range(len(listed)):
            listed[slot] = slot - n_outputs if slot < n_outputs else columns[slot - n_outputs]
        whole = self.across.new_columns(listed, self.ones, n_outputs + first)
        rescale(whole.reshape(whole.size), -1.0)
        for k in range(n_outputs):
            self.fill_output(
                k, columns, weights[k * rows : (k + 1) * rows], first, whole[n_outputs:]
            )
        return self.without_intercepts(columns, first, whole)


class CoupledResidualModel(ResidualModel):
    """A sweep holds the intercepts, and keeps aside the part of the residual that is along u."""

    features: CoupledColumns
    own: Vector  # by row: the diagonal plus u^2
    along: Vector  # for each row of X: u' times the change in its predictors

    def part(self, v: Vector, output: int) -> Vector:
        return v[output * len(self.along) : (output + 1) * len(self.along)]

    def coupling(self, output: int) -> Vector:
        return self.part(self.curvature, len(self.shifts) + output)

    def take_curvature(self, curvature: Vector) -> None:
        assign(self.curvature, curvature)
        self.hessian.factorize()
        for i in range(len(self.own)):
            self.own[i] = curvature[i] + curvature[len(self.own) + i] ** 2

    def moments(self, column: int) -> tuple[float, float]:
        feature, output = divmod(column, len(self.shifts))
        return self.features.weighted_moments(feature, self.part(self.curvature, output))

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.residual, theta)
        fill(self.along, 0.0)

    def step_curvature(self, slot: int, width: int) -> float:
        # A group holds whole features, and by Gershgorin each has at most twice its diagonal.
        bound, n_outputs = 0.0, len(self.shifts)
        for start in range(slot, slot + width, n_outputs):
            diagonal, largest = self.diagonal[start : min(start + n_outputs, slot + width)], 0.0
            for entry in diagonal:
                largest = max(largest, entry)
            bound += min(2 * largest, total(diagonal))
        return bound

    def gradient_at(self, slot: int) -> float:
        feature, output = divmod(self.columns[slot], len(self.shifts))
        product = self.features.dot(feature, self.part(self.residual, output))
        return product - self.features.weighted_dot(feature, self.coupling(output), self.along)

    def move(self, slot: int, change: float) -> None:
        feature, output = divmod(self.columns[slot], len(self.shifts))
        own, residual = self.part(self.own, output), self.part(self.residual, output)
        self.features.add_to(feature, change, own, residual)
        self.features.add_to(feature, change, self.coupling(output), self.along)

    def settle(self) -> int:
        self.balance()
        return self.version

    def balance(self) -> None:
        for output in range(len(self.shifts)):
            residual, coupling = self.part(self.residual, output), self.coupling(output)
            for i in range(len(residual)):
                residual[i] -= coupling[i] * self.along[i]
        fill(self.along, 0.0)
        self.hessian.balance(self.residual, self.shifts)

    def is_whole_feature(self, start: int) -> bool:
        n_outputs, first = len(self.shifts), self.columns[start]
        if first % n_outputs or start + n_outputs > self.size:
            return False
        for k in range(n_outputs):
            if self.columns[start + k] != first + k or self.inverse_diagonal[start + k] == 0:
                return False
        return True

    def precondition(self, residual: Vector, out: Vector) -> None:
        # The loss ignores a shift of all of a feature's outputs, so only the penalty scales it.
        n_outputs, start = len(self.shifts), 0
        while start < self.size:
            stop = start + (n_outputs if self.is_whole_feature(start) else 1)
            share = 1 / n_outputs if stop - start > 1 else 0.0
            mean = share * total(residual[start:stop])
            curvature = share * total(self.face[CURVATURE, start:stop])
            for slot in range(start, stop):
                out[slot] = self.inverse_diagonal[slot] * (residual[slot] - mean)
            shift = (mean / curvature if curvature > 0 else 0.0) - share * total(out[start:stop])
            for slot in range(start, stop):
                out[slot] += shift
            start = stop
