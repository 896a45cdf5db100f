"""The old name of the path driver, for callers that have not yet moved."""

from fastprox.solvers.glm.driver import PathDriver as make_fitter  # noqa: F401
