"""The loops over rows that turn a family's methods for one number into an interface.

Each class here is mixed into a family, so that the compiler sees the family's methods and can
vectorise the loop. Its fields start with an underscore, to keep clear of a user's.
"""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fastprox.jit import Vector, vectorized

# The curvature is at least this share of the secant's towards the row's best predictor. That
# bounds a Newton step where the loss is straight, and still gains two digits a step at the end.
_LEAST_SECANT_SHARE = 1e-2
# A dual point this near the gradient, relatively, may leave the conjugate's domain by rounding.
_AT_THE_GRADIENT = 1e-12
# The loss at a root that is this accurate has all its digits.
_ROOT_ACCURACY = 1e-9
_MOST_DOUBLINGS, _MOST_ROOT_STEPS = 200, 200
# Counts and labels repeat, so this many solved rows are remembered.
_REMEMBERED = 256


class _Mixin:
    if TYPE_CHECKING:  # the family's methods, and the fields given to `mix`

        def __getattr__(self, name: str) -> Any: ...

    def compiled_fields(self) -> dict[str, Any]:
        return super().compiled_fields() | self._fields  # type: ignore[misc]


@functools.cache
def _mixed_class(mixin: type, family: Any) -> Any:
    return type(family.__name__ + mixin.__name__, (mixin, family), {"__module__": family._home})


def mix(mixin: type, family: Any, **fields: Any) -> Any:
    """Return a compiled object with the methods and fields of both."""
    mixed = object.__new__(_mixed_class(mixin, family.__class__))
    vars(mixed).update(vars(family), **fields, _fields=fields)
    return mixed


class RowSums(_Mixin):
    """A `Likelihood`. A row of zero weight counts for nothing, whatever its predictor."""

    def evaluate(self, eta: Vector) -> float:
        return self.differentiate(eta, np.empty(len(eta)), np.empty(len(eta)))

    @vectorized
    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        loss = 0.0
        for i in range(len(eta)):
            y, predictor, weight = self._y[i], eta[i], self._weights[i]
            value, (first, second) = self.value_at(y, predictor), self.derivatives_at(y, predictor)
            loss += weight * value if weight > 0 else 0.0
            gradient[i] = weight * first if weight > 0 else 0.0
            curvature[i] = weight * second if weight > 0 else 0.0
        return 0.0 if loss < self._least else float(loss - self._least)

    def row_losses(self, eta: Vector, out: Vector) -> None:
        for i in range(len(eta)):
            out[i] = self.value_at(self._y[i], eta[i])

    def hessian_product(self, curvature: Vector, v: Vector, out: Vector) -> None:
        for i in range(len(v)):
            out[i] = curvature[i] * v[i]

    @vectorized
    def fenchel_young_gap(self, eta: Vector, theta: Vector, scale: float) -> float:
        gap = 0.0
        for i in range(len(eta)):
            weight = self._weights[i]
            share = self._gap_at(self._y[i], eta[i], scale * theta[i] / weight)
            gap += weight * share if weight > 0 else 0.0
        return max(gap, 0.0) if gap < math.inf else math.inf


class GuardedRowSums(RowSums):
    """A `Likelihood` for a loss that may be straight or concave in places, or lack a conjugate."""

    _differentiate_exactly = RowSums.differentiate

    def _least_curvature(self, row: int, eta: float, slope: float) -> float:
        distance = abs(eta - self._best[row])
        distance = 1 + abs(eta) if distance == math.inf else distance
        return _LEAST_SECANT_SHARE * abs(slope) / distance if distance > 0 else 0.0

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        loss = self._differentiate_exactly(eta, gradient, curvature)
        for i in range(len(eta)):
            least = self._least_curvature(i, eta[i], gradient[i])
            curvature[i] = curvature[i] if curvature[i] > least else least
        return loss

    def fenchel_young_gap(self, eta: Vector, theta: Vector, scale: float) -> float:
        gap = 0.0
        for i in range(len(eta)):
            if self._weights[i] == 0:
                continue
            y, u = self._y[i], scale * theta[i] / self._weights[i]
            share = self._gap_at(y, eta[i], u) if self._certifies else math.inf
            if not share < math.inf:
                first, second = self.derivatives_at(y, eta[i])
                if abs(u - first) <= _AT_THE_GRADIENT * abs(first):
                    continue
                if self._certifies:
                    return math.inf
                # Without a conjugate, the gap of the row's quadratic model stands in.
                least = self._least_curvature(i, eta[i], max(abs(first), abs(u)))
                share = (u - first) ** 2 / (2 * (second if second > least else least))
            gap += self._weights[i] * share
        return max(gap, 0.0) if gap < math.inf else math.inf


class NumericalLink(_Mixin):
    """`LinkFunctions` for any family: the best predictor is a root of the derivative."""

    def apply_inverse_link(self, values: Vector) -> None:
        for i in range(len(values)):
            values[i] = self.mean_at(values[i])

    def _root_between(self, y: float, low: float, high: float) -> float:
        """Run Newton's method, bisecting where it would leave the bracket, and every third step."""
        eta = (low + high) / 2
        for count in range(_MOST_ROOT_STEPS):
            first, second = self.derivatives_at(y, eta)
            if abs(first) <= _ROOT_ACCURACY * second * abs(eta) < math.inf:
                break
            low, high = (eta, high) if first < 0 else (low, eta)
            eta -= first / second
            eta = eta if low < eta < high and count % 3 < 2 else (low + high) / 2
        return eta

    def _best_predictor(self, y: float) -> tuple[float, float]:
        """Return it, and a finite predictor that has the same loss."""
        for guess in (y, math.log(y) if y > 0 else 0.0):  # the identity link, and the log
            first, second = self.derivatives_at(y, guess)
            if 0 < second < math.inf and abs(first) <= _ROOT_ACCURACY * second * abs(guess):
                return guess, guess
        near, far = 0.0, -math.copysign(1.0, self.derivatives_at(y, 0.0)[0])
        flat = False
        for _ in range(_MOST_DOUBLINGS):
            rise = self.derivatives_at(y, far)[0] * far
            if rise > 0:
                root = self._root_between(y, min(near, far), max(near, far))
                return root, root
            if not (rise <= 0 and math.isfinite(self.value_at(y, far))):
                break
            # A flat stretch may end, as within a tolerance of y, so the search goes on.
            near, far, flat = near if flat else far, 2 * far, rise == 0
        return math.copysign(math.inf, far), near

    def saturate(self, y: Vector, weights: Vector, best: Vector) -> float:
        solved, least = np.empty((_REMEMBERED, 3)), 0.0
        for slot in range(_REMEMBERED):
            solved[slot, 0] = math.nan
        for i in range(len(y)):
            entry = solved[int(abs(y[i]) % _REMEMBERED)]
            if entry[0] != y[i]:
                entry[1], finite = self._best_predictor(y[i])
                entry[0], entry[2] = y[i], self.value_at(y[i], finite)
            best[i] = entry[1]
            least += weights[i] * entry[2] if weights[i] > 0 else 0.0
        return least
