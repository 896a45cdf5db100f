"""The solver's parts that depend on the form of the loss's Hessian, when that is diagonal."""

import math
from typing import Any, ClassVar

import numpy as np

from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.plans import Plan, is_scattered, largest_set
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Matrix, Vector
from fastprox.jit.building import build
from fastprox.kernels.inner.gram_model import GramModel
from fastprox.kernels.inner.residual_model import ResidualModel
from fastprox.kernels.inner.row_space_model import RowSpaceModel
from fastprox.kernels.linalg.columns import Columns, SingleColumns
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.linalg.sparse import ENTRY_COST
from fastprox.kernels.newton.hessians import DiagonalHessian
from fastprox.kernels.newton.parts import Hessian, Predictor, QuadraticModel
from fastprox.kernels.newton.predictor import DampedPredictor, ExactPredictor


class LossParts:
    """Makes the predictor and the quadratic models, from the fields in `shared`."""

    single_access: ClassVar[type[Columns]] = SingleColumns  # what a sweep asks of the columns
    # A Gram matrix of up to this many columns costs less than a step saved by renewing it.
    cheap_gram: ClassVar[int] = 64

    def __init__(self, columns: SolverColumns, layout: Layout, shared: dict[str, Any]) -> None:
        self._columns, self._layout, self._shared = columns, layout, shared
        self._size, self._rows = len(columns.norms), len(columns.null.offset)
        self._model_curvature = np.zeros(len(columns.null.curvature) // columns.copies)
        self._features: Any = None
        self._theta = np.zeros(self._rows)

    def _build(self, cls: Any, interface: Any, /, **own: Any) -> Any:
        return build(cls, interface, self._shared, **own)

    def adopt(self, plan: Plan) -> None:
        """Share the design, the gradient that it multiplies, and the model's Hessian."""
        access = Columns if plan.precision else self.single_access
        if not isinstance(self._features, access):  # else its copies of columns are kept
            self._features = self._columns.features(access)
        coupling = self._model_curvature[self._rows :]
        self._shared["design"] = self._columns.for_all_outputs(self._features, coupling)
        self._shared["theta"] = self._theta
        self._shared["model_hessian"] = self._hessian(self._model_curvature)

    def _hessian(self, curvature: Vector) -> Any:
        return self._build(DiagonalHessian, Hessian, curvature=curvature)

    def _predictor_hessian(self) -> Any:
        return self._hessian(self._shared["curvature"])

    def predictor(self, terms: Any) -> Any:
        """Return a `Predictor` whose steps lower the loss plus these `Terms`."""
        response, shifts = self._columns.null.response, np.zeros(self._columns.n_outputs)
        own = {"hessian": self._predictor_hessian(), "move": np.empty(self._rows)}
        own |= {"shifts": shifts, "terms": terms}
        if response.family.quadratic:
            return self._build(ExactPredictor, Predictor, **own)
        own |= {"may_separate": response.may_separate, "least_loss": abs(response.least_loss)}
        own |= {"kinks": response.kinks, "unit": not response.family._has_identity_link}
        stretches = self._layout.is_smooth and not len(own["kinks"])
        return self._build(DampedPredictor, Predictor, **own, stretches=stretches)

    def model(self, plan: Plan) -> Any:
        """Return the plan's `QuadraticModel`."""
        own = {"hessian": self._shared["model_hessian"], "curvature": self._model_curvature}
        own["sums"], own["diagonal"] = np.empty((2, self._size))
        if plan.precision:
            matrix: Any = np.empty((0, 0), plan.precision)
            own |= {"builder": self._gram_builder(matrix), "gram": matrix, "factor": matrix}
            own["wanted"], own["factor_slots"] = np.empty((2, self._size), np.int64)
            own |= {"damping": plan.damping, "profiles_intercept": self._columns.fit_intercept}
            return self._gram_model(own)
        own |= {"features": self._features, "shifts": np.zeros(self._columns.n_outputs)}
        own["residual"], own["probed"], own["scratch"] = np.empty((3, len(self._theta)))
        own["columns"] = np.empty(self._size, np.int64)
        if plan.by_rows:
            design = self._columns.design
            own |= {"source": design.uncached_columns(), "weights": np.zeros(self._size)}
            own["density"] = min(ENTRY_COST * (design.X.size + 1) / math.prod(design.shape), 1.0)
        return self._residual_model(plan, own)

    def _gram_builder(self, precision: Matrix) -> Any:
        if is_scattered(self._columns):
            return self._columns.design.sparse_gram()
        features = Columns(self._features.address, self._features)
        return self._build(GramBuilder, GramColumns, design=features, precision=precision)

    def _gram_model(self, own: dict[str, Any]) -> Any:
        return self._build(GramModel, QuadraticModel, **own)

    def _residual_model(self, plan: Plan, own: dict[str, Any]) -> Any:
        if plan.packed:
            from fastprox.fitting.working_set.group_parts import packed_model  # few fits need it

            count = largest_set(self._columns, self._layout, plan)
            return packed_model(self._build, self._columns, count, **own)
        return self._build(RowSpaceModel if plan.by_rows else ResidualModel, QuadraticModel, **own)
