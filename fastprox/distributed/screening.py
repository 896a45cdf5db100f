"""Working sets: which columns are worth a place in the Gram matrix."""

import numpy as np

from fastprox.distributed.pooled_problem import PooledProblem
from fastprox.fitting.problem import Specification
from fastprox.fitting.working_set.layout import lay_out
from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels.newton.outer_loop import would_move

# A Gram matrix this small costs about as much as the round that a smaller one would risk.
LEAST_COLUMNS = 256
# A working set is this many times the columns in use, which leaves room for later steps.
_GROWTH = 3


class TooManyColumnsError(Exception):
    """The columns that must move do not fit in a Gram matrix."""


def zeroes_columns(given: Specification) -> bool:
    """Say whether the penalty holds single columns or groups at zero against a small gradient."""
    splits = given.penalty.structure in ("separable", "grouped")
    if not splits or given.B is not None or given.b is not None:
        return False
    layout = lay_out(given.penalty, given.factors, given.lower, given.upper, 1)
    return layout.l1 > 0 or layout.function.slope_at_zero > 0 or 0 in layout.function.domain


def entering(problem: PooledProblem, gradient: Vector, curvature: float, alpha: float) -> Flags:
    """Mark a column of each term that a gradient would move away from zero."""
    given, scales = problem.penalty.specification, problem.penalty.scales
    layout = lay_out(given.penalty, given.factors, given.lower * scales, given.upper * scales, 1)
    if alpha == np.inf:
        layout, alpha = layout.at_infinite_alpha(), 0.0
    slopes, scores = gradient[-len(scales) :] / scales, np.empty(len(scales))
    slopes -= np.clip(slopes, -given.sparsity, given.sparsity)
    would_move(layout.terms(np.sqrt(problem.squares) / scales), alpha, slopes, curvature, scores)
    return np.asarray((scores > 0) | (layout.resting_point() != 0))


def choose_columns(
    problem: PooledProblem, x: Vector, wanted: Flags, gradient: Vector, limit: int
) -> Indices:
    """Return the terms in use at x, then those `wanted`, then the likeliest of the rest."""
    given, labels = problem.penalty.specification, problem.penalty.labels
    slopes = gradient[-len(labels) :] / problem.penalty.scales
    slopes[np.where(slopes > 0, given.lower, given.upper) == 0] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.nan_to_num(np.sqrt(np.bincount(labels, slopes**2)) / given.factors)
    used, wanted = (np.bincount(labels, marks) > 0 for marks in (x[-len(labels) :] != 0, wanted))
    order = np.lexsort((-scores, ~wanted, ~used))
    sizes = np.cumsum(np.bincount(labels)[order])
    needed = sizes[min(int(used.sum()), len(sizes) - 1)]
    if needed > limit:
        raise TooManyColumnsError
    room = min(max(LEAST_COLUMNS, _GROWTH * needed), limit)
    return np.flatnonzero(np.isin(labels, order[sizes <= room]))
