"""Fits that have no finite minimiser because the data separate, and where a path then ends."""

import math

import numpy as np
import scipy.sparse

from fastprox.fitting.notices import warn
from fastprox.fitting.null_model import NullModel
from fastprox.fitting.prediction import linear_predictor
from fastprox.fitting.problem import Fits, GlmData, Specification
from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels.status import CONVERGED, HELD, SATURATED, UNBOUNDED

_OPENING = "Objective did not converge: no finite minimiser exists"
# A row with less than this share of the largest curvature has faded from the loss.
_FADED = 1e-8
# A singular value below this share of the largest is rounding error.
_DEPENDENT = 1e-9
# Beyond this many columns the singular values would cost more than the fit.
_WIDEST_RANK_TEST = 1000


def _rests_on_faded_rows(
    data: GlmData, coef: Vector, level: float, free: Flags, centered: bool
) -> bool:
    """Say whether some direction in the `free` columns moves only rows far down their tails."""
    response, width = data.response, np.count_nonzero(free) + 1
    eta = linear_predictor(data.X, coef[None], np.array([level]), response.offset)
    (_, curvatures), counted = next(response.losses_and_curvatures(eta)), response.weights > 0
    curvatures = curvatures / np.where(counted, response.weights, np.inf)
    faded = np.isinf(response.best_predictors) & (curvatures < _FADED * curvatures.max())
    live, faded = np.flatnonzero(counted & ~faded), np.flatnonzero(counted & faded)
    if not len(faded) or len(live) > 2 * width or width > _WIDEST_RANK_TEST:
        return False
    rows = data.X[np.concatenate([live, faded[: 2 * width]])][:, free]
    rows = rows.toarray() if scipy.sparse.issparse(rows) else rows.astype(np.float64)
    rows = rows - rows[0] * centered
    rows /= np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
    few, more = (np.linalg.matrix_rank(part, rtol=_DEPENDENT) for part in (rows[: len(live)], rows))
    return bool(few < more)


def mark_hidden_separation(fits: Fits, data: GlmData, model: Specification) -> None:
    """Test the unpenalised fits: with many separating directions, a solver can miss them all."""
    if fits.alphas.all():
        return
    response, unheld = data.response, model.B is None or np.isfinite(model.factors).all()
    by_rows = response.offset.ndim == 1 and not response.family._has_risk_sets
    for k in np.flatnonzero((fits.alphas == 0) & np.isfinite(fits.losses)):
        if by_rows and unheld and not model.sparsity and response.may_separate:
            coef, level = fits.coefs[k], fits.intercepts[k]
            free = (coef != 0) & (model.lower < coef) & (coef < model.upper)
            if free.any() and _rests_on_faded_rows(data, coef, level, free, model.fit_intercept):
                fits.statuses[k] = UNBOUNDED


def repeat_last_finite(fits: Fits, null: NullModel) -> None:
    """From a fit that separates all rows by chance, repeat the one before it.

    Where a few features really do separate them, or only some rows separate, as those of a
    rare level, the unbounded fit still predicts well, and is kept.
    """
    if UNBOUNDED not in fits.statuses:
        return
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
