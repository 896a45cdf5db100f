"""`LossParts` for classes, targets and risk sets, and for least squares on a sparse Gram matrix."""

from typing import Any, cast

import numpy as np

from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.loss_parts import LossParts
from fastprox.fitting.working_set.plans import Plan, is_scattered
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Matrix, Vector, handle
from fastprox.kernels.inner import covariance_model, row_coupled, shared_models
from fastprox.kernels.inner.coupled_models import CoupledGramBuilder, CoupledResidualModel
from fastprox.kernels.inner.paired_gram import PairedGramBuilder, SparsePairedGramBuilder
from fastprox.kernels.linalg.cholesky import PADDING
from fastprox.kernels.linalg.columns import Columns, CoupledColumns, SingleColumns
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns
from fastprox.kernels.newton.hessians import CoupledHessian
from fastprox.kernels.newton.parts import Hessian, Predictor, QuadraticModel


class ClassParts(LossParts):
    """The loss couples the outputs of each row."""

    single_access = CoupledColumns

    def _hessian(self, curvature: Vector) -> Any:
        count = self._columns.n_outputs
        own = {"n_outputs": count, "factor": np.zeros((count + PADDING, count + PADDING))}
        return self._build(CoupledHessian, Hessian, curvature=curvature, **own)

    def _gram_builder(self, precision: Matrix) -> Any:
        (n_rows, n_features), layout = self._columns.design.shape, self._layout
        features = Columns(self._features.address, self._features)
        base = self._shared["model_hessian"], np.empty((self._size, self._columns.n_outputs))
        paired = *base, features, precision, np.zeros(n_features, np.int64)
        if is_scattered(self._columns):
            within = super()._gram_builder(precision)
            return handle(SparsePairedGramBuilder(*paired, within), GramColumns)
        if layout.is_ridge or not layout.widths.all():  # features enter with all their classes
            return handle(PairedGramBuilder(*paired), GramColumns)
        across = self._build(GramBuilder, GramColumns, precision=precision)
        within = super()._gram_builder(precision)
        return handle(CoupledGramBuilder(*base, across, within, np.ones(n_rows)), GramColumns)

    def _gram_model(self, own: dict[str, Any]) -> Any:
        return super()._gram_model(own | {"profiles_intercept": False})

    def _residual_model(self, plan: Plan, own: dict[str, Any]) -> Any:
        own["own"], own["along"] = np.empty(self._rows), np.zeros(self._columns.design.shape[0])
        return self._build(CoupledResidualModel, QuadraticModel, **own)


class TargetParts(LossParts):
    """All outputs have the same diagonal Hessian."""

    def _hessian(self, curvature: Vector) -> Any:
        n_rows = self._columns.design.shape[0]
        return self._build(shared_models.SharedHessian, Hessian, curvature=curvature, n_rows=n_rows)

    def _gram_model(self, own: dict[str, Any]) -> Any:
        own["features"], own["positions"] = np.full((2, self._columns.design.shape[1]), -1)
        own["places"], own["outputs"] = np.empty((2, self._size), np.int64)
        own["n_outputs"] = self._columns.copies
        return self._build(shared_models.SharedGramModel, QuadraticModel, **own)

    def _residual_model(self, plan: Plan, own: dict[str, Any]) -> Any:
        totals = np.zeros(self._columns.copies)
        return self._build(shared_models.SharedResidualModel, QuadraticModel, **own, totals=totals)


class RiskSetParts(LossParts):
    """The loss couples the rows, and offers its Hessian's product."""

    cheap_gram = 0

    def _hessian(self, curvature: Vector) -> Any:
        own = {"curvature": curvature, "n_rows": self._rows}
        return self._build(row_coupled.ProductHessian, Hessian, **own)

    def _predictor_hessian(self) -> Any:
        # This one serves only intercepts, so it may as well be cheap.
        return super()._hessian(self._shared["curvature"][: self._rows])

    def _gram_builder(self, precision: Matrix) -> Any:
        return cast(Any, self._columns.null.response).gram_builder(self._shared["design"])

    def _residual_model(self, plan: Plan, own: dict[str, Any]) -> Any:
        own |= {"all_curvatures": own["curvature"], "curvature": own["curvature"][: self._rows]}
        own |= {"exact": np.empty(self._rows), "moves": np.zeros(self._size)}
        by_rows, plain = row_coupled.MajorizedRowSpaceModel, row_coupled.MajorizedResidualModel
        return self._build(by_rows if plan.by_rows else plain, QuadraticModel, **own)


class CovarianceParts(LossParts):
    """The gradient is kept by column, and moved by a sparse Gram matrix."""

    def adopt(self, plan: Plan) -> None:
        self._theta, self._features = np.zeros(self._size), SingleColumns(0, None)
        self._shared["design"] = handle(covariance_model.IdentityColumns(), Columns)
        self._shared |= {"theta": self._theta, "model_hessian": Hessian(0, None)}

    def predictor(self, terms: Any) -> Any:
        columns = self._columns
        own = {"null_gradient": columns.null_gradient, "first_loss": columns.null.loss}
        own |= columns.covariances
        return self._build(covariance_model.CovariancePredictor, Predictor, **own)

    def _residual_model(self, plan: Plan, own: dict[str, Any]) -> Any:
        own |= self._columns.covariances
        return self._build(covariance_model.CovarianceModel, QuadraticModel, **own)


def coupled_parts(columns: SolverColumns, layout: Layout, shared: dict[str, Any]) -> LossParts:
    """Return the parts of a loss with several outputs or with risk sets."""
    kind = ClassParts if columns.coupled else TargetParts if columns.copies > 1 else RiskSetParts
    return kind(columns, layout, shared)
