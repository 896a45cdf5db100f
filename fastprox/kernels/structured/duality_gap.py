"""Duality gaps, and the best point that a method has found.

A dual point is (theta, z) with A'theta + K'z = 0 and z within its range. A method's own estimate
misses the equation by a little. Solves with its Newton system remove that imbalance, and
shrinking the point towards zero then brings z into range.
"""

import math
from typing import ClassVar

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import assign, dot, fill, zeros
from fastprox.kernels.structured.composite import ROUNDING, Composite, copied, moved

# A relative gap or cost below this is lost in the rounding of the objective and its gradient.
NEGLIGIBLE = 1e-12
# An iteration that leaves more than this share of its error counts as idle.
PROGRESS = 0.95
CORRECTIONS = 5
# The rounding error of an entry of A'theta, relative to the bound on its sum.
_BALANCED = 1e-13
# A loss without a conjugate only estimates a lower bound. A point this far below it refutes it.
_REFUTING = 1e-9

# theta, z, and what the rounding left in their balance could add to the gap: inf if unbalanced.
Dual = tuple[Vector, Vector, float]


class Certified(Composite):
    """A method that keeps its lowest point, with the best lower bound found at any point."""

    best: Vector
    multipliers: Vector  # of the best lower bound
    best_value: float
    best_gap: float
    mutable_fields: ClassVar[tuple[str, ...]] = ("best", "best_value", "best_gap")

    def correct(self, force: Vector) -> tuple[Vector, Vector]:
        """Return dx and dz with A'WA dx + K'dz = force, where dz falls on rows that can take it."""
        raise NotImplementedError

    def hidden_descent(
        self, theta: Vector, z: Vector, curvature: Vector, dx: Vector, dz: Vector, noise: float
    ) -> float:
        """Return what a step along dx would gain.

        The rounding of a large z can hide a real slope along a nearly flat direction.
        Along dx the stiff rows do not move, so z drops out of the slope.
        """
        change, moves = self.multiply_design(dx), self.multiply_rows(dx)
        sizes, largest, variance = zeros(len(dx)), 0.0, 0.0
        for j in range(len(dx)):
            largest = max(largest, abs(dx[j]))
        fill(sizes, ROUNDING * largest)
        for row in range(len(z)):
            error = self.row_size(row, sizes) - abs(self.shift[row])
            moves[row] = moves[row] if abs(moves[row]) > error else 0.0
            variance += (z[row] * error / 8) ** 2  # ROUNDING is a bound; errors are typically less
        slope = abs(dot(theta, change) + dot(z, moves)) - noise - math.sqrt(variance)
        resistance = dot(change, self.theta_change(curvature, dx)) + abs(dot(dz, moves))
        return slope * slope / resistance if slope > 0 else 0.0

    def balance(self, theta: Vector, curvature: Vector, estimate: Vector) -> Dual:
        """Correct a dual estimate until it is balanced to rounding."""
        return self.rebalance(
            theta, self.descent(theta, theta[:0]), curvature, estimate, CORRECTIONS
        )

    def rebalance(
        self, theta: Vector, pull: Vector, curvature: Vector, estimate: Vector, corrections: int
    ) -> Dual:
        """The same, given pull = -A'theta."""
        z, square, size = copied(estimate), 0.0, len(self.units)
        for i in range(len(theta)):  # in a perfect fit theta is itself rounding error
            if self.weights[i] > 0:
                square += (theta[i] ** 2 + self.null_gradient[i] ** 2) / self.weights[i]
        for row in range(len(z) - self.n_loss_rows, len(z)):
            square += self.high[row] - self.low[row]
        relative_error = _BALANCED * math.sqrt(square / self.null_curvature)
        for count in range(corrections + 1):
            sums = zeros(size)
            for row in range(len(z)):
                if self.is_hinge(row) and self.slope(row, z[row]) == 0:
                    z[row] = 0.0  # no shrinking could give a one-sided multiplier its sign
                for k in range(self.indptr[row], self.indptr[row + 1]):
                    sums[self.indices[k]] += abs(self.entries[k] * z[row])
            # Rounding along a direction that nothing resists is spread over all the unknowns.
            force, spread = zeros(size), dot(sums, self.units) / size
            self.add_transposed_rows(force, z)
            force = moved(self.descent(theta, theta[:0]) if count else pull, -1.0, force)
            exact, within_rounding, error, noise = True, True, 0.0, 0.0
            for j in range(size):
                excess = abs(force[j]) - relative_error * math.sqrt(self.column_curvature[j])
                exact &= excess <= 0
                within_rounding &= excess <= ROUNDING * (sums[j] + spread / self.units[j])
                error += force[j] ** 2 / self.metric[j]
            if exact:
                return theta, z, error
            if not corrections:
                break
            dx, dz = self.correct(force)
            if within_rounding:
                for j in range(size):
                    noise += relative_error * math.sqrt(self.column_curvature[j]) * abs(dx[j])
                return theta, z, error + self.hidden_descent(theta, z, curvature, dx, dz, noise)
            theta, z = moved(theta, 1.0, self.theta_change(curvature, dx)), moved(z, 1.0, dz)
        return theta, z, math.inf

    def duality_gap(self, eta: Vector, t: Vector, dual: Dual) -> float:
        """Bound the distance to the minimum from the point with this predictor and these rows."""
        (theta, z, error), penalty, scale = dual, self.penalty(t), self.terms.dual_scale(dual[1])
        for row in range(len(z)):
            if self.is_hinge(row) and abs(scale * z[row]) > abs(self.slope(row, z[row])):
                scale = self.slope(row, z[row]) / z[row]
        gap = max(penalty + self.terms.conjugate(z, scale) - scale * dot(z, t), 0.0) + error
        gap += self.likelihood.fenchel_young_gap(eta, theta, scale)
        # The origin is always a dual point.
        plain = self.likelihood.evaluate(eta) + penalty + self.terms.conjugate(zeros(len(z)), 0.0)
        return max(gap if gap < plain else plain, 0.0) if plain < math.inf else math.inf

    def offer(self, x: Vector, eta: Vector, t: Vector, dual: Dual) -> None:
        """Keep a point if it is the lowest yet, and its lower bound if that is the highest."""
        value, gap = self.likelihood.evaluate(eta) + self.penalty(t), self.duality_gap(eta, t, dual)
        rise = value - self.best_value
        rounding = ROUNDING * max(value, self.best_value, -value)
        refuted = -_REFUTING * self.scale
        if rise <= 0:
            assign(self.best, x)
            carried = self.best_gap + rise + rounding if rounding < math.inf else math.inf
            self.best_value = value
            self.best_gap = max(carried, 0.0) if carried >= refuted else math.inf
        else:
            gap += rounding - rise
        if refuted <= gap < self.best_gap:
            assign(self.multipliers, dual[1])
            self.best_gap = max(gap, 0.0)

    def reset(self, x: Vector) -> None:
        self.best, self.best_value, self.best_gap = copied(x), math.inf, math.inf

    def conclude(self, x: Vector, tol: float, n_iter: int, ending: int) -> tuple[float, int, int]:
        """Replace the start x by the best point, and return a `Method`'s result."""
        if not self.best_gap <= tol * self.scale:
            eta = self.predict(x)
            self.offer(x, eta, self.residuals(x), (eta, zeros(len(self.shift)), math.inf))
        assign(x, self.best)
        converged = self.best_gap <= tol * self.scale
        return self.best_gap, n_iter, status.CONVERGED if converged else ending
