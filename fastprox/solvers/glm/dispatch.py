"""Chooses the fitter for a specification."""

import numpy as np

from fastprox.linear.operators import Difference
from fastprox.penalties.base import SeparablePenalty
from fastprox.penalties.elastic import L1
from fastprox.penalties.groups import GroupedPenalty
from fastprox.solvers.glm.problem import Fitter, GlmData, Specification
from fastprox.solvers.glm.terms import simplified
from fastprox.solvers.glm.working_set import WorkingSetFitter

# A chain is solved on running sums of columns, whose Gram matrix loses the smaller columns.
_WIDEST_CHAINED_SPREAD = 1e4


def _acts_on_columns(specification: Specification) -> bool:
    penalty = specification.penalty
    if specification.B is not None or not isinstance(penalty, SeparablePenalty | GroupedPenalty):
        return False
    if penalty.convex and isinstance(penalty, SeparablePenalty):
        return True
    return bool(specification.lower.max() <= 0 <= specification.upper.min())


def _is_plain_chain(specification: Specification) -> bool:
    B = specification.B
    return (
        isinstance(B, Difference)
        and B.order == 0
        and isinstance(simplified(specification.penalty), L1)
        and bool(np.isinf(specification.lower).all() and np.isinf(specification.upper).all())
    )


def _has_like_columns(fitter: WorkingSetFitter) -> bool:
    norms = fitter.column_norms
    return bool(norms.max() <= _WIDEST_CHAINED_SPREAD * norms.min(initial=np.inf, where=norms > 0))


def make_fitter(data: GlmData, specification: Specification) -> Fitter:
    """Bind a model to its data, with the fastest solver that suits it."""
    if not specification.sparsity and (specification.b is None or not specification.b.any()):
        chained = _is_plain_chain(specification)
        if chained or _acts_on_columns(specification):
            fitter = WorkingSetFitter(data, specification, chained)
            if not chained or _has_like_columns(fitter):
                return fitter
    from fastprox.solvers.glm.structured import StructuredFitter

    return StructuredFitter(data, specification)
