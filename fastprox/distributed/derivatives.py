"""The passes of a Newton solve: the loss and its derivatives, summed over the blocks.

A point x is the predictor's level at the centre in each output, then the coefficients.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastprox.distributed.survey import Block
from fastprox.distributed.tiles import Tile, tiles
from fastprox.families.response import Response
from fastprox.fitting.blocks.shards import add_fields
from fastprox.fitting.null_model import spread_of_rows
from fastprox.jit import Indices, Vector, kernel
from fastprox.kernels import calls
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.kinks import curve_towards_kinks

# A row whose curvature has all but vanished still has a slope, and the Gram matrix must show it.
_LEAST_CURVATURE_PER_GRADIENT = 1e-4
# With no finite minimiser, Newton's method keeps moving some predictor by about 1.
_RECEDING_MOVE = 0.9


@kernel
def _hessian_product(likelihood: Likelihood, curvature: Vector, v: Vector, out: Vector) -> None:
    likelihood.hessian_product(curvature, v, out)


class RowTerms:
    """The loss of some rows at a predictor less the offset, and its first two derivatives."""

    def __init__(self, response: Response, predictor: Vector) -> None:
        self._terms, self._eta = response.likelihood(), predictor + response.offset.T.ravel()
        self._response, family, size = response, response.family, len(predictor)
        self.gradient, self.curvature = np.empty(size), np.empty(size * (1 + family.has_classes))
        self.loss = calls.differentiate(self._terms, self._eta, self.gradient, self.curvature)
        # Any other family has a floor of its own, in the units of its predictor.
        if family._well_curved and not (family._has_identity_link or family.has_classes):
            floor = _LEAST_CURVATURE_PER_GRADIENT * np.abs(self.gradient)
            np.maximum(self.curvature, floor, out=self.curvature)

    def times(self, move: Vector) -> Vector:
        """Return the Hessian times a move of the predictor."""
        if len(self.curvature) == len(move):
            return self.curvature * move
        product = np.empty(len(move))
        _hessian_product(self._terms, self.curvature, move, product)
        return product

    def anticipate(self, expected: Vector) -> None:
        """Add curvature where the slopes are not those expected; see `anticipate_kinks`."""
        curve_towards_kinks(
            self._response.kinks, self._eta, self.gradient, expected, self.curvature
        )

    def divisors(self) -> Vector:
        """Return a diagonal whose inverse undoes `times`, up to a move that changes nothing."""
        divisors, weights = self.curvature, self._response.weights
        if len(divisors) > len(self.gradient):  # for the softmax, the weighted probabilities
            divisors = (
                divisors[len(self.gradient) :].reshape(-1, len(weights)) * weights**0.5
            ).ravel()
        return np.where(divisors > 0, divisors, np.inf)

    def spread(self) -> Vector:
        """Return these rows' share of what sets a robust loss's scale."""
        squares, distance = spread_of_rows(self._response, self._eta, self.gradient)
        weight = self._response.weights.sum() * (distance > 0)
        return np.array([squares, weight * np.log(distance or 1.0), weight])

    def fenchel_young_gap(self, theta: Vector) -> float:
        """Return these rows' share of the duality gap with a dual point."""
        return calls.fenchel_young_gap(self._terms, self._eta, theta, 1.0)


class Frame(NamedTuple):
    """What every block must know of the whole: the columns' centre and the total weight."""

    center: Vector
    weight: float

    def response(self, block: Block) -> Response:
        """Return a block's response, weighted to give a mean over all rows."""
        return dataclasses.replace(block.response, weights=block.response.weights / self.weight)

    def parts(self, block: Block, gram_size: int = 0) -> Iterator[tuple[Tile, Response]]:
        """Yield each tile of a block with its response."""
        response = self.response(block)
        for tile in tiles(block.X, self.center, gram_size) if len(response.y) else ():
            yield tile, response.subset(tile.rows)


