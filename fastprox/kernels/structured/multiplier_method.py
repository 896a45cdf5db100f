"""The proximal method of multipliers (Rockafellar 1976), for any penalty with a prox.

Each subproblem is solved by semismooth Newton steps (Li, Sun and Toh 2018), and each step by
conjugate gradients. Their preconditioner is the Newton system with a diagonal in place of the
prox's Jacobian, which is exact for a separable penalty.
"""

import math

from fastprox.jit import Vector, interrupted, routine
from fastprox.kernels import status
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, rescale, zeros
from fastprox.kernels.structured.composite import ROUNDING, copied, moved, weighted_square
from fastprox.kernels.structured.duality_gap import PROGRESS
from fastprox.kernels.structured.faces import are_zero, snap
from fastprox.kernels.structured.row_penalties import RowProx
from fastprox.kernels.structured.saddle_point import SecondOrder

_NEWTON_STEPS, _SEARCH_STEPS, _CG_STEPS, _PATIENCE = 40, 60, 2000, 15
# The reductions asked of conjugate gradients, for a Newton step and for a dual point.
_STEP_ACCURACY, _DUAL_ACCURACY = 1e-3, 1e-6
# The proximal term's weight at level one, and what always remains for singular problems.
_DAMPING, _LEAST_DAMPING = 1e-3, 1e-13
_HIGHEST_LEVEL = 1e12  # beyond it the rounding of t swamps the multipliers
# The residual at which the zero rows are taken to be known, and the size of a term that may be one.
_SETTLED, _FAINT = 1e-8, 1e-5
_OBJECTIVE_ROUNDING = 1e-14
# No x need put K x exactly in a set, so this many times its rounding error is forgiven.
_FORGIVEN = 100
# A slope or a decrement of this share of its first value, or of the progress, is as good as zero.
_SMALL_SHARE = 0.01
# The level rises by the first factor unless the residual has just fallen by the second.
_RAISE, _FAST = 5.0, 50.0
# The shares of its bracket that a line search takes: at least, and when it takes no secant.
_LEAST_CUT, _CUT = 1e-3, 0.3
# The widest ratio of the two residuals at which both are worked on, and the highest product of
# the level and the ease, which is about the condition of a Newton system without a smooth loss.
_LOPSIDED, _HIGHEST_PRODUCT = 10.0, 1e9


@routine
def _rebalance(level: float, ease: float, primal: float, dual: float) -> tuple[float, float]:
    """Raise the level against the primal residual, and ease the damping against the dual one."""
    if _LOPSIDED * primal > dual:
        level *= _RAISE
    if _LOPSIDED * dual > primal:
        ease *= _RAISE
    excess = max(level * ease / _HIGHEST_PRODUCT, 1.0)
    return (level / excess, ease) if dual > primal else (level, ease / excess)


