"""The table of back ends. A problem goes to the first that takes it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from fastprox.fitting.by_output import ByOutput, ElasticByOutput
from fastprox.fitting.clipped_outliers import ClippedOutliers
from fastprox.fitting.problem import Backend, Fits, Point, Problem, Specification
from fastprox.fitting.stacked import Stacked
from fastprox.fitting.working_set.backend import WorkingSetBackend
from fastprox.jit import Vector
from fastprox.kernels.status import ITERATION_LIMIT, STALLED
from fastprox.linear.operators import Difference
from fastprox.penalties.concave import refuse_rescaling

# A chain is solved on running sums of columns, whose Gram matrix loses the smaller columns.
_WIDEST_CHAINED_SPREAD = 1e4
# Below this tolerance a stall is rounding error, which another solver would meet too.
_CERTIFIABLE = 1e-12
# A chain that needs this many rounds is crawling. A lower limit is the user's to keep.
_AMPLE_ROUNDS = 100


def _has_one_penalty_at_zero(specification: Specification) -> bool:
    return not specification.sparsity and (specification.b is None or not specification.b.any())


def acts_on_columns(specification: Specification) -> bool:
    """Say whether the penalty splits over coefficients or their groups, with its bounds."""
    penalty = specification.penalty
    if specification.B is not None or not _has_one_penalty_at_zero(specification):
        return False
    if penalty.structure == "separable" and penalty.convex:
        return True
    splits = penalty.structure in ("separable", "grouped")
    return splits and bool(specification.lower.max() <= 0 <= specification.upper.min())


def _is_plain_norm(problem: Problem) -> bool:
    """Say whether the penalty is one norm of the coefficients, with bounds that its prox takes."""
    given = problem.specification
    if not (given.penalty._joins_outputs and given.B is None and _has_one_penalty_at_zero(given)):
        return False
    bounds = np.concatenate([given.lower, given.upper])
    if given.penalty.structure == "sorted":
        return not bounds[np.isfinite(bounds)].any()
    # A feature may be free or held at zero only if it is a whole row of the matrix.
    regular = (given.factors > 0) & np.isfinite(given.factors)
    return bool(np.isinf(bounds).all() and (regular.all() or problem.null.response.n_outputs > 1))


def _with_sized_norm(problem: Problem) -> Problem:
    given, null = problem.specification, problem.null
    norm: Any = given.penalty
    if not norm._joins_outputs or given.B is not None:
        return problem
    family = null.response.family
    if family.has_classes or family._joins_targets:
        norm = norm._for_outputs(len(null.kept_outputs), len(given.lower), null.response.n_outputs)
    norm.check_size(len(given.lower) * null.response.n_outputs)
    sized = dataclasses.replace(given, penalty=norm)
    return dataclasses.replace(problem, specification=sized)


def is_plain_chain(specification: Specification) -> bool:
    """Say whether the model is the fused lasso of neighbouring coefficients, and no more."""
    B, weights = specification.B, specification.penalty.elastic_weights
    return (
        isinstance(B, Difference)
        and B.order == 0
        and weights is not None
        and weights[1] == 0
        and _has_one_penalty_at_zero(specification)
        and bool(np.isinf(specification.lower).all() and np.isinf(specification.upper).all())
    )


def _is_chain_of_like_columns(problem: Problem) -> bool:
    norms = problem.design.norms
    least = norms.min(initial=np.inf, where=norms > 0)
    return bool(
        is_plain_chain(problem.specification) and norms.max() <= _WIDEST_CHAINED_SPREAD * least
    )


def _splits_by_output(problem: Problem) -> bool:
    """Say whether there are several targets, and the penalty acts on each one's coefficients."""
    response, structure = problem.null.response, problem.specification.penalty.structure
    apart = structure in ("separable", "differences", "whole")
    return response.n_outputs > 1 and response.family._joins_targets and apart


def _structured(problem: Problem) -> Backend:
    from fastprox.fitting.structured import StructuredBackend  # SciPy's graphs load slowly

    return StructuredBackend(problem)


class _Chain(WorkingSetBackend):
    """The lasso on the jumps. Where its tail sums are too alike, the structured solver finishes."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, chained=True)

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        fits = super().solve(alphas, start, tol, max_iter)
        crawled = (fits.statuses == ITERATION_LIMIT) & (max_iter >= _AMPLE_ROUNDS)
        for k in np.flatnonzero((crawled | (fits.statuses == STALLED)) & (tol >= _CERTIFIABLE)):
            point = Point(fits.coefs[k], fits.intercepts[k])
            found = _structured(self._problem).solve(alphas[k : k + 1], point, tol, max_iter)
            if found.gaps[0] < fits.gaps[k]:
                fits.put([k], found)
        return fits


_BACKENDS: list[tuple[Callable[[Problem], bool], Callable[[Problem], Backend]]] = [
    (
        lambda problem: problem.null.response.family._hinge is not None,
        lambda problem: ClippedOutliers(problem, _structured),
    ),
    (lambda problem: acts_on_columns(problem.specification), WorkingSetBackend),
    (_is_plain_norm, WorkingSetBackend),
    (_is_chain_of_like_columns, _Chain),
    (lambda problem: True, _structured),
]


def choose_backend(problem: Problem) -> Backend:
    """Return the fastest solver that suits a problem."""
    given, problem = problem.specification, _with_sized_norm(problem)
    penalty = problem.specification.penalty
    if not penalty.convex and not (
        getattr(penalty, "_follows_curvature", False) and acts_on_columns(problem.specification)
    ):
        refuse_rescaling(penalty, "in this model")
    if _splits_by_output(problem):
        elastic = penalty.elastic_weights is not None and acts_on_columns(given)
        return ElasticByOutput(problem) if elastic else ByOutput(problem, choose_backend)
    if problem.null.response.n_outputs > 1 and not (
        acts_on_columns(given) or _is_plain_norm(problem)
    ):
        family = problem.null.response.family
        if family._joins_targets and given.penalty.structure == "grouped":
            return Stacked(problem, choose_backend)
        remedy = (
            "it takes a separable or a group penalty, with no B, b or sparsity. A classifier can "
            "fit one class against the rest, with multiclass='one_vs_rest' or in a "
            "OneVsRestClassifier."
        )
        if given.penalty._joins_outputs:
            remedy = "it takes no B, b or sparsity, and no bounds but those at zero with SortedL1."
        raise ValueError(
            f"The {family.name} family cannot be fitted with {given.penalty!r} here: {remedy}"
        )
    return next(build(problem) for takes, build in _BACKENDS if takes(problem))
