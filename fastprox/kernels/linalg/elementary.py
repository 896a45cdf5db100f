"""exp and log of whole vectors, to about an ulp, in a form that the compiler vectorises.

The C library's functions take one number at a time, and cost several times as much.
"""

import math

import numpy as np

from fastprox.jit import Vector, routine

LARGEST_EXPONENT = 700.0
# ln 2 in two parts, the first short enough that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, which then sits in the low bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@routine
def exp_in_place(values: Vector) -> None:
    """Overwrite x with exp(x), after clipping it to within `LARGEST_EXPONENT` of zero."""
    for i in range(len(values)):
        x = values[i]
        x = LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
        x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else x
        shifted = x * (1 / math.log(2.0)) + _ROUNDER
        doublings = shifted - _ROUNDER
        rest = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
        series = 0.0
        for power in range(len(_EXP_SERIES)):
            series = series * rest + _EXP_SERIES[power]
        bits = (np.float64(shifted).view(np.int64) + 1023) << 52
        values[i] = series * np.int64(bits).view(np.float64)


@routine
def log_in_place(values: Vector, plus: float) -> None:
    """Overwrite x with ln(x + plus), for `plus` 0 or 1. A sum of 0 gives about -709."""
    for i in range(len(values)):
        x = values[i] + plus
        lost = values[i] - (x - plus)
        bits = np.float64(x).view(np.int64)
        doublings = (bits - _ROOT_HALF_BITS) >> 52
        excess = (np.int64(bits - (doublings << 52)).view(np.float64) - 1) + lost / (
            1 + (doublings > 0)
        )
        ratio = excess / (2 + excess)
        series = 0.0
        for power in range(len(_ATANH_SERIES)):
            series = series * (ratio * ratio) + _ATANH_SERIES[power]
        values[i] = series * ratio + np.int32(doublings) * math.log(2.0)
