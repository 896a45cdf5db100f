"""The passes of a Newton solve: the loss and its derivatives, summed over the blocks.

A point x is the predictor's level at the centre, then the coefficients.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastprox.distributed.shards import Sized
from fastprox.distributed.survey import Block
from fastprox.distributed.tiles import Tile, tiles
from fastprox.families.response import Response
from fastprox.jit import Indices, Vector
from fastprox.kernels import calls

# A row whose curvature has all but vanished still pulls, and the Gram matrix must show it.
_LEAST_CURVATURE_PER_GRADIENT = 1e-4


class RowTerms:
    """The loss of each of some rows at one predictor, and its first two derivatives."""

    def __init__(self, response: Response, eta: Vector) -> None:
        self._terms, self.eta = response.likelihood(), eta
        self.gradient, self.curvature = np.empty((2, len(eta)))
        self.loss = calls.differentiate(self._terms, eta, self.gradient, self.curvature)
        if response.family != "gaussian":
            floor = _LEAST_CURVATURE_PER_GRADIENT * np.abs(self.gradient)
            np.maximum(self.curvature, floor, out=self.curvature)

    @classmethod
    def at(cls, x: Vector, tile: Tile, response: Response) -> "RowTerms":
        """Return the terms of a tile's rows at a point."""
        return cls(response, tile.multiply(x) + response.offset)

    def mismatch(self, theta: Vector) -> float:
        """Return these rows' share of the duality gap with a dual point."""
        return calls.fenchel_young_gap(self._terms, self.eta, theta, 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What every block must know of the whole: the columns' centre and the total weight."""

    centre: Vector
    weight: float

    def response(self, block: Block) -> Response:
        """Return a block's response, weighted to give a mean over all rows."""
        return dataclasses.replace(block.response, weights=block.response.weights / self.weight)

    def parts(self, block: Block, gram_size: int = 0) -> Iterator[tuple[Tile, Response]]:
        """Yield each tile of a block with its response."""
        response = self.response(block)
        for tile in tiles(block.X, self.centre, gram_size) if len(response.y) else ():
            yield tile, response.subset(tile.rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """How a point was reached: from `origin`, with `inflation` times the Hessian at `anchor`.

    The gradient that this model predicts for each row is a dual point. Its image under X'
    is the model's gradient, which the penalty balances because the point minimises their sum.
    """

    origin: Vector
    anchor: Vector
    inflation: float


@dataclasses.dataclass(frozen=True, eq=False)
class Request(Sized):
    """What one pass must find at x."""

    frame: Frame
    x: Vector
    columns: Indices | None = None  # those whose Hessian is wanted
    step: Step | None = None  # given if the step's dual point is to be judged
    wants_dual_gradient: bool = False


@dataclasses.dataclass(eq=False)
class Derivatives(Sized):
    """Sums over some rows; a field that was not asked for stays 0."""

    loss: float = 0.0
    gradient: Any = 0.0
    hessian: Any = 0.0
    mismatch: float = 0.0
    dual_gradient: Any = 0.0
    largest_move: float = 0.0  # of any row's predictor, in the step


def merge_derivatives(first: Derivatives, second: Derivatives) -> Derivatives:
    """Return the sums over the rows of both."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = {name: value + getattr(second, name) for name, value in vars(first).items()}
    return Derivatives(**sums | {"largest_move": max(first.largest_move, second.largest_move)})


def _judge(
    request: Request, step: Step, tile: Tile, response: Response, here: RowTerms, out: Derivatives
) -> None:
    # The move is multiplied out afresh: a difference of two predictors would be mostly rounding.
    move = tile.multiply(request.x - step.origin)
    origin = anchor = RowTerms(response, here.eta - move)
    if response.family != "gaussian" and not np.array_equal(step.anchor, step.origin):
        anchor = RowTerms.at(step.anchor, tile, response)
    theta = origin.gradient + step.inflation * anchor.curvature * move
    out.mismatch += here.mismatch(theta)
    out.largest_move = max(out.largest_move, float(np.abs(move).max()))
    if request.wants_dual_gradient:
        out.dual_gradient += tile.multiply_transposed(theta)


@np.errstate(over="ignore", invalid="ignore")
def differentiate(block: Block, request: Request) -> Derivatives:
    """Answer a request for one block, reading X once."""
    out, columns = Derivatives(), request.columns
    for tile, response in request.frame.parts(block, 0 if columns is None else len(columns)):
        here = RowTerms.at(request.x, tile, response)
        out.loss += here.loss
        out.gradient += tile.multiply_transposed(here.gradient)
        if request.step is not None:
            _judge(request, request.step, tile, response, here, out)
        if columns is not None:
            out.hessian += tile.gram(here.curvature, columns)
    return out


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A point, with the loss and its gradient there."""

    x: Vector
    loss: float
    gradient: Vector
