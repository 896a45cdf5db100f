"""The linear system behind every second-order step (Benzi, Golub and Liesen 2005):

    [ A'WA + damping   K' ] [dx]   [force]
    [ K               -C  ] [dz] = [slack]

A row's compliance C runs from 0, which holds it, to inf, which frees it. Eliminating a stiff row
as K'K / C would square the condition of K, so such rows are kept and the factorisation pivots.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Flags,
    Interface,
    Matrix,
    Vector,
    add_block,
    interrupted,
    zero_matrix,
)
from fastprox.kernels.linalg.lu import Pivots, SparseSolver, factorize_dense, solve_dense
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, dot, fill, total, zeros
from fastprox.kernels.structured.cluster_gram import ClusterGram
from fastprox.kernels.structured.composite import Composite, copied, moved, weighted_square
from fastprox.kernels.structured.duality_gap import Certified
from fastprox.kernels.structured.faces import snap

# The least compliance, in units where the loss and the row have size one. Eliminating a row
# must leave some digits of the loss, unless it has one entry. Kept rows need some only if they
# may be dependent.
_LEAST_ELIMINATED, _LEAST_SINGLE, _LEAST_DEPENDENT, _LEAST_INDEPENDENT = 1e-11, 1e-18, 1e-13, 1e-30
# Under separation the curvature vanishes, and the units stop following it here.
_LEAST_CURVATURE = 1e-12
# Columns that add up to the intercept would leave a sparse system singular. This share of the
# intercept's curvature settles which of them moves.
_INTERCEPT_RIDGE = 1e-4
# Keeps a projection from wandering along directions that the loss does not see.
_PROJECTION_DAMPING = 1e-6
# Refinement ends at a relative correction whose square, the next one, would be rounding.
REFINEMENTS, _REFINED = 3, 1e-6
_BLOCK_WIDTH = BLOCK_BYTES // 8


class NewtonSystem(Interface):
    def factorize(self, curvature: Vector, compliance: Vector, damping: float) -> None:
        """Take W, C, and the damping as a multiple of the problem's metric."""

    def solve(self, force: Vector, slack: Vector, refinements: int) -> tuple[Vector, Vector]:
        """Return dx and dz, after at most so many rounds of iterative refinement."""


class DiagonalSystem(Composite):
    """Keeps only the diagonal, as a preconditioner. Its subclasses factorise the rest."""

    ridge: float  # added to the scaled diagonal, and undone by refinement
    stiff: float  # rows of several entries are kept below this scaled compliance
    curvature: Vector
    compliance: Vector
    springs: Vector  # 1 / C for the rows that are eliminated, and 0 for those kept
    scales: Vector  # of the unknowns, then of the rows, where 0 means that a row is not kept
    diagonal: Vector  # of the scaled system, apart from the loss
    damping: float
    mutable_fields: ClassVar[tuple[str, ...]] = ("curvature", "compliance", "springs", "damping")

    def factorize(self, curvature: Vector, compliance: Vector, damping: float) -> None:
        self.curvature, self.compliance = copied(curvature), copied(compliance)
        self.springs = zeros(len(compliance))
        size, scales, diagonal = len(self.units), self.scales, self.diagonal
        self.damping, leading, least = damping, zeros(size), _LEAST_INDEPENDENT
        share = max(self.curvature_ratio(curvature), _LEAST_CURVATURE)
        for j in range(size):
            scales[j], diagonal[j] = 1 / math.sqrt(self.metric[j] * share), self.ridge
            diagonal[j] += damping / share if j < self.n_features else 0.0
        for row in range(len(compliance)):
            start, stop, square = self.indptr[row], self.indptr[row + 1], 0.0
            for k in range(start, stop):
                square += (self.entries[k] * scales[self.indices[k]]) ** 2
            square = square if square > 0 else 1.0
            relative = compliance[row] / square
            if stop - start > 1 and relative < self.stiff:
                self.springs[row], scales[size + row] = 0.0, 1 / math.sqrt(square + compliance[row])
                diagonal[size + row] = -relative / (1 + relative)
                # Rows that each start in a column of their own are independent.
                least = _LEAST_DEPENDENT if leading[self.indices[start]] else least
                leading[self.indices[start]] = 1.0
            else:
                floor = _LEAST_ELIMINATED if stop - start > 1 else _LEAST_SINGLE
                self.springs[row] = 1 / (square * max(relative, floor))
                scales[size + row], diagonal[size + row] = 0.0, -1.0
                for k in range(start, stop):
                    j = self.indices[k]
                    diagonal[j] += self.springs[row] * (self.entries[k] * scales[j]) ** 2
        for i in range(size, size + len(compliance)):
            diagonal[i] = min(diagonal[i], -least)
        self.factorize_scaled()

    def factorize_scaled(self) -> None:
        pass

    def solve_scaled(self, right: Vector) -> None:
        for j in range(len(self.units)):
            right[j] /= 1 + self.diagonal[j]

    def solve_once(self, force: Vector, slack: Vector) -> tuple[Vector, Vector]:
        size, right, dz = len(force), zeros(len(self.scales)), np.empty(len(slack))
        assign(right[:size], force)
        for row in range(len(slack)):
            dz[row], right[size + row] = self.springs[row] * slack[row], slack[row]
        self.add_transposed_rows(right, dz)
        for i in range(len(right)):
            right[i] *= self.scales[i]
        self.solve_scaled(right)
        for i in range(len(right)):
            right[i] *= self.scales[i]
        moves = self.multiply_rows(right)
        for row in range(len(slack)):
            dz[row] = right[size + row] + self.springs[row] * (moves[row] - slack[row])
        return copied(right[:size]), dz

    def solve(self, force: Vector, slack: Vector, refinements: int) -> tuple[Vector, Vector]:
        dx, dz = self.solve_once(force, slack)
        for _ in range(refinements):
            top = moved(force, 1.0, self.descent(self.theta_change(self.curvature, dx), dz))
            bottom = moved(slack, -1.0, self.multiply_rows(dx))
            for j in range(self.n_features):
                top[j] -= self.damping * self.metric[j] * dx[j]
            for row in range(len(dz)):
                bottom[row] += self.compliance[row] * dz[row] if dz[row] != 0 else 0.0
            more_x, more_z = self.solve_once(top, bottom)
            dx, dz = moved(dx, 1.0, more_x), moved(dz, 1.0, more_z)
            correction = weighted_square(self.metric, more_x)
            if correction <= _REFINED**2 * weighted_square(self.metric, dx):
                break
        return dx, dz


