"""Trend filtering of orders 1 to 3, at distinct and sorted positions."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels.signals.pieces import TERMS
from fastprox.kernels.signals.trend import filter_trend
from fastprox.linear.operators import Difference
from fastprox.signals.smoother import FOLDS, Effort, Smooth, Smoother

# Data are a polynomial if they lie this close to one, relative to their size.
_ROUNDING = 1e-15
# Below this strength, the data themselves may be the best that rounding allows.
_FAINT = 1e-12


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - 1)


class SplineSmoother(Smoother):
    """The state of a fit is its jumps, as `filter_trend` lays them out."""

    def __init__(self, x: Vector, order: int) -> None:
        self.size, self.order = len(x), order
        # Scaling by powers of two loses nothing, and keeps every product within range.
        spacing = _power_of_two((x[-1] - x[0]) / len(x))
        self.x = np.append(x, [x[-1]] * TERMS) / spacing
        self.alpha_unit = math.factorial(order) / spacing**order

    def _polynomial(self, y: Vector, mass: Vector) -> tuple[Vector, float]:
        """Return the least-squares polynomial, and the alpha from which it is the solution."""
        values, jumps = np.empty(self.size), np.zeros(self.size)
        degree = min(self.order, int(np.count_nonzero(mass)) - 1)
        found = filter_trend(self.x, y, mass, degree, math.inf, 1.0, 0.0, 1, jumps, values)
        return values, found[3] / self.alpha_unit

    def smooth(
        self, y: Vector, mass: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        observed, jumps = mass > 0, np.zeros(self.size)
        y = np.where(observed, y, 0.0)
        unit = _power_of_two(math.sqrt((mass * y * y).sum() / mass.sum()) or np.abs(y).max())
        scaled, polynomial = y / unit, np.zeros(self.size)
        for _ in range(2):  # the second time takes out the rounding of the first
            polynomial += self._polynomial(scaled - polynomial, mass)[0]
        rest = scaled - polynomial
        if (mass * rest * rest).sum() <= _ROUNDING**2 * mass.sum():
            on_curve = observed & (np.abs(rest) <= 10 * _ROUNDING * np.abs(polynomial).max())
            return Smooth(np.where(on_curve, y, unit * polynomial), 0 * y, 0.0, 0.0, state=jumps)
        strength = alpha / unit * self.alpha_unit
        if strength < _FAINT:
            untouched = self._interpolate(y, observed, alpha)
            if untouched.penalty <= effort.floor or strength == 0:
                return untouched
        if start is not None:
            jumps = start.state / unit
        values = np.empty(self.size)
        aim = effort.share, effort.floor / unit / unit, effort.max_iter
        outcome, rounds, penalty, _, scale, slack = filter_trend(
            self.x, rest, mass, self.order, strength, *aim, jumps, values
        )
        fitted, pull = unit * (polynomial + values), unit * mass * (rest - values)
        penalty, slack = penalty * unit * unit, slack * unit * unit
        return Smooth(fitted, pull, penalty, slack, scale, unit * jumps, rounds, outcome)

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

    def contrasts(self, mass: Vector) -> scipy.sparse.csr_array:
        observed = np.flatnonzero(mass)
        pick = scipy.sparse.eye_array(self.size, format="csr")[observed]
        return Difference(len(observed), self.order, self.x[observed]).to_sparse() @ pick

    def folds(self) -> Indices:
        return np.arange(self.size) % FOLDS

    def can_separate(self, lowest: NDArray[Any], highest: NDArray[Any], observed: Flags) -> bool:
        # The polynomial needs a root at each mixed point, and one more wherever its sign is wrong.
        signs = (1 * highest - lowest)[observed]
        pure = np.flatnonzero(signs)
        wrong = (np.diff(pure) - 1 + (np.diff(signs[pure]) != 0)) % 2
        return len(pure) > 0 and len(signs) - len(pure) + wrong.sum() <= self.order
