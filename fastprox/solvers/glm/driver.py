"""The one path driver. A single fit is a path of one alpha.

It fits the null model, centres and scales the columns, and chooses a back end, which sees
only those coordinates. Starts go in, and fits come out, in the user's own.
"""

import dataclasses

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.linear.design import Design
from fastprox.solvers.glm.backends import choose_backend, is_plain_chain
from fastprox.solvers.glm.null_model import fit_null_model
from fastprox.solvers.glm.problem import Fits, GlmData, Point, Problem, Specification


class PathDriver:
    """A model bound to rows in memory; a `Fitter`."""

    def __init__(self, data: GlmData, specification: Specification) -> None:
        center, X = specification.fit_intercept, data.X
        self._null = null = fit_null_model(data.response, center)
        # Summing runs of columns would cost a pass over a CSR matrix for each run.
        X = X.tocsc() if hasattr(X, "tocsc") and is_plain_chain(specification) else X
        self._design = design = Design(
            X,
            null.response.weights,
            center=center,
            standardize=specification.standardize,
            probe=null.gradient,
        )
        self._given = specification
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
        start: tuple[Vector, float] | None = None,
    ) -> Fits:
        alphas, null = np.array(alphas, np.float64), self._null
        if null.unbounded or not len(alphas):
            fits = Fits.empty(alphas, self._design.shape[1])
            fits.intercepts[:], fits.statuses[:] = null.intercept, status.UNBOUNDED
            fits.losses[:] = fits.gaps[:] = null.loss
        else:
            point = None if start is None else self._scaled(*start)
            fits = self._backend.solve(alphas, point, tol, max_iter)
        self._unscale(fits)
        return fits

    def _scaled(self, coef: Vector, intercept: float) -> Point:
        design = self._design
        intercept += (design.means * coef).sum() - self._null.removed_mean
        return Point(coef * design.scales, intercept if self._given.fit_intercept else 0.0)

    def _unscale(self, fits: Fits) -> None:
        design, coefs, lower, upper = self._design, fits.coefs, self._given.lower, self._given.upper
        if (design.scales != 1).any() or self._null.unbounded:
            # A coefficient on its bound must not be rounded off it.
            below, above = coefs <= lower * design.scales, coefs >= upper * design.scales
            coefs /= design.scales
            np.copyto(coefs, lower, where=below | (coefs < lower))
            np.copyto(coefs, upper, where=above | (coefs > upper))
        # Not a BLAS product, whose threads would go on spinning against the next solve's.
        fits.intercepts[:] += self._null.removed_mean - np.einsum("ij,j->i", coefs, design.means)
