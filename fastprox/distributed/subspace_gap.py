"""A duality gap that needs no Gram matrix.

The dual points are searched within the span of a few vectors: the rows' gradient, and how it
would change along some directions. The best of them solves a Gaussian fit with that few rows,
so any penalty will do. The directions must cover those that the penalty leaves free.
"""

import dataclasses
import functools
import math
import operator

import numpy as np

from fastprox.distributed.derivatives import Frame, RowTerms
from fastprox.distributed.small_fit import Quadratic, ScaledPenalty
from fastprox.distributed.survey import Block
from fastprox.fitting.blocks.shards import Shards
from fastprox.jit import Matrix, Vector

# Each direction costs two products with X, and adds a vector to the message.
_MOST_DIRECTIONS = 64
# A vector adds nothing to a span if the square of its part outside it is below this share.
_DEPENDENT = 1e-10


@np.errstate(over="ignore", invalid="ignore")
def _project(block: Block, frame: Frame, x: Vector, directions: Matrix) -> Matrix:
    """Return the basis's Gram matrix in the inverse curvature, beside its products with X."""
    count = len(directions) + 1
    sums = np.zeros((count, count + len(x)))
    for tile, response in frame.parts(block):
        terms = RowTerms(response, tile.multiply(x))
        basis = np.array([terms.gradient, *(terms.times(tile.multiply(d)) for d in directions)])
        sums[:, :count] += basis / terms.divisors() @ basis.T
        sums[:, count:] += [tile.multiply_transposed(vector) for vector in basis]
    return sums


@np.errstate(over="ignore", invalid="ignore")
def _loss_gap(block: Block, frame: Frame, x: Vector, scale: float, move: Vector) -> float:
    total = 0.0
    for tile, response in frame.parts(block):
        terms = RowTerms(response, tile.multiply(x))
        theta = scale * terms.gradient + terms.times(tile.multiply(move))
        total += terms.fenchel_young_gap(theta)
    return total


@dataclasses.dataclass(frozen=True, eq=False)
class SubspaceGap:
    """Finds the gap at a point of one problem, in two passes."""

    blocks: Shards
    frame: Frame
    penalty: ScaledPenalty

    @functools.cached_property
    def _null_space(self) -> Matrix | None:
        """Rows that span the coefficients which cost no penalty, or None if too many do."""
        size, given = len(self.penalty.scales), self.penalty.specification
        ones, random, found = np.ones(size), np.random.default_rng(0), np.empty((0, size))
        plain = dataclasses.replace(given, lower=-np.inf * ones, upper=np.inf * ones, b=None)
        # At an infinite alpha the prox is the projection onto them.
        for _ in range(_MOST_DIRECTIONS + 1):
            model = ScaledPenalty(plain, ones).diagonal(ones, random.normal(size=size))
            probe = model.minimize(math.inf, 0.0, None).x
            probe -= found.T @ (found @ probe)
            if not probe @ probe > _DEPENDENT:
                return found / self.penalty.scales
            found = np.vstack([found, probe / np.linalg.norm(probe)])
        return None

    def _free_directions(self, alpha: float) -> Matrix | None:
        size = len(self.penalty.scales)
        if size <= _MOST_DIRECTIONS:
            return np.eye(size)
        if self.penalty.specification.sparsity > 0:
            return np.empty((0, size))
        return self._null_space if alpha > 0 else None

    def __call__(self, alpha: float, accuracy: float, x: Vector, moves: list[Vector]) -> float:
        """Return a duality gap at x, or NaN if none can be had; `moves` may tighten it."""
        penalty, given, size = self.penalty, self.penalty.specification, len(self.penalty.scales)
        free = self._free_directions(alpha) if given.penalty.convex else None
        if free is None:
            return math.nan
        # The toolbox's points have no intercept.
        k, moves = penalty.outputs, moves * (len(free) < size)
        x, *moves = (np.pad(v, (size + k - len(v), 0)) for v in [x, *moves])
        levels = np.eye(penalty.free_levels, len(x))
        directions = np.vstack([levels, np.pad(free, ((0, 0), (k, 0))), *moves])
        sums = self.blocks.map(_project, self.frame, x, directions).reduce(operator.add)
        if not np.isfinite(sums).all():
            return math.inf
        gram, products = np.hsplit(sums, [len(sums)])

        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > _DEPENDENT
        # Each row weighs the basis into one of an orthonormal set.
        mixing = (vectors[:, kept] / np.sqrt(values[kept])).T / lengths
        mixing = np.linalg.qr(mixing @ products[:, :k], mode="complete")[0].T @ mixing
        R, here = mixing @ products, mixing @ gram[:, 0]
        best = Quadratic(R, R @ x - here, np.arange(size), penalty).minimize(alpha, accuracy, None)
        if math.isnan(best.gap):
            return math.nan

        dual = here + R @ (best.x - x)
        scale, move = dual @ mixing[:, 0], dual @ mixing[:, 1:] @ directions
        gap = self.blocks.map(_loss_gap, self.frame, x, scale, move).reduce(operator.add)
        gap += penalty(alpha, x[k:]) - penalty(alpha, best.x[k:])
        gap += dual @ (R @ (x - best.x)) + 2 * best.gap
        return math.inf if math.isnan(gap) else max(float(gap), 0.0)
