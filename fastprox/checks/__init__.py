"""Checks and conversions at the door. Every error names the argument and the cause. Private."""

from fastprox.checks.arrays import (
    as_array,
    as_vector,
    as_weights,
    require_finite,
    require_some_weight,
)
from fastprox.checks.matrices import AnyMatrix, as_matrix
from fastprox.checks.scalars import as_choice, as_count, as_flag, as_number

__all__ = [
    "AnyMatrix",
    "as_array",
    "as_choice",
    "as_count",
    "as_flag",
    "as_matrix",
    "as_number",
    "as_vector",
    "as_weights",
    "require_finite",
    "require_some_weight",
]
