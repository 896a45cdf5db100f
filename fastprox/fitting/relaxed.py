"""Relaxed fits: ``gamma * penalised + (1 - gamma) * refit``, where the refit has no penalty.

The refit uses the penalised fit's features, and keeps its bounds. This is the simplified relaxed
lasso of Hastie, Tibshirani and Tibshirani (2020), after Meinshausen (2007).
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix, as_flag, as_vector
from fastprox.families.response import Response
from fastprox.fitting.datasets import Dataset, LocalDataset
from fastprox.fitting.problem import Fits, Specification
from fastprox.fitting.solving import Stopping
from fastprox.fitting.tables import as_design
from fastprox.jit import Vector
from fastprox.kernels.status import CONVERGED, UNBOUNDED
from fastprox.penalties.elastic import L1

_GAMMAS = (1.0, 0.75, 0.5, 0.25, 0.0)  # glmnet's
# A QR factorisation of k columns costs about as much as this many of their Gram matrices.
_COST_OF_QR = 4
_ENTRIES_AT_ONCE = 2**20


class Refits(NamedTuple):
    """A refit for each alpha. Where none `exists`, the penalised fit stands in its place."""

    fits: Fits
    exists: NDArray[np.bool_]

    def blend(self, penalized: Fits, gamma: float) -> Fits:
        """Return the relaxed fits. Only their coefficients and intercepts mean anything."""
        mixed = {
            name: gamma * getattr(penalized, name) + (1 - gamma) * getattr(self.fits, name)
            for name in ("coefs", "intercepts")
        }
        gaps = np.full_like(penalized.gaps, np.nan)  # a blend minimises no objective
        return dataclasses.replace(penalized, gaps=gaps, **mixed) if gamma < 1 else penalized

    def masked(self, errors: NDArray[Any], gammas: Vector) -> NDArray[Any]:
        """Return errors by gamma and alpha, with NaN where they would need a missing refit."""
        kept = (gammas == 1)[:, None] | self.exists
        return np.where(kept.reshape(kept.shape + (1,) * (errors.ndim - 2)), errors, np.nan)


def as_gammas(relax: Any) -> Vector | None:
    """Return the gammas to try, from 1 down, or None if nothing is to be relaxed."""
    if np.ndim(relax) == 0:
        return np.array(_GAMMAS) if as_flag("relax", relax) else None
    gammas = np.unique(np.append(as_vector("relax", relax), 1.0))[::-1]
    if gammas[-1] < 0 or gammas[0] > 1:
        raise ValueError(f"relax must be True, False or gammas from 0 to 1, got {relax!r}")
    return gammas


def require_relaxable(data: Dataset, specification: Specification) -> None:
    """Refuse a model whose zeros do not say which features it uses, or that is a constraint."""
    penalty = specification.penalty
    if not (isinstance(data, LocalDataset) and data.in_memory):
        raise TypeError("relax needs X in memory, and not in Dask: compute X")
    if specification.B is not None or specification.b is not None:
        raise ValueError("relax refits the features in use, so it cannot be given with B or b")
    constrains = np.isfinite(getattr(penalty, "domain", ())).any()
    if penalty.structure in ("differences", "whole") or constrains:
        raise ValueError(
            f"relax cannot be given with {penalty!r}: the refit has no penalty, so it would keep "
            "none of that structure. It does keep bounds and positive."
        )


class _Columns(NamedTuple):
    """The columns that some support uses, or a problem with few rows that has the same refits."""

    X: AnyMatrix
    response: Response
    means: Vector | None = None  # what was taken off the columns, and then off y

    def compressed(self, center: bool) -> "_Columns":
        """Restate least squares on the triangular factor of the weighted ``[X, y - offset]``."""
        response, width = self.response.normalized(), self.X.shape[1] + 1
        weights, target = response.weights, response.y - response.offset
        means = np.append(weights @ self.X, weights @ target) * center
        factor, step = np.empty((0, width)), max(_ENTRIES_AT_ONCE // width, 4 * width)
        for start in range(0, len(target), step):
            rows = slice(start, start + step)
            block = np.column_stack([self.X[rows], target[rows]]) - means
            stack = np.vstack([factor, block * np.sqrt(weights[rows])[:, None]])
            factor = scipy.linalg.qr(stack, True, mode="r", check_finite=False)[0][:width]
        factor = np.asfortranarray(factor * np.sqrt(width))
        restated = Response(response.family, factor[:, -1].copy(), np.ones(width), np.zeros(width))
        return _Columns(factor[:, :-1], restated, means if center else None)

    def solve(self, kept: Any, model: Specification, stopping: Stopping, start: Any) -> Fits:
        """Fit some of the columns."""
        data = LocalDataset(as_design(self.X[:, kept]), [self.response])
        if self.means is None:
            return stopping.solve(data.fitter(model), np.zeros(1), start)
        centered = dataclasses.replace(model, fit_intercept=False, standardize=False)
        fits = stopping.solve(data.fitter(centered), np.zeros(1), (start[0], 0.0))
        fits.intercepts[:] = self.means[-1] - fits.coefs @ self.means[:-1][kept]
        return fits


def _gather(X: AnyMatrix, response: Response, supports: Any, center: bool) -> _Columns:
    used = supports.any(axis=0)
    if scipy.sparse.issparse(X):
        return _Columns(X[:, used].tocsc(), response)
    columns = _Columns(np.asfortranarray(X[:, used]), response)
    n_rows, width = columns.X.shape
    repeated = np.sum(supports.sum(axis=1) ** 2) > _COST_OF_QR * width**2
    if response.family.quadratic and response.n_outputs == 1 and repeated and n_rows > 2 * width:
        return columns.compressed(center)
    return columns


def _refit_one(
    X: AnyMatrix, response: Response, model: Specification, stopping: Stopping, penalized: Fits
) -> Refits:
    by_output = penalized.coefs.reshape(len(penalized.alphas), -1, X.shape[1])
    supports = np.asarray(by_output.any(axis=1))
    # With as many parameters as rows, a refit passes through every row, and often in many ways.
    exists = supports.sum(axis=1) + model.fit_intercept < np.count_nonzero(response.weights)
    fits = Fits(*(values.copy() for values in vars(penalized).values()))
    fits.statuses[:] = CONVERGED  # the penalised fits are reported on their own
    alike: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(exists & supports.any(axis=1)).tolist():
        alike.setdefault(np.packbits(supports[row]).tobytes(), []).append(row)
    if not alike:
        return Refits(fits, exists)
    distinct = supports[[rows[0] for rows in alike.values()]]
    columns, used = _gather(X, response, distinct, model.fit_intercept), distinct.any(axis=0)
    separating: list[NDArray[np.bool_]] = []
    for support, rows in zip(distinct, alike.values(), strict=True):
        # More features cannot undo a separation.
        if any((support >= smaller).all() for smaller in separating):
            exists[rows] = False
            continue
        limits = model.lower[support], model.upper[support]
        free = Specification(
            L1(), np.ones(support.sum()), *limits, fit_intercept=model.fit_intercept
        )
        start = penalized.coefs[rows[-1]][..., support], penalized.intercepts[rows[-1]]
        found = columns.solve(support[used], free, stopping, start)
        if found.statuses[0] == UNBOUNDED:
            exists[rows] = False
            separating.append(support)
            continue
        coefs = np.zeros_like(penalized.coefs[:1])
        coefs[..., support] = found.coefs
        fits.put(rows, dataclasses.replace(found, coefs=coefs))
    return Refits(fits, exists)


def refit(data: Any, model: Specification, stopping: Stopping, penalized: Fits) -> Refits:
    """Fit each distinct support once. Outputs that were fitted together share their support."""
    if len(data.responses) == 1:
        return _refit_one(data.X, data.responses[0], model, stopping, penalized)
    alphas, *arrays = vars(penalized).values()
    each = [
        _refit_one(data.X, response, model, stopping, Fits(alphas, *(a[:, k] for a in arrays)))
        for k, response in enumerate(data.responses)
    ]
    exists = np.all([one.exists for one in each], axis=0)
    names = list(vars(penalized))[1:]
    fits = Fits(alphas, *(np.stack([getattr(one.fits, n) for one in each], 1) for n in names))
    for name in ("coefs", "intercepts", "losses"):
        getattr(fits, name)[~exists] = getattr(penalized, name)[~exists]
    return Refits(fits, exists)
