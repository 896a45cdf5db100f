"""A primal-dual interior point method for problems whose rows are all hinges (Mehrotra 1992).

Each finite end of a row's range is a *side*, with the multiplier's `slack` to it and the `part`
of t that it pays for. Their products fall to zero together, in a number of iterations that hardly
depends on the condition of A or K. Once the zero rows can be told, Newton's method on their face
gives the exact answer.
"""

import math

import numpy as np

from fastprox.jit import Flags, Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.kinks import anticipate_kinks
from fastprox.kernels.linalg.vectors import add_scaled, counting, dot, zeros
from fastprox.kernels.structured.composite import copied, moved
from fastprox.kernels.structured.duality_gap import NEGLIGIBLE, PROGRESS, Dual
from fastprox.kernels.structured.faces import are_zero, snap
from fastprox.kernels.structured.loss_search import StepFinder
from fastprox.kernels.structured.saddle_point import REFINEMENTS, SecondOrder

# Relative gaps: where the zero rows can first be told, and where no face will be better.
_READABLE, _EXHAUSTED = 1e-8, 1e-18
# A hinge of this relative cost changes nothing, but its products would underflow.
_INERT = 1e-20
_TO_THE_BOUNDARY = 0.995
# Iterations without progress, and faces that did not halve the gap, before giving up.
_PATIENCE, _MOST_FACES = 12, 8
# Newton steps on a face keep their Hessian below the first distance, and end below the second.
_NEAR, _ARRIVED, _FACE_STEPS = 1e-3, 1e-11, 12
_CONTRACTION = 0.7  # a Newton step that shrinks less than this is rounding, or diverges
_LOSS_ROUNDING = 1e-13

Direction = tuple[Vector, Vector, Vector, Vector]  # in x, z, slack and part


