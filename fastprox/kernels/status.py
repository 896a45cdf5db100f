"""Why a solve ended. Plain integers, because kernels store them in arrays."""

CONVERGED = 0
ITERATION_LIMIT = 1
STALLED = 2  # rounding stops all progress short of the tolerance
UNBOUNDED = 3  # no finite minimiser, as under separation
NOT_FINITE = 4
INTERRUPTED = 5
HELD = 6  # the data separate, so the path repeats its last finite fit

# An unbounded fit with less than this share of the null loss has separated all rows, as in ncvreg.
SATURATED = 0.01
