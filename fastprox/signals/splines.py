"""Trend filtering of orders 1 to 3, at distinct and sorted positions."""

import math

import numpy as np
import scipy.sparse

from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels.signals.knot_search import filter_trend
from fastprox.kernels.signals.pieces import TERMS
from fastprox.linear.operators import Difference
from fastprox.signals.smoother import ROUNDING, Effort, Smooth, Smoother, power_of_two

# Where a polynomial leaves less than this share of the squares, a refit takes out its rounding.
_NEARLY_POLYNOMIAL = 1e-6
# Below this strength, the data themselves may be the best that rounding allows.
_NEGLIGIBLE_ALPHA = 1e-12


class SplineSmoother(Smoother):
    """The state of a fit is its jumps, as `filter_trend` lays them out."""

    def __init__(self, x: Vector, order: int) -> None:
        self.size, self.order = len(x), order
        # Scaling by powers of two loses nothing, and keeps every product within range.
        spacing = power_of_two((x[-1] - x[0]) / len(x))
        self.x = np.append(x, [x[-1]] * TERMS) / spacing
        self.alpha_unit = math.factorial(order) / spacing**order

    def _polynomial(self, y: Vector, weights: Vector) -> tuple[Vector, float]:
        """Return the least-squares polynomial, and the alpha from which it is the solution."""
        values, jumps = np.empty(self.size), np.zeros(self.size)
        degree = min(self.order, int(np.count_nonzero(weights)) - 1)
        found = filter_trend(self.x, y, weights, degree, math.inf, 1.0, 0.0, 1, jumps, values)
        return values, found[3] / self.alpha_unit

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        observed, jumps = weights > 0, np.zeros(self.size)
        y = np.where(observed, y, 0.0)
        unit = power_of_two(math.sqrt((weights * y * y).sum() / weights.sum()) or np.abs(y).max())
        rest, polynomial, total = y / unit, np.zeros(self.size), weights.sum()
        for _ in range(2):
            polynomial += self._polynomial(rest, weights)[0]
            rest = y / unit - polynomial
            if (squares := (weights * rest * rest).sum()) > _NEARLY_POLYNOMIAL * total:
                break
        if squares <= ROUNDING**2 * total:
            on_curve = observed & (np.abs(rest) <= 10 * ROUNDING * np.abs(polynomial).max())
            return Smooth(np.where(on_curve, y, unit * polynomial), 0 * y, 0.0, 0.0, state=jumps)
        strength = alpha / unit * self.alpha_unit
        if strength < _NEGLIGIBLE_ALPHA:
            untouched = self._interpolate(y, observed, alpha)
            if untouched.penalty <= effort.floor or strength == 0:
                return untouched
        if start is not None:
            jumps = start.state / unit
        values = np.empty(self.size)
        aim = effort.share, effort.floor / unit / unit, effort.max_iter
        outcome, rounds, penalty, _, scale, penalty_gap = filter_trend(
            self.x, rest, weights, self.order, strength, *aim, jumps, values
        )
        fitted, subgradient = unit * (polynomial + values), unit * weights * (rest - values)
        penalty, penalty_gap = penalty * unit * unit, penalty_gap * unit * unit
        return Smooth(
            fitted, subgradient, penalty, penalty_gap, scale, unit * jumps, rounds, outcome
        )

    def _interpolate(self, y: Vector, observed: Flags, alpha: float) -> Smooth:
        x = self.x[: self.size]
        values, jumps = np.interp(x, x[observed], y[observed]), np.zeros(self.size)
        differences = Difference(self.size, self.order, x) @ values
        jumps[1 : 1 + len(differences)] = differences / math.factorial(self.order)
        penalty = alpha * self.alpha_unit * np.abs(jumps).sum()
        return Smooth(values, 0 * y, penalty, penalty, state=jumps)

    def flattening_alpha(self, residual: Vector) -> float:
        return self._polynomial(residual, np.ones(self.size))[1]

    def knots(self, fit: Smooth) -> Indices:
        # The two pieces at a jump agree at `order` points; the knot is the middle one.
        return np.flatnonzero(fit.state) + self.order // 2

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        return int(min(np.count_nonzero(fit.state) + self.order + 1, observed.sum()))

    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        observed = np.flatnonzero(weights)
        pick = scipy.sparse.eye_array(self.size, format="csr")[observed]
        return Difference(len(observed), self.order, self.x[observed]).to_sparse() @ pick

    def can_separate(self, lowest: Flags, highest: Flags, observed: Flags) -> bool:
        # The polynomial needs a root at each mixed point, and one more wherever its sign is wrong.
        signs = (1 * highest - lowest)[observed]
        pure = np.flatnonzero(signs)
        wrong = (np.diff(pure) - 1 + (np.diff(signs[pure]) != 0)) % 2
        return len(pure) > 0 and len(signs) - len(pure) + wrong.sum() <= self.order