class MultiplierMethod(SecondOrder):
    """`sigma` pulls t to its prox. It is a level, which rises, times each row's stiffness."""

    proximal: RowProx  # the same object as `terms`
    has_gap: bool
    factorized: bool
    z: Vector
    sigma: Vector
    y: Vector  # where the prox was linearised
    shares: Vector
    curvature: Vector
    damping: float
    mutable_fields = (
        *SecondOrder.mutable_fields,
        *("z", "sigma", "y", "shares", "curvature", "damping"),
    )

    def split(self, t: Vector) -> tuple[Vector, Vector, Vector]:
        """Return t + z / sigma, its prox, and the next multipliers."""
        y, nearest, z, sigma = zeros(len(t)), zeros(len(t)), zeros(len(t)), self.sigma
        for row in range(len(t)):
            y[row], free = t[row] + self.z[row] / sigma[row], self.z[row] + sigma[row] * t[row]
            z[row] = min(max(free, self.low[row]), self.high[row])
            nearest[row] = 0.0 if z[row] == free else y[row] - z[row] / sigma[row]
        self.proximal.prox(y, sigma, nearest)
        for row in range(self.n_term_rows):
            z[row] = self.z[row] + sigma[row] * (t[row] - nearest[row])
        return y, nearest, z

    def linearize(self, y: Vector, curvature: Vector, damping: float, with_terms: bool) -> None:
        self.y, self.shares, compliance = copied(y), zeros(len(y)), zeros(len(y))
        self.curvature, self.damping = copied(curvature), damping + _LEAST_DAMPING
        for row in range(len(y)):
            self.shares[row] = self.low[row] < self.sigma[row] * y[row] < self.high[row]
        if with_terms:
            self.proximal.linearize(y, self.sigma, self.shares)
        else:
            self.y = zeros(0)
        for row in range(len(y)):
            compliance[row] = 1 / (self.sigma[row] * self.shares[row])
        self.system.factorize(curvature, compliance, self.damping)

    def multiplier_change(self, dx: Vector) -> Vector:
        moves, dz = self.multiply_rows(dx), zeros(len(self.z))
        for row in range(len(dz)):
            dz[row] = self.shares[row] * moves[row]
        if len(self.y):
            self.proximal.resist(self.y, self.sigma, moves, dz)
        for row in range(len(dz)):
            dz[row] *= self.sigma[row]
        return dz

    def apply(self, v: Vector, out: Vector) -> None:
        image = self.descent(self.theta_change(self.curvature, v), self.multiplier_change(v))
        for j in range(len(v)):
            out[j] = (self.damping * self.metric[j] * v[j] if j < self.n_features else 0) - image[j]

    def precondition(self, residual: Vector, out: Vector) -> None:
        assign(out, self.system.solve(residual, zeros(len(self.z)), 0)[0])

    def newton_step(self, force: Vector, accuracy: float) -> Vector:
        dx = zeros(len(force))
        conjugate_gradients(self, copied(force), dx, accuracy, min(5 * len(dx), _CG_STEPS))
        return dx

    def correct(self, force: Vector) -> tuple[Vector, Vector]:
        dx = self.newton_step(force, _DUAL_ACCURACY)
        return dx, self.multiplier_change(dx)

    def line_minimum(
        self, eta: Vector, t: Vector, dx: Vector, first: float, drift: float, damping: float
    ) -> float:
        """Return a step in [0, 1] near the minimum along dx, whose slope at 0 is `first`.

        It goes by slopes, which keep their digits where differences of values have none.
        """
        change, moves = self.multiply_design(dx), self.multiply_rows(dx)
        second = damping * weighted_square(self.metric, dx[: self.n_features])
        step, low, high, at_low, at_high = 1.0, 0.0, 1.0, first, math.inf
        for trial in range(_SEARCH_STEPS):
            slope = dot(self.differentiate(moved(eta, step, change))[1], change) + drift
            slope += dot(self.split(moved(t, step, moves))[2], moves) + step * second
            if slope <= -_SMALL_SHARE * first and (trial == 0 or slope >= first / 10):
                return step
            if slope < 0:
                low, at_low = step, slope
            else:
                high, at_high = step, slope
            # Secants alternate with fixed cuts, which bound the work on a sharp corner.
            secant = trial % 2 == 0 and math.isfinite(at_high)
            step = low + (high - low) * (
                max(at_low / (at_low - at_high), _LEAST_CUT) if secant else _CUT
            )
        return low

    def minimize(self, x: Vector, damping: float) -> bool:
        """Minimise over x as far as the next multipliers need; say whether that was reached."""
        anchor, drag = copied(x), zeros(len(x))
        for _ in range(_NEWTON_STEPS):
            eta, t = self.predict(x), self.row_values(x)
            (_, theta, curvature), (y, _nearest, z) = self.differentiate(eta), self.split(t)
            for j in range(self.n_features):
                drag[j] = damping * self.metric[j] * (x[j] - anchor[j])
            force = moved(self.descent(theta, z), -1.0, drag)
            self.linearize(y, curvature, damping, True)
            dx = self.newton_step(force, _STEP_ACCURACY)
            decrement = dot(force, dx)
            if not decrement > ROUNDING**2 * self.scale or interrupted():
                return math.isfinite(decrement)
            step = self.line_minimum(eta, t, dx, -decrement, dot(drag, dx), damping)
            add_scaled(x, step, dx)
            progress = dot(drag, moved(x, -1.0, anchor))
            for row in range(len(z)):
                progress += (z[row] - self.z[row]) ** 2 / self.sigma[row]
            noise = weighted_square(self.sigma, self.row_rounding(x))
            if step == 0 or (decrement <= max(_SMALL_SHARE * progress, noise) and step > 0.5):
                return True
        return False

    def place(self, start: Vector, nearest: Vector) -> tuple[Vector, Vector, Vector]:
        """Return a point near `start` with the zeros of the prox, its predictor and its rows."""
        x, zero, n = copied(start), are_zero(nearest), self.n_term_rows
        for row in range(n if self.indptr[n] <= n else 0):  # the prox is itself a feasible point
            for k in range(self.indptr[row], self.indptr[row + 1]):
                if self.indptr[row + 1] == self.indptr[row] + 1:
                    x[self.indices[k]] = (nearest[row] + self.shift[row]) / self.entries[k]
        x = snap(self, x, zero)
        t, missed = self.residuals(x), False
        for row in range(len(t)):
            missed |= zero[row] and t[row] != 0
        if missed and self.factorized:
            x = self.project(x, zero)
        t, rounding = self.residuals(x), self.row_rounding(x)
        for row in range(len(t) if math.isinf(self.penalty(t)) else 0):
            if abs(t[row] - nearest[row]) <= _FORGIVEN * rounding[row]:
                t[row] = nearest[row]
        return x, self.predict(x), t

    def settle(self, x: Vector, nearest: Vector) -> tuple[Vector, Vector, Vector]:
        """As `place`, and zero the tiny terms too if that costs nothing.

        A term whose multiplier is at the end of its range only creeps to zero.
        """
        placed, fewer, tiny, sparse = self.place(x, nearest), copied(nearest), 0, False
        for row in range(len(fewer)):
            sparse |= row < self.n_term_rows and fewer[row] == 0
            if 0 < self.stiffness[row] * fewer[row] ** 2 <= _FAINT**2 * self.scale:
                fewer[row], tiny = 0.0, tiny + 1
        if tiny == len(fewer) or (tiny and sparse):
            other = self.place(x, fewer)
            rise = self.likelihood.evaluate(other[1]) - self.likelihood.evaluate(placed[1])
            rise += self.penalty(other[2]) - self.penalty(placed[2])
            return other if rise <= _OBJECTIVE_ROUNDING * self.scale else placed
        return placed

    def assess(self, x: Vector, residual: float, goal: float) -> None:
        """Offer the settled iterate. Without a duality gap, the residual stands in for it."""
        y, nearest, z = self.split(self.row_values(x))
        point, eta, t = self.settle(x, nearest)
        if not self.has_gap:
            if math.isfinite(self.penalty(t)) and residual * self.scale <= self.best_gap:
                self.best, self.best_gap = point, residual * self.scale
                self.best_value = self.likelihood.evaluate(eta) + self.penalty(t)
            return
        _, theta, curvature = self.differentiate(self.predict(x))
        # The multipliers of a very light penalty are all rounding, and zeros serve better.
        light = self.terms.evaluate(t) + self.terms.conjugate(z, 0.0) < goal
        for attempt in range(2 if light and self.n_term_rows else 1):
            if not self.best_gap <= goal:
                fill(z[: attempt * self.n_term_rows], 0.0)
                self.linearize(y, curvature, 0.0, attempt == 0)
                self.offer(point, eta, t, self.balance(theta, curvature, z))

    def solve(self, start: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
        self.reset(start)
        x, self.z, level, ending = copied(start), zeros(len(self.low)), 1.0, status.ITERATION_LIMIT
        previous, lowest, idle, iteration, ease = math.inf, math.inf, 0, 0, 1.0
        while iteration < max_iter and not interrupted():
            iteration, self.sigma = iteration + 1, copied(self.stiffness)
            rescale(self.sigma, level)
            solved, t = self.minimize(x, _DAMPING / ease), self.row_values(x)
            _, nearest, z = self.split(t)
            force = self.descent(self.differentiate(self.predict(x))[1], z)
            error, rounding = moved(t, -1.0, nearest), self.row_rounding(x)
            dual, feasible = 0.0, True
            for j in range(len(x)):
                dual += force[j] ** 2 / self.metric[j] / self.scale
            for row in range(len(t)):
                feasible &= abs(error[row]) <= rounding[row]
            primal, dual = math.sqrt(weighted_square(self.stiffness, error) / self.scale), dual**0.5
            if not math.isfinite(primal + dual):
                ending = status.NOT_FINITE
                break
            residual = max(primal, dual)
            idle, lowest = (0, residual) if residual < PROGRESS * lowest else (idle + 1, lowest)
            if max(primal, dual / 10) <= _SETTLED or 2 * idle > _PATIENCE or iteration == max_iter:
                before = self.best_gap
                self.assess(x, residual, tol * self.scale)
                idle = 0 if self.best_gap < before / 2 else idle
                if self.best_gap <= tol * self.scale or idle >= _PATIENCE:
                    ending = status.STALLED
                    break
            if self.n_loss_rows:
                slow = solved and residual > previous / _FAST
                level, ease = _rebalance(level, ease, primal, dual) if slow else (level, ease)
                # Once settled, the dual residual is mostly the rounding that the level magnifies.
                level /= _RAISE if _LOPSIDED * primal < dual < _SETTLED else 1.0
            elif feasible and dual < _SETTLED**0.5:
                # A high level only magnifies the rounding of t in z, unless x is still creeping.
                level *= 10.0 if dual > _LEAST_DAMPING * level else 0.1
            elif solved and residual > previous / _FAST:
                level *= _RAISE
            self.z, level, previous = z, min(max(level, 1.0), _HIGHEST_LEVEL), residual
            ease = ease if self.n_loss_rows else level
        return self.conclude(start, tol, iteration, ending)
