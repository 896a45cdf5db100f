"""The solver's parts that only a penalty on groups needs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import DOUBLE_GRAM, Plan
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.kernels.inner.block_descent import BlockDescent
from fastprox.kernels.inner.exact_blocks import ExactBlockDescent
from fastprox.kernels.inner.packed_model import PackedModel, packed_lines
from fastprox.kernels.newton.parts import InnerSolver, QuadraticModel

# A wider group's Hessian would cost more to form than it saves, so it takes one plain step.
_WIDEST_BLOCK = 64
# Where the Hessian keeps changing, only a group this narrow repays finding its eigenvectors.
_NARROW_BLOCK = 16


def block_descent(
    build: Callable[..., Any], columns: SolverColumns, layout: Layout, plan: Plan, **own: Any
) -> Any:
    """Return the `InnerSolver`, given its other fields."""
    # One feature's Hessian is the same in all targets, so a plain step is exact.
    widest = _WIDEST_BLOCK * int(layout.widths.max() > columns.copies)
    sizes = np.where(layout.widths <= widest, layout.widths**2, 0)
    own |= {"starts": sizes.cumsum() - sizes, "blocks": np.empty(sizes.sum()), "widest": widest}
    own |= {"versions": np.zeros_like(sizes), "kept_budget": plan.kept_budget}
    weights, quadratic = layout.function.elastic_weights, columns.null.response.family.quadratic
    plain = weights and not (weights[1] or layout.l1) and layout.unbounded.all()
    if not (plain and widest and (quadratic or sizes.max() <= _NARROW_BLOCK**2)):
        return build(BlockDescent, InnerSolver, **own)
    own |= {"values": np.empty(sizes.sum()), "strengths": np.empty(len(sizes))}
    return build(ExactBlockDescent, InnerSolver, **own, damping=plan.damping or DOUBLE_GRAM.damping)


def packed_model(
    build: Callable[..., Any], columns: SolverColumns, count: int, /, **own: Any
) -> Any:
    """Return a `QuadraticModel` of up to `count` columns, given the fields of `ResidualModel`."""
    own["lines"], own["changes"] = (packed_lines(k, columns.design.shape[0]) for k in (0, 2))
    own["lengths"], own["center_gradient"] = np.empty((2, count))
    own["unit"] = math.ldexp(1.0, math.frexp(math.sqrt(columns.null.loss_scale))[1])
    return build(PackedModel, QuadraticModel, **own, most_lines=count)
