"""Working sets: which columns are worth a place in the Gram matrix."""

import numpy as np

from fastprox.distributed.problem import Problem
from fastprox.distributed.quadratic import LeastSquares, restrict, term_labels
from fastprox.fitting.problem import Specification
from fastprox.jit import Flags, Indices, Vector
from fastprox.penalties.base import SeparablePenalty
from fastprox.penalties.groups import GroupedPenalty

# A Gram matrix this small costs about as much as the round that a smaller one would risk.
LEAST_COLUMNS = 256
_GROWTH = 3


class TooManyColumnsError(Exception):
    """The columns that must move do not fit in a Gram matrix."""


def zeroes_columns(specification: Specification) -> bool:
    """Say whether the penalty holds single columns or groups at zero until they pull hard."""
    penalty = specification.penalty
    if specification.B is not None or specification.b is not None:
        return False
    if isinstance(penalty, GroupedPenalty):
        return penalty.l1 > 0 or not penalty.radial.prox(1e-30)
    return isinstance(penalty, SeparablePenalty) and not all(penalty.prox([-1e-30, 1e-30]))


def outside_model(
    problem: Problem, columns: Indices, gradient: Vector, curvature: float
) -> tuple[Indices, LeastSquares]:
    """Return the other columns, and a model in which each of them moves from zero alone."""
    outside = np.setdiff1d(np.arange(problem.rows.n_features), columns, assume_unique=True)
    curvatures = curvature * problem.squares[outside]
    centre = -gradient[1 + outside] / np.where(curvatures > 0, curvatures, np.inf)
    specification = restrict(problem.specification, outside)
    return outside, LeastSquares.diagonal(
        curvatures, centre, specification, problem.scales[outside]
    )


def entering(
    problem: Problem, columns: Indices, gradient: Vector, curvature: float, alpha: float
) -> Flags:
    """Mark the columns outside a working set that a gradient would pull away from zero."""
    marks = np.zeros(problem.rows.n_features, bool)
    if len(columns) < len(marks):
        outside, model = outside_model(problem, columns, gradient, curvature)
        marks[outside] = model.minimize(alpha, 0.0, None).x != 0
    return marks


def choose_columns(
    problem: Problem, x: Vector, pulled: Flags, gradient: Vector, limit: int
) -> Indices:
    """Return the terms in use at x, then those `pulled`, then the likeliest of the rest."""
    specification, labels = problem.specification, term_labels(problem.specification)
    force = gradient[1:] / problem.scales
    force = np.where(np.where(force > 0, specification.lower, specification.upper) == 0, 0.0, force)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.nan_to_num(np.sqrt(np.bincount(labels, force**2)) / specification.factors)
    used, wanted = (np.bincount(labels, marks) > 0 for marks in (x[1:] != 0, pulled))
    order = np.lexsort((-scores, ~wanted, ~used))
    sizes = np.cumsum(np.bincount(labels)[order])
    needed = sizes[min(int(used.sum()), len(sizes) - 1)]
    if needed > limit:
        raise TooManyColumnsError
    room = min(max(LEAST_COLUMNS, _GROWTH * needed), limit)
    return np.flatnonzero(np.isin(labels, order[sizes <= room]))
