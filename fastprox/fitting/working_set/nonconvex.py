"""What a non-convex penalty adds to the working-set solver: tangents, or a local search."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import is_scattered
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import handle
from fastprox.jit.building import build
from fastprox.kernels.inner.face_newton import FaceNewton
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.newton.local_search import Jumpless, LocalSearch
from fastprox.kernels.newton.parts import FaceStep, InnerSolver, Optimality, SupportSearch, Terms
from fastprox.kernels.newton.pool import LikelyColumns, Pool
from fastprox.kernels.newton.tableau import Moves, Tableau
from fastprox.kernels.newton.tangents import RescaledSteps, TangentSteps, Touchable, TouchedTerms

# A move must gain this share of the null loss, which is more than rounding could.
_LEAST_GAIN = 1e-11
# A pool has at most this many members, since each move costs their number times the pool's size.
_MOST_MEMBERS = 400
# Its Gram matrix may take this many products, and its usual size stays within these limits.
_POOL_PRODUCTS, _SMALLEST_POOL, _LARGEST_POOL = 7e7, 128, 500
_LEAST_OTHERS = 64
# This many rows show which columns are nearly alike.
_SAMPLE_ROWS = 256
# The work allowed for a fit, in entries of a table for each entry of X: the first within these
# limits, and the second besides. The alphas of a path build on each other, so each gets less.
_EARLY_WORK, _LEAST_WORK, _MOST_EARLY_WORK, _LATE_WORK = 20.0, 3e7, 5e7, 0.5
# A stored entry of a sparse X costs a Gram matrix as much as this many dense ones.
_ENTRY_COST = 20


class Tangents:
    """The parts of a solver that follows tangents. It puts its own `terms` among those shared."""

    def __init__(self, shared: dict[str, Any], layout: Layout) -> None:
        function, size = layout.function, len(layout.factors)
        slopes, lagging = np.zeros((2, size))
        terms = build(
            TouchedTerms,
            Touchable,
            shared,
            function=handle(function, ScalarFunction),
            convex=True,
            scales_threshold=bool(function.alpha_scales_threshold),
            least_at_zero=True,
            slope_at_zero=float(function.slope_at_zero),
        )
        self._shared, shared["terms"] = shared, Terms(terms.address, terms)
        self._own = {
            "terms": terms,
            "lasso": layout.as_lasso(slopes).terms(shared["norms"]),
            "slopes": slopes,
            "lagging": lagging,
            "paces": np.ones(size),
            "column": np.empty(len(shared["eta"])),
        }
        self._steps = RescaledSteps if function._follows_curvature else TangentSteps
        # What a line search must lower. Rescaled, each step has only its lasso to go by.
        self.objective_terms = (
            self._own["lasso"] if function._follows_curvature else shared["terms"]
        )

    def steps(self, inner: Callable[[], Any], optimality: Callable[[], Any]) -> tuple[Any, Any]:
        """Return the `InnerSolver` and the `Optimality`, given what makes those of any `terms`."""
        shared, terms = self._shared, self._shared["terms"]
        newton = build(FaceNewton, FaceStep, shared, early=1.0, most_solves=1)
        shared["terms"] = self._own["lasso"]
        own = self._own | {"inner": inner(), "optimality": optimality(), "newton": newton}
        shared["terms"] = terms
        return (
            build(self._steps, InnerSolver, shared | own),
            build(self._steps, Optimality, shared | own),
        )


def jumpless(inner: InnerSolver) -> InnerSolver:
    return handle(Jumpless(inner), InnerSolver)


def _pool(columns: SolverColumns, layout: Layout, height: float) -> Pool:
    design, size = columns.design, len(columns.norms)
    affordable = math.isqrt(int(2 * _POOL_PRODUCTS / height))
    usual_size = min(max(affordable, _SMALLEST_POOL), _LARGEST_POOL)
    thorough = layout.function._searches
    sample, weights = GramColumns(0, None), np.empty(0)
    if thorough and size > usual_size and columns.n_outputs == 1 and not design.is_sparse:
        sample = handle(
            GramBuilder(design.uncached_columns(), np.empty((0, 0), np.float32)), GramColumns
        )
        weights = columns.null.response.weights[:_SAMPLE_ROWS].copy()
    pool = LikelyColumns(
        sample=sample,
        sample_weights=weights,
        most_members=_MOST_MEMBERS,
        usual_size=usual_size if thorough else 0,
        least_others=_LEAST_OTHERS,
        norms=columns.norms * (layout.lower < layout.upper),
        likeness=np.zeros(size),
        compared=np.zeros(size, np.bool_),
        columns=np.empty(size, np.int64),
    )
    return handle(pool, Pool)


def local_search(
    columns: SolverColumns, layout: Layout, shared: dict[str, Any], n_alphas: int
) -> SupportSearch:
    """Return a handle to the search. The `model` among the shared parts must be its alone."""
    shared = shared | {"least_gain": _LEAST_GAIN * columns.null.loss_scale}
    entries, height = columns.design.X.size * columns.n_outputs, float(len(columns.null.offset))
    if is_scattered(columns) and columns.n_outputs == 1:
        height = min(height, 1 + _ENTRY_COST * entries / len(columns.norms))
    work = min(max(_EARLY_WORK * entries, _LEAST_WORK), _MOST_EARLY_WORK) + _LATE_WORK * entries
    return build(
        LocalSearch,
        SupportSearch,
        shared,
        pool=_pool(columns, layout, height),
        height=height,
        overestimates=np.zeros(len(columns.norms)),
        moves=build(Tableau, Moves, shared),
        thorough=bool(layout.function._searches),
        budget=work / math.sqrt(n_alphas),
    )
