"""Weights that are either one number for all entries or an array, with code compiled for each."""

from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import overload

from fastprox.jit import Vector

Weights: TypeAlias = float | Vector


def entry(weights: Weights, index: int) -> float:
    """Return one entry's weight."""
    return float(weights[index]) if isinstance(weights, np.ndarray) else weights


@overload(entry, strict=False)
def _compile_entry(weights: Any, index: Any) -> Any:
    if isinstance(weights, types.Array):
        return lambda weights, index: weights[np.uint64(index)]
    return lambda weights, index: weights
