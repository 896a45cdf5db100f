"""Mirror descent (Beck and Teboulle, 2003), with a weighted entropy or Burg kernel."""

import math

from fastprox.jit import Vector, routine
from fastprox.kernels.linalg.vectors import assign, rescale
from fastprox.kernels.methods.base import ROUNDED_ONE, Iteration, LikeX

SIMPLEX, ORTHANT, BURG = range(3)
_NEWTON_STEPS, _ROUNDING = 100, 1e-15  # for the simplex's multiplier
_SMALL_CHANGE = 1e-5  # below this a divergence cancels, and its series takes over
_GREATEST_GROWTH, _LONGEST_STEP = 1e3, 1e12  # where the loss is flat, any step is allowed


@routine
def _kernel_divergence(geometry: int, x: float, new: float) -> float:
    change = (new - x) / x
    if abs(change) < _SMALL_CHANGE:
        return change * change / 2 * (1.0 if geometry == BURG else x)
    if geometry == BURG:
        return change - math.log(new / x)
    return new * math.log(new / x) - (new - x)


class BregmanGradient(Iteration):
    """The penalty is the simplex's indicator, or sum(`slopes` * x) on x >= 0.

    If `adaptive`, the kernel's weights are chosen at each point so that its curvature
    is the loss's diagonal, plus what brings a coordinate to zero at a linear rate
    (the affine scaling of Hager, Mair and Zhang 2009).
    """

    geometry: int
    slopes: Vector
    diagonal: Vector
    floor: Vector  # keeps the iterates inside the orthant
    gradient: LikeX
    weights: Vector
    trial: LikeX
    step: float
    curvature: float  # of the loss, typically
    adaptive: bool
    backtrack: bool
    allowed: float = 0.0

    mutable_fields = ("step", "allowed")

    def normalize(self, step: float) -> None:
        """Find the multiplier of sum(x) = 1, by Newton's method on the sum's logarithm."""
        trial, level = self.trial, 0.0
        for _ in range(_NEWTON_STEPS):
            highest, total, rate = -math.inf, 0.0, 0.0
            for j in range(len(trial)):
                trial[j] = math.log(self.x[j]) + step * (level - self.gradient[j]) / self.weights[j]
                highest = max(highest, trial[j])
            for j in range(len(trial)):
                trial[j] = math.exp(trial[j] - highest)
                total += trial[j]
                rate += trial[j] * step / self.weights[j]
            rescale(trial, 1 / total)
            excess = highest + math.log(total)
            if not abs(excess) > _ROUNDING:
                break
            level -= excess * total / rate

    def accepts(self, step: float) -> bool:
        x, trial, distance = self.x, self.trial, 0.0
        if self.geometry == SIMPLEX:
            self.normalize(step)
        for j in range(len(x)):
            dual_move = step * self.gradient[j] / self.weights[j]
            if self.geometry == ORTHANT:
                trial[j] = x[j] * math.exp(-dual_move)
            elif self.geometry == BURG:
                trial[j] = x[j] / (1 + x[j] * dual_move)
            if not 0 <= trial[j] < math.inf:
                return False
            trial[j] = max(trial[j], self.floor[j])
            distance += self.weights[j] * _kernel_divergence(self.geometry, x[j], trial[j])
        if not self.backtrack:
            return True
        divergence = self.loss.divergence(trial, x)
        self.allowed = math.inf if divergence <= 0 else distance / divergence
        return step <= self.allowed * ROUNDED_ONE

    def advance(self) -> None:
        x, gradient = self.x, self.gradient
        self.loss.gradient_into(x, gradient)
        level = 0.0
        if self.geometry == SIMPLEX:
            # The mean that weights each coordinate by how freely it moves.
            weighted = total = 0.0
            for j in range(len(x)):
                weighted += x[j] / self.weights[j] * gradient[j]
                total += x[j] / self.weights[j]
            level = weighted / total
        for j in range(len(x)):
            gradient[j] += self.slopes[j] - level
            if self.adaptive:
                weight = x[j] * self.diagonal[j] + abs(gradient[j])
                self.weights[j] = weight * x[j] if self.geometry == BURG else weight
        step = self.search(self.step, 0.0)
        if step > 0:
            assign(x, self.trial)
            longer = min(self.allowed, _GREATEST_GROWTH * step, _LONGEST_STEP)
            self.step = longer if self.adaptive else step
        self.forward_backward(x, 1 / self.curvature)
