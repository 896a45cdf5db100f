"""The columns that the working-set solver sees: X's own, their tail sums, or a copy per output."""

import functools
from typing import Any

import numpy as np

from fastprox.fitting.problem import Problem
from fastprox.jit import Vector, handle
from fastprox.kernels.linalg.columns import Columns, correlate_all
from fastprox.kernels.linalg.stacked_columns import StackedColumns, TiledColumns


class SolverColumns:
    """The solver's coefficients are w's differences of order `depth`, with zeros before w.

    So at a depth of 1 they are w[0] and the jumps w[j] - w[j - 1].
    """

    def __init__(self, problem: Problem, depth: int = 0) -> None:
        self.design, self.null = problem.design, problem.null
        self.depth, self.chained = depth, depth > 0
        self.fit_intercept = problem.specification.fit_intercept
        self.n_outputs, self.norms = self.null.response.n_outputs, self.design.norms
        # Classes are coupled by their loss. Targets share one Gram matrix of the features.
        self.coupled = self.null.response.family.has_classes
        self.copies = 1 if self.coupled else self.n_outputs
        if depth:
            self.norms = np.full(len(self.norms), self.summed(self.norms[::-1].copy())[-1])
        elif self.n_outputs > 1:
            self.norms = self.norms.repeat(self.n_outputs)

    def summed(self, values: Any) -> Any:
        """Overwrite the solver's coefficients, along the last axis, with those of X's columns."""
        for _ in range(self.depth):
            np.add.accumulate(values, axis=-1, out=values)
        return values

    def features(self, interface: type[Columns]) -> Columns:
        """Return a handle to one output's columns."""
        design = self.design
        return design.tail_sums(interface, self.depth) if self.depth else design.columns(interface)

    def for_all_outputs(self, features: Columns, row_scales: Vector) -> Columns:
        """Return a handle to the solver's columns, which shares the copies in `features`."""
        source, (n_rows, n_features) = Columns(features.address, features), self.design.shape
        if self.n_outputs == 1:
            return source
        fields = source, n_rows, self.n_outputs, row_scales, np.full(n_features, -1)
        if self.design.is_sparse:
            return handle(StackedColumns(*fields), Columns)
        return handle(TiledColumns(*fields, self.design.uncached_columns()), Columns)

    @functools.cached_property
    def covariances(self) -> dict[str, Any]:
        """The fields that describe a sparse Z'WZ."""
        return self.design.sparse_covariances(self.null.response.weights)

    @functools.cached_property
    def feature_gradient(self) -> Vector:
        """The loss's gradient at the null model, in the coefficients of X's own columns."""
        gradient = self.design.probe_products
        if self.n_outputs > 1:
            gradient = np.empty(len(self.norms))
            columns = self.for_all_outputs(self.design.uncached_columns(), np.empty(0))
            correlate_all(columns, self.null.gradient, gradient)
        return gradient

    @functools.cached_property
    def null_gradient(self) -> Vector:
        """The same in the solver's coefficients."""
        gradient = self.feature_gradient
        return self.summed(gradient[::-1].copy())[::-1].copy() if self.chained else gradient
