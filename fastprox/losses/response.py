"""The old home of `Response`, for callers that have not yet moved."""

from fastprox.families.response import Response, check_response, inverse_link  # noqa: F401

FAMILIES = ("gaussian", "binomial", "poisson")
