"""The linear predictor of the current fit, and its moves."""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Vector
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.kinks import anticipate_kinks
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot
from fastprox.kernels.line_search import SUFFICIENT_DECREASE, Backtracking
from fastprox.kernels.newton.parts import Hessian, Terms

# A step may move a predictor this far beyond the largest one, which keeps exp from overflowing.
_LONGEST_MOVE = 20.0
_SHORTEST_STEP = 1e-15
_ROUNDING = 1e-14
# A full step that gains this many times what its model promised is stretched, by this factor and
# so often at most. On an exponential tail it gains 1.26 times as much.
_EXCEEDED, _STRETCH, _MOST_STRETCHES = 1.1, 1.6, 4
# On an exponential tail a Newton step moves its rows by 1, and near a minimum by far less.
_RECEDING_MOVE = 0.3
# A receding step costs less than this share of its gain in penalty. This many more of them
# cost less than this share of the null loss.
_UNOPPOSED, _FURTHER_STEPS, _FLAT = 0.1, 100.0, 1e-7


class ExactPredictor(Compiled):
    """A `Predictor` for a quadratic loss, whose model is exact: every step is a full one.

    `theta` is the loss's gradient by row, after a Newton step of `shifts` in the intercepts.
    """

    likelihood: Likelihood
    design: Columns
    terms: Terms
    hessian: Hessian
    # By row:
    offset: Vector
    eta: Vector
    theta: Vector
    curvature: Vector
    move: Vector
    # By output:
    intercepts: Vector
    shifts: Vector
    loss: float
    total_curvature: float
    decrement: float
    receding: bool
    mutable_fields: ClassVar[tuple[str, ...]] = ("loss", "total_curvature", "decrement", "receding")

    def add_by_output(self, values: Vector, v: Vector) -> None:
        rows = len(v) // len(values)
        for k in range(len(values)):
            part, value = v[k * rows : (k + 1) * rows], values[k]
            for i in range(rows):
                part[i] += value

    def differentiate(self) -> None:
        self.loss = self.likelihood.differentiate(self.eta, self.theta, self.curvature)

    def profile_intercepts(self) -> None:
        self.total_curvature = self.hessian.factorize()
        self.decrement = self.hessian.balance(self.theta, self.shifts)

    def restart(self, columns: Indices, x: Vector) -> None:
        self.design.combine(columns, x, self.eta)
        add_scaled(self.eta, 1.0, self.offset)
        self.add_by_output(self.intercepts, self.eta)
        self.differentiate()
        self.profile_intercepts()
        self.receding = False

    def state(self) -> tuple[float, float, float, bool]:
        return self.loss, self.total_curvature, self.decrement, self.receding

    def aim(self, columns: Indices, x: Vector, goal: Vector) -> tuple[float, float]:
        """Set `move` and `shifts` for the way to `goal`; return the slope and the curvature."""
        step, product = goal.copy(), np.empty(len(self.move))
        add_scaled(step, -1.0, x)
        self.design.combine(columns, step, self.move)
        following = np.empty(len(self.shifts))
        self.hessian.multiply(self.move, product, following)
        slope, curvature = dot(self.theta, self.move), dot(product, self.move)
        add_scaled(self.shifts, 1.0, following)
        self.add_by_output(self.shifts, self.move)
        return slope - self.decrement, curvature + self.decrement

    def advance(self, columns: Indices, x: Vector, goal: Vector) -> tuple[float, float]:
        slope, curvature = self.aim(columns, x, goal)
        rise = self.terms.change(columns, x, goal)[0]
        assign(x, goal)
        add_scaled(self.eta, 1.0, self.move)
        add_scaled(self.intercepts, 1.0, self.shifts)
        self.differentiate()
        self.profile_intercepts()
        return 1.0, -(slope + curvature / 2 + rise)


