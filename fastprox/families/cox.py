"""Times to an event, under proportional hazards."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_choice
from fastprox.families.base import Family
from fastprox.families.risk_sets import partial_likelihood
from fastprox.jit import Vector


class Cox(Family):
    """``sum_i w_i event_i (log(sum_j w_j exp(eta_j)) - eta_i)``, over the total weight.

    This is minus the log partial likelihood (Cox, 1972). The inner sum is over the rows of i's
    stratum with ``start_j < time_i <= time_j``. The loss is taken less its least value, so it is
    half the deviance. There is no intercept, and the mean is the relative risk, ``exp(eta)``.

    `y` has the columns (time, event) or (start, stop, event), where an event is 1 and censoring
    is 0. It may be a data frame or scikit-survival's structured array.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default "efron"
        Of d events at one time, Breslow's rule has all at risk for each. Efron's takes a share
        l / d of them out of the l-th risk set, which is nearer to the exact likelihood.
    """

    ties: str = "efron"

    _has_risk_sets: ClassVar[bool] = True
    _well_curved: ClassVar[bool] = True
    _has_gap: ClassVar[bool] = True
    _has_identity_link: ClassVar[bool] = False

    def __post_init__(self) -> None:
        as_choice("ties", self.ties, ("efron", "breslow"))

    def _vet(self) -> None:
        pass  # it has no methods for one number

    def mean(self, eta: ArrayLike) -> NDArray[Any]:
        """Return the relative risk, ``exp(eta)``."""
        return np.asarray(np.exp(eta))

    def _bind(self, y: Vector, weights: Vector) -> Any:
        return partial_likelihood(y, weights, self.ties == "efron")
