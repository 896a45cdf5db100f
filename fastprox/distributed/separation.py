"""Two proofs that a loss falls for ever at no cost in penalty, each from one pass."""

from typing import Any

import numpy as np
import scipy.sparse

from fastprox.distributed.pooled_problem import PooledProblem
from fastprox.distributed.survey import Block
from fastprox.jit import Indices, Vector

# Scaling a separating fit by this much leaves no more than this share of the null loss.
_FAR_SCALE, _ROUNDING = 1024, 1e-15
_PENALTY_ROUNDING = 1e-12


def scales_to_no_loss(problem: PooledProblem, alpha: float, x: Vector) -> bool:
    """Say whether scaling a point up takes the loss to zero: complete separation."""
    penalty, given = problem.penalty, problem.penalty.specification
    coefs, far = x[penalty.outputs :], _FAR_SCALE * x[penalty.outputs :]
    return bool(
        problem.moments.separable_share == 1
        and coefs.any()
        and np.array_equal(far, np.clip(far, given.lower, given.upper))
        and penalty(alpha, far) <= penalty(alpha, coefs) * (1 + _PENALTY_ROUNDING)
        and problem.evaluate(_FAR_SCALE * x).loss <= _ROUNDING * problem.null.loss
    )


def _opposed(block: Block, features: Indices) -> Any:
    """Count the rows that would lose if a coefficient rose for ever, and if it fell."""
    response, values = block.response, scipy.sparse.csr_array(block.X[:, features])
    if response.family.has_classes:
        rises = response.y[:, None] == np.arange(response.n_outputs)
        falls = ~rises
    else:
        best = response.best_predictors[:, None]
        rises, falls = best == np.inf, best == -np.inf
    above, below = (1.0 * (values > 0)).T, (1.0 * (values < 0)).T
    return np.array([above @ ~rises + below @ ~falls, above @ ~falls + below @ ~rises])


def has_separating_column(problem: PooledProblem, alpha: float) -> bool:
    """Say whether one unpenalised column is enough, as when a factor's level has no event."""
    penalty, given = problem.penalty, problem.penalty.specification
    features = np.flatnonzero(penalty.unpenalized(alpha)[:: penalty.outputs])
    if not (problem.moments.separable_share > 0 and len(features)):
        return False
    opposed = problem.rows.blocks.map(_opposed, features).reduce(np.add)
    room = np.isinf([given.upper, given.lower])[:, features * penalty.outputs, None]
    return bool((room & (opposed == 0) & (opposed[::-1] > 0)).any())
