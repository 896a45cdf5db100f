"""Regressions with any penalty on B w - b."""

from fastprox.solvers.glm.structured.faces import find_knots
from fastprox.solvers.glm.structured.fitter import StructuredBackend
from fastprox.solvers.glm.structured.terms import penalty_value

__all__ = ["StructuredBackend", "find_knots", "penalty_value"]
