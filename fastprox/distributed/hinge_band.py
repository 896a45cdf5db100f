"""A hinge loss on Dask, fitted to a band of rows near the fit (Portnoy and Koenker, 1997).

A sample of the rows gives a rough fit. The rows near it come to the client, and each block's
others are pooled into one row on either side. By convexity the pooled loss is a lower bound, and
it is the true loss while no pooled row changes side. Rows that do are added to the band.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fastprox.checks.memory import require_memory
from fastprox.distributed.row_blocks import Rows
from fastprox.distributed.small_fit import ScaledPenalty
from fastprox.distributed.survey import Block
from fastprox.families.response import Response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.options import specify
from fastprox.fitting.prediction import linear_predictor
from fastprox.fitting.problem import Fits, GlmData, Specification
from fastprox.fitting.tables import as_design
from fastprox.jit import Flags, Matrix, Vector
from fastprox.kernels import calls, status

# The sample and the band each hold this many times (columns * rows^2)^(1/3) rows, which makes the
# band a few times as wide as the sample's error.
_BAND_SIZE = 2.0
# The band doubles at most this often before it holds all rows, and as many rounds may add to it.
_MOST_ROUNDS = 60
# The fits at an infinite alpha give the null loss and the largest alpha.
_FLAT_TOL, _FLAT_ITERATIONS = 1e-10, 1000


class _Piece(NamedTuple):
    X: Any
    y: Vector  # less the offset
    weights: Vector


class _Band(NamedTuple):
    """The rows within `width` of the first fit, and those that a later one puts on another side."""

    coefs: Matrix
    intercepts: Vector
    width: float

    def including(self, fits: Fits) -> "_Band":
        coefs = np.vstack([self.coefs, fits.coefs])
        return _Band(coefs, np.append(self.intercepts, fits.intercepts), self.width)

    def residuals(self, block: Block) -> Matrix:
        eta = linear_predictor(block.X, self.coefs, self.intercepts, block.response.offset)
        return block.response.y[:, None] - eta

    def holds(self, residuals: Matrix) -> Flags:
        crosses = (np.sign(residuals) != np.sign(residuals[:, :1])).any(axis=1)
        return np.asarray(crosses | (np.abs(residuals[:, 0]) <= self.width))


def _take(block: Block, rows: Any) -> _Piece:
    y = block.response.y[rows] - block.response.offset[rows]
    return _Piece(block.X[rows].astype(np.float64), y, block.response.weights[rows])


def _sample(block: Block, share: float) -> _Piece:
    count = len(block.response.y)
    chosen = np.random.default_rng(count).permutation(count)[: math.ceil(share * count)]
    return _take(block, np.sort(chosen))


def _stack(parts: list[Any]) -> Any:
    if any(map(scipy.sparse.issparse, parts)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")
    return np.vstack(parts)


def _pool(block: Block, band: _Band, constants: Vector) -> _Piece:
    """Return the band's rows, and then the mean of the others on each side."""
    residuals, response = band.residuals(block), block.response
    inside = band.holds(residuals)
    near = _take(block, np.flatnonzero(inside))
    sides = response.weights * (~inside & (np.sign(residuals[:, 0]) == [[-1], [1]]))
    totals = sides.sum(axis=1)
    shares = sides[totals > 0] / totals[totals > 0, None]
    # Rounding must not make a constant column vary.
    means = np.where(np.isnan(constants), shares @ block.X, constants)
    y = np.append(near.y, shares @ (response.y - response.offset))
    return _Piece(_stack([near.X, means]), y, np.append(near.weights, totals[totals > 0]))


def _judge(block: Block, band: _Band) -> Vector:
    """Return the last fit's summed loss, its part on rows that crossed, and their number."""
    residuals, weights = band.residuals(block), block.response.weights
    crossed = band.holds(residuals) & ~band.holds(residuals[:, :-1])
    under, over = block.response.family._hinge or (0.0, 0.0)
    last = residuals[:, -1]
    loss = weights @ np.maximum(-under * last, -over * last)
    return np.array(
        [loss, (over - under) * weights[crossed] @ np.abs(last[crossed]), crossed.sum()]
    )


