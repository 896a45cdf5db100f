"""A duality gap that needs no Gram matrix.

The dual points are searched within the span of a few vectors: the rows' gradient, and how it
would change along some directions. The best of them solves a Gaussian fit with that few rows,
so any penalty will do. The directions must cover those that the penalty leaves free.
"""

import dataclasses
import math
import operator

import numpy as np

from fastprox.distributed.derivatives import Frame, RowTerms
from fastprox.distributed.quadratic import LeastSquares, Quadratic
from fastprox.distributed.shards import Shards, Sized
from fastprox.distributed.survey import Block
from fastprox.distributed.tiles import Tile
from fastprox.fitting.problem import Specification
from fastprox.fitting.structured import penalty_value
from fastprox.jit import Matrix, Vector

MOST_DIRECTIONS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class _Span(Sized):
    frame: Frame
    x: Vector
    directions: Matrix

    def basis(self, tile: Tile, terms: RowTerms) -> Matrix:
        changes = [terms.curvature * tile.multiply(direction) for direction in self.directions]
        return np.array([terms.gradient, *changes])


@np.errstate(over="ignore", invalid="ignore")
def _project(block: Block, span: _Span) -> Matrix:
    """Return the basis's Gram matrix in the inverse curvature, beside its products with X."""
    count = len(span.directions) + 1
    sums = np.zeros((count, count + len(span.x)))
    for tile, response in span.frame.parts(block):
        terms = RowTerms.at(span.x, tile, response)
        basis = span.basis(tile, terms)
        sums[:, :count] += basis / np.where(terms.curvature > 0, terms.curvature, np.inf) @ basis.T
        sums[:, count:] += [tile.multiply_transposed(vector) for vector in basis]
    return sums


@np.errstate(over="ignore", invalid="ignore")
def _mismatch(block: Block, span: _Span, weights: Vector) -> float:
    total = 0.0
    for tile, response in span.frame.parts(block):
        terms = RowTerms.at(span.x, tile, response)
        change = terms.curvature * tile.multiply(weights[1:] @ span.directions)
        total += terms.mismatch(weights[0] * terms.gradient + change)
    return total


def free_directions(specification: Specification, scales: Vector, alpha: float) -> Matrix | None:
    """Return rows that span the coefficients which cost no penalty, or None if too many do."""
    size = len(scales)
    if size <= MOST_DIRECTIONS:
        return np.eye(size)
    if specification.sparsity > 0:
        return np.empty((0, size))
    if alpha == 0:
        return None
    unbounded = np.full(size, np.inf)
    plain = dataclasses.replace(specification, lower=-unbounded, upper=unbounded, b=None)
    random, found = np.random.default_rng(0), np.empty((0, size))
    # At an infinite alpha the prox is the projection onto them.
    for _ in range(MOST_DIRECTIONS + 1):
        model = LeastSquares.diagonal(np.ones(size), random.normal(size=size), plain, np.ones(size))
        probe = model.minimize(math.inf, 0.0, None).x
        probe -= found.T @ (found @ probe)
        if not np.linalg.norm(probe) > 1e-6:
            return found / scales
        found = np.vstack([found, probe / np.linalg.norm(probe)])
    return None


class Sketch:
    """Finds the gap at a point of one problem, in two passes."""

    def __init__(
        self, blocks: Shards, frame: Frame, specification: Specification, scales: Vector
    ) -> None:
        self._blocks, self._frame = blocks, frame
        self._specification, self._scales = specification, scales
        self._free: dict[bool, Matrix | None] = {}

    def _free_directions(self, alpha: float) -> Matrix | None:
        if (alpha > 0) not in self._free:
            self._free[alpha > 0] = free_directions(self._specification, self._scales, alpha)
        return self._free[alpha > 0]

    def gap(self, alpha: float, accuracy: float, x: Vector, moves: list[Vector]) -> float:
        """Return a duality gap at x, or NaN if none can be had; `moves` may tighten it."""
        specification, scales = self._specification, self._scales
        free = self._free_directions(alpha) if specification.penalty.convex else None
        if free is None:
            return math.nan
        level = np.eye(int(specification.fit_intercept), len(x))
        moves = moves if len(free) < len(scales) else []
        span = _Span(self._frame, x, np.vstack([level, np.pad(free, ((0, 0), (1, 0))), *moves]))
        sums = self._blocks.map(_project, span).reduce(operator.add)
        if not np.isfinite(sums).all():
            return math.inf
        gram, products = np.hsplit(sums, [len(sums)])

        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > 1e-10
        # Each row weighs the basis into one of an orthonormal set.
        mixing = (vectors[:, kept] / np.sqrt(values[kept])).T / lengths
        rotation = np.linalg.qr(mixing @ products[:, :1], mode="complete")[0]
        mixing = rotation.T @ mixing
        R, here = mixing @ products, mixing @ gram[:, 0]
        model = Quadratic(R, R @ x - here, np.arange(len(scales)), specification, scales)
        best = model.minimize(alpha, accuracy, None)
        if math.isnan(best.gap):
            return math.nan

        dual = here + R @ (best.x - x)
        mismatch = self._blocks.map(_mismatch, span, dual @ mixing).reduce(operator.add)
        ours, theirs = (penalty_value(specification, alpha, z[1:] * scales) for z in (x, best.x))
        gap = mismatch + ours - theirs + dual @ (R @ (x - best.x)) + 2 * best.gap
        return math.inf if math.isnan(gap) else max(float(gap), 0.0)
