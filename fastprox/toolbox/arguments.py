"""The checks that turn a user's loss, penalty and matrix into a `Problem`."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_vector
from fastprox.losses.base import Loss
from fastprox.losses.glm import GeneralizedLinearLoss
from fastprox.losses.linear_maps import check_operator
from fastprox.penalties.base import Penalty
from fastprox.penalties.concave import refuse_rescaling
from fastprox.penalties.elastic import L1
from fastprox.toolbox.composite_problem import PROJECTING_STEP, Problem
from fastprox.toolbox.weighted import WeightedSeparable, weigh


def _check_losses(loss: Any) -> tuple[Loss, ...]:
    losses = tuple(loss) if isinstance(loss, list | tuple) else (loss,)
    if not losses or not all(isinstance(part, Loss) for part in losses):
        raise TypeError(f"loss must come from fastprox.losses, or be a list of such; got {loss!r}")
    return losses


def _check_penalty(penalty: Any) -> Penalty:
    acts_on_rows = isinstance(penalty, GeneralizedLinearLoss) and penalty.A is None
    if acts_on_rows and not penalty._nonnegative:
        return penalty._as_penalty()
    if penalty is None or isinstance(penalty, Penalty):
        return L1(0.0) if penalty is None else penalty
    raise TypeError(
        "penalty must be None, come from fastprox.penalties, or be a loss with A=None and its "
        f"canonical link; got {penalty!r}"
    )


def check_problem(
    loss: Any,
    penalty: Any,
    B: Any = None,
    b: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    names: tuple[str, str] = ("B", "b"),
    penalty_factor: ArrayLike | None = None,
) -> Problem:
    """Check the parts of a problem, and that they fit together."""
    losses, penalty = _check_losses(loss), _check_penalty(penalty)
    refuse_rescaling(penalty, "in minimize")
    matrix = None if B is None else check_operator(names[0], B)
    sizes = {part.size for part in losses if part.size is not None}
    if len(sizes) > 1:
        raise ValueError(
            f"the losses must take the same number of coefficients, got {sorted(sizes)}"
        )
    size = sizes.pop() if sizes else None if matrix is None else matrix.shape[1]
    if matrix is not None and matrix.shape[1] != size:
        raise ValueError(
            f"{names[0]} must have {size} columns, as the loss has; got {matrix.shape[1]}"
        )
    start = None if x0 is None else as_vector("x0", x0, size, broadcast=True).copy()
    size = size if start is None else len(start)
    if not size:
        raise ValueError("the loss does not say how long x is; pass x0, or give the loss a size")
    rows = size if matrix is None else matrix.shape[0]
    shift = np.zeros(rows) if b is None else as_vector(names[1], b, rows, broadcast=True)
    penalty.check_size(rows)
    weighted = penalty if penalty_factor is None else weigh(penalty, penalty_factor, rows)
    weights = weighted.weight if penalty.structure == "differences" else penalty.elastic_weights
    unused = isinstance(weighted, WeightedSeparable) and not weighted.factors.any()
    if rows == 0 or unused or (weights is not None and not np.any(weights)):
        return Problem(losses, L1(0.0), None, np.zeros(size), size, start)
    problem = Problem(losses, penalty, matrix, shift, size, start, B)
    if problem.nonnegative:
        _check_nonnegative(problem)
    return dataclasses.replace(problem, penalty=weighted)


def _check_nonnegative(problem: Problem) -> None:
    penalty: Any = problem.penalty
    if problem.B is None and not problem.b.any():
        if penalty.structure == "separable" and penalty.domain[1] > 0:
            return
        if (
            penalty.convex
            and penalty.prox(-1 - np.arange(problem.size), PROJECTING_STEP).min() >= 0
        ):
            return
    raise ValueError(
        "link='identity' keeps x >= 0, so it takes neither B nor b, and only a penalty that is "
        "separable and allows positive values, or that itself keeps x >= 0, like Simplex()"
    )
