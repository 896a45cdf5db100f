"""Proximal Newton (Lee, Sun and Saunders, 2014) on summed gradients and Gram matrices.

Each step takes one pass over the rows. That pass also decides whether to accept the step and,
near the end, finds the duality gap, which needs nothing from the penalty: see `derivatives.Step`.
A step is shortened by inflating the Hessian, since a line search's points would have no gap.
"""

import math
from typing import NamedTuple

import numpy as np

from fastprox.distributed import screening
from fastprox.distributed.derivatives import Anchor, Derivatives, Step
from fastprox.distributed.pooled_problem import Point, PooledProblem
from fastprox.distributed.separation import scales_to_no_loss
from fastprox.distributed.small_fit import INNER_SHARE, Factor, Quadratic, Solution
from fastprox.jit import Indices, Matrix, Vector
from fastprox.kernels import status

# A Hessian is kept until the predictors have drifted by this share of their unit, in root mean
# square, or a step is more than this share of the last.
_STALE_DRIFT = 0.1
# The relative error of a summed loss, and the squared lengths of steps that are lost in it
# wholly, and so far that gradients must measure the curvature.
_LOSS_ROUNDING, _ROUNDING, _SHORT_STEP = 1e-14, 1e-12, 1e-10
# A squared step that is this share of the point's own is in its last digit.
_LAST_DIGIT = 1e-30
# A step descends if the loss curves by less than twice the model; this leaves a margin.
_MOST_CURVATURE_RATIO = 1.9
# After a refused step the Hessian grows by the ratio of curvatures, within these limits.
_INFLATION_GROWTH = 2.0, 10.0
# A loss that curves by less than this share of its family's second derivative shows that to be
# too large, and the Hessian may then shrink to this share.
_OVERSTATED, _LEAST_INFLATION = 0.2, 1e-12
# The model is solved to this share of the last step's squared length, which keeps Newton's rate.
_FORCING = 1e-4
# Below this share of the null loss, a loss or a squared step shows that the end is near.
_NEAR_END = 1e-3
# Long moves with less than this share of a squared step are those of rows of next to no weight.
_RECEDING_SHARE = 1e-6

# Squared steps that shrink to this share of the last are not rounding error.
_CREEPING = 0.98
# Each step that a Hessian remembers costs every later pass two products with X.
_DEEPEST = 24


def _shortened(anchor: Anchor, depth: int) -> Anchor:
    step = anchor.step
    if step is None or not isinstance(step.anchor, Anchor):
        return anchor
    earlier = step._replace(anchor=_shortened(step.anchor, depth - 1)) if depth else None
    return Anchor(anchor.x, earlier)


class _Trial(NamedTuple):
    accepted: bool
    length: float  # squared, in the model's Hessian
    curvature_ratio: float
    has_gap: bool = False  # with no column left outside that should move
    gap: float = math.inf
    receding: bool = False


