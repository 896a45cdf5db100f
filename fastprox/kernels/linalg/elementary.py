"""exp and log to about an ulp, without branches, so that a loop around them vectorises.

The C library's functions take one number at a time, and cost several times as much.
"""

import math

import numpy as np

from fastprox.jit import inlined, routine, vectorized

LARGEST_EXPONENT = 700.0
# ln 2 in two parts, the first short enough that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, which then sits in the low bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# A mean that a dual point implies may stray this far below zero by rounding alone.
_STRAY = 1e-15


@routine
@inlined
@vectorized
def _polynomial(coefs: tuple[float, ...], x: float) -> float:
    total = coefs[0]
    for power in range(1, len(coefs)):
        total = total * x + coefs[power]
    return total


@routine
@inlined
def exp(x: float) -> float:
    """Return e^x, after clipping x to within `LARGEST_EXPONENT` of zero."""
    x = LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else x
    shifted = x * (1 / math.log(2.0)) + _ROUNDER
    doublings = shifted - _ROUNDER
    rest = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    bits = (np.float64(shifted).view(np.int64) + 1023) << 52
    return _polynomial(_EXP_SERIES, rest) * np.int64(bits).view(np.float64)


@routine
@inlined
def log(x: float, plus: float) -> float:
    """Return ln(x + plus), for `plus` 0 or 1. A sum of 0 gives about -709."""
    total = x + plus
    bits = np.float64(total).view(np.int64)
    doublings = (bits - _ROOT_HALF_BITS) >> 52
    lost = (x - (total - plus)) / (1 + (doublings > 0))
    excess = (np.int64(bits - (doublings << 52)).view(np.float64) - 1) + lost
    ratio = excess / (2 + excess)
    return _polynomial(_ATANH_SERIES, ratio * ratio) * ratio + np.int32(doublings) * math.log(2.0)


@routine
@inlined
def x_log_x(x: float, scale: float) -> float:
    """Return x ln(x), or inf if x is below zero by more than the rounding of `scale`."""
    product = max(x, 0.0) * log(max(x, 0.0), 0.0)
    return math.inf if x < -_STRAY * scale else product
