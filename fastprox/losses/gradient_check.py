"""Whether a user's gradient is that of their loss, by differences of its values.

Along a segment, the change in a convex loss lies between those that the gradients at the ends
predict. Rounding or a change of curvature can break that at one length, but not alike at
several.
"""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.base import Smooth
from fastprox.losses.base import Loss

# Half the lengths of the segments, as shares of the point's size.
_STEPS = 10.0 ** -np.arange(2, 10)
# Slopes that differ by less than this share agree, and a loss has this relative rounding error.
_AGREEMENT, _ROUNDING = 1e-3, 1e-12
# A fault shows at this many lengths in a row, with sizes that differ by at most this share.
_CONFIRMATIONS, _ALIKE = 3, 0.2
_MOST_COORDINATES_TRIED = 200
_LEAST_SIZE = 1e-3  # of a coordinate, so that a step along a tiny one still changes the loss


def _slope(loss: Smooth, x: Vector, direction: Vector) -> float:
    gradient = np.empty(len(x))
    smooth.gradient_into(loss, x, gradient)
    return float(gradient @ direction)


def _differing_slopes(loss: Smooth, x: Vector, direction: Vector) -> tuple[float, float] | None:
    """Return the gradient's slope along a direction and the loss's own, if they differ."""
    errors: list[float] = []
    for step in _STEPS:
        ends = x - step * direction, x + step * direction
        behind, ahead = (smooth.evaluate(loss, end) for end in ends)
        if not math.isfinite(ahead - behind):
            continue
        measured, noise = (ahead - behind) / (2 * step), _ROUNDING * abs(ahead) / step
        low, high = sorted(_slope(loss, end, direction) for end in ends)
        claimed, margin = (low + high) / 2, _AGREEMENT * abs(measured) + noise
        if ahead == behind:  # the step is lost in the loss's rounding
            return None
        if not (measured < low - margin or measured > high + margin):
            if high - low <= margin:
                return None
            errors.clear()
            continue
        errors.append(claimed - measured)
        recent = errors[-_CONFIRMATIONS:]
        if len(recent) == _CONFIRMATIONS and np.ptp(recent) <= _ALIKE * abs(recent[-1]):
            return claimed, measured
    return None


@np.errstate(all="ignore")
def gradient_complaint(loss: Loss, x: Vector) -> str:
    """Return what is wrong with the gradient of a user's loss at x, or nothing."""
    if type(loss).__module__.startswith("fastprox.") or not np.isfinite(x).all():
        return ""
    compiled, sizes = loss._smooth(len(x)), np.where(x == 0, 1.0, np.abs(x) + _LEAST_SIZE)
    if not _differing_slopes(compiled, x, sizes * np.random.default_rng(0).normal(size=len(x))):
        return ""
    example = ""
    for j in range(min(len(x), _MOST_COORDINATES_TRIED)):
        if found := _differing_slopes(compiled, x, sizes * (np.arange(len(x)) == j)):
            claimed, measured = np.array(found) / sizes[j]
            example = f": entry {j} is {claimed:.4g} where the loss's slope is {measured:.4g}"
            break
    return (
        f"The gradient of {type(loss).__name__} disagrees with its value{example}. "
        "gradient_into must write the derivative of evaluate into every entry of out."
    )
