"""An elastic net with bounds, on a block of coefficients with one row for each feature."""

import math

from fastprox.jit import Compiled, Interface, Matrix, Vector
from fastprox.kernels.prox.scalar import soft_threshold

# On scaled columns, rounding in the gradient would swamp the gap of a weaker penalty.
_WEAK_L1, _WEAK_L2 = 1e-7, 1e-14
# A gradient that is zero in theory, as at a bound that costs nothing, may miss by this.
_ROUNDING = 1e-14


class BlockPenalty(Interface):
    """A penalty g that is quadratic between its kinks and bounds."""

    def evaluate(self, coefs: Matrix, step: float, direction: Matrix) -> float:
        """Return g(coefs + step * direction)."""

    def recenter(self, coefs: Matrix) -> None:
        """Add to each row the constant that minimises g. The softmax cannot tell."""

    def choose_face(
        self, coefs: Matrix, gradient: Matrix, slopes: Matrix, floors: Matrix, ceilings: Matrix
    ) -> None:
        """Write the smooth piece on which each coefficient descends, and the slope there.

        The slope is that of loss plus penalty. A coefficient that stays has floor = ceiling.
        """

    def is_weak(self, feature: int, coefficient: float) -> bool:
        """Say whether g is smooth and nearly flat here, so that the dual point must match it."""

    def slope(self, feature: int, coefficient: float) -> float:
        """Return the derivative of g away from its kinks."""

    def dual_scale(self, gradient: Matrix) -> float:
        """Return the largest t in [0, 1] at which g*(-t gradient) is finite."""

    def mismatch(self, coefs: Matrix, gradient: Matrix, scale: float) -> float:
        """Return g(coefs) + g*(u) - u'coefs at u = -scale * gradient."""


class ElasticTerms(Compiled):
    """sum_jk l1_j |w_jk| + l2_j w_jk^2 / 2, with lower_j <= w_jk <= upper_j."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector

    def _value(self, j: int, coefficient: float) -> float:
        return (self.l1[j] + 0.5 * self.l2[j] * abs(coefficient)) * abs(coefficient)

    def evaluate(self, coefs: Matrix, step: float, direction: Matrix) -> float:
        total = 0.0
        for j in range(len(coefs)):
            for k in range(coefs.shape[1]):
                total += self._value(j, coefs[j, k] + step * direction[j, k])
        return total

    def recenter(self, coefs: Matrix) -> None:
        for j in range(len(coefs)):
            if not self._slide(j, coefs[j], 1.0):
                self._slide(j, coefs[j], -1.0)

    def _slide(self, j: int, row: Vector, sign: float) -> bool:
        """Shift a row one way, from kink to kink, for as long as its penalty falls."""
        limit = self.upper[j] if sign > 0 else -self.lower[j]
        for moves in range(len(row) + 1):
            balance, total, room = 0, 0.0, math.inf
            for k in range(len(row)):
                position = sign * row[k]
                balance += 1 if position >= 0 else -1
                total += position
                room = min(room, limit - position)
                if position < 0 and self.l1[j] > 0:
                    room = min(room, -position)
            slope = self.l1[j] * balance + self.l2[j] * total
            if slope >= 0 or room <= 0:
                return moves > 0
            step = min(room, -slope / (len(row) * self.l2[j])) if self.l2[j] > 0 else room
            for k in range(len(row)):
                position = sign * row[k]
                row[k] = sign * (limit if limit - position <= step else position + step) + 0.0
            if step < room:
                break
        return True

    def choose_face(
        self, coefs: Matrix, gradient: Matrix, slopes: Matrix, floors: Matrix, ceilings: Matrix
    ) -> None:
        for j in range(len(coefs)):
            l1, held, anchor, least = self.l1[j], False, -1, math.inf
            for k in range(coefs.shape[1]):
                here, floor, ceiling = coefs[j, k], self.lower[j], self.upper[j]
                slope = gradient[j, k] + self.slope(j, here)
                if l1 > 0:
                    slope = slope if here != 0 else soft_threshold(slope, l1)
                    side = here if here != 0 else -slope
                    floor = max(floor, 0.0) if side >= 0 else floor
                    ceiling = min(ceiling, 0.0) if side <= 0 else ceiling
                if (here <= floor and slope >= 0) or (here >= ceiling and slope <= 0):
                    slope, floor, ceiling, held = 0.0, here, here, True
                elif (here <= floor or here >= ceiling) and abs(slope) < least:
                    anchor, least = k, abs(slope)
                slopes[j, k], floors[j, k], ceilings[j, k] = slope, floor, ceiling
            # If a whole row left its kinks, `recenter` would only slide it back. One stays.
            if anchor >= 0 and not held:
                slopes[j, anchor] = 0.0
                floors[j, anchor] = ceilings[j, anchor] = coefs[j, anchor]

    def is_weak(self, feature: int, coefficient: float) -> bool:
        l1 = self.l1[feature]
        if l1 > _WEAK_L1 or self.l2[feature] > _WEAK_L2 or (l1 > 0 and coefficient == 0):
            return False
        return bool(self.lower[feature] < coefficient < self.upper[feature])

    def slope(self, feature: int, coefficient: float) -> float:
        kink = math.copysign(self.l1[feature], coefficient) if coefficient != 0 else 0.0
        return kink + self.l2[feature] * coefficient

    def dual_scale(self, gradient: Matrix) -> float:
        scale = 1.0
        for j in range(len(gradient)):
            if self.l2[j] > 0:
                continue
            for k in range(gradient.shape[1]):
                pull = abs(gradient[j, k])
                limit = self.upper[j] if gradient[j, k] < 0 else -self.lower[j]
                if scale * pull > self.l1[j] + _ROUNDING and limit == math.inf:
                    scale = self.l1[j] / pull
        return scale

    def mismatch(self, coefs: Matrix, gradient: Matrix, scale: float) -> float:
        total = 0.0
        for j in range(len(coefs)):
            for k in range(coefs.shape[1]):
                pull = -scale * gradient[j, k]
                excess = soft_threshold(pull, self.l1[j])
                best = excess / self.l2[j] if excess != 0 else 0.0
                best = min(max(best, self.lower[j]), self.upper[j])
                if math.isinf(best):  # past `dual_scale` by a rounding error only
                    best = min(max(0.0, self.lower[j]), self.upper[j])
                here = coefs[j, k]
                total += self._value(j, here) - self._value(j, best) - pull * (here - best)
        return total
