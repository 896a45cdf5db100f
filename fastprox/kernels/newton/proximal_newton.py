"""Inexact proximal Newton steps on the working set (Lee, Sun and Saunders, 2014).

Each step minimises a quadratic model of the loss plus the penalty, and searches along the way
there. A Hessian is kept for as long as the steps still converge fast.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import assign
from fastprox.kernels.newton.parts import (
    LEAST_DECREASE,
    UNSUITED,
    InnerSolver,
    Optimality,
    Predictor,
    QuadraticModel,
)

# A step is slow unless it divides the error by the first, or its decrease by the second.
_FAST_ERROR, _FAST_DECREASE = 4.0, 50.0
# After this many slow steps with a fresh Hessian in single precision, double takes over.
_MOST_SLOW_STEPS = 4
_MOST_IDLE_STEPS = 3
# A model is solved about as well as it fits the loss (Eisenstat and Walker, 1996), down to this.
_DRIFT_SHARE, _LEAST_FORCING = 10.0, 1e-3
# A step that gains more than this share of the loss has outdated the Hessian.
_LARGE_GAIN = 0.05
# A receding step that gains less than this share of the null loss shows that none is the last.
_SEPARATED = 1e-11
# Below this share, a tail may be so flat that the Hessian loses it, and the next step is null.
_FADING = 1e-8
# Steps this much shorter make no jumps, which a model of a non-quadratic loss can misjudge.
JUMPLESS_INFLATION = 1000.0
_MOST_INFLATION = 1e12


class ProximalNewton(Compiled):
    """A `Subproblem`. `theta` and `curvature` are the predictor's."""

    design: Columns
    predictor: Predictor
    optimality: Optimality
    model: QuadraticModel
    inner: InnerSolver
    theta: Vector
    curvature: Vector
    null_loss: float
    quadratic: bool
    may_misjudge: bool  # a non-convex penalty on a loss that is not quadratic
    forcing: float
    rough_forcing: float
    most_steps: int
    one_step: bool  # the model is the loss itself, and is solved well
    single_precision: bool
    cheap_rebuild: int  # the largest working set whose model is renewed at every step
    slow_steps: int = 0
    stale: bool = True
    gradient_is_current: bool = False
    mutable_fields = ("slow_steps", "stale", "gradient_is_current")

    def left_gradient(self) -> bool:
        return self.gradient_is_current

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
        inflation, progress, last_error, last_decrease, idle = 1.0, 0.0, math.inf, math.inf, 0
        fading = False
        for _ in range(self.most_steps):
            # The last step's length in the predictor is about the model's relative error.
            drift = 0.0 if self.quadratic else math.sqrt(abs(last_decrease) / self.null_loss)
            cheap = len(x) <= self.cheap_rebuild and drift > _LEAST_FORCING
            renew = self.stale or known == 0 or cheap
            self.model.rebuild(columns, self.curvature, 0 if renew else known)
            known, self.stale = len(x), False
            self.model.start(self.theta, gradient)
            assign(goal, x)
            self.gradient_is_current = False
            forcing = self.forcing if final else self.rough_forcing
            if last_error < math.inf and len(x) <= self.cheap_rebuild:
                wanted = max(math.sqrt(target / last_error), _DRIFT_SHARE * drift, _LEAST_FORCING)
                forcing = min(forcing, wanted)
            suited = len(x) == 0 or self.inner.minimize(columns, goal, forcing, inflation)
            if interrupted():
                return status.INTERRUPTED, progress
            length, decrease = self.predictor.advance(columns, x, goal)
            loss, _, _, receding = self.predictor.state()
            progress += decrease
            if not suited:
                return UNSUITED, progress
            if (receding or fading) and renew and decrease <= _SEPARATED * self.null_loss:
                return status.UNBOUNDED, progress
            fading = receding and decrease <= _FADING * self.null_loss
            self.stale = not self.quadratic and (length < 1 or decrease > _LARGE_GAIN * loss)
            if self.one_step or (not final and length >= 1 and not receding):
                break
            self.design.correlate(columns, self.theta, gradient)
            error, self.gradient_is_current = self.optimality.error(columns, x, gradient), True
            fast = error < last_error / _FAST_ERROR or decrease < last_decrease / _FAST_DECREASE
            slow = target < error and not fast
            if slow and (renew or self.quadratic) and self.single_precision:
                self.slow_steps += 1
                if self.slow_steps == _MOST_SLOW_STEPS:
                    return UNSUITED, progress
            self.stale = self.stale or (slow and not self.quadratic)
            if self.may_misjudge and (length < 1 or slow):
                # Under separation the curvature vanishes, and even short steps come to jump.
                jumped = length < 1 / JUMPLESS_INFLATION and inflation < _MOST_INFLATION
                inflation = max(
                    inflation * (JUMPLESS_INFLATION if jumped else 1), JUMPLESS_INFLATION
                )
                idle -= jumped
            idle += not (error < last_error or decrease > LEAST_DECREASE * self.null_loss)
            if error <= target or idle == _MOST_IDLE_STEPS:
                break
            last_error, last_decrease = error, decrease
        return status.CONVERGED, progress
