"""Images and signals with several channels, smoothed apart or together."""

import math

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels.signals.isotropic import LEAST_PACE, Problem, denoise_isotropic
from fastprox.signals.smoother import Effort, Smooth, Smoother, power_of_two

_NEGLIGIBLE_WEIGHT = 1e-16  # lost in rounding beside a typical weight
_LEAST_ALPHA = 1e-100  # for the data's size; below it the dual step's squares would overflow
_RESUMED = 4  # a warm start takes up the schedule of steps at this fraction of where it ended
_PROBE = 0.1  # the noise that finds the degrees of freedom, as a share of the residuals
_PROBE_GAP = 1e-3  # of that noise's own loss
_FLATTENING_GAP = 1e-6  # of the flat fit's loss, which finds alpha_max to about 1%
_UNDERFLOWED_GAP = 1e-8  # of that loss too, for data so small that their tolerance is 0
_ROUNDS = 200


class Channels(Smoother):
    """One smoother for each channel in turn. The state of a fit is the channels' own fits."""

    def __init__(self, inner: Smoother, count: int) -> None:
        self.inner, self.count, self.size = inner, count, count * inner.size

    def _rows(self, values: NDArray[np.generic]) -> list[NDArray]:  # type: ignore[type-arg]
        return list(values.reshape(self.count, -1))

    def _join(self, fits: list[Smooth]) -> Smooth:
        return Smooth(
            np.concatenate([fit.values for fit in fits]),
            np.concatenate([fit.subgradient for fit in fits]),
            sum(fit.penalty for fit in fits),
            sum(fit.penalty_gap for fit in fits),
            state=fits,
            n_iter=max(fit.n_iter for fit in fits),
        )

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        starts = [None] * self.count if start is None else start.state
        parts = zip(self._rows(y), self._rows(weights), starts, strict=True)
        # A fold, or a loss that has gone flat, may leave a channel with no weight.
        return self._join(
            [self.inner.smooth(v, w if w.any() else w + 1, alpha, effort, s) for v, w, s in parts]
        )

    def relink(self, fit: Smooth, eta: Vector, alpha: float) -> Smooth:
        parts = zip(fit.state, self._rows(eta), strict=True)
        return self._join([self.inner.relink(part, row, alpha) for part, row in parts])

    def flattening_alpha(self, residual: Vector) -> float:
        return max(map(self.inner.flattening_alpha, self._rows(residual)))

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        return sum(map(self.inner.degrees_of_freedom, fit.state, self._rows(observed)))

    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        blocks = [self.inner.contrasts(row) for row in self._rows(weights)]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))

    def folds(self) -> Indices:
        return np.tile(self.inner.folds(), self.count)

    def segments(self, fit: Smooth) -> Indices | None:
        labels = np.array([self.inner.segments(part) for part in fit.state])
        counts = labels.max(axis=1) + 1
        return np.ravel(labels + (np.cumsum(counts) - counts)[:, None])

    def can_separate(self, lowest: Flags, highest: Flags, observed: Flags) -> bool:
        return any(map(self.inner.can_separate, *map(self._rows, (lowest, highest, observed))))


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
        unit, mass = unit * spread, power_of_two(total / np.count_nonzero(weights))
        strength = alpha * self.strongest / unit / mass
        if strength < _LEAST_ALPHA:
            values = np.where(row_weights > 0, rows, means).ravel()
            return Smooth(values, np.zeros(self.size), 0.0, 0.0)
        # Any tree of edges can then carry the residuals.
        if strength * self.weakest * mass >= (weights * np.abs(rest)).sum() * len(self.strides):
            return Smooth(np.repeat(means, self.inner.size), unit * weights * rest, 0.0, 0.0)
        scaled = weights if mass == 1 else weights / mass
        flat_loss, aim = (scaled * rest * rest).sum() / 2, effort.floor / unit / unit / mass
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
        least = max(effort.least_weight / mass, _NEGLIGIBLE_WEIGHT)
        problem = Problem(rest, scaled, self.strengths, self.strides, strength, least)
        pull = np.empty(self.size)
        outcome, rounds, steps, pace, penalty, gap = denoise_isotropic(
            problem, flat_loss, aim, effort.max_iter, steps, pace, dual, x, pull
        )
        x *= unit
        x.reshape(self.count, -1)[:] += means
        pull *= unit * mass
        pull[weights == 0] = 0.0  # the gap has counted them
        penalty, gap = (value * mass * unit * unit for value in (penalty, gap))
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
        return unit * self._largest_ratio(residual, self._variation, effort, 1e-3)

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
