"""What the end of a solve means, in words."""

from collections.abc import Iterable

from fastprox.fitting.notices import warn
from fastprox.kernels import status

MESSAGES = {
    status.CONVERGED: "Converged.",
    status.ITERATION_LIMIT: (
        "Objective did not converge within max_iter iterations. Raise max_iter, loosen tol, "
        "or scale the columns."
    ),
    status.STALLED: (
        "Objective did not converge: the solve stopped at the floor of floating-point precision, "
        "short of tol. Loosen tol, or scale the data if the problem is ill-conditioned."
    ),
    status.UNBOUNDED: (
        "Objective did not converge: no finite minimiser exists, as under perfect separation of "
        "the classes, with all-zero counts, or with a monotone partial likelihood. Use a stronger "
        "or a convex penalty."
    ),
    status.NOT_FINITE: (
        "Objective did not converge: it overflowed. Scale the data, or use a smaller step."
    ),
    status.INTERRUPTED: "Interrupted.",
}


def warn_if_unconverged(statuses: Iterable[int], detail: str = "") -> None:
    """Warn once for each way in which the solves fell short, at the user's own line."""
    for code in sorted(set(statuses) - {status.CONVERGED}):
        # scikit-learn is slow to import, and the toolbox needs it for nothing else.
        from sklearn.exceptions import ConvergenceWarning

        warn(f"{MESSAGES[code]} {detail}".rstrip(), ConvergenceWarning)