class Step(NamedTuple):
    """How a point was reached: from `origin`, with `inflation` times the Hessian at `anchor`.

    The gradient that this model predicts for each row is a dual point. Its image under X'
    is the model's gradient, which the penalty balances because the point minimises their sum.
    """

    origin: Vector
    anchor: "Anchor | float"  # a number is the curvature that was given to every row
    inflation: float


class Anchor(NamedTuple):
    """Where a Hessian was taken. Given the step that led there, it anticipates the kinks."""

    x: Vector
    step: Step | None = None

    @property
    def depth(self) -> int:
        """The number of steps that a block must retrace."""
        before = self.step and self.step.anchor
        return before.depth + 1 if isinstance(before, Anchor) else 0


class Request(NamedTuple):
    """What one pass must find at x."""

    frame: Frame
    x: Vector
    columns: Indices | None = None  # those whose Hessian is wanted
    step: Step | None = None  # given if the gap of the step's dual point is wanted
    wants_dual_gradient: bool = False
    wants_spread: bool = False
    history: Step | None = None  # that of the `Anchor` whose Hessian is wanted


class Derivatives(NamedTuple):
    """Sums over some rows; a field that was not asked for stays 0."""

    loss: float = 0.0
    gradient: Any = 0.0
    hessian: Any = 0.0
    gap: float = 0.0  # the loss's Fenchel-Young gap with the step's dual point
    dual_gradient: Any = 0.0
    receding_length: Any = 0.0  # the part of the step's squared length that is in long moves
    spread: Any = (
        0.0  # squared slopes; and the log of the median residual, weighted, and that weight
    )


def _retrace(
    tile: Tile, response: Response, x: Vector, predictor: Vector, step: Step
) -> tuple[Vector, Vector, Vector]:
    """Return the gradient that a step's model predicts, its Hessian's diagonal, and H move."""
    # The move is multiplied out afresh: a difference of predictors would be mostly rounding.
    move = tile.multiply(x - step.origin)
    origin, anchor = RowTerms(response, predictor - move), step.anchor
    if isinstance(anchor, Anchor):
        same = anchor.step is None and np.array_equal(anchor.x, step.origin)
        terms = origin if same else RowTerms(response, there := tile.multiply(anchor.x))
        if anchor.step is not None:
            terms.anticipate(_retrace(tile, response, anchor.x, there, anchor.step)[0])
        diagonal, change = terms.curvature[: len(move)], terms.times(move)
    else:
        diagonal = anchor * response.weights
        change = diagonal * move
    return origin.gradient + step.inflation * change, diagonal, change


def _differentiate_tile(tile: Tile, response: Response, request: Request) -> Derivatives:
    predictor, step = tile.multiply(request.x), request.step
    here = RowTerms(response, predictor)
    found = Derivatives(here.loss, tile.multiply_transposed(here.gradient))
    if step is not None:
        theta, diagonal, change = _retrace(tile, response, request.x, predictor, step)
        distances = np.abs(change) / np.where(diagonal > 0, diagonal, np.inf)
        found = found._replace(
            gap=here.fenchel_young_gap(theta),
            dual_gradient=tile.multiply_transposed(theta) if request.wants_dual_gradient else 0.0,
            receding_length=np.abs(change) @ np.where(distances < _RECEDING_MOVE, 0.0, distances),
        )
    if request.wants_spread:
        found = found._replace(spread=here.spread())
    if request.columns is not None:
        if request.history is not None:
            if request.history is not step:
                theta = _retrace(tile, response, request.x, predictor, request.history)[0]
            here.anticipate(theta)
        found = found._replace(hessian=tile.gram(here.curvature, request.columns))
    return found


@np.errstate(over="ignore", invalid="ignore")
def differentiate(block: Block, request: Request) -> Derivatives:
    """Answer a request for one block, reading X once."""
    total, size = Derivatives(), 0 if request.columns is None else len(request.columns)
    for tile, response in request.frame.parts(block, size):
        total = add_fields(total, _differentiate_tile(tile, response, request))
    return total
