"""Newton's method for a loss plus quadratic terms: every prox of a loss and every ADMM x step.

Its linear systems go to conjugate gradients. Once those have cost as much as a
factorisation would, one is made and serves as the preconditioner, so the work is
within about twice that of the better of the two. See Nocedal and Wright (2006), chapter 7.
"""

import math

import numpy as np

from fastprox.jit import Matrix, Vector, interrupted, kernel
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, zeros
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.methods.arithmetic import combine, dual_square
from fastprox.kernels.methods.band import factorize, solve_factored
from fastprox.kernels.methods.base import DAMPED_SHARE, SHORTEST_STEP, Smooth, Subproblem

_NEWTON_STEPS = 200
# Conjugate gradients take at most this many steps, and this many for each unknown.
_MOST_STEPS, _STEPS_PER_UNKNOWN = 2000, 10
# A few steps with an old factor are cheaper than a new one for every point.
_FREE_STEPS = 2
# Added to the diagonal, relative to it, until a singular matrix has a factor.
_RIDGES = (1e-13, 1e-10, 1e-6, 1e-2)
_FACTOR_ACCURACY = 1e-6  # one solve with a current factor leaves no more of the residual
# The share of its residual that a Newton system may keep, and that of a quadratic loss.
_FORCING, _QUADRATIC_FORCING = 1e-2, 1e-4
_EPSILON = 1e-16  # a step whose relative square is this small should square the error away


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
    spent: float = 0.0  # products since the last factorisation
    factored: bool = False
    exact: bool = False  # the factor is that of the present Hessian
    slope: float = 0.0
    curvature: float = 0.0  # of the quadratic terms along the direction

    mutable_fields = ("shift", "rho", "spent", "price", "factored", "exact", "slope", "curvature")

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
        product = np.empty(len(out))
        self.coupling.multiply_transposed(self.rows, product)
        add_scaled(out, 1.0, product)

    def add_quadratic_terms(self, v: Vector, out: Vector) -> None:
        add_scaled(out, self.shift, v)
        if self.rho > 0:
            self.coupling.multiply(v, self.rows)
            for i in range(len(self.rows)):
                self.rows[i] *= self.rho * self.weights[i]
            self.add_coupling(out)

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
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
            self.hessian_vector_into(x, comb, column)
            for j in range(first, size, spacing):
                assign(self.band[j, : min(width, size - j)], column[j:])
                self.band[j, 0] += ridge * (column[j] if column[j] > 0 else self.diagonal[j])
            if interrupted():
                return

    def refactor(self, x: Vector) -> None:
        self.spent, self.factored = 0.0, False
        for ridge in _RIDGES:
            self.assemble(x, ridge)
            if interrupted():
                return
            if factorize(self.band):
                self.factored, self.exact = True, self.quadratic and ridge == _RIDGES[0]
                return
        self.price = math.inf

    def precondition(self, residual: Vector, out: Vector) -> None:
        assign(out, residual)
        if self.factored:
            solve_factored(self.band, out)
        else:
            for j in range(len(out)):
                out[j] /= self.diagonal[j]

    def apply(self, v: Vector, out: Vector) -> None:
        self.hessian_vector_into(self.base, v, out)
        for j in range(len(v)):
            out[j] += self.ridge * self.diagonal[j] * v[j]

    def solve(self, x: Vector, right: Vector, out: Vector, reduction: float) -> None:
        if self.spent >= self.price:
            self.refactor(x)
        assign(self.base, x)
        if self.exact:
            self.precondition(right, out)
            if reduction > _FACTOR_ACCURACY:
                return
        residual, taken = zeros(len(x)), int(self.exact)
        if self.exact:
            self.apply(out, residual)
        else:
            fill(out, 0.0)
        combine(right, -1.0, residual, residual)
        goal = reduction**2 * dual_square(right, self.diagonal)
        most = min(_MOST_STEPS, _STEPS_PER_UNKNOWN * (len(x) + 1))
        while taken < most:
            square = dual_square(residual, self.diagonal)
            if not square > goal:
                return
            if self.spent >= self.price:
                self.refactor(x)
            free = most if self.exact else 0 if self.quadratic else _FREE_STEPS
            budget = math.ceil(min(free + self.price - self.spent, float(most - taken)))
            steps = conjugate_gradients(self, residual, out, math.sqrt(goal / square), budget)
            if steps == 0:
                if taken == 0:  # the Hessian is flat, so any downhill direction must do
                    self.precondition(right, out)
                return
            self.spent += max(steps - free, 0)
            taken += steps

    def descent_at(self, center: Vector, target: Vector, z: Vector, x: Vector, out: Vector) -> None:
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
        rise = self.loss.divergence(self.trial, self.base) + step * step * self.curvature / 2
        return rise <= DAMPED_SHARE * step * self.slope

    def minimize(
        self, center: Vector, target: Vector, z: Vector, x: Vector, reduction: float
    ) -> None:
        descent, direction = np.empty(len(x)), self.direction
        first = previous = math.inf
        settled = False
        for count in range(_NEWTON_STEPS):
            self.descent_at(center, target, z, x, descent)
            norm = dual_square(descent, self.diagonal)
            first = norm if count == 0 else first
            if norm <= reduction**2 * first or (settled and norm > previous / 4) or interrupted():
                return
            forcing = max(reduction, _QUADRATIC_FORCING) if self.quadratic else _FORCING
            self.solve(x, descent, direction, forcing)
            if self.quadratic:
                add_scaled(x, 1.0, direction)
                if reduction >= forcing:
                    return
            else:
                product = zeros(len(x))
                self.add_quadratic_terms(direction, product)
                self.slope, self.curvature = dot(descent, direction), dot(product, direction)
                if self.search(1.0, SHORTEST_STEP) == 0:
                    return
                assign(x, self.trial)
            previous, settled = norm, dot(direction, direction) <= _EPSILON * dot(x, x)

    def prox(self, v: Vector, step: float, x: Vector, reduction: float) -> None:
        self.weigh(1 / step, 0.0)
        self.minimize(v, v[:0], v[:0], x, reduction)


@kernel
def solve_prox(subproblem: Subproblem, v: Vector, step: float, x: Vector) -> None:
    """Move x to the prox at v, as closely as rounding allows."""
    subproblem.prox(v, step, x, _EPSILON)
