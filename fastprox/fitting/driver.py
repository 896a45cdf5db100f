"""The one path driver. A single fit is a path of one alpha.

It fits the null model, centres and scales the columns, and chooses a back end, which sees
only those coordinates. Starts go in, and fits come out, in the user's own.
"""

import dataclasses
from typing import Any

import numpy as np

from fastprox.fitting.backends import acts_on_columns, choose_backend
from fastprox.fitting.chains import is_plain_chain
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.problem import Fits, GlmData, Point, Problem, Specification
from fastprox.fitting.separation import mark_hidden_separation, repeat_last_finite
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.linear.design import Design

# The intercept of a class without weight, whose best value is minus infinity.
ABSENT_LEVEL = -700.0


class PathDriver:
    """A model bound to rows in memory; a `Fitter`."""

    def __init__(self, data: GlmData, specification: Specification) -> None:
        self._data, self._model = data, specification
        center, X = specification.fit_intercept, data.X
        if levelless := data.response.family._has_risk_sets:  # centring is free, with no intercept
            center, specification = True, dataclasses.replace(specification, fit_intercept=False)
        self._null = null = fit_null_model(data.response, specification.fit_intercept)
        self._basis = None
        if getattr(specification.penalty, "orthonormalize", False):
            from fastprox.fitting.orthonormal import orthonormalize  # few fits need it

            weights = null.response.weights
            X, specification, self._basis = orthonormalize(X, weights, specification, center)
        # Summing runs of columns would cost a pass over a CSR matrix for each run.
        by_runs = is_plain_chain(specification) or (
            levelless and not acts_on_columns(specification)
        )
        X = X.tocsc() if hasattr(X, "tocsc") and by_runs else X
        self._design = design = Design(
            X,
            null.response.weights,
            center=center,
            standardize=specification.standardize,
            probe=null.gradient if data.response.n_outputs == 1 else None,
        )
        self._given, self._has_outputs = specification, data.response.offset.ndim > 1
        lower, upper = specification.lower * design.scales, specification.upper * design.scales
        scaled = dataclasses.replace(specification, lower=lower, upper=upper)
        self._backend = choose_backend(Problem(design, null, scaled))

    @property
    def null_loss(self) -> float:
        return self._null.loss

    def alpha_max(self) -> float:
        return 0.0 if self._null.unbounded else self._backend.alpha_max()

    def solve(
        self,
        alphas: Vector,
        *,
        tol: float,
        max_iter: int,
        start: tuple[Any, Any] | None = None,
    ) -> Fits:
        alphas, null = np.array(alphas, np.float64), self._null
        if null.unbounded or not len(alphas):
            size = self._design.shape[1] * null.response.n_outputs
            fits = Fits.empty(alphas, size, np.shape(null.intercept))
            fits.intercepts[:], fits.statuses[:] = null.intercept, status.UNBOUNDED
            fits.losses[:] = fits.gaps[:] = null.loss
        else:
            start = self._basis.to_new(*start) if self._basis and start is not None else start
            point = None if start is None else self._scaled(*start)
            fits = self._backend.solve(alphas, point, tol, max_iter)
            repeat_last_finite(fits, null)
        fits = self._unscaled(fits)
        mark_hidden_separation(fits, self._data, self._model)
        return fits

    def _scaled(self, coefs: Any, intercepts: Any) -> Point | None:
        design, kept = self._design, self._null.kept_outputs
        if self._has_outputs:
            if np.shape(coefs) != (shape := (len(kept), design.shape[1])):
                raise ValueError(
                    f"start must have coefficients of shape {shape}, got {coefs.shape}"
                )
            coefs, intercepts = coefs[kept], intercepts[kept]
        level = intercepts + (design.means * coefs).sum(axis=-1) - self._null.removed_mean
        if (
            np.ptp(level) > -ABSENT_LEVEL / 2
        ):  # a class that was absent has no curvature to return by
            return None
        level = np.reshape(level, np.shape(self._null.intercept))[()]
        return Point((coefs * design.scales).T.ravel(), level * self._given.fit_intercept)

    def _by_output(self, fits: Fits) -> Fits:
        """Give the coefficients an axis of outputs, with the classes that were left out."""
        kept, count, width = self._null.kept_outputs, len(fits.alphas), self._design.shape[1]
        coefs, intercepts = (
            np.zeros((count, len(kept), width)),
            np.full((count, len(kept)), ABSENT_LEVEL),
        )
        coefs[:, kept] = fits.coefs.reshape(count, width, -1).swapaxes(1, 2)
        intercepts[:, kept] = fits.intercepts.reshape(count, -1)
        return dataclasses.replace(fits, coefs=coefs, intercepts=intercepts)

    def _unscaled(self, fits: Fits) -> Fits:
        null, design, lower, upper = self._null, self._design, self._given.lower, self._given.upper
        fits = self._by_output(fits) if self._has_outputs else fits
        coefs, intercepts = fits.coefs, fits.intercepts
        if (design.scales != 1).any() or null.unbounded or not null.kept_outputs.all():
            # A coefficient on its bound must not be rounded off it.
            below, above = coefs <= lower * design.scales, coefs >= upper * design.scales
            coefs /= design.scales
            np.copyto(coefs, lower, where=below | (coefs < lower))
            np.copyto(coefs, upper, where=above | (coefs > upper))
        # Not a BLAS product, whose threads would go on spinning against the next solve's.
        if self._given.fit_intercept:
            intercepts += null.removed_mean - np.einsum("...j,j->...", coefs, design.means)
        if self._basis:
            coefs, intercepts = self._basis.to_old(coefs, intercepts)
            fits = dataclasses.replace(fits, coefs=coefs, intercepts=intercepts)
        if null.response.family.has_classes:
            intercepts -= intercepts.mean(axis=1, keepdims=True)
        return fits
