"""A model bound to its blocks of rows: what both distributed solvers start from."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from fastprox.distributed.derivatives import (
    Anchor,
    Derivatives,
    Frame,
    Request,
    RowTerms,
    differentiate,
)
from fastprox.distributed.row_blocks import Rows
from fastprox.distributed.small_fit import ScaledPenalty
from fastprox.distributed.survey import Block
from fastprox.families.response import Response
from fastprox.fitting.blocks.shards import add_fields
from fastprox.fitting.null_model import (
    FAR,
    InterceptModel,
    loss_without_outliers,
    minimize_intercepts,
)
from fastprox.fitting.problem import Specification
from fastprox.jit import Flags, Matrix, Vector

# No pass is made for the intercept that would gain less than this share of the null loss.
_NULL_GAIN = 1e-8
# A loss below this share of its terms' size is rounding error.
_ROUNDING = 1e-13


class Point(NamedTuple):
    """A point, with the loss and its gradient there."""

    x: Vector
    loss: float
    gradient: Vector


class _Null(NamedTuple):
    point: Point
    curvature: float
    spread: Any = None  # see `Derivatives`


def _only_classes(block: Block, kept: Flags) -> Block:
    given = block.response
    codes = (np.cumsum(kept, dtype=np.float64) - 1)[given.y.astype(np.int64)]
    response = dataclasses.replace(given, y=codes, offset=given.offset[:, kept])
    return dataclasses.replace(block, response=response)


class PooledProblem:
    """The moments of the rows, and the null fit with its rows' mean `curvature`."""

    def __init__(self, rows: Rows, specification: Specification, *, complete: bool) -> None:
        self.rows, self.family, survey = rows, rows.family, rows.survey(complete=complete)
        self.moments = moments = survey.moments
        self._has_units, self._least_offset = self.family._has_identity_link, survey.least_offset
        self.complete, self.fit_intercept = complete, specification.fit_intercept
        self.frame = Frame(moments.columns * self.fit_intercept, survey.weight)
        self._means = np.append(1.0, moments.columns - self.frame.center)
        variances = np.maximum(moments.covariance.diagonal() if complete else moments.covariance, 0)
        self.penalty = ScaledPenalty.for_variances(specification, variances)
        self.kept_outputs: Flags = np.ones(np.size(moments.y), bool)

        levels = self._levels_of_classes() if self.family.has_classes else self._level()
        self.squares: Vector = (variances + self._means[1:] ** 2).repeat(len(levels))
        self._fits_level = self.fit_intercept and self.has_minimum
        null = self._find_null(levels)
        self.null, self.curvature = null.point, null.curvature
        if not np.isfinite(self.null.loss):
            cause = "y or offset is so large that the loss overflows; rescale it"
            own = f"family {self.family!r} has no finite loss with all coefficients at zero, or "
            raise ValueError(cause if self.family._well_curved else own + cause)
        self.loss_size = self._size_of_terms(self.null.loss, self.curvature)
        is_rounding = self.null.loss < _ROUNDING * self.loss_size
        self.loss_scale = self.loss_size if is_rounding else self._without_outliers(null)

    def _level(self) -> Vector:
        """Return the link of the mean y, which may be infinite, and set `has_minimum`."""
        self.has_minimum = not (self.fit_intercept and abs(self.moments.side) == 1)
        if not (self.fit_intercept and self.has_minimum):
            return np.array([FAR * self.moments.side * self.fit_intercept])
        return self.family._link(np.array([self.moments.y]))

    def _levels_of_classes(self) -> Vector:
        """Return the intercepts without an offset. A class without weight is left out."""
        shares = self.moments.y
        self.has_minimum = not (self.fit_intercept and np.count_nonzero(shares) == 1)
        if self.fit_intercept and self.has_minimum and not shares.all():
            self.kept_outputs = shares > 0
            self.rows, shares = self.rows.viewed(_only_classes, shares > 0), shares[shares > 0]
        self.penalty = self.penalty.for_outputs(len(shares), len(self.kept_outputs))
        if not (self.fit_intercept and self.has_minimum):
            return np.asarray(-FAR * self.fit_intercept * (shares == 0))
        return np.asarray(np.log(shares) - np.log(shares[-1]))

    def _find_null(self, levels: Vector) -> _Null:
        linear = self.family._well_curved and not self.family.has_classes
        if linear and np.isfinite(levels).all() and not self.moments.offset_share:
            return self._null_from_moments(float(levels[0]))
        # The mean of labels such as -1 and 1 says nothing.
        return self._null_by_passes(np.where(np.isfinite(levels), levels, 0.0))

    def evaluate(self, x: Vector, **wanted: Any) -> Derivatives:
        """Make one pass over the rows; see `Request`."""
        sums = self.rows.blocks.map(differentiate, Request(self.frame, x, **wanted))
        return Derivatives(*sums.reduce(add_fields))

    def _size_of_terms(self, loss: float, curvature: float) -> float:
        return float(loss + self.moments.least_loss + curvature * (not self._has_units))

    def squared_unit(self, loss: float, curvature: float) -> float:
        """Return the square of a large change in the predictor."""
        return 2 * loss / curvature if self._has_units and loss > 0 and curvature > 0 else 1.0

    def _constant(self, levels: Any) -> Vector:
        return np.append(levels, np.zeros(len(self.squares)))

    def _null_from_moments(self, level: float) -> _Null:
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
        return _Null(Point(self._constant(level), loss, gradient), float(mean.curvature[0]))

    def _null_by_passes(self, levels: Vector) -> _Null:
        count, free = len(levels), self.penalty.free_levels
        wanted = {"columns": np.empty(0, np.int64), "wants_spread": not self.family._well_curved}

        @functools.cache
        def sums_at(*levels: float) -> Derivatives:
            return self.evaluate(self._constant(levels), **wanted)

        def null_at(levels: Vector) -> _Null:
            found = sums_at(*levels)
            self._levels_hessian = found.hessian
            point = Point(self._constant(levels), found.loss, found.gradient)
            return _Null(point, float(found.hessian.diagonal().mean()), found.spread)

        def model_at(move: Vector) -> InterceptModel:
            (_, loss, gradient), curvature, _ = here = null_at(start + unit * move)
            slope, step, hessian = gradient[:count], np.zeros(count), self._levels_hessian
            if np.isfinite(hessian).all() and np.isfinite(slope).all():
                damping = np.diag(
                    np.where(hessian.diagonal() > 0, _ROUNDING * hessian.diagonal(), 1)
                )
                step[:free] = -np.linalg.solve((hessian + damping)[:free, :free], slope[:free])
            step *= -(slope @ step) > _NULL_GAIN * self._without_outliers(here)
            rounding = _ROUNDING * self._size_of_terms(loss, curvature)
            return InterceptModel(loss, slope * unit, step / unit, rounding)

        if not self._fits_level:
            return null_at(levels)
        first = null_at(start := levels + self.moments.intercept_shift)
        if not first.point.loss < np.inf and count == 1:
            # A loss that needs a positive predictor must start above the least offset.
            first = null_at(start := levels - self._least_offset)
        if not first.point.loss < np.inf:
            return first
        unit = math.sqrt(self.squared_unit(self._without_outliers(first), first.curvature))
        with np.errstate(all="ignore"):
            return null_at(start + unit * minimize_intercepts(model_at, np.zeros(count)))

    def _without_outliers(self, null: _Null) -> float:
        if self.family._well_curved or not null.curvature > 0:
            return null.point.loss
        squares, logs, weight = null.spread
        distance = math.exp(logs / weight) if weight > 0 else 0.0
        return loss_without_outliers(null.point.loss, null.curvature, squares, distance)

    def null_hessian(self) -> tuple[Matrix, Any]:
        """Return the Hessian if all rows had the mean curvature, as in Fisher scoring.

        Beside it is the anchor of a `Step`. Classes have no mean curvature, and take their own.
        """
        levels, anchor = np.array([[self.curvature]]), cast(Any, self.curvature)
        if self.family.has_classes:
            levels, anchor = self._levels_hessian, Anchor(self.null.x)
            if self.complete and self.moments.offset_share:
                return self.evaluate(
                    self.null.x, columns=np.arange(len(self.squares))
                ).hessian, anchor
        if not self.complete:
            return levels, anchor
        gram = np.outer(self._means, self._means)
        gram[1:, 1:] += self.moments.covariance
        return np.kron(gram, levels), anchor

    def alpha_max(self, point: Point, curvature: float) -> float:
        """Return the least alpha that holds the unpenalised fit, under a diagonal Hessian."""
        k = self.penalty.outputs
        model = self.penalty.diagonal(curvature * self.squares, point.x[k:], point.gradient[k:])
        return model.fitter.alpha_max()
