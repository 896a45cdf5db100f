"""Isotropic total variation, which smooths all axes and channels together."""

import math

import numpy as np

from fastprox.jit import Flags, Vector
from fastprox.kernels.signals.isotropic import LEAST_PACE, Problem, denoise_isotropic
from fastprox.signals.channels import Channels
from fastprox.signals.smoother import NEGLIGIBLE_WEIGHT, Effort, Smooth, Smoother, power_of_two

_LEAST_ALPHA = 1e-100  # for the data's size; below it the dual step's squares would overflow
_RESUMED = 4  # a warm start takes up the schedule of steps at this fraction of where it ended
_PROBE = 0.1  # the noise that finds the degrees of freedom, as a share of the residuals
_PROBE_GAP = 1e-3  # of that noise's own loss
_FLATTENING_GAP = 1e-6  # of the flat fit's loss, which finds alpha_max to about 1%
_UNDERFLOWED_GAP = 1e-8  # of that loss too, for data so small that their tolerance is 0
_LEAST_RISE = 1e-3  # a smaller relative rise in alpha_max is within the error of its fits
_ROUNDS = 200


class IsotropicSmoother(Channels):
    """The length of each cell's forward differences, over all axes and channels.

    The state of a fit is its dual, its place in the schedule of steps, its weights and alpha.
    """

    exact = False

    def __init__(
        self, inner: Smoother, count: int, shape: tuple[int, ...], strengths: Vector | None
    ) -> None:
        super().__init__(inner, count)
        shape, start = tuple(length for length in shape if length > 1), 0
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        self.strongest = 1.0 if strengths is None else float(strengths.max())
        self.weakest = 1.0 if strengths is None else float(strengths.min()) / self.strongest
        cells = np.zeros((len(shape), *shape), np.uint8 if strengths is None else np.float64)
        for axis, own in enumerate(cells):
            joined = own[(slice(None),) * axis + (slice(-1),)]
            part, start = slice(start, start + joined.size), start + joined.size
            joined[:] = (
                1 if strengths is None else strengths[part].reshape(joined.shape) / self.strongest
            )
        self.strengths = cells.reshape(len(shape), -1)

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        rows, row_weights = y.reshape(self.count, -1), weights.reshape(self.count, -1)
        totals = row_weights.sum(axis=1, keepdims=True)
        pivots = np.take_along_axis(rows, row_weights.argmax(axis=1, keepdims=True), axis=1)
        rest = rows - pivots
        shifts = (row_weights * rest).sum(axis=1, keepdims=True) / np.where(totals > 0, totals, 1)
        rest -= shifts
        rest[row_weights == 0] = 0.0
        rest, means, total = rest.ravel(), pivots + shifts, float(totals.sum())
        unit = power_of_two(max(rest.max(), -rest.min()))
        rest /= unit
        spread = power_of_two(math.sqrt((weights * rest * rest).sum() / total))
        rest /= spread
        unit, weight_unit = unit * spread, power_of_two(total / np.count_nonzero(weights))
        strength = alpha * self.strongest / unit / weight_unit
        if strength < _LEAST_ALPHA:
            values = np.where(row_weights > 0, rows, means).ravel()
            return Smooth(values, np.zeros(self.size), 0.0, 0.0)
        # Any tree of edges can then carry the residuals.
        if strength * self.weakest * weight_unit >= (weights * np.abs(rest)).sum() * len(
            self.strides
        ):
            return Smooth(np.repeat(means, self.inner.size), unit * weights * rest, 0.0, 0.0)
        scaled = weights if weight_unit == 1 else weights / weight_unit
        flat_loss, aim = (scaled * rest * rest).sum() / 2, effort.floor / unit / unit / weight_unit
        aim = aim or _UNDERFLOWED_GAP * flat_loss
        if start is None or start.state is None:
            x, dual, steps, pace = (
                rest.copy(),
                np.zeros(self.size * len(self.strides)),
                0,
                LEAST_PACE,
            )
        else:
            x = (start.values.reshape(self.count, -1) - means).ravel() / unit
            dual, steps, pace = start.state[0].copy(), start.state[1] // _RESUMED, start.state[2]
        least = max(effort.least_weight / weight_unit, NEGLIGIBLE_WEIGHT)
        problem = Problem(rest, scaled, self.strengths, self.strides, strength, least)
        pull = np.empty(self.size)
        outcome, rounds, steps, pace, penalty, gap = denoise_isotropic(
            problem, flat_loss, aim, effort.max_iter, steps, pace, dual, x, pull
        )
        x *= unit
        x.reshape(self.count, -1)[:] += means
        pull *= unit * weight_unit
        pull[weights == 0] = 0.0  # the gap has counted them
        penalty, gap = (value * weight_unit * unit * unit for value in (penalty, gap))
        return Smooth(
            x, pull, penalty, gap, 1.0, (dual, steps, pace, weights, alpha), rounds, outcome
        )

    def _variation(self, x: Vector) -> float:
        rows, squares = x.reshape(self.count, -1), np.zeros(self.inner.size)
        for stride, strengths in zip(self.strides, self.strengths, strict=True):
            steps = (rows[:, stride:] - rows[:, :-stride]) * strengths[:-stride]
            squares[:-stride] += (steps * steps).sum(axis=0)
        return self.strongest * float(np.sqrt(squares).sum())

    def flattening_alpha(self, residual: Vector) -> float:
        unit = power_of_two(np.abs(residual).max())
        residual = residual / unit
        effort = Effort(0.0, _FLATTENING_GAP * (residual * residual).sum() / 2, _ROUNDS)
        return unit * self._largest_ratio(residual, self._variation, effort, _LEAST_RISE)

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        """Estimate how far the fit follows a little added noise (Ramani, Blu and Unser, 2008)."""
        if fit.penalty == 0:
            return int(observed.sum()) if self._variation(fit.values) > 0 else self.count
        weights, alpha = fit.state[3:]
        roots, count = np.sqrt(np.where(weights > 0, weights, np.inf)), observed.sum()
        residuals = fit.subgradient / roots
        size = _PROBE * np.abs(residuals).sum() / count
        if size == 0:
            return int(count)
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        y = fit.values + (residuals + size * probe) / roots
        effort = Effort(0.0, _PROBE_GAP * size**2 * count / 2, _ROUNDS)
        moves = self.smooth(y, weights, alpha, effort, fit).values - fit.values
        freedom = (np.sqrt(weights) * moves * probe).sum() / size
        return int(np.clip(round(freedom), self.count, count))

    def segments(self, fit: Smooth) -> None:
        return None
