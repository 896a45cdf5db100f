"""Newton's method for a loss plus quadratic terms: every prox of a loss and every ADMM x step.

Its linear systems go to conjugate gradients. Once those have cost as much as a
factorisation would, one is made and serves as the preconditioner, so the work is
within about twice that of the better of the two.
"""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, interrupted, kernel
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, zeros
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.methods.arithmetic import combine, dual_square
from fastprox.kernels.methods.band import factorize, solve_factored
from fastprox.kernels.methods.base import Smooth, Subproblem

_NEWTON_STEPS = 200
_CONJUGATE_GRADIENT_STEPS = 2000
# A few steps with an old factor are cheaper than a new one for every point.
_FREE_STEPS = 2
# Added to the diagonal, relative to it, until a singular matrix has a factor.
_RIDGES = (1e-13, 1e-10, 1e-6, 1e-2)


class NewtonSolver(Backtracking):
    """A `Subproblem`."""

    loss: Smooth
    coupling: Operator
    squares: Operator  # B with its entries squared
    weights: Vector
    loss_diagonal: Vector  # positive, and close to the diagonal of the loss's Hessian
    band: Matrix
    price: float  # of a factorisation, in products with the Hessian; inf forbids one
    quadratic: bool
    ridge: float  # relative to the diagonal, in `solve` only
    diagonal: Vector
    rows: Vector
    base: Vector
    direction: Vector
    trial: Vector
    shift: float = math.nan
    rho: float = math.nan
    debt: float = 0.0
    factored: bool = False
    exact: bool = False
    slope: float = 0.0
    bend: float = 0.0

    mutable_fields = ("shift", "rho", "debt", "price", "factored", "exact", "slope", "bend")

    def weigh(self, shift: float, rho: float) -> None:
        if shift != self.shift or rho != self.rho:
            self.shift, self.rho = shift, rho
            self.invalidate()

    def invalidate(self) -> None:
        self.exact = False
        self.squares.multiply_transposed(self.weights, self.diagonal)
        for j in range(len(self.diagonal)):
            self.diagonal[j] = self.loss_diagonal[j] + self.shift + self.rho * self.diagonal[j]

    def add_coupling(self, out: Vector) -> None:
        """Add B' rows."""
        pulled = np.empty(len(out))
        self.coupling.multiply_transposed(self.rows, pulled)
        add_scaled(out, 1.0, pulled)

    def add_quadratic_terms(self, v: Vector, out: Vector) -> None:
        add_scaled(out, self.shift, v)
        if self.rho > 0:
            self.coupling.multiply(v, self.rows)
            for i in range(len(self.rows)):
                self.rows[i] *= self.rho * self.weights[i]
            self.add_coupling(out)

    def apply(self, x: Vector, v: Vector, out: Vector) -> None:
        self.loss.hessian_vector_into(x, v, out)
        self.add_quadratic_terms(v, out)

    def assemble(self, x: Vector, ridge: float) -> None:
        """Read the band off products with combs whose teeth are too far apart to interfere."""
        size, width = self.band.shape
        spacing = min(size, 2 * width - 1)
        comb, column = np.empty(size), np.empty(size)
        for first in range(spacing):
            fill(comb, 0.0)
            for j in range(first, size, spacing):
                comb[j] = 1.0
            self.apply(x, comb, column)
            for j in range(first, size, spacing):
                assign(self.band[j, : min(width, size - j)], column[j:])
                self.band[j, 0] += ridge * (column[j] if column[j] > 0 else self.diagonal[j])
            if interrupted():
                return

    def refactor(self, x: Vector) -> None:
        self.debt, self.factored = 0.0, False
        for ridge in _RIDGES:
            self.assemble(x, ridge)
            if interrupted():
                return
            if factorize(self.band):
                self.factored, self.exact = True, self.quadratic and ridge == _RIDGES[0]
                return
        self.price = math.inf

    def precondition(self, residual: Vector, out: Vector) -> float:
        assign(out, residual)
        if self.factored:
            solve_factored(self.band, out)
        else:
            for j in range(len(out)):
                out[j] /= self.diagonal[j]
        return dot(residual, out)

    def improve(self, x: Vector, residual: Vector, out: Vector, goal: float) -> bool:
        """Run conjugate gradients; say whether they ended, or broke off for a new factor."""
        size = len(x)
        direction, scaled, product = np.empty(size), np.empty(size), np.empty(size)
        energy = self.precondition(residual, direction)
        for count in range(min(_CONJUGATE_GRADIENT_STEPS, 10 * size + 10)):
            self.apply(x, direction, product)
            for j in range(size):
                product[j] += self.ridge * self.diagonal[j] * direction[j]
            bend = dot(direction, product)
            if not 0 < bend < math.inf or interrupted():
                if count == 0 and energy < math.inf:
                    add_scaled(out, 1.0, direction)
                break
            add_scaled(out, energy / bend, direction)
            add_scaled(residual, -energy / bend, product)
            if not self.exact and (self.quadratic or count >= _FREE_STEPS):
                self.debt += 1
            if not dual_square(residual, self.diagonal) > goal:
                break
            if self.debt >= self.price:
                return False
            previous, energy = energy, self.precondition(residual, scaled)
            combine(scaled, energy / previous, direction, direction)
        return True

    def solve(self, x: Vector, right: Vector, out: Vector, reduction: float) -> None:
        if self.debt >= self.price:
            self.refactor(x)
        if self.exact and reduction > 1e-6:
            self.precondition(right, out)
            return
        residual = np.empty(len(x))
        assign(residual, right)
        fill(out, 0.0)
        goal = reduction**2 * dual_square(right, self.diagonal)
        if not self.improve(x, residual, out, goal):
            self.refactor(x)
            self.improve(x, residual, out, goal)

    def downhill(self, center: Vector, target: Vector, z: Vector, x: Vector, out: Vector) -> None:
        """Set out to minus the gradient."""
        self.loss.gradient_into(x, out)
        if len(z):
            self.coupling.multiply(x, self.rows)
            for i in range(len(z)):
                self.rows[i] = z[i] + self.rho * self.weights[i] * (self.rows[i] - target[i])
            self.add_coupling(out)
        for j in range(len(x)):
            out[j] = self.shift * (center[j] - x[j]) - out[j]

    def accepts(self, step: float) -> bool:
        combine(self.base, step, self.direction, self.trial)
        rise = self.loss.divergence(self.trial, self.base) + step * step * self.bend / 2
        return rise <= 0.9 * step * self.slope

    def minimize(
        self, center: Vector, target: Vector, z: Vector, x: Vector, reduction: float
    ) -> None:
        descent, direction = np.empty(len(x)), self.direction
        first = previous = math.inf
        settled = False
        for count in range(_NEWTON_STEPS):
            self.downhill(center, target, z, x, descent)
            norm = dual_square(descent, self.diagonal)
            first = norm if count == 0 else first
            if norm <= reduction**2 * first or (settled and norm > previous / 4) or interrupted():
                return
            self.solve(x, descent, direction, max(reduction, 1e-4) if self.quadratic else 1e-2)
            if self.quadratic:
                add_scaled(x, 1.0, direction)
                if reduction >= 1e-4:
                    return
            else:
                bent = zeros(len(x))
                self.add_quadratic_terms(direction, bent)
                self.slope, self.bend = dot(descent, direction), dot(bent, direction)
                assign(self.base, x)
                if self.search(1.0, 1e-30) == 0:
                    return
                assign(x, self.trial)
            previous, settled = norm, dot(direction, direction) <= 1e-16 * dot(x, x)


@kernel
def solve_prox(subproblem: Subproblem, v: Vector, step: float, x: Vector) -> None:
    """Move x to the prox at v, as closely as rounding allows."""
    subproblem.weigh(1 / step, 0.0)
    subproblem.minimize(v, v[:0], v[:0], x, 1e-16)
