"""Divide and Concur for a list of losses that share one coefficient vector."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from dask.sizeof import sizeof
from numpy.typing import ArrayLike

from fastprox.checks import as_count, as_number, as_vector
from fastprox.distributed.consensus import Consensus
from fastprox.distributed.derivatives import Frame
from fastprox.distributed.small_fit import ScaledPenalty
from fastprox.distributed.subspace_gap import SubspaceGap
from fastprox.distributed.survey import Block
from fastprox.fitting.blocks.shards import Shards
from fastprox.fitting.options import specify
from fastprox.losses.base import Loss
from fastprox.losses.glm import GeneralizedLinearLoss
from fastprox.losses.gradient_check import gradient_complaint
from fastprox.penalties.base import Penalty
from fastprox.toolbox.result import Result
from fastprox.toolbox.runner import conclude


@sizeof.register(Loss)
def _weigh(loss: Loss) -> int:
    # Dask would otherwise take a loss to be small, and move it from worker to worker.
    return sum(map(sizeof, loss.__getstate__().values()))


def _checked(loss: Any) -> Loss:
    if not isinstance(loss, Loss):
        raise TypeError(
            f"losses must come from fastprox.losses, but one is a {type(loss).__name__}"
        )
    return loss


class _Traits(NamedTuple):
    size: int | None
    null_loss: float  # NaN for a loss with no duality gap
    needs_positive_x: bool


def _traits(loss: Loss) -> _Traits:
    if getattr(loss, "link", None) == "identity":
        return _Traits(loss.size, math.nan, True)
    tabular = isinstance(loss, GeneralizedLinearLoss)
    return _Traits(loss.size, loss._null_loss() if tabular else math.nan, False)  # type: ignore[attr-defined]


def _block(loss: GeneralizedLinearLoss) -> Block:
    A = scipy.sparse.eye_array(loss.size, format="csr") if loss.A is None else loss.A
    return Block(A, loss.response, A.shape[0])


def _common_size(traits: list[_Traits], B: Any, x0: ArrayLike | None) -> int:
    sizes = {item.size for item in traits if item.size is not None}
    if len(sizes) > 1:
        raise ValueError(f"losses must all take an x of one length, but take {sorted(sizes)}")
    if not sizes and x0 is None and B is None:
        raise ValueError("no loss gives the length of x, so x0 or B is needed")
    return int(sizes.pop() if sizes else np.shape(B)[1] if x0 is None else np.size(x0))


def divide_and_concur(
    losses: Iterable[Any],
    penalty: Penalty | None = None,
    *,
    B: Any = None,
    b: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    rho: float = 1.0,
    tol: float = 1e-8,
    max_iter: int = 2000,
) -> Result:
    """Minimise ``sum(loss(x) for loss in losses) + penalty(B x - b)`` by consensus ADMM.

    Each loss is one Dask task in each round, on your cluster if you have one. Only
    vectors of the length of x travel.

    Parameters
    ----------
    losses : list of Loss, or of Delayed or Future objects that give one
        Of any mix of families. A lazy loss is made on a worker and stays there.
    penalty : Penalty, optional
    B : array, sparse matrix or operator of shape (m, d), optional
    b : float or array of shape (m,), optional
    x0 : array of shape (d,), optional
        The start; by default zeros.
    rho : float, default 1.0
        The first value of ADMM's penalty parameter, as a multiple of each loss's own
        curvature. It then adapts.
    tol : float, default 1e-8
        The bound on the duality gap, relative to the losses' summed null loss. Where
        there is no gap it bounds ADMM's residuals, and `gap` is None.
    max_iter : int, default 2000
        The most rounds of local solves.

    Returns
    -------
    Result
        Its `history` holds the objective at the two ends only, since each costs a round.
    """
    if not isinstance(losses, Iterable):
        raise TypeError(f"losses must be a list of losses, got a {type(losses).__name__}")
    rho, tol = as_number("rho", rho, above=0), as_number("tol", tol, at_least=0)
    max_iter = as_count("max_iter", max_iter, at_least=1)
    sources = Shards.of_items(losses)
    if not sources.keys:
        raise ValueError("losses must hold at least one loss")
    sources = sources.map(_checked).keep()
    traits = sources.map(_traits).gather()
    size, positive = _common_size(traits, B, x0), any(item.needs_positive_x for item in traits)
    specification = specify(size, penalty, B=B, b=b, fit_intercept=False, positive=positive)
    specification = dataclasses.replace(specification, factors=np.ones_like(specification.factors))
    start = np.full(size, float(positive)) if x0 is None else as_vector("x0", x0, size)
    alpha, scaled = float(penalty is not None), ScaledPenalty(specification, np.ones(size))

    null_loss = sum(item.null_loss for item in traits)
    find_gap = SubspaceGap(sources.map(_block), Frame(np.zeros(size), 1.0), scaled)
    consensus = Consensus(sources, scaled, start, rho, keep_solvers=True)
    outcome = consensus.run(alpha, tol, max_iter, null_loss, find_gap if null_loss > 0 else None)
    faults = (sources.map(gradient_complaint, x).gather() for x in (start, outcome.x))
    own = not null_loss > 0  # only then can a loss be the user's
    fault = next(filter(None, itertools.chain.from_iterable(faults)), "") if own else ""
    ends = start, outcome.x
    history = [sources.map(operator.call, x).reduce(operator.add) + scaled(alpha, x) for x in ends]
    gap = None if math.isnan(outcome.gap) else outcome.gap
    fields: Any = {
        "x": outcome.x,
        "gap": gap,
        "n_iter": outcome.n_iter,
        "method": "divide_and_concur",
    }
    return conclude(outcome.status, np.array(history), fault=fault, **fields)
