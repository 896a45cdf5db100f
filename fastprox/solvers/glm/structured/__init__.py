"""Regressions with any penalty on B w - b."""

from fastprox.solvers.glm.structured.faces import find_knots
from fastprox.solvers.glm.structured.fitter import StructuredFitter
from fastprox.solvers.glm.structured.terms import penalty_value

__all__ = ["StructuredFitter", "find_knots", "penalty_value"]
