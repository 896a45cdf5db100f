"""The table of back ends. A problem goes to the first that takes it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from fastprox.fitting.by_output import ByOutput, ElasticByOutput
from fastprox.fitting.chains import Chain, Trend, chain_depth, structured
from fastprox.fitting.clipped_outliers import ClippedOutliers
from fastprox.fitting.problem import Backend, Problem, Specification
from fastprox.fitting.stacked import Stacked
from fastprox.fitting.working_set.backend import WorkingSetBackend
from fastprox.penalties.concave import refuse_rescaling


def acts_on_columns(specification: Specification) -> bool:
    """Say whether the penalty splits over coefficients or their groups, with its bounds."""
    penalty = specification.penalty
    if specification.B is not None or not specification.has_one_penalty_at_zero:
        return False
    if penalty.structure == "separable" and penalty.convex:
        return True
    splits = penalty.structure in ("separable", "grouped")
    return splits and bool(specification.lower.max() <= 0 <= specification.upper.min())


def _is_plain_norm(problem: Problem) -> bool:
    """Say whether the penalty is one norm of the coefficients, with bounds that its prox takes."""
    given = problem.specification
    if not (given.penalty._joins_outputs and given.B is None and given.has_one_penalty_at_zero):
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


def _splits_by_output(problem: Problem) -> bool:
    """Say whether there are several targets, and the penalty acts on each one's coefficients."""
    response, structure = problem.null.response, problem.specification.penalty.structure
    apart = structure in ("separable", "differences", "whole")
    return response.n_outputs > 1 and response.family._joins_targets and apart


def _by_output(problem: Problem) -> Backend:
    given = problem.specification
    elastic = given.penalty.elastic_weights is not None and acts_on_columns(given)
    return ElasticByOutput(problem) if elastic else ByOutput(problem, choose_backend)


def _stacked(problem: Problem) -> Backend:
    """Fit targets whose groups lie on B w as one long response, and refuse any other outputs."""
    family, penalty = problem.null.response.family, problem.specification.penalty
    if family._joins_targets and penalty.structure == "grouped":
        return Stacked(problem, choose_backend)
    remedy = (
        "it takes a separable or a group penalty, with no B, b or sparsity. A classifier can "
        "fit one class against the rest, with multiclass='one_vs_rest' or in a "
        "OneVsRestClassifier."
    )
    if penalty._joins_outputs:
        remedy = "it takes no B, b or sparsity, and no bounds but those at zero with SortedL1."
    raise ValueError(f"The {family.name} family cannot be fitted with {penalty!r} here: {remedy}")


_BACKENDS: list[tuple[Callable[[Problem], bool], Callable[[Problem], Backend]]] = [
    (
        lambda problem: problem.null.response.family._hinge is not None,
        lambda problem: ClippedOutliers(problem, structured),
    ),
    (_splits_by_output, _by_output),
    (lambda problem: acts_on_columns(problem.specification), WorkingSetBackend),
    (_is_plain_norm, WorkingSetBackend),
    (lambda problem: problem.null.response.n_outputs > 1, _stacked),
    (lambda problem: chain_depth(problem) == 1, Chain),
    (lambda problem: chain_depth(problem) > 1, Trend),
    (lambda problem: True, structured),
]


def choose_backend(problem: Problem) -> Backend:
    """Return the fastest solver that suits a problem."""
    problem = _with_sized_norm(problem)
    penalty = problem.specification.penalty
    if not penalty.convex and not (
        getattr(penalty, "_follows_curvature", False) and acts_on_columns(problem.specification)
    ):
        refuse_rescaling(penalty, "in this model")
    return next(build(problem) for takes, build in _BACKENDS if takes(problem))
