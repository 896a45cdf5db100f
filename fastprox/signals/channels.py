"""Images and signals with several channels, each smoothed by itself."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.jit import Flags, Indices, Vector
from fastprox.signals.smoother import Effort, Smooth, Smoother

COLOR_CHANNELS = (3, 4)  # RGB and RGBA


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
