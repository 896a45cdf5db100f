"""A model bound to its rows: what both distributed solvers start from."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from fastprox.distributed.derivatives import (
    Derivatives,
    Frame,
    Point,
    Request,
    differentiate,
    merge_derivatives,
)
from fastprox.distributed.rows import Rows
from fastprox.distributed.survey import divergence
from fastprox.families.response import inverse_link
from fastprox.fitting.problem import Specification
from fastprox.fitting.structured import penalty_value
from fastprox.jit import Indices, Matrix, Vector

NO_COLUMNS: Indices = np.empty(0, np.int64)
_MOST_NULL_PASSES = 100
# Where the responses are all at the edge of their range, the mean stops this far from it.
_EDGE = 1e-12


class Solution(NamedTuple):
    """The end of a solve at one alpha."""

    x: Vector
    loss: float
    gap: float
    n_iter: int
    status: int


def _link(family: str, mean: float) -> float:
    if family == "gaussian":
        return mean
    with np.errstate(divide="ignore"):
        return float(logit(min(max(mean, 0), 1)) if family == "binomial" else np.log(max(mean, 0)))


def _variance(family: str, mean: float) -> float:
    return {"gaussian": 1.0, "binomial": mean * (1 - mean), "poisson": mean}[family]


class Problem:
    """The moments of the rows and the null fit. Without an offset, one pass finds them all."""

    def __init__(self, rows: Rows, specification: Specification, *, complete: bool) -> None:
        self.rows, self.specification, self.family = rows, specification, rows.family
        self.survey = survey = rows.survey(complete=complete)
        self.frame = Frame(survey.means * specification.fit_intercept, survey.weight)
        self.squares: Vector = survey.variances + (survey.means - self.frame.centre) ** 2
        scaled = specification.standardize & (survey.variances > 0)
        self.scales: Vector = np.where(scaled, np.sqrt(survey.variances), 1.0)
        level = _link(self.family, survey.mean_y) if specification.fit_intercept else 0.0
        self.has_minimum = math.isfinite(level)
        if not self.has_minimum:
            level = math.copysign(math.log(_EDGE), level)
        self.null_columns, self.null, self.null_hessian = (
            self._null_by_passes(level) if survey.has_offset else self._null_from_moments(level)
        )
        if not np.isfinite(self.null.loss):
            raise ValueError("y is so large that the loss overflows; rescale it")

    def evaluate(self, x: Vector, **wanted: Any) -> Derivatives:
        """Make one pass over the rows; see `Request`."""
        request = Request(self.frame, x, **wanted)
        found: Derivatives = self.rows.blocks.map(differentiate, request).reduce(merge_derivatives)
        return found

    def _constant(self, level: float) -> Vector:
        return np.concatenate([[level], np.zeros(self.rows.n_features)])

    def _null_from_moments(self, level: float) -> tuple[Indices, Point, Matrix]:
        survey, family = self.survey, self.family
        exact = self.specification.fit_intercept and self.has_minimum
        mean = survey.mean_y if exact else float(inverse_link(family, np.array(level)))
        means = np.concatenate([[1.0], survey.means - self.frame.centre])
        gradient = (mean - survey.mean_y) * means - np.concatenate([[0.0], survey.cross])
        loss = survey.constant_loss + float(divergence(family, survey.mean_y, mean))
        columns, gram = NO_COLUMNS, np.ones((1, 1))
        if survey.complete:
            columns, gram = np.arange(self.rows.n_features), np.outer(means, means)
            gram[1:, 1:] += survey.covariance
        point = Point(self._constant(level), max(loss, 0.0), gradient)
        return columns, point, _variance(family, mean) * gram

    def _null_by_passes(self, level: float) -> tuple[Indices, Point, Matrix]:
        """Match the mean prediction to the mean of y, by Newton's method on the link's scale."""
        family, goal = self.family, level
        free = self.specification.fit_intercept and self.has_minimum
        low, high, reach = -math.inf, math.inf, 16.0
        for _ in range(_MOST_NULL_PASSES):
            x = self._constant(level)
            found = self.evaluate(x, columns=NO_COLUMNS)
            slope, curvature = float(found.gradient[0]), float(found.hessian[0, 0])
            error = slope / curvature if curvature else 0.0
            if not free or slope * error <= 1e-8 * found.loss or abs(error) < 1e-12:
                break
            low, high = (low, level) if slope > 0 else (level, high)
            mean = self.survey.mean_y + slope
            step = abs((goal - _link(family, mean)) * _variance(family, mean) / curvature)
            level -= math.copysign(step if 0 < step < reach else reach, slope)
            level, reach = level if low < level < high else (low + high) / 2, 2 * reach
        columns = np.arange(self.rows.n_features) if self.survey.complete else NO_COLUMNS
        if len(columns):
            found = self.evaluate(x, columns=columns)
        return columns, Point(x, found.loss, found.gradient), found.hessian

    def penalty(self, alpha: float, x: Vector) -> float:
        """Return the penalty at a point."""
        return penalty_value(self.specification, alpha, x[1:] * self.scales)

    def to_point(self, coefs: Vector, intercept: float) -> Vector:
        """Return the point of a fit, whose intercept is taken at the centre."""
        level = intercept * self.specification.fit_intercept + self.frame.centre @ coefs
        return np.concatenate([[level], coefs])

    def intercept(self, x: Vector) -> float:
        """Return a point's intercept at the origin."""
        return float(x[0] - self.frame.centre @ x[1:])
