"""When a solve stops, which alphas it visits, and what is said if it falls short."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_count, as_number, as_vector
from fastprox.fitting.outcome import warn_if_unconverged
from fastprox.fitting.problem import Fits, Fitter, Specification
from fastprox.fitting.separation import report_separation
from fastprox.jit import Vector
from fastprox.kernels.status import CONVERGED, ITERATION_LIMIT, STALLED

# The default wherever scikit-learn has none to follow.
TIGHT_TOL = 1e-9
_TIGHTEST_AIM = 1e-13  # a relative gap below this is rounding error
# The last automatic alpha as a share of the first. The first is scikit-learn's; like the ridge,
# a penalty without zeros spends three more decades leaving the null model.
_EPS, _EPS_WITHOUT_ZEROS = 1e-3, 1e-7
# A penalty gives zeros if its prox shrinks values of the first size to below the second.
_TINY, _VANISHED = 1e-12, 1e-18
# A gap cannot show that a gradient is this small, so for such a `tol` a few more steps follow.
_FINEST_GRADIENT, _POLISHING_ROUNDS = 1e-8, 2
_EXTENSION = 100  # a grid that proves too short goes on to this much less


def _polish(fitter: Fitter, fits: Fits, aim: float) -> None:
    """Move a converged fit on by Newton steps, which gain digits that no gap can certify."""
    if (fits.statuses == CONVERGED).all():
        start = fits.coefs[0].copy(), fits.intercepts[0].copy()
        finer = fitter.solve(fits.alphas, tol=0.0, max_iter=_POLISHING_ROUNDS, start=start)
        if (finer.gaps <= aim * fitter.null_loss).all():
            fits.put(
                slice(None),
                dataclasses.replace(finer, n_iters=fits.n_iters, statuses=fits.statuses),
            )


@dataclasses.dataclass(frozen=True)
class Stopping:
    """A checked `tol` and `max_iter`. A solve aims at ``tol ** power``, but need only meet `tol`.

    scikit-learn's `tol` also bounds a step or a gradient, of which the objective's error
    is about the square. So its classes need a power to be as accurate here as there.
    """

    tol: float
    max_iter: int
    power: float = 1.0
    has_gap: bool = True  # if not, solvers stop on an estimate, which is no bound to report
    least_max_iter: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", as_number("tol", self.tol, at_least=0))
        count = as_count("max_iter", self.max_iter, at_least=self.least_max_iter)
        object.__setattr__(self, "max_iter", count)

    def solve(self, fitter: Fitter, alphas: Vector, start: Any = None) -> Fits:
        """Fit the alphas in order."""
        aim = self.tol
        if self.power > 1 and _TIGHTEST_AIM < aim < 1:
            aim = max(aim**self.power, _TIGHTEST_AIM)
        fits = fitter.solve(alphas, tol=aim, max_iter=self.max_iter, start=start)
        if self.power > 2 and self.tol <= _FINEST_GRADIENT and self.max_iter and len(alphas) == 1:
            _polish(fitter, fits, aim)
        stopped_early = (fits.statuses == ITERATION_LIMIT) | (fits.statuses == STALLED)
        if aim < self.tol and stopped_early.any():
            fits.statuses[stopped_early & (fits.gaps <= self.tol * fitter.null_loss)] = CONVERGED
        if not self.has_gap:
            fits.gaps[:] = np.nan
        return fits


def _gives_zeros(specification: Specification) -> bool:
    penalty = specification.penalty
    if penalty.elastic_weights is not None:
        return penalty.elastic_weights[0] > 0
    if penalty._joins_outputs:
        return True
    if getattr(penalty, "orthonormalize", False):
        penalty = penalty.with_params(orthonormalize=False)
    size = len(specification.lower) if specification.B is None else specification.B.shape[0]
    tiny = _TINY * np.linspace(-1, 1, size)
    return bool(np.abs(penalty.prox(tiny)).max(initial=0.0) < _VANISHED)


def grid_for(
    specification: Specification, fitter: Fitter, alphas: int | ArrayLike, eps: float | None
) -> Vector:
    """Return an `alpha_grid` whose length, unless `eps` gives it, suits the penalty."""
    if eps is None:
        smooth = isinstance(alphas, numbers.Integral) and not _gives_zeros(specification)
        eps = _EPS_WITHOUT_ZEROS if smooth else _EPS
    return alpha_grid(alphas, eps, fitter.alpha_max)


def alpha_grid(alphas: int | ArrayLike, eps: float, alpha_max: Callable[[], float]) -> Vector:
    """Return the given alphas in falling order, or that many from `alpha_max` to `eps` of it."""
    if not isinstance(alphas, numbers.Integral):
        given = as_vector("alphas", alphas, allow_inf=True)
        if len(given) == 0 or given.min() < 0:
            raise ValueError(f"alphas must hold at least one value and none negative, got {given}")
        return np.sort(given)[::-1].copy()
    count = as_count("alphas", alphas, at_least=1)
    ratios = np.geomspace(1.0, as_number("eps", eps, above=0, at_most=1), count)
    largest = alpha_max()
    if not np.isfinite(largest):
        raise ValueError("The data are too large for a grid of alphas: scale them, or give alphas")
    # Where every alpha gives the null model, this is scikit-learn's grid.
    return largest * ratios if largest > 0 else np.full(count, np.finfo(float).resolution)


def extended(alphas: Vector) -> Vector:
    """Return a geometric grid with further steps at its end."""
    step = alphas[-2] / alphas[-1]
    return np.append(alphas, alphas[-1] / step ** np.arange(1, math.log(_EXTENSION, step) + 1))


def check_convergence(*solves: Fits) -> None:
    """Warn about the solves that did not converge, and refuse coefficients that are not finite."""
    for fits in solves:
        if not (np.isfinite(fits.coefs).all() and np.isfinite(fits.intercepts).all()):
            raise ValueError("The fit has non-finite parameter values: scale X and y")
    statuses = np.concatenate([fits.statuses.ravel() for fits in solves])
    if (statuses == CONVERGED).all():
        return
    statuses = report_separation(solves[0], statuses)
    short = np.count_nonzero(statuses != CONVERGED)
    if len(statuses) > 1:
        detail = f"{short} of {len(statuses)} fits fell short."
    else:
        gap = solves[0].gaps.item()
        detail = "" if np.isnan(gap) else f"The duality gap is {gap:.3g}."
    warn_if_unconverged(statuses.tolist(), detail)
