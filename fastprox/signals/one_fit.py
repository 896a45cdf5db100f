"""One signal fit in any family, with its duality gap.

A quadratic loss takes one call of the smoother. So does total variation under a canonical link,
whose optimality conditions see only the order of the means. The rest is proximal Newton
(Lee, Sun and Saunders, 2014), in which each step is a call of the smoother.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from fastprox.families.response import Response
from fastprox.fitting.null_model import NullModel, fit_null_model
from fastprox.jit import Vector, handle
from fastprox.kernels import status
from fastprox.kernels.calls import differentiate, evaluate, fenchel_young_gap
from fastprox.kernels.kinks import curve_towards_kinks
from fastprox.kernels.line_search import SUFFICIENT_DECREASE
from fastprox.kernels.signals.knot_search import TIED
from fastprox.kernels.signals.loss_calls import shorten_step
from fastprox.kernels.structured.loss_search import LossSearch, StepFinder
from fastprox.signals.smoother import NEGLIGIBLE_WEIGHT, ROUNDING, Effort, Smooth, Smoother

# Stands in for an infinite predictor; its exponential is still finite.
EXTREME = 700.0
_WIDEST_OFFSETS = 50.0  # exposures that differ by more would lose the small ones' digits
_LONGEST_STEP = 1e8  # of a row by itself, where its curvature has all but vanished
_LOSS_ROUNDING = 1e-14  # of a sum of losses, relative to its terms
_PATIENCE = 4  # steps without progress, before rounding is blamed
# Solvers aim beyond tol: the last digits cost about one more step, and fix the knots.
_OVERSHOOT = 1e-3
_FLOOR_SHARE = 1 / 30  # they aim below the floor too, which is a generous bound
_INEXACT_SHARE = 0.9  # an inexact smoother aims just within tol
_FORCING = 1e-2  # and in a Newton step, at this share of the gap so far
_CLOSER = 0.97  # such a step gains less than tol near the end, but counts if its gap falls to this
_STRAIGHT = 0.05  # where a loss is straight, its stand-in curvature is below this
# alpha_max is nudged up, so that the fit there is flat whatever the rounding.
_SAFELY_FLAT = 1 + 1e-9


class Solution(NamedTuple):
    """`smooth.values` is the linear predictor less the offset."""

    smooth: Smooth
    loss: float
    gap: float
    means: Vector | None = None  # per trial, where they are known better than by the link

    def improves_on(self, other: "Solution") -> bool:
        """Compare objectives, and gaps where those are tied."""
        margin = TIED if self.gap <= other.gap else -TIED
        return self.loss + self.smooth.penalty <= (other.loss + other.smooth.penalty) * (1 + margin)


@dataclasses.dataclass(frozen=True, eq=False)
class Signal:
    """Weights are divided by `unit`, and so are a `Solution`'s loss, penalty and gap."""

    response: Response
    smoother: Smoother
    unit: float
    tol: float
    max_iter: int
    sparsity: float = 0.0

    @functools.cached_property
    def _null(self) -> NullModel:
        return fit_null_model(self.response, True)

    @functools.cached_property
    def floor(self) -> float:
        """The gap that rounding alone can leave, which counts where the null loss is tiny."""
        response = self.response
        if response.family.quadratic:
            errors = ROUNDING * (np.abs(response.y) + np.abs(response.offset))
            return float((response.weights * errors**2).sum())
        null, in_units_of_y = self._null, response.family._has_identity_link
        step = (ROUNDING * null.intercept) ** 2 if in_units_of_y else _LOSS_ROUNDING
        constants = _LOSS_ROUNDING * (abs(null.response.least_loss) + null.unbounded)
        return float(response.weights.sum() * (step * null.total_curvature + constants))

    @functools.cached_property
    def tolerance(self) -> float:
        """The largest gap that counts as converged."""
        weights = self.response.weights
        if self.response.family.quadratic:
            # The null model would refuse data whose squares underflow, which smoothers can fit.
            rest = self.response.y - self.response.offset
            rest -= (level := (weights * rest).sum() / weights.sum())
            loss = (weights * rest * rest).sum() / 2
        else:
            level, loss = self._null.intercept, self._null.loss * weights.sum()
        return float(self.tol * (loss + self.sparsity * len(weights) * abs(level)) + self.floor)

    def _plus_offset(self, values: Vector, sign: float = 1.0) -> Vector:
        """Add the offset, without making a copy if there is none."""
        return values + sign * self.response.offset if self.response.offset.any() else values

    @functools.cached_property
    def is_separated(self) -> bool:
        """Whether the unpenalised part alone lowers the loss for ever."""
        if not self.response.may_separate:
            return False
        best, observed = self.response.best_predictors, self.response.weights > 0
        return self.smoother.can_separate(best == -math.inf, best == math.inf, observed)

    @functools.cached_property
    def _slope_limits(self) -> list[Vector]:
        """The ends of each row's conjugate's domain, taken just inside."""
        response, inside = self.response, 1 - ROUNDING
        if response.family._canonical:
            means = response.family.mean([-EXTREME, EXTREME])
            return [inside * response.weights * (mean - response.y) for mean in means]
        far = 1 / ROUNDING**2 if response.family._has_identity_link else EXTREME
        ends = (self._derivatives(side * far - response.offset) for side in (-1, 1))
        return [inside * slope for _, slope, _ in ends]

    def _derivatives(self, values: Vector) -> tuple[float, Vector, Vector]:
        slope, curvature, response = np.empty(len(values)), np.empty(len(values)), self.response
        loss = differentiate(response.likelihood(), values + response.offset, slope, curvature)
        return loss, slope, curvature

    def _certify(self, fit: Smooth) -> Solution:
        response, family = self.response, self.response.family
        likelihood, eta = response.likelihood(), self._plus_offset(fit.values)
        theta, gap = -fit.scale * fit.subgradient, fit.penalty_gap
        if response.weights.min() < NEGLIGIBLE_WEIGHT:
            # Rounding in the dual would be divided by these weights. It is added to the gap.
            negligible = response.weights < NEGLIGIBLE_WEIGHT
            gap += np.abs(theta[negligible]).sum() * np.ptp(fit.values)
            theta[negligible] = 0.0
        if family._has_gap and not family.quadratic:
            # So is a dual's way out of its domain, as where a mean has all but vanished.
            lowest, highest = self._slope_limits
            outside, theta = theta, np.fmin(np.fmax(theta, lowest), highest)
            distances = np.abs(eta - response.y) if family._has_identity_link else 1 + np.abs(eta)
            gap += (np.abs(outside - theta) * distances).sum()
        gap += fenchel_young_gap(likelihood, eta, theta, 1.0)
        return Solution(fit, evaluate(likelihood, eta), float(gap))

    def _fit_means(self, alpha: float, effort: Effort, start: Smooth | None) -> Solution:
        response, family = self.response, self.response.family
        shift = response.offset.max()
        exposure = np.exp(response.offset - shift)
        weights = response.weights * exposure
        fit = self.smoother.smooth(response.y / exposure, weights, alpha, effort, start)
        rates = np.clip(fit.values, *family.mean([-math.inf, math.inf]))
        eta = np.clip(family._link(rates), -EXTREME, EXTREME) - shift
        return self._certify(self.smoother.relink(fit, eta, alpha))._replace(means=rates * exposure)

    def _fit_by_newton(self, alpha: float, effort: Effort, start: Smooth | None) -> Solution:
        """Only full steps are certified and returned, for their exact ties."""
        likelihood, offset = self.response.likelihood(), self.response.offset
        eta, penalty = np.full(len(offset), 0.0 if self.sparsity else self._null.intercept), 0.0
        best, idle, outcome, n_iter = None, 0, status.ITERATION_LIMIT, 0
        kinks, expected = self.response.kinks, np.zeros(len(eta))
        while n_iter < effort.max_iter and outcome == status.ITERATION_LIMIT:
            n_iter += 1
            loss, slope, curvature = self._derivatives(eta)
            if len(kinks):
                curve_towards_kinks(kinks, eta + offset, slope, expected, curvature)
            noise = _LOSS_ROUNDING * (loss + penalty) + effort.floor
            aim = effort.share * (loss + penalty) + noise
            if not self.response.family._has_identity_link:
                curvature = np.maximum(curvature, np.abs(slope) / _LONGEST_STEP)
            curvature = curvature if curvature.any() else self.response.weights
            target = eta - slope / np.where(curvature > 0, curvature, 1.0)
            inner = Effort(0.0, aim / 2, effort.max_iter)
            if not self.smoother.exact:
                so_far = _FORCING * loss if best is None else min(best.gap, loss)
                least = 0.0 if self.response.family._well_curved else _STRAIGHT
                inner = Effort(0.0, max(aim / 2, _FORCING * so_far), effort.max_iter, least)
            start = self.smoother.smooth(target, curvature, alpha, inner, start)
            found = self._certify(start)
            closer = not self.smoother.exact and (best is None or found.gap < _CLOSER * best.gap)
            if best is None or found.gap <= aim or found.improves_on(best):
                best = found
            # The penalty along the step is bounded by its chord.
            step, rise = start.values - eta, start.penalty - penalty
            promised, expected = (slope * step).sum() + rise, slope + curvature * step
            # After a long step the gap can be small while the knots are still wrong.
            if max(found.gap, -promised) <= aim:
                outcome = status.CONVERGED
                break
            length, reached, allowed = 1.0, found.loss, SUFFICIENT_DECREASE * promised - rise
            if not reached <= loss + noise + allowed:
                search = handle(LossSearch(likelihood, eta, step, 0.0, 0.0, 0.0), StepFinder)
                length = shorten_step(search, eta + offset, step, loss + noise, allowed)
                reached = evaluate(likelihood, eta + offset + length * step)
            idle = 0 if closer or reached + length * rise < loss - noise else idle + 1
            outcome = status.STALLED if idle == _PATIENCE else outcome
            eta, penalty = eta + length * step, penalty + length * rise
        assert best is not None
        return best._replace(smooth=best.smooth._replace(n_iter=n_iter, outcome=outcome))

    def fit(self, alpha: float, start: Smooth | None = None) -> Solution:
        """Fit at `alpha`, in the user's units, starting from an earlier fit if given one."""
        response, family, alpha = self.response, self.response.family, alpha / self.unit
        # The second term serves an objective that falls to zero.
        floor = _FLOOR_SHARE * self.floor + _OVERSHOOT**3 * self.tolerance
        effort = Effort(_OVERSHOOT * self.tol, floor, self.max_iter)
        if not self.smoother.exact:
            effort = Effort(0.0, _INEXACT_SHARE * self.tolerance, self.max_iter)
        if family.quadratic:
            y = self._plus_offset(response.y, -1.0)
            return self._certify(self.smoother.smooth(y, response.weights, alpha, effort, start))
        widest = _WIDEST_OFFSETS if family._has_log_link else 0.0
        ordinal = self.smoother.exact and not (self.smoother.order or self.sparsity)
        direct = family._canonical and ordinal and np.ptp(response.offset) <= widest
        return (self._fit_means if direct else self._fit_by_newton)(alpha, effort, start)

    def outcome(self, solution: Solution) -> int:
        """Return the status of a fit."""
        if not math.isfinite(solution.loss + solution.smooth.penalty):
            return status.NOT_FINITE
        if self.is_separated:
            return status.UNBOUNDED
        if solution.gap <= self.tolerance:
            return status.CONVERGED
        limited = solution.smooth.outcome == status.ITERATION_LIMIT
        return status.ITERATION_LIMIT if limited else status.STALLED

    def alpha_max(self) -> float:
        """Return the least alpha at which the fit is flat, or a polynomial."""
        flat = dataclasses.replace(self, tol=0.0).fit(math.inf).smooth
        _, slope, curvature = self._derivatives(flat.values)
        size = np.abs(flat.values + self.response.offset)
        size += not self.response.family._has_identity_link
        if np.abs(slope).max() <= ROUNDING * (curvature * size).max():
            return 0.0
        return self.smoother.flattening_alpha(-slope) * self.unit * _SAFELY_FLAT