class DenseSystem(DiagonalSystem):
    """One dense matrix of the unknowns and the kept rows."""

    gram: ClusterGram
    hessian: Matrix  # empty until the first factorisation
    factors: Matrix
    pivots: Pivots
    mutable_fields = (*DiagonalSystem.mutable_fields, "hessian", "factors", "pivots")

    def is_kept(self, i: int) -> bool:
        return i < len(self.units) or self.scales[i] != 0

    def factorize_scaled(self) -> None:
        size, scales, order = len(self.units), self.scales, 0
        if not (self.quadratic and len(self.hessian)):
            self.hessian = zero_matrix(size, size, scales)
            self.gram.fill(counting(0, size), size, self.curvature, self.hessian)
        for i in range(len(scales)):
            order += self.is_kept(i)
        matrix, line, slot = zero_matrix(order, order, scales), zeros(size), size
        for j in range(size):
            for k in range(j, size):
                matrix[j, k] = self.hessian[j, k] * scales[j] * scales[k]
            matrix[j, j] += self.diagonal[j]
        for row in range(len(self.springs)):
            columns = self.indices[self.indptr[row] : self.indptr[row + 1]]
            kept = scales[size + row]
            for k in range(len(columns)):
                line[columns[k]] = self.entries[self.indptr[row] + k] * scales[columns[k]]
            for j in columns:  # in ascending order, so this adds to the strict upper triangle
                entry, line[j] = line[j], 0.0
                if kept:
                    matrix[j, slot], matrix[slot, slot] = entry * kept, self.diagonal[size + row]
                elif self.springs[row]:
                    add_scaled(matrix[j, j : columns[-1] + 1], self.springs[row] * entry, line[j:])
            slot += kept != 0
        for j in range(order):
            for k in range(j):
                matrix[j, k] = matrix[k, j]
        self.factors, self.pivots = matrix, factorize_dense(matrix)

    def solve_scaled(self, right: Vector) -> None:
        packed, slot = np.empty(len(right)), 0
        for i in range(len(right)):
            packed[slot] = right[i]
            slot += self.is_kept(i)
        solve_dense(self.factors, self.pivots, packed)
        for i in range(len(right) - 1, -1, -1):
            slot -= self.is_kept(i)
            right[i] = packed[slot] if self.is_kept(i) else 0.0


