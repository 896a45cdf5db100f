"""The base of the estimators whose `tol`, in scikit-learn, bounds a gradient."""

import numpy as np

from fastprox.checks import as_number
from fastprox.estimators.base import LinearModel
from fastprox.kernels import status
from fastprox.models.datasets import Dataset, output_shape
from fastprox.models.solving import Stopping, report_shortfalls
from fastprox.solvers.glm.problem import Specification

# A gradient of 1e-4 leaves the objective within about 1e-8, or closer if well conditioned.
_AIM = 1e-6
_TIGHTEST_AIM = 1e-13


class AimsPastTolerance(LinearModel):
    """A `LinearModel` that solves well past `tol`, and warns only if it misses `tol` itself."""

    def _fit_alpha(self, data: Dataset, specification: Specification, alpha: float) -> None:
        alphas = np.array([as_number("alpha", alpha, at_least=0, allow_inf=True)])
        tol = as_number("tol", self.tol, at_least=0)
        stopping = Stopping(min(tol, max(_AIM * tol, _TIGHTEST_AIM)), self.max_iter)
        fitter = data.fitter(specification)
        fits = stopping.solve(fitter, alphas, self._warm_start(output_shape(data)))
        stopped_early = np.isin(fits.statuses, (status.ITERATION_LIMIT, status.STALLED))
        fits.statuses[stopped_early & (fits.gaps <= tol * fitter.null_loss)] = status.CONVERGED
        report_shortfalls(fits)
        self._store(data, fits, 0)
