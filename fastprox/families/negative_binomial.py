"""Counts that vary more than Poisson's."""

import numpy as np

from fastprox.checks import as_number
from fastprox.families.base import LogLinkFamily
from fastprox.jit import Vector
from fastprox.kernels.linalg.elementary import exp, log, x_log_x


class NegativeBinomial(LogLinkFamily):
    """``y log(y / mean) - (y + theta) log((y + theta) / (mean + theta))``, for y >= 0.

    This is half the deviance, with ``mean = exp(eta)``.

    Parameters
    ----------
    theta : float
        The variance is ``mean + mean^2 / theta``, as in R's MASS and glmnet, so a large
        theta nears the Poisson family. glum's `theta` and statsmodels' `alpha` are its
        reciprocal. It is given, not estimated.
    """

    theta: float

    def __post_init__(self) -> None:
        as_number("theta", self.theta, above=0)

    # The loss is a binomial's, with y successes, theta failures and odds of mean / theta.

    def value_at(self, y: float, eta: float) -> float:
        logit = eta - log(self.theta, 0.0)
        straight = self.theta * logit if logit > 0 else -y * logit
        return straight + (y + self.theta) * log(exp(-abs(logit)), 1.0)

    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        logit = eta - log(self.theta, 0.0)
        odds = exp(-abs(logit))
        common = 1 / (1 + odds)
        slope = self.theta - y * odds if logit > 0 else self.theta * odds - y
        return slope * common, (y + self.theta) * odds * common * common

    def conjugate_at(self, y: float, u: float) -> float:
        trials, successes, failures = y + self.theta, y + u, self.theta - u
        rare = min(successes, failures) / trials
        entropy = x_log_x(rare, 1.0) + (1 - rare) * log(-rare, 1.0)
        return trials * entropy + u * log(self.theta, 0.0)

    def _least_loss(self, y: Vector, weights: Vector) -> float:
        odds = np.where(y > 0, y, 1.0) / self.theta
        losses = self.theta * np.log1p(odds) + y * np.log1p(1 / odds)
        return float((weights * losses).sum(where=y > 0))