class SparseSystem(DiagonalSystem):
    """A sparse LU, and a low-rank update by Woodbury's identity. The intercept is eliminated.

    A wide X is the update. A sparse X, A = S - 1 means', joins K as rows of compliance 1 / W,
    and the update of rank one centres it.
    """

    solver: SparseSolver
    transposed: Matrix  # a wide X's columns, or none
    means: Vector
    coupling: Vector  # the intercept's scaled row of A'WA, divided by its own entry
    update: Matrix
    images: Matrix
    factors: Matrix
    pivots: Pivots
    mutable_fields = (*DiagonalSystem.mutable_fields, "update", "images", "factors", "pivots")

    def factorize_scaled(self) -> None:
        width, scales, samples = self.n_features, self.scales, len(self.offset)
        coupled = len(self.curvature) > samples  # then W has no root, and is all on one side
        wide, centered = len(self.transposed) > 0, len(self.units) > width
        roots, weight = np.empty(samples), total(self.curvature)
        for i in range(samples):
            roots[i] = 1.0 if coupled else math.sqrt(self.curvature[i])
        means = self.descent(self.curvature, roots[:0]) if centered else zeros(width)
        rank = samples if wide else 1
        padded = (rank + _BLOCK_WIDTH - 1) // _BLOCK_WIDTH * _BLOCK_WIDTH if wide else 1
        update, spread = zero_matrix(len(scales), padded, roots), 0.0
        for j in range(width):
            mean = -means[j] / weight
            self.coupling[j] = mean * scales[j] / scales[width] if centered else 0.0
            if wide:
                line, column, scale = update[j], self.transposed[j], scales[j]
                for i in range(samples):
                    line[i] = scale * roots[i] * (column[i] - mean)
            else:
                update[j, 0] = scales[j] * math.sqrt(weight) * (self.means[j] + mean)
                spread += update[j, 0] ** 2
        if not wide:
            assign(scales[len(scales) - samples :], roots)
            fill(self.diagonal[len(scales) - samples :], -1.0)
        self.diagonal[width] += weight * scales[width] ** 2 if centered else 0.0
        self.solver.factorize(scales, self.diagonal)
        self.update = np.empty((width, padded))
        assign(self.update.reshape(-1), update.reshape(-1))
        for j in range(width if coupled else 0):
            row = self.update[j, :samples]
            self.likelihood.hessian_product(self.curvature, update[j, :samples], row)
        self.images, products = self.solver.solve(update), zero_matrix(padded, padded, roots)
        for top in range(0, rank if wide else 0, BLOCK_ROWS):
            for left in range(0, 0 if interrupted() else rank, _BLOCK_WIDTH):
                add_block(products[top:, left:], 1.0, self.update[:, top:].T, self.images[:, left:])
        for j in range(0 if wide else width):
            products[0, 0] += self.update[j, 0] * self.images[j, 0]
        for i in range(padded):
            products[i, i] += 1.0 if wide else -1 - _INTERCEPT_RIDGE / (1 + spread)
        self.factors, self.pivots = products, factorize_dense(products)

    def solve_scaled(self, right: Vector) -> None:
        width, centered = self.n_features, len(self.units) > self.n_features
        add_scaled(right[:width], -right[width] if centered else 0.0, self.coupling)
        plain, amounts = self.solver.solve_one(right), zeros(len(self.factors))
        for j in range(width):
            add_scaled(amounts, plain[j], self.update[j])
        solve_dense(self.factors, self.pivots, amounts)
        for i in range(len(right)):
            right[i] = plain[i] - dot(amounts, self.images[i])
        if centered:
            right[width] -= dot(self.coupling, right)


class SecondOrder(Certified):
    """A method that owns a `NewtonSystem`."""

    system: NewtonSystem

    def hold(self, curvature: Vector, zero: Flags, damping: float) -> None:
        """Factorise the system of a face: the `zero` rows are held, and the others free."""
        compliance = np.empty(len(zero))
        for row in range(len(zero)):
            compliance[row] = 0.0 if zero[row] else math.inf
        self.system.factorize(curvature, compliance, damping)

    def project(self, x: Vector, zero: Flags) -> Vector:
        """Return the point of a face that costs least in loss to move to."""
        self.hold(self.differentiate(self.predict(x))[2], zero, _PROJECTION_DAMPING)
        for _ in range(2):
            x = moved(x, -1.0, self.system.solve(zeros(len(x)), self.row_values(x), REFINEMENTS)[0])
        return snap(self, x, zero)