class Newton:
    """The state that a path carries from one alpha to the next."""

    def __init__(self, problem: PooledProblem, limit: int, start: Vector | None) -> None:
        self._problem, self._limit, self._quadratic = problem, limit, problem.family.quadratic
        self._convex = problem.penalty.specification.penalty.convex
        self._point, self.x, null = problem.null, problem.null.x, problem.null
        columns = np.arange(len(problem.squares) * problem.complete)
        self._outputs = problem.penalty.outputs
        self._set_hessian(columns, *problem.null_hessian())
        if start is not None and self._quadratic and problem.complete:
            self.x = start
        elif start is not None:
            if not problem.complete:
                used = start[self._outputs :] != 0
                columns = screening.choose_columns(problem, start, used, null.gradient, limit)
            found = problem.evaluate(start, columns=columns)
            if found.loss <= 2 * null.loss:  # anything worse is no head start
                self._point, self.x = Point(start, found.loss, found.gradient), start
                self._set_hessian(columns, found.hessian, Anchor(start))

    def _set_hessian(self, columns: Indices, hessian: Matrix, anchor: Anchor | float) -> None:
        self._factor = Factor(columns, hessian, self._problem.penalty)
        self._factor_point, self._anchor = self._point, 1.0 if self._quadratic else anchor
        self._complete = len(columns) == len(self._problem.squares)
        self._cached: tuple[Point, float, Quadratic] | None = None

    def _screen(self, gradient: Vector, alpha: float) -> None:
        self._screened, self._entering = gradient, np.zeros(len(gradient) - self._outputs, bool)
        if not self._complete:
            curvature = self._factor.curvature
            self._entering = screening.entering(self._problem, gradient, curvature, alpha)
            self._entering[self._factor.columns] = False

    def _model(self, inflation: float) -> Quadratic:
        point = self._point
        if self._cached is None or self._cached[0] is not point or self._cached[1] != inflation:
            model = self._factor.quadratic(point.x, point.gradient, inflation)
            self._cached = point, inflation, model
        return self._cached[2]

    def alpha_max(self) -> float:
        """Return the least alpha that zeroes the penalised terms, after a solve at alpha = inf."""
        if self._complete and (model := self._model(1.0).rest):
            return model.fitter.alpha_max()
        return self._problem.alpha_max(self._point, self._factor.curvature)

    def _skip_pass(self, found: Solution, target: float, n_iter: int) -> Solution | None:
        """Finish if the model is the loss itself, or if its minimiser is where we stand."""
        point, factor = self._point, self._factor
        step = found.x - point.x
        still = factor.rounding(step) <= _LAST_DIGIT * factor.rounding(point.x)
        rounding = 0.0 if still else factor.rounding(step)
        met = rounding + np.nan_to_num(found.gap, posinf=math.inf) <= target
        if not (found.settled and (still or (met and self._quadratic and self._complete))):
            return None
        self.x = found.x
        loss = max(point.loss + float(point.gradient @ step) + factor.squared_length(step) / 2, 0.0)
        outcome = status.CONVERGED if met else status.STALLED
        return Solution(found.x, found.gap + rounding, outcome, n_iter, loss)

    def _next_columns(self, x: Vector, slow: bool) -> Indices | None:
        """Return the columns whose Hessian is wanted at x, or None if the old one will do."""
        problem, factor = self._problem, self._factor
        if self._entering.any():
            return screening.choose_columns(problem, x, self._entering, self._screened, self._limit)
        unit = factor.curvature * problem.squared_unit(self._point.loss, factor.curvature)
        drifted = factor.squared_length(x - self._factor_point.x) > _STALE_DRIFT**2 * unit
        stale = slow and self._factor_point is not self._point
        # Which points are stationary under a non-convex penalty depends on the curvature.
        renew = not self._quadratic and (drifted or stale or self._anticipates or not self._convex)
        return factor.columns if renew else None

    def _curvature_ratio(self, step: Vector, found: Derivatives, length: float) -> float:
        """Return the loss's curvature along a step, as a multiple of the model's."""
        point, problem = self._point, self._problem
        if not (math.isfinite(found.loss) and np.isfinite(found.gradient).all()):
            return math.inf
        if self._quadratic or length <= _ROUNDING**2 * problem.loss_scale:
            return 1.0
        if length <= _SHORT_STEP * max(problem.loss_size, point.loss):
            return float((found.gradient - point.gradient) @ step / length)
        return float(2 * (found.loss - point.loss - point.gradient @ step) / length)

    def _descends(self, alpha: float, x: Vector, loss: float, curvature_ratio: float) -> bool:
        """Say whether the objective fell, which for a convex penalty the loss alone can tell."""
        if self._convex or not 1 < curvature_ratio < math.inf:
            return curvature_ratio < _MOST_CURVATURE_RATIO
        before = self._point.loss + self._problem.penalty(alpha, self._point.x[self._outputs :])
        return loss + self._problem.penalty(
            alpha, x[self._outputs :]
        ) <= before + _LOSS_ROUNDING * abs(before)

    def _separates(self, alpha: float) -> bool:
        problem, (x, loss, _) = self._problem, self._point
        return 0 < loss < _NEAR_END * problem.null.loss and scales_to_no_loss(problem, alpha, x)

    def _try(
        self, found: Solution, alpha: float, inflation: float, last_length: float, near: float
    ) -> _Trial:
        """Make the pass at the model's minimiser, and move there if it is better."""
        problem, factor, x, step = self._problem, self._factor, found.x, found.x - self._point.x
        length = inflation * factor.squared_length(step)
        columns = self._next_columns(x, slow=length > _STALE_DRIFT**2 * last_length)
        taken = Step(self._point.x, self._anchor, inflation)
        last, history = taken if length <= near else None, taken if self._anticipates else None
        if history and isinstance(history.anchor, Anchor) and history.anchor.depth >= _DEEPEST:
            history = history._replace(anchor=_shortened(history.anchor, _DEEPEST // 2))
        sums = problem.evaluate(
            x, columns=columns, step=last, history=history, wants_dual_gradient=not self._complete
        )
        ratio = self._curvature_ratio(step, sums, length)
        trial = _Trial(self._descends(alpha, x, sums.loss, ratio), length, ratio)
        if not trial.accepted:
            return trial
        self._screen(sums.dual_gradient if last and not self._complete else sums.gradient, alpha)
        if last and not self._entering.any():
            # The small fit's own dual point is within its gap of the step's.
            gap = (math.sqrt(sums.gap) + math.sqrt(max(found.gap, 0.0))) ** 2
            gap += inflation * factor.rounding(step)
            if not problem.family._has_gap and 0 < inflation * ratio < _OVERSTATED:
                # The estimate trusts the family's curvature, which the loss itself belies.
                gap /= inflation * ratio
            far = sums.receding_length > _RECEDING_SHARE * length
            receding = problem.moments.separable_share > 0 and far
            trial = trial._replace(has_gap=True, gap=gap, receding=receding)
        self._point, self.x = Point(x, sums.loss, sums.gradient), x
        if columns is not None:
            self._set_hessian(columns, sums.hessian, Anchor(x, history))
            self._entering[columns] = False
        return trial

    def solve(self, alpha: float, tol: float, max_iter: int) -> Solution:
        """Take Newton steps from the last solution until the gap is within `tol`."""
        self._screen(self._point.gradient, alpha)
        inflation = least_inflation = 1.0
        # With many rows near each kink the loss is smooth enough, so this waits for a refusal.
        self._anticipates, family = False, self._problem.family
        straight = family._has_identity_link and not family._well_curved and self._convex
        last, stalls = _Trial(True, math.inf, 1.0), 0
        for n_iter in range(1, max_iter + 1):
            scale = self._problem.loss_scale or self._point.loss
            accuracy = min(INNER_SHARE * tol * scale, _FORCING * last.length)
            found = self._model(inflation).minimize(alpha, accuracy, self.x)
            if not self._entering.any() and (done := self._skip_pass(found, tol * scale, n_iter)):
                return done
            # The gap after a step is about the square of its squared length.
            near = math.inf if self._quadratic else 2 * math.sqrt(max(tol, _ROUNDING)) * scale
            trial = self._try(found, alpha, inflation, last.length, near)
            if not trial.accepted:
                self._anticipates = straight
                if self._convex or last.length > _NEAR_END * scale:
                    inflation *= float(np.clip(trial.curvature_ratio, *_INFLATION_GROWTH))
                else:  # so close to the end, the step was a jump that the model would try again
                    inflation = least_inflation = 2 * inflation
                continue

            negligible, loss = trial.length <= _ROUNDING * scale, self._point.loss
            if (trial.receding and negligible) or self._separates(alpha):
                return Solution(self.x, math.inf, status.UNBOUNDED, n_iter, loss)
            # The step after a receding one may be short only for its outdated Hessian.
            if trial.has_gap and not (trial.receding or last.receding):
                settled = found.settled and inflation * trial.length <= 2 * tol**2 * scale
                shrinking = trial.length < last.length * (1 - 0.5 / inflation)
                # Along a straight loss the dual point creeps into its domain.
                creeping = self._anticipates and trial.length < _CREEPING * last.length
                gaining = shrinking or creeping or trial.gap < last.gap / 2
                stalls += (negligible or trial.length <= found.gap) and not gaining
                met = settled if math.isnan(trial.gap) else trial.gap <= tol * scale
                if met or stalls == 2:
                    outcome = status.CONVERGED if met else status.STALLED
                    return Solution(self.x, trial.gap, outcome, n_iter, loss)
            last = trial
            observed = inflation * trial.curvature_ratio
            inflation = max(least_inflation, inflation * min(trial.curvature_ratio, 1.0) / 2)
            if self._convex and not self._problem.family._has_gap and 0 < observed < _OVERSTATED:
                inflation = max(observed, _LEAST_INFLATION)
        self.x = self._point.x
        gap = math.nan if math.isnan(found.gap) else last.gap
        return Solution(self.x, gap, status.ITERATION_LIMIT, max_iter, self._point.loss)