class DampedPredictor(ExactPredictor, Backtracking):
    """A `Predictor` for any loss, with the line search of Tseng and Yun (2009).

    `model_theta` is the gradient by row of the last quadratic model, at its minimum.
    """

    model_hessian: Hessian
    model_theta: Vector
    may_separate: bool
    null_loss: float
    least_loss: float  # the size of the constant that the likelihood takes off
    kinks: Vector  # by row, where a loss that may have straight sides turns; or else empty
    unit: float  # 1 if the predictor has no units, else 0
    stretches: bool  # the penalty has no kinks or bounds for a longer step to cross
    # The search in hand:
    columns: Indices
    start: Vector
    goal: Vector
    trial: Vector
    start_eta: Vector
    promised: float = 0.0
    highest: float = 0.0  # the first loss, with its rounding error
    overflowed: bool = False  # then a short step is no sign of a minimum ahead
    mutable_fields = (
        *ExactPredictor.mutable_fields,
        *("columns", "start", "goal", "trial", "start_eta", "promised", "highest", "overflowed"),
    )

    def accepts(self, step: float) -> bool:
        start, goal, trial = self.start, self.goal, self.trial
        for slot in range(len(trial)):
            trial[slot] = (
                goal[slot] if step == 1 else start[slot] + step * (goal[slot] - start[slot])
            )
        assign(self.eta, self.start_eta)
        add_scaled(self.eta, step, self.move)
        self.differentiate()
        self.overflowed = self.overflowed or self.loss == math.inf
        rise, error = self.terms.change(self.columns, start, trial)
        return self.loss + rise <= self.highest + error + SUFFICIENT_DECREASE * step * self.promised

    def gain_since(self, loss: float) -> float:
        return loss - self.loss - self.terms.change(self.columns, self.start, self.trial)[0]

    def stretch(self, loss: float, gain: float) -> float:
        """Lengthen a full step for as long as that gains more, and return its length."""
        length = 1.0
        for _ in range(_MOST_STRETCHES):
            if not (self.accepts(_STRETCH * length) and self.gain_since(loss) > gain):
                self.accepts(length)
                break
            length, gain = _STRETCH * length, self.gain_since(loss)
        return length

    def recedes(self, slope: float) -> bool:
        """The separation test: the step goes down an exponential tail, and nothing stops it."""
        start, goal, beyond = self.start, self.goal, self.trial
        rise, error = self.terms.change(self.columns, start, goal)
        if not abs(rise) <= _UNOPPOSED * abs(slope) + error:
            return False
        product, second, third = np.empty(len(self.move)), 0.0, 0.0
        self.likelihood.hessian_product(self.curvature, self.move, product)
        for i in range(len(product)):
            distance = abs(product[i]) / self.curvature[i] if self.curvature[i] > 0 else 0.0
            second += abs(product[i]) * distance
            third += abs(product[i]) * distance * distance
        for slot in range(len(beyond)):
            beyond[slot] = goal[slot] + _FURTHER_STEPS * (goal[slot] - start[slot])
        far = third > _RECEDING_MOVE * second > 0
        return far and self.terms.change(self.columns, goal, beyond)[0] <= _FLAT * self.null_loss

    def advance(self, columns: Indices, x: Vector, goal: Vector) -> tuple[float, float]:
        (slope, curvature), loss = self.aim(columns, x, goal), self.loss
        self.model_hessian.multiply(self.move, self.model_theta, np.empty(len(self.shifts)))
        add_scaled(self.model_theta, 1.0, self.theta)
        self.columns, self.start, self.goal, self.trial = columns, x, goal, goal.copy()
        self.start_eta, self.overflowed = self.eta.copy(), False
        longest = extent = sensitivity = 0.0
        for i in range(len(self.eta)):
            longest, extent = max(longest, abs(self.move[i])), max(extent, abs(self.eta[i]))
            sensitivity += abs(self.theta[i])
        sensitivity += self.unit * self.total_curvature
        self.highest = loss + _ROUNDING * (
            loss + self.least_loss + sensitivity * (self.unit + extent)
        )
        rise = self.terms.change(columns, x, goal)[0]
        self.promised = min(slope + rise, 0.0)
        first = min(1.0, (_LONGEST_MOVE + extent) / longest)
        receding = self.may_separate and self.recedes(slope)
        length, decrease = self.search(first, first * _SHORTEST_STEP), 0.0
        if length > 0 and math.isfinite(self.loss):
            self.receding, decrease = (
                receding and (length == first or self.overflowed),
                self.gain_since(loss),
            )
            modelled = -(slope + curvature / 2 + rise) + self.highest - loss
            if self.stretches and length == 1 and not receding and decrease > _EXCEEDED * modelled:
                length = self.stretch(loss, decrease)
                decrease = self.gain_since(loss)
            decrease = decrease if decrease > self.highest - loss else 0.0  # else it is rounding
            assign(x, self.trial)
            add_scaled(self.intercepts, length, self.shifts)
        else:
            assign(self.eta, self.start_eta)
            self.differentiate()
        anticipate_kinks(self.kinks, self.eta, self.theta, self.model_theta, self.curvature)
        self.profile_intercepts()
        return length, decrease
