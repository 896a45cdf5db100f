"""Where a path ends, because the data separate and a smaller alpha has no finite fit."""

import math

import numpy as np

from fastprox.fitting.notices import warn
from fastprox.fitting.null_model import NullModel
from fastprox.fitting.problem import Fits
from fastprox.jit import Indices
from fastprox.kernels.status import CONVERGED, HELD, SATURATED, UNBOUNDED

_OPENING = "Objective did not converge: no finite minimiser exists"


def repeat_last_finite(fits: Fits, null: NullModel) -> None:
    """From a fit that separates all rows by chance, repeat the one before it.

    Where a few features really do separate them, or only some rows separate, as those of a
    rare level, the unbounded fit still predicts well, and is kept.
    """
    ends = (fits.statuses == UNBOUNDED) & (fits.losses < SATURATED * null.loss) & (fits.alphas > 0)
    if not (first := int(ends.argmax())):
        return
    rows, used = np.count_nonzero(null.response.weights), np.count_nonzero(fits.coefs[first]) or 1
    # Chance can take off as much log-likelihood as the log of the number of ways in which some
    # `used` of the columns can split the rows (Cover, 1965).
    chance = used * (2 + math.log(rows * fits.coefs.shape[1] / used**2))
    if rows * fits.losses[first - 1] < chance:
        for values in fits.coefs, fits.intercepts, fits.losses:
            values[first:] = values[first - 1]
        fits.statuses[first:], fits.gaps[first:] = HELD, np.nan


def fitted_count(fits: Fits) -> int:
    """Return how many alphas come before the path's end, which is that of its last output."""
    return int((fits.statuses != HELD).reshape(len(fits.alphas), -1).any(axis=1).sum())


def _describe(whole: Fits) -> str:
    statuses = whole.statuses.reshape(len(whole.alphas), -1)
    met = np.isin(statuses, (UNBOUNDED, HELD)).any(axis=1)
    if not met.any():
        where = "in some folds of the cross-validation. The fits to all rows are finite."
        return f"{_OPENING} at the smaller alphas, under separation, {where}"
    message = (
        f"{_OPENING} at alpha = {whole.alphas[met.argmax()]:.3g}, as under perfect "
        "separation of the classes or with all-zero counts."
    )
    if (held := (statuses == HELD).any(axis=1)).any():
        last = whole.alphas[held.argmax() - 1]
        message += f" The path stops at alpha = {last:.3g}, and repeats that fit at smaller ones."
    return f"{message} The path's `converged` marks the fits that are minima."


def report_separation(whole: Fits, statuses: Indices) -> Indices:
    """Warn once if a path, or any of its folds, has separated. Return the other statuses."""
    separated = np.isin(statuses, (UNBOUNDED, HELD))
    if len(whole.alphas) < 2 or not (whole.coefs.size and separated.any()):
        return np.where(separated, UNBOUNDED, statuses)
    from sklearn.exceptions import ConvergenceWarning  # scikit-learn is slow to import

    warn(_describe(whole), ConvergenceWarning)
    return np.where(separated, CONVERGED, statuses)
