"""A quadratic plus the penalty is a small Gaussian fit, which the in-memory solvers do."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fastprox.distributed.derivatives import Point
from fastprox.families.response import Response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.problem import GlmData, Specification
from fastprox.jit import Indices, Matrix, Vector
from fastprox.kernels import status
from fastprox.penalties.groups import GroupedPenalty

_MOST_ITERATIONS = 2000
# Each pass is dear and the small fit is cheap, so it is always solved well.
_TIGHTEST, _LOOSEST = 1e-15, 1e-9
# The relative error of a summed Gram matrix. It is added to the diagonal, to keep it definite.
_GRAM_ROUNDING = 1e-13


def restrict(specification: Specification, columns: Indices) -> Specification:
    """Return the model of some columns, for a penalty on single columns or on whole groups."""
    size, penalty, terms = len(specification.lower), specification.penalty, columns
    if len(columns) == size:
        return specification
    if isinstance(penalty, GroupedPenalty):
        labels = term_labels(specification)[columns]
        penalty = dataclasses.replace(penalty, groups=labels)  # type: ignore[call-arg]
        terms = np.unique(labels)
    return dataclasses.replace(
        specification,
        penalty=penalty,
        factors=specification.factors[terms],
        lower=specification.lower[columns],
        upper=specification.upper[columns],
        b=None if specification.b is None else specification.b[columns],
    )


def term_labels(specification: Specification) -> Indices:
    """Return the penalised term to which each column belongs."""
    labels = np.arange(len(specification.lower))
    if isinstance(specification.penalty, GroupedPenalty):
        members, starts = specification.penalty.partition(len(labels))
        labels[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return labels


class Minimum(NamedTuple):
    """Where a quadratic plus the penalty is least."""

    x: Vector
    gap: float  # NaN where the penalty allows none
    settled: bool  # False if the solver ran out of iterations


class LeastSquares:
    """|R w - target|^2 / 2 + penalty(scales * w), within the bounds on w."""

    def __init__(
        self, R: Any, target: Vector, specification: Specification, scales: Vector
    ) -> None:
        self._scales, self._bounds = scales, (specification.lower, specification.upper)
        scaled = dataclasses.replace(
            specification,
            lower=specification.lower * scales,
            upper=specification.upper * scales,
            fit_intercept=False,
            standardize=False,
        )
        # A fitter takes the mean over its rows.
        count = len(target)
        root = math.sqrt(count)
        if scipy.sparse.issparse(R):
            design = (R @ scipy.sparse.diags_array(root / scales)).tocsc()
        else:
            design = np.asfortranarray(R * (root / scales))
        response = Response("gaussian", root * target, np.ones(count), np.zeros(count))
        self.fitter = PathDriver(GlmData(design, response), scaled)

    @classmethod
    def diagonal(
        cls, curvatures: Vector, centre: Vector, specification: Specification, scales: Vector
    ) -> "LeastSquares":
        """Return the problem whose quadratic is sum(curvatures * (w - centre)^2) / 2."""
        roots = np.sqrt(curvatures)
        return cls(scipy.sparse.diags_array(roots), roots * centre, specification, scales)

    def minimize(self, alpha: float, accuracy: float, start: Vector | None) -> Minimum:
        """Solve to a gap of `accuracy` or better."""
        tol = min(max(accuracy / (self.fitter.null_loss or 1.0), _TIGHTEST), _LOOSEST)
        # From zero, a non-convex fit finds its own way down to alpha.
        warm = (start * self._scales, 0.0) if start is not None and start.any() else None
        fits = self.fitter.solve(np.array([alpha]), tol=tol, max_iter=_MOST_ITERATIONS, start=warm)
        coefs = np.clip(fits.coefs[0] / self._scales, *self._bounds)
        settled = fits.statuses[0] in (status.CONVERGED, status.STALLED)
        return Minimum(coefs, float(fits.gaps[0]), settled)


class Quadratic:
    """|R x - target|^2 / 2 over the intercept and some columns, plus the penalty.

    Only the first row of R sees the intercept, which can therefore always make it zero.
    """

    def __init__(
        self,
        R: Matrix,
        target: Vector,
        columns: Indices,
        specification: Specification,
        scales: Vector,
    ) -> None:
        self._columns, self._size = columns, len(scales) + 1
        self._first_row = (R[0], target[0]) if specification.fit_intercept else None
        skipped = int(specification.fit_intercept)
        R, target = R[skipped:, 1:], target[skipped:]
        if not len(target):
            R, target = np.zeros((1, len(columns))), np.zeros(1)
        self.rest = None
        if len(columns):
            self.rest = LeastSquares(R, target, restrict(specification, columns), scales[columns])

    def minimize(self, alpha: float, accuracy: float, start: Vector | None) -> Minimum:
        """Return the minimiser over all coefficients, with zeros outside the columns."""
        x, found = np.zeros(self._size), Minimum(np.empty(0), 0.0, True)
        if self.rest is not None:
            warm = None if start is None else start[1 + self._columns]
            found = self.rest.minimize(alpha, accuracy, warm)
        x[1 + self._columns] = found.x
        if self._first_row is not None:
            row, target = self._first_row
            x[0] = (target - row[1:] @ found.x) / row[0]
        return found._replace(x=x)


class Factor:
    """The Cholesky factor of a Hessian, less the rows of columns that do not vary."""

    def __init__(self, anchor: Vector, columns: Indices, hessian: Matrix, intercept: bool) -> None:
        self.anchor, self.columns = anchor, columns
        self._positions = np.concatenate([[0], 1 + columns])
        self._diagonal = np.maximum(hessian.diagonal(), 0.0)
        self._diagonal[0] = max(self._diagonal[0], np.finfo(float).tiny) * intercept
        self._live = live = np.flatnonzero(self._diagonal)
        roots = np.sqrt(self._diagonal[live])
        unit = hessian[np.ix_(live, live)] / roots / roots[:, None]
        for damping in _GRAM_ROUNDING * 100.0 ** np.arange(10):
            np.fill_diagonal(unit, 1 + damping)
            upper, failed = scipy.linalg.lapack.dpotrf(unit) if len(live) else (unit, 0)
            if not failed:
                break
        self._damping = damping
        self._R = np.zeros((len(live), len(hessian)))
        self._R[:, live] = upper * roots

    def squared_length(self, step: Vector) -> float:
        """Return step' H step."""
        return float(np.square(self._R @ step[self._positions]).sum())

    def rounding(self, step: Vector) -> float:
        """Return how far rounding in H may have moved the model's value after a step."""
        return float(self._damping * (self._diagonal @ step[self._positions] ** 2))

    def quadratic(
        self, point: Point, inflation: float, specification: Specification, scales: Vector
    ) -> Quadratic:
        """Return Newton's model about a point, with H multiplied by `inflation`."""
        R, positions = math.sqrt(inflation) * self._R, self._positions
        pull = point.gradient[positions][self._live]
        if len(pull):
            pull = scipy.linalg.solve_triangular(R[:, self._live], pull, trans="T")
        return Quadratic(R, R @ point.x[positions] - pull, self.columns, specification, scales)
