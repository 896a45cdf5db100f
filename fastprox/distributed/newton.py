"""Proximal Newton on summed gradients and Gram matrices: one pass over the rows for each step.

The pass at a new point also decides whether to accept the step and, near the end, finds the
duality gap. That gap needs nothing from the penalty: see `derivatives.Step`.
"""

import math
from typing import NamedTuple

import numpy as np

from fastprox.distributed import screening
from fastprox.distributed.derivatives import Derivatives, Point, Step
from fastprox.distributed.problem import Problem, Solution
from fastprox.distributed.quadratic import Factor, Minimum, Quadratic
from fastprox.jit import Flags, Indices, Matrix, Vector
from fastprox.kernels import status

# A Hessian is used again until the predictors have drifted this far, in root mean square.
_STALE_DRIFT = 0.1
# With no finite minimiser, Newton's method keeps moving some predictor by about 1.
_RECEDING_MOVE = 0.9
# Steps whose squared length is below this share of the null loss are lost in the loss's rounding.
_FAINT = 1e-12


class _Plan(NamedTuple):
    inflation: float  # of the Hessian, which shortens the step
    last_length: float
    judged_length: float  # a step no longer than this may be the last


class _Trial(NamedTuple):
    accepted: bool
    length: float  # squared, in the model's Hessian
    stiffness: float
    judged: bool = False  # whether it has a gap, with no column left outside that should move
    gap: float = math.inf
    receding: bool = False


