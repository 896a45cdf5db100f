"""Proximal Newton steps on the working set. For the Gaussian family one model serves them all."""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.glm.interfaces import UNSUITED, ModelSolver, QuadraticModel, Terms
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, total

_MOST_STEPS = 50
_MOST_HALVINGS = 50
_MOST_MISSES = 4
_SUFFICIENT_DECREASE = 1e-4
# A step that gains more than this share of the loss has outdated the Hessian.
_LARGE_GAIN = 0.05
_RELATIVE_NOISE = 1e-13
_NUDGE = 1e-3
# Steps this much shorter make no jumps, which a model of a non-quadratic loss can misjudge.
CAUTION = 1000.0
_MOST_CAUTION = 1e12


class ProximalNewton(Compiled):
    """`theta` is the loss's gradient by row, after a Newton step of `shift` in the intercept.

    `model_theta` is the same for the last quadratic model, at its minimum.
    """

    likelihood: Likelihood
    design: Columns
    terms: Terms
    model: QuadraticModel
    solver: ModelSolver
    widths: Indices
    norms: Vector
    offset: Vector
    eta: Vector
    theta: Vector
    curvature: Vector
    model_curvature: Vector
    model_theta: Vector
    fit_intercept: bool
    quadratic: bool
    has_gap: bool
    may_misjudge: bool  # a non-convex penalty on a loss that is not quadratic
    null_loss: float
    forcing: float
    rough_forcing: float
    exact_model: bool  # false where the Hessian is in single precision
    cheap_rebuild: int  # the largest working set whose model is renewed at every step
    intercept: float = 0.0
    loss: float = 0.0
    mass: float = 0.0
    shift: float = 0.0
    misses: int = 0
    stale: bool = True
    running_away: bool = False
    mutable_fields = ("intercept", "loss", "mass", "shift", "misses", "stale", "running_away")

    def differentiate(self) -> None:
        self.loss = self.likelihood.differentiate(self.eta, self.theta, self.curvature)
        self.mass = total(self.curvature)
        if self.fit_intercept:
            self.shift = -total(self.theta) / self.mass
            add_scaled(self.theta, self.shift, self.curvature)

    def restart(self, columns: Indices, x: Vector, intercept: float) -> None:
        self.design.combine(columns, x, self.eta)
        for i in range(len(self.eta)):
            self.eta[i] += self.offset[i] + intercept
        self.intercept, self.stale, self.running_away = intercept, True, False
        self.differentiate()

    def state(self) -> tuple[float, float, float]:
        return self.intercept, self.loss, self.mass

    def fixed_point_residual(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        largest = abs(self.shift) * math.sqrt(self.mass)
        level = self.mass * (CAUTION if self.may_misjudge else 1.0)
        moved = np.empty(len(columns))
        for slot in range(len(columns)):
            width, curvature = self.widths[columns[slot]], 0.0
            for k in range(slot, slot + width):
                curvature += level * self.norms[columns[k]] ** 2
            if curvature > 0:
                for k in range(width):
                    moved[k] = x[slot + k] - gradient[slot + k] / curvature
                if width == 1:
                    moved[0] = self.terms.prox_one(columns[slot], moved[0], 1 / curvature)
                else:
                    self.terms.prox_group(columns[slot], moved[:width], 1 / curvature)
                for k in range(width):
                    change = abs(moved[k] - x[slot + k])
                    largest = max(largest, change * math.sqrt(curvature * level / self.mass))
        return largest

    def outward_descent(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        """Return the rate at which the objective falls as all of x grows in proportion."""
        grown = x.copy()
        add_scaled(grown, _NUDGE, x)
        return -dot(x, gradient) - self.terms.change(columns, x, grown)[0] / _NUDGE

    def shortfall(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        if self.running_away:
            return math.inf
        if not self.has_gap:
            return self.fixed_point_residual(columns, x, gradient)
        reach = math.sqrt(2 * self.null_loss / self.mass)
        spread = 0.0
        for slot in range(len(columns)):
            spread += (x[slot] * self.norms[columns[slot]]) ** 2
        noise = _RELATIVE_NOISE * self.mass * (reach + math.sqrt(spread) / 16)
        loose, strict = self.terms.dual_scales(columns, x, gradient, noise)
        gap = math.inf
        for scale in (loose, strict):
            share = self.terms.fenchel_young_gap(columns, x, gradient, scale, noise)
            if share < gap:
                gap = min(
                    gap, share + self.likelihood.fenchel_young_gap(self.eta, self.theta, scale)
                )
            if not 0.99 < strict < loose:
                break
        if math.sqrt(spread) / 16 > reach:
            # Large coefficients that cancel let a real slope pass for noise.
            forgiven = noise * math.sqrt(spread * len(x))
            gap = max(gap, min(self.outward_descent(columns, x, gradient), forgiven))
        return max(gap, 0.0)

    def stays_flat(self, columns: Indices, x: Vector, step: Vector) -> bool:
        """Say whether the penalty would let the step go on and on."""
        beyond = np.empty(len(x))
        for slot in range(len(x)):
            beyond[slot] = x[slot] + 100 * step[slot]
        return self.terms.change(columns, x, beyond)[0] <= 1e-7 * self.null_loss

    def line_search(self, columns: Indices, x: Vector, goal: Vector) -> tuple[float, float]:
        """Move x towards `goal`; return the share of the way that it went, and the decrease."""
        eta, size = self.eta, len(x)
        step, trial, start, delta = np.empty(size), np.empty(size), eta.copy(), np.empty(len(eta))
        for slot in range(size):
            step[slot] = goal[slot] - x[slot]
        self.design.combine(columns, step, delta)
        slope = dot(self.theta, delta) - self.shift * self.shift * self.mass
        shift = self.shift - dot(self.curvature, delta) / self.mass if self.fit_intercept else 0.0
        if not self.quadratic:
            assign(self.model_theta, self.theta)
            level = dot(self.model_curvature, delta) / total(self.model_curvature)
            for i in range(len(eta)):
                self.model_theta[i] += self.model_curvature[i] * (
                    delta[i] - level * self.fit_intercept
                )
        bend = twist = longest = extent = 0.0
        for i in range(len(eta)):
            delta[i] += shift
            square = self.curvature[i] * delta[i] * delta[i]
            bend, twist = bend + square, twist + square * abs(delta[i])
            longest, extent = max(longest, abs(delta[i])), max(extent, abs(eta[i]))
        promised = min(slope + self.terms.change(columns, x, goal)[0], 0.0)
        length = 1.0 if self.quadratic else min(1.0, (20 + extent) / longest)
        loss, rounding = self.loss, 1e-14 * (self.loss + self.mass * (1 + extent))
        for halvings in range(_MOST_HALVINGS):
            for slot in range(size):
                trial[slot] = goal[slot] if length == 1 else x[slot] + length * step[slot]
            assign(eta, start)
            add_scaled(eta, length, delta)
            self.differentiate()
            change, error = self.terms.change(columns, x, trial)
            gain = -(slope + bend / 2) if self.quadratic else loss - self.loss
            needed = -_SUFFICIENT_DECREASE * length * promised - error - rounding
            if gain - change >= needed or (self.quadratic and math.isfinite(self.loss)):
                assign(x, trial)
                self.intercept += length * shift
                # Under separation each step moves the extreme rows by about 1, at no penalty.
                far = not (self.quadratic or halvings) and twist > 0.3 * bend > 0
                unopposed = abs(change) <= 0.1 * length * abs(slope) + error
                self.running_away = far and unopposed and self.stays_flat(columns, x, step)
                return length, gain - change
            length /= 2
            if interrupted():
                break
        assign(eta, start)
        self.differentiate()
        return 0.0, 0.0

    def refine(
        self,
        columns: Indices,
        kept: Indices,
        x: Vector,
        gradient: Vector,
        target: float,
        final: bool,
    ) -> tuple[int, float]:
        known, goal = len(kept), np.empty(len(x))
        if not self.stale:
            self.model.retain(kept)
        caution, progress, previous, gained, setbacks = 1.0, 0.0, math.inf, math.inf, 0
        for _ in range(_MOST_STEPS):
            renew = self.stale or (not self.quadratic and len(x) <= self.cheap_rebuild)
            self.model.rebuild(columns, self.curvature, 0 if renew else known)
            known, self.stale = len(x), False
            self.model.start(self.theta, gradient)
            assign(goal, x)
            forcing = self.forcing if final else self.rough_forcing
            suited = len(x) == 0 or self.solver.minimize(columns, goal, forcing, caution)
            if interrupted():
                return status.INTERRUPTED, progress
            length, decrease = self.line_search(columns, x, goal)
            progress += decrease
            if not suited:
                return UNSUITED, progress
            if self.running_away and renew and decrease <= 1e-11 * self.null_loss:
                return status.UNBOUNDED, progress
            self.stale = not self.quadratic and (length < 1 or decrease > _LARGE_GAIN * self.loss)
            exact = self.quadratic and self.forcing < 1e-3 and self.exact_model
            if exact or (not final and length == 1 and not self.running_away):
                break
            self.design.correlate(columns, self.theta, gradient)
            shortfall = self.shortfall(columns, x, gradient)
            slow = target < shortfall and not (shortfall < previous / 4 or decrease < gained / 50)
            if slow and (renew or self.quadratic) and not self.exact_model:
                self.misses += 1
                if self.misses == _MOST_MISSES:
                    return UNSUITED, progress
            self.stale = self.stale or (slow and not self.quadratic)
            if self.may_misjudge and (length < 1 or slow):
                # Under separation the curvature vanishes, and even short steps come to jump.
                jumped = length < 1 / CAUTION and caution < _MOST_CAUTION
                caution = caution * CAUTION if jumped else max(caution, CAUTION)
                setbacks -= jumped
            setbacks += not (shortfall < previous or decrease > 1e-14 * self.null_loss)
            if shortfall <= target or setbacks == 3:
                break
            previous, gained = shortfall, decrease
        return status.CONVERGED, progress