class BandFitter:
    """A model with a hinge loss, bound to blocks of rows; a `Fitter`."""

    def __init__(self, rows: Rows, specification: Specification) -> None:
        self._rows, self._given, self._survey = rows, specification, rows.survey(complete=False)
        means, variances = self._survey.moments.columns, self._survey.moments.covariance
        self._constants = np.where(variances > 0, np.nan, means)
        self._scales = ScaledPenalty.for_variances(specification, variances).scales
        self._share = _BAND_SIZE * ((rows.n_features + 1) / self._survey.rows) ** (1 / 3)
        self._require_room(self._share)
        self._sampled = self._join(rows.blocks.map(_sample, self._share).gather())

    def _require_room(self, share: float) -> None:
        # The pieces, their stack and the solver's copy are all held at once.
        doubles = int(3 * min(share, 1.0) * self._survey.nbytes / 8)
        work = f"The {self._rows.family.name} family's band of rows from Dask"
        require_memory(work, doubles, "use fewer columns, or a smooth family such as Huber")

    def _join(self, pieces: list[_Piece]) -> GlmData:
        X, y, weights = (list(parts) for parts in zip(*pieces, strict=True))
        stacked = _stack(X) @ scipy.sparse.diags_array(1 / self._scales)
        values = np.concatenate(y)
        response = Response(self._rows.family, values, np.concatenate(weights), 0 * values)
        return GlmData(as_design(stacked), response)

    def _fit(
        self, model: Specification, alpha: float, tol: float, max_iter: int
    ) -> tuple[Fits, PathDriver]:
        """Return the fit to all rows, and the last reduced problem."""
        penalty = ScaledPenalty(model, self._scales)
        scaled = penalty.on_scaled_columns(fit_intercept=model.fit_intercept)

        def solve(data: GlmData, start: Fits | None) -> tuple[Fits, PathDriver]:
            driver = PathDriver(data, scaled)
            point = (start.coefs[0] * self._scales, start.intercepts[0]) if start else None
            fits = driver.solve(np.array([alpha]), tol=tol / 2, max_iter=max_iter, start=point)
            fits.coefs[:] = penalty.unscaled(fits.coefs)
            return fits, driver

        (fits, driver), share, blocks = solve(self._sampled, None), self._share, self._rows.blocks
        if share >= 1:
            return fits, driver
        rough = self._sampled.X @ (fits.coefs[0] * self._scales) + fits.intercepts[0]
        distances = np.abs(self._sampled.response.y - rough)
        band = _Band(fits.coefs, fits.intercepts, float(np.quantile(distances, share)))
        for _ in range(_MOST_ROUNDS):
            fits, driver = solve(
                self._join(blocks.map(_pool, band, self._constants).gather()), fits
            )
            loss, excess, crossed = blocks.map(_judge, band.including(fits)).reduce(np.add)
            fits.losses[0] = loss / self._survey.weight
            fits.gaps[0] += excess / self._survey.weight
            if excess <= tol / 2 * driver.null_loss * self._survey.weight:
                return fits, driver
            if crossed <= share * self._survey.rows:
                band = band.including(fits)
            else:  # the band missed the fit
                self._require_room(share := 2 * share)
                band = band._replace(width=np.quantile(distances, share) if share < 1 else np.inf)
        fits.statuses[0] = status.ITERATION_LIMIT
        return fits, driver

    @functools.cached_property
    def null_loss(self) -> float:
        model = specify(self._rows.n_features, fit_intercept=self._given.fit_intercept)
        return float(self._fit(model, math.inf, _FLAT_TOL, _FLAT_ITERATIONS)[0].losses[0])

    def alpha_max(self) -> float:
        return self._fit(self._given, math.inf, _FLAT_TOL, _FLAT_ITERATIONS)[1].alpha_max()

    def solve(self, alphas: Vector, *, tol: float, max_iter: int, start: Any = None) -> Fits:
        fits = Fits.empty(alphas, self._rows.n_features)
        for index, alpha in enumerate(alphas):
            fits.put([index], self._fit(self._given, float(alpha), tol, max_iter)[0])
            calls.publish_progress(index + 1)
        return fits
