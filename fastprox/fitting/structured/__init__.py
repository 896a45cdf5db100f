"""Regressions with any penalty on B w - b. The methods are in `fastprox.kernels.structured`."""

from fastprox.fitting.structured.continuation import StructuredBackend
from fastprox.fitting.structured.row_form import find_knots, penalty_value

__all__ = ["StructuredBackend", "find_knots", "penalty_value"]