class Newton:
    """The state that a path carries from one alpha to the next."""

    def __init__(self, problem: Problem, limit: int, start: Vector | None) -> None:
        self._problem, self._limit = problem, limit
        self._gaussian = problem.family == "gaussian"
        self._convex = problem.specification.penalty.convex
        self._point, self.x = problem.null, problem.null.x
        self._set_hessian(problem.null_columns, problem.null_hessian)
        if start is not None:
            self._warm_start(start)

    def _set_hessian(self, columns: Indices, hessian: Matrix) -> None:
        intercept = self._problem.specification.fit_intercept
        self._factor = Factor(self._point.x, columns, hessian, intercept)
        self._curvature = float(hessian[0, 0])
        self._model: tuple[Point, float, Quadratic] | None = None

    @property
    def _complete(self) -> bool:
        return len(self._factor.columns) == self._problem.rows.n_features

    def _warm_start(self, x: Vector) -> None:
        problem, columns = self._problem, self._factor.columns
        if self._gaussian and self._complete:
            self.x = x
            return
        if not self._complete:
            columns = self._choose_columns(x, x[1:] != 0, problem.null.gradient)
        found = problem.evaluate(x, columns=columns)
        if found.loss <= 2 * problem.null.loss:  # anything worse is no head start
            self._point, self.x = Point(x, found.loss, found.gradient), x
            self._set_hessian(columns, found.hessian)

    def _choose_columns(self, x: Vector, pulled: Flags, gradient: Vector) -> Indices:
        return screening.choose_columns(self._problem, x, pulled, gradient, self._limit)

    def _screen(self, gradient: Vector, alpha: float) -> None:
        columns, self._pull = self._factor.columns, gradient
        self._pulled = screening.entering(self._problem, columns, gradient, self._curvature, alpha)

    def _quadratic(self, inflation: float) -> Quadratic:
        if self._model is None or self._model[0] is not self._point or self._model[1] != inflation:
            problem, point = self._problem, self._point
            model = self._factor.quadratic(point, inflation, problem.specification, problem.scales)
            self._model = point, inflation, model
        return self._model[2]

    def alpha_max(self) -> float:
        """Return the least alpha that zeroes the penalised terms, after a solve at alpha = inf."""
        models = [self._quadratic(1.0).rest]
        if not self._complete:
            outside = self._problem, self._factor.columns, self._point.gradient, self._curvature
            models.append(screening.outside_model(*outside)[1])
        return max(model.fitter.alpha_max() for model in models if model is not None)

    def _skip_pass(self, found: Minimum, target: float, n_iter: int) -> Solution | None:
        """Finish if the model is the loss itself, or if its minimiser is where we stand."""
        point, factor = self._point, self._factor
        step = found.x - point.x
        still = factor.rounding(step) <= 1e-30 * factor.rounding(point.x)
        if not (found.settled and (still or (self._gaussian and self._complete))):
            return None
        rounding = 0.0 if still else factor.rounding(step)
        met = rounding + np.nan_to_num(found.gap, posinf=math.inf) <= target
        if not (met or still):
            return None
        self.x = found.x
        loss = max(point.loss + float(point.gradient @ step) + factor.squared_length(step) / 2, 0.0)
        outcome = status.CONVERGED if met else status.STALLED
        return Solution(found.x, loss, found.gap + rounding, n_iter, outcome)

    def _wants_hessian(self, x: Vector, slow: bool) -> bool:
        factor = self._factor
        if self._gaussian:
            return False
        drifted = factor.squared_length(x - factor.anchor) > _STALE_DRIFT**2 * self._curvature
        stale = factor.anchor is not self._point.x
        # Which points are stationary under a non-convex penalty depends on the curvature.
        return drifted or (slow and stale) or not self._convex

    def _stiffness(self, step: Vector, found: Derivatives, length: float) -> float:
        """Return the loss's curvature along a step, as a multiple of the model's."""
        point = self._point
        if not (math.isfinite(found.loss) and np.isfinite(found.gradient).all()):
            return math.inf
        if self._gaussian or length <= 1e-24 * self._problem.null.loss:
            return 1.0
        if length <= 100 * _FAINT * max(self._problem.null.loss, point.loss):
            return float((found.gradient - point.gradient) @ step / length)
        return float(2 * (found.loss - point.loss - point.gradient @ step) / length)

    def _descends(self, alpha: float, x: Vector, loss: float, stiffness: float) -> bool:
        """Say whether the objective fell, which for a convex penalty the loss alone can tell."""
        problem, point = self._problem, self._point
        if self._convex or not 1 < stiffness < math.inf:
            return stiffness < 1.9
        before = point.loss + problem.penalty(alpha, point.x)
        return loss + problem.penalty(alpha, x) <= before + 1e-14 * abs(before)

    def _separates(self, alpha: float) -> bool:
        """Say whether scaling the point up takes the loss to zero at no cost in penalty."""
        problem, point, specification = self._problem, self._point, self._problem.specification
        if problem.family != "binomial" or not 0 < point.loss < 1e-3 * problem.null.loss:
            return False
        far = 1024 * point.x
        return (
            np.array_equal(far[1:], np.clip(far[1:], specification.lower, specification.upper))
            and problem.penalty(alpha, far) <= problem.penalty(alpha, point.x) * (1 + 1e-12)
            and problem.evaluate(far).loss <= 1e-12 * point.loss
        )

    def _try(self, found: Minimum, alpha: float, plan: _Plan) -> _Trial:
        """Make the pass at the model's minimiser, and move there if it is better."""
        point, factor, x = self._point, self._factor, found.x
        step = x - point.x
        length = plan.inflation * factor.squared_length(step)
        columns = None
        if self._pulled.any():
            columns = self._choose_columns(x, self._pulled, self._pull)
        elif self._wants_hessian(x, length > _STALE_DRIFT**2 * plan.last_length):
            columns = factor.columns
        judged = length <= plan.judged_length
        sums = self._problem.evaluate(
            x,
            columns=columns,
            step=Step(point.x, factor.anchor, plan.inflation) if judged else None,
            wants_dual_gradient=not self._complete,
        )
        stiffness = self._stiffness(step, sums, length)
        if not self._descends(alpha, x, sums.loss, stiffness):
            return _Trial(False, length, stiffness)
        self._screen(sums.dual_gradient if judged and not self._complete else sums.gradient, alpha)
        trial = _Trial(True, length, stiffness)
        if judged and not self._pulled.any():
            # The small fit's own dual point is within its gap of the one that was judged.
            gap = (math.sqrt(sums.mismatch) + math.sqrt(max(found.gap, 0.0))) ** 2
            gap += plan.inflation * factor.rounding(step)
            receding = not self._gaussian and sums.largest_move >= _RECEDING_MOVE
            trial = trial._replace(judged=True, gap=gap, receding=receding)
        self._point, self.x = Point(x, sums.loss, sums.gradient), x
        if columns is not None:
            self._set_hessian(columns, sums.hessian)
            self._pulled[columns] = False
        return trial

    def solve(self, alpha: float, tol: float, max_iter: int) -> Solution:
        """Take Newton steps from the last solution until the gap is within `tol`."""
        self._screen(self._point.gradient, alpha)
        inflation = least_inflation = 1.0
        last, stalls, outcome = _Trial(True, math.inf, 1.0), 0, None
        for n_iter in range(1, max_iter + 1):
            scale = self._problem.null.loss or self._point.loss
            accuracy = min(1e-2 * tol * scale, 1e-4 * last.length)
            found = self._quadratic(inflation).minimize(alpha, accuracy, self.x)
            if not self._pulled.any() and (done := self._skip_pass(found, tol * scale, n_iter)):
                return done
            # The gap after a step is about the square of its squared length.
            near = math.inf if self._gaussian else 2 * math.sqrt(max(tol, _FAINT)) * scale
            trial = self._try(found, alpha, _Plan(inflation, last.length, near))
            if not trial.accepted:
                if self._convex or last.length > 1e-3 * scale:
                    inflation *= min(max(trial.stiffness, 2.0), 10.0)
                else:  # so close to the end, the step was a jump that the model would try again
                    inflation = least_inflation = 2 * inflation
                continue

            faint = trial.length <= _FAINT * scale
            if (trial.receding and faint) or self._separates(alpha):
                return Solution(self.x, self._point.loss, math.inf, n_iter, status.UNBOUNDED)
            if trial.judged and not trial.receding:
                settled = found.settled and inflation * trial.length <= 2 * tol**2 * scale
                gaining = trial.gap < last.gap / 2 or trial.length < last.length * (
                    1 - 0.5 / inflation
                )
                stalls += (faint or trial.length <= found.gap) and not gaining
                if settled if math.isnan(trial.gap) else trial.gap <= tol * scale:
                    outcome = status.CONVERGED
                elif stalls == 2:
                    outcome = status.STALLED
            if outcome is not None:
                return Solution(self.x, self._point.loss, trial.gap, n_iter, outcome)
            last = trial
            inflation = max(least_inflation, inflation * min(trial.stiffness, 1.0) / 2)
        self.x = self._point.x
        gap = math.nan if math.isnan(found.gap) else last.gap
        return Solution(self.x, self._point.loss, gap, max_iter, status.ITERATION_LIMIT)