class InteriorPoint(SecondOrder):
    line_search: StepFinder
    x: Vector
    z: Vector
    sides: Indices  # 2 row for a high end, and 2 row + 1 for a low one
    slack: Vector
    part: Vector
    model_error: float  # how far the last step's quadratic model was from the loss
    kinks: Vector  # see `anticipate_kinks`
    expected: Vector  # the last model's slopes at the end of its step
    infeasibility: float  # the share of the first that remains
    mutable_fields = (
        *SecondOrder.mutable_fields,
        *("x", "z", "sides", "slack", "part", "model_error", "expected", "infeasibility"),
    )

    def side(self, k: int) -> tuple[int, float]:
        """Return a side's row and sign."""
        return self.sides[k] // 2, 1.0 - 2 * (self.sides[k] % 2)

    def begin(self) -> None:
        """Start from the null fit, with all products equal."""
        sides, ends, count, size = counting(0, 2 * len(self.low)), zeros(2 * len(self.low)), 0, 0.0
        for side in range(len(sides)):
            row, sign = side // 2, 1.0 - 2 * (side % 2)
            sides[count], ends[count] = side, abs(self.slope(row, sign))
            if ends[count] < math.inf and not self.relative_cost(row) < _INERT:
                size += ends[count] * max(-sign * self.shift[row], 0.0)
                count += 1
        self.sides, self.slack, self.part = sides[:count], ends[:count], zeros(count)
        self.x, self.z = zeros(len(self.units)), zeros(len(self.low))
        self.model_error, self.infeasibility = size + self.scale, 1.0
        self.expected = zeros(len(self.kinks))
        product = self.model_error / count
        for k in range(count):
            row, sign = self.side(k)
            self.part[k] = max(-sign * self.shift[row], 0.0)
            self.part[k] += product / ends[k] if ends[k] else (product / self.stiffness[row]) ** 0.5
            if not ends[k]:  # a bound
                self.slack[k] = product / self.part[k]
                self.z[row] = -sign * self.slack[k]

    def linearize(self, curvature: Vector) -> None:
        compliance = zeros(len(self.low))
        for row in range(len(compliance)):
            compliance[row] = math.inf if self.relative_cost(row) < _INERT else 0.0
        for k in range(len(self.sides)):
            compliance[self.sides[k] // 2] += self.part[k] / self.slack[k]
        self.system.factorize(curvature, compliance, 0.0)

    def correct(self, force: Vector) -> tuple[Vector, Vector]:
        return self.system.solve(force, zeros(len(self.low)), REFINEMENTS)

    def direction(self, force: Vector, products: Vector, refinements: int) -> Direction:
        """Return the Newton direction towards these products of slack and part."""
        right = moved(self.shift, -1.0, self.multiply_rows(self.x))
        d_slack, d_part = zeros(len(products)), zeros(len(products))
        for k in range(len(products)):
            row, sign = self.side(k)
            right[row] += sign * products[k] / self.slack[k]
        dx, dz = self.system.solve(force, right, refinements)
        for k in range(len(products)):
            row, sign = self.side(k)
            d_slack[k] = -sign * dz[row]
            d_part[k] = (products[k] - self.part[k] * d_slack[k]) / self.slack[k] - self.part[k]
        return dx, dz, d_slack, d_part

    def longest_steps(self, direction: Direction, share: float) -> tuple[float, float]:
        """Return the steps in x and in z. A smooth loss ties them to each other."""
        primal = dual = share
        for k in range(len(self.sides)):
            primal = max(primal, -direction[3][k] / self.part[k])
            dual = max(dual, -direction[2][k] / self.slack[k])
        if not self.n_loss_rows:
            primal = dual = max(primal, dual)
        return share / primal, share / dual

    def advance(self, eta: Vector, curvature: Vector, force: Vector, predictor: Direction) -> bool:
        """Take the corrected step, and say whether that could be done."""
        (dx, _, d_slack, d_part), (step, dual) = predictor, self.longest_steps(predictor, 1.0)
        total, products = dot(self.slack, self.part), zeros(len(d_part))
        shrink = dot(moved(self.slack, dual, d_slack), moved(self.part, step, d_part)) / total
        # Running ahead of the loss's own convergence would jam the iterate at the sides, so the
        # products wait for the last model's error and for the gain that Newton still expects.
        lag = max(min(total / 2, self.model_error / 10), min(2 * total, abs(dot(force, dx)) / 4))
        target = total * shrink**3 if self.quadratic else max(total * shrink**3, lag)
        for k in range(len(products)):
            products[k] = target / len(products) - math.sqrt(step * dual) * d_slack[k] * d_part[k]
        dx, dz, d_slack, d_part = corrector = self.direction(force, products, REFINEMENTS)
        (step, dual), self.model_error = self.longest_steps(corrector, _TO_THE_BOUNDARY), 0.0
        if not self.quadratic:  # the model's error may be half its curvature term
            (loss, theta, _), change = self.differentiate(eta), self.multiply_design(dx)
            product = self.multiply_hessian(curvature, change)
            slope, second = dot(theta, change), dot(change, product) / 2
            self.expected = moved(theta, step, product)
            allowed = loss + total / 10 + _LOSS_ROUNDING * self.scale
            step = dual = self.line_search.find(eta, change, step, allowed, slope, 1.5 * second)
            reached = self.likelihood.evaluate(moved(eta, step, change))
            self.model_error = abs(reached - loss - step * (slope + step * second))
        if not (step > 0 and math.isfinite(dot(dx, force) + dot(d_part, self.slack))):
            return False
        add_scaled(self.x, step, dx)
        add_scaled(self.z, dual, dz)
        add_scaled(self.slack, dual, d_slack)
        add_scaled(self.part, step, d_part)
        self.infeasibility *= 1 - min(step, dual)
        return True

    def zero_rows(self, predictor: Direction) -> Flags:
        """Flag the rows whose every part is vanishing faster than its slack."""
        zero = np.empty(len(self.low), np.bool_)
        for row in range(len(zero)):
            zero[row] = not self.relative_cost(row) < NEGLIGIBLE
        for k in range(len(self.sides)):
            if predictor[3][k] / self.part[k] > predictor[2][k] / self.slack[k]:
                zero[self.sides[k] // 2] = False
        return zero

    def certify(self, x: Vector, dual: Dual) -> None:
        self.offer(x, self.predict(x), self.residuals(x), dual)

    def minimize_on_face(self, x: Vector, estimate: Vector, zero: Flags) -> None:
        """Run Newton's method with the `zero` rows held and the others keeping their side.

        Where held rows are dependent their multipliers change as little as they can, and so
        tend to stay in range.
        """
        z, t, eta, distance = copied(estimate), self.row_values(x), self.predict(x), math.inf
        for row in range(len(z)):
            slope = self.slope(row, t[row])
            z[row] = z[row] if zero[row] else slope if math.isfinite(slope) else 0.0
        _, theta, factorized = self.differentiate(eta)
        for count in range(_FACE_STEPS):
            if count == 0 or (distance > _NEAR and not self.quadratic):
                factorized = self.differentiate(eta)[2]
                self.hold(factorized, zero, 0.0)
            right = moved(self.shift, -1.0, self.multiply_rows(x))
            dx, dz = self.system.solve(self.descent(theta, z), right, REFINEMENTS)
            change = self.multiply_design(dx)
            previous, distance = distance, self.distance(change)
            if not distance < _CONTRACTION * previous:
                break
            x, z, eta = moved(x, 1.0, dx), moved(z, 1.0, dz), moved(eta, 1.0, change)
            theta = self.differentiate(eta)[1]
            if distance < _ARRIVED:
                break
        self.certify(snap(self, x, zero), self.balance(theta, factorized, z))

    def solve(self, x: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
        goal, exact = tol * self.scale, min(tol, NEGLIGIBLE) * self.scale
        self.reset(x)
        if dot(x, x) > 0:  # along a path the face often stays the same
            self.minimize_on_face(x, zeros(len(self.low)), are_zero(self.residuals(x)))
            if self.best_gap <= exact:
                return self.conclude(x, tol, 1, status.CONVERGED)
            self.reset(x)
        self.begin()
        closest, idle, faces, iteration = math.inf, 0, 0, 0
        while True:
            eta = self.predict(self.x)
            _, theta, curvature = self.differentiate(eta)
            anticipate_kinks(self.kinks, eta, theta, self.expected, curvature)
            self.linearize(curvature)
            force = self.descent(theta, self.z)
            distance = (dot(self.slack, self.part) + self.model_error) / self.scale
            distance += self.infeasibility
            # The predictor only sets a target, until it has to tell the zero rows.
            refinements = REFINEMENTS if distance <= _READABLE**0.5 else 0
            predictor = self.direction(force, zeros(len(self.sides)), refinements)
            closest, idle = min(closest, distance), 0 if distance < PROGRESS * closest else idle + 1
            last = idle >= _PATIENCE or iteration == max_iter
            if interrupted():
                break
            if distance <= _READABLE or last:
                before, zero = self.best_gap, self.zero_rows(predictor)
                self.minimize_on_face(self.x, self.z, zero)
                if self.best_gap <= exact:
                    break
                nearest = self.project(self.x, zero)  # the face may have only a distant minimum
                self.linearize(curvature)
                dual = self.balance(theta, curvature, self.z)
                self.certify(nearest, dual)
                faces = 0 if goal < before and self.best_gap < before / 2 else faces + 1
                most = 2 if self.best_gap <= goal or distance < _EXHAUSTED else _MOST_FACES
                if last or self.best_gap <= exact or faces >= most:
                    if not self.best_gap <= goal:
                        self.certify(snap(self, self.x, are_zero(self.residuals(self.x))), dual)
                    break
            if self.advance(eta, curvature, force, predictor):
                iteration += 1
            else:
                idle, closest = _PATIENCE, 0.0
        ending = status.ITERATION_LIMIT if iteration == max_iter else status.STALLED
        return self.conclude(x, tol, iteration, ending)
