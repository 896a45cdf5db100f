"""A model bound to its blocks of rows: what both distributed solvers start from."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastprox.distributed.derivatives import Derivatives, Frame, Request, RowTerms, differentiate
from fastprox.distributed.row_blocks import Rows
from fastprox.distributed.shards import add_fields
from fastprox.distributed.small_fit import ScaledPenalty
from fastprox.families.response import Response
from fastprox.fitting.null_model import FAR, InterceptModel, minimize_intercepts
from fastprox.fitting.problem import Specification
from fastprox.jit import Matrix, Vector

# No pass is made for the intercept that would gain less than this share of the null loss.
_NULL_GAIN = 1e-8
# A loss below this share of its terms' size is rounding error.
_ROUNDING = 1e-13


class Point(NamedTuple):
    """A point, with the loss and its gradient there."""

    x: Vector
    loss: float
    gradient: Vector


class PooledProblem:
    """The moments of the rows, and the null fit with its rows' mean `curvature`."""

    def __init__(self, rows: Rows, specification: Specification, *, complete: bool) -> None:
        self.rows, self.family, survey = rows, rows.family, rows.survey(complete=complete)
        self.moments = moments = survey.moments
        self._has_units = self.family._has_identity_link
        self.complete, self.fit_intercept = complete, specification.fit_intercept
        self.frame = Frame(moments.columns * self.fit_intercept, survey.weight)
        self._means = np.append(1.0, moments.columns - self.frame.center)
        variances = np.maximum(moments.covariance.diagonal() if complete else moments.covariance, 0)
        self.squares: Vector = variances + self._means[1:] ** 2
        scaled = specification.standardize & (variances > 0)
        self.penalty = ScaledPenalty(specification, np.where(scaled, np.sqrt(variances), 1.0))

        self.has_minimum = not (self.fit_intercept and abs(moments.side) == 1)
        self._fits_level = self.fit_intercept and self.has_minimum
        level = float(self.family._link(np.array([moments.y]))[0]) if self._fits_level else 0.0
        from_moments = (
            self.family._well_curved and math.isfinite(level) and not moments.offset_share
        )
        # The mean of labels such as -1 and 1 says nothing.
        level = level if math.isfinite(level) else 0.0
        find_null = self._null_from_moments if from_moments else self._null_by_passes
        self.null, self.curvature = find_null(level if self.has_minimum else FAR * moments.side)
        if not np.isfinite(self.null.loss):
            raise ValueError("y or offset is so large that the loss overflows; rescale it")
        self.loss_size = self._size_of_terms(self.null.loss, self.curvature)
        is_rounding = self.null.loss < _ROUNDING * self.loss_size
        self.loss_scale = self.loss_size if is_rounding else self.null.loss

    def evaluate(self, x: Vector, **wanted: Any) -> Derivatives:
        """Make one pass over the rows; see `Request`."""
        sums = self.rows.blocks.map(differentiate, Request(self.frame, x, **wanted))
        return Derivatives(*sums.reduce(add_fields))

    def _size_of_terms(self, loss: float, curvature: float) -> float:
        return float(loss + self.moments.least_loss + curvature * (not self._has_units))

    def squared_unit(self, loss: float, curvature: float) -> float:
        """Return the square of a large change in the predictor."""
        return 2 * loss / curvature if self._has_units and loss > 0 and curvature > 0 else 1.0

    def _constant(self, level: float) -> Vector:
        return np.append(level, np.zeros(self.rows.n_features))

    def _null_from_moments(self, level: float) -> tuple[Point, float]:
        """Use that the loss is a deviance, whose derivatives are linear in y."""
        moments, fitted = self.moments, float(self.family.mean(level)) or 1.0
        mean, whole, half = (
            RowTerms(Response(self.family, *np.array([[y], [1.0], [0.0]])), np.array([level]))
            for y in (moments.y, fitted, fitted / 2)
        )
        gradient = np.append(0.0, (whole.gradient - half.gradient) / (fitted / 2) * moments.cross)
        loss = moments.null_loss
        if not self._fits_level:
            loss, gradient = loss + mean.loss, gradient + mean.gradient * self._means
        return Point(self._constant(level), loss, gradient), float(mean.curvature[0])

    def _null_by_passes(self, level: float) -> tuple[Point, float]:
        @functools.cache
        def null_at(level: float) -> tuple[Point, float]:
            found = self.evaluate(x := self._constant(level), columns=np.empty(0, np.int64))
            return Point(x, found.loss, found.gradient), float(found.hessian[0, 0])

        def model_at(move: Vector) -> InterceptModel:
            (_, loss, gradient), curvature = null_at(start + unit * move[0])
            slope = gradient[:1]
            gains = slope**2 > _NULL_GAIN * loss * curvature
            step = -slope * gains / (curvature or 1.0)
            rounding = _ROUNDING * self._size_of_terms(loss, curvature)
            return InterceptModel(loss, slope * unit, step / unit, rounding)

        if not self._fits_level:
            return null_at(level)
        first, curvature = null_at(start := level + self.moments.intercept_shift)
        unit = math.sqrt(self.squared_unit(first.loss, curvature))
        with np.errstate(all="ignore"):
            return null_at(start + unit * minimize_intercepts(model_at, np.zeros(1))[0])

    def null_hessian(self) -> Matrix:
        """Return the Hessian if all rows had the mean curvature, as in Fisher scoring."""
        if not self.complete:
            return np.array([[self.curvature]])
        gram = np.outer(self._means, self._means)
        gram[1:, 1:] += self.moments.covariance
        return self.curvature * gram

    def alpha_max(self, point: Point, curvature: float) -> float:
        """Return the least alpha that holds the unpenalised fit, under a diagonal Hessian."""
        model = self.penalty.diagonal(curvature * self.squares, point.x[1:], point.gradient[1:])
        return model.fitter.alpha_max()
