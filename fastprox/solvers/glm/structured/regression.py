"""The loss of a structured fit, as a function of the unknowns."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.jit import Matrix, Vector
from fastprox.kernels import calls
from fastprox.linear.design import Design
from fastprox.solvers.glm.null_model import NullModel

_BLOCK_ENTRIES = 2**19


class Regression:
    """loss(offset + A x), where A is the design followed by a column of ones if there is one.

    The null fit is moved into the offset, so that it is x = 0.
    """

    def __init__(self, design: Design, null: NullModel, has_intercept: bool) -> None:
        self.design, self.is_sparse, self.has_intercept = design, design.is_sparse, has_intercept
        samples, self.n_features = design.shape
        self.shape = samples, self.n_features + has_intercept
        self.response, self.is_quadratic = null.response, null.response.family == "gaussian"
        self.offset = null.response.offset + null.intercept
        self.operator, self.likelihood = design.operator(), null.likelihood
        self.null_loss, self.null_theta = null.loss, null.gradient
        self.scale = null.loss_scale or 1.0
        self.null_curvature = max(null.total_curvature, 1e-100)
        squares = design.norms**2 * self.null_curvature
        self.typical = float(np.median(squares[squares > 0])) if squares.any() else 1.0
        self.diagonal = np.full(self.shape[1], self.null_curvature)
        self.diagonal[: self.n_features] = np.where(squares > 0, squares, self.typical)
        self.units = np.sqrt(self.scale / self.diagonal)

    def origin(self) -> Vector:
        """Return the null fit."""
        return np.zeros(self.shape[1])

    def multiply(self, x: Vector) -> Vector:
        """Return A x."""
        out = np.empty(self.shape[0])
        calls.multiply(self.operator, x[: self.n_features], out)
        return out + x[-1] if self.has_intercept else out

    def adjoint(self, r: Vector) -> Vector:
        """Return A'r."""
        out = np.full(self.shape[1], r.sum())
        calls.multiply_transposed(self.operator, r, out[: self.n_features])
        return out

    def predict(self, x: Vector) -> Vector:
        """Return the linear predictor."""
        return self.offset + self.multiply(x)

    def differentiate(self, eta: Vector) -> tuple[float, Vector, Vector]:
        """Return the loss at a predictor, its gradient theta, and its curvature."""
        theta, curvature = np.empty((2, len(eta)))
        return calls.differentiate(self.likelihood, eta, theta, curvature), theta, curvature

    def loss(self, eta: Vector) -> float:
        """Return the loss at a predictor."""
        return self.differentiate(eta)[0]

    def fenchel_young_gap(self, eta: Vector, theta: Vector, scale: float) -> float:
        """Return the loss's share of the gap to the dual point scale * theta."""
        return calls.fenchel_young_gap(self.likelihood, eta, theta, scale)

    def distance(self, change: Vector) -> float:
        """Return the size of a change in the predictor, without units."""
        size = float(self.response.weights @ change**2)
        return (size / self.scale if self.is_quadratic else size) ** 0.5

    def gradient_sizes(self, theta: Vector) -> Vector:
        """Bound the sums whose rounding spoils A'theta, here or at the null fit."""
        weights = self.response.weights
        square = (theta**2 + self.null_theta**2) @ (1 / np.where(weights > 0, weights, 1.0))
        return np.sqrt(self.diagonal * (square / self.null_curvature))

    def _dense_rows(self, rows: slice) -> Matrix:
        design = self.design
        part = design.X[rows].toarray() if self.is_sparse else design.X[rows]
        block = np.ones((len(part), self.shape[1]))
        columns = block[:, : self.n_features]
        np.subtract(part, design.means, out=columns)
        columns *= (design.norms > 0) / design.scales
        return block

    @functools.cached_property
    def explicit(self) -> Matrix:
        """A as an array, for a small X or beside a work array of the same size."""
        return self._dense_rows(slice(None))

    def _blocks(self) -> Iterator[tuple[slice, Matrix]]:
        samples, size = self.shape
        if samples * size <= _BLOCK_ENTRIES:
            yield slice(None), self.explicit
            return
        height = max(_BLOCK_ENTRIES // size, 128)
        for start in range(0, samples, height):
            yield slice(start, start + height), self._dense_rows(slice(start, start + height))

    @functools.cached_property
    def _sparse_parts(self) -> tuple[Any, Vector]:
        """S and m with A = S - 1 m'."""
        design = self.design
        multipliers = (design.norms > 0) / design.scales
        matrix = scipy.sparse.csr_array(design.X, dtype=float, copy=True)
        means = design.means.copy()
        # A full column is centred outright, at no cost in sparsity: its mean may dwarf its spread.
        full = np.bincount(matrix.indices, minlength=self.n_features) == self.shape[0]
        matrix.data = (matrix.data - (means * full)[matrix.indices]) * multipliers[matrix.indices]
        matrix.resize(self.shape)
        return matrix, np.append(means * ~full * multipliers, -1.0)[: self.shape[1]]

    @functools.cached_property
    def gram_entries(self) -> float:
        """A bound on the entries of X'X if X is sparse, or inf."""
        if not self.is_sparse:
            return np.inf
        return float(np.square(np.diff(self._sparse_parts[0].indptr), dtype=float).sum())

    def gram_pattern(self) -> Any:
        """Return a matrix with the sparsity of X'X."""
        magnitudes = abs(self._sparse_parts[0])
        return magnitudes.T @ magnitudes

    def split_gram(self, curvature: Vector, basis: Any = None) -> tuple[Any, Matrix, Matrix]:
        """Return G, U and M with A'WA = G + U M U', for a sparse X and a sparse G."""
        matrix, means = self._sparse_parts
        last = np.zeros(len(means))
        last[self.n_features :] = 1.0
        if basis is not None:
            matrix, means, last = matrix @ basis, means @ basis, last @ basis
        mass = curvature.sum()
        # G takes the intercept's own curvature, which keeps it as regular as the whole.
        gram = matrix.T @ scipy.sparse.diags_array(curvature) @ matrix
        gram = gram + scipy.sparse.diags_array(mass * last**2)
        middle = np.array([[0, -1, 0], [-1, mass, 0], [0, 0, -mass]])
        return gram, np.column_stack([curvature @ matrix, means, last]), middle

    def gram(self, curvature: Vector, basis: Any = None) -> Matrix:
        """Return A'WA, or that of A times a sparse `basis`. The caller must not change it."""
        if basis is None and self.is_quadratic:
            return self._constant_gram
        return self._gram(curvature, basis)

    @functools.cached_property
    def _constant_gram(self) -> Matrix:
        return self._gram(self.response.weights, None)

    def _gram(self, curvature: Vector, basis: Any) -> Matrix:
        if self.is_sparse:
            gram, columns, middle = self.split_gram(curvature, basis)
            return gram.toarray() + columns @ middle @ columns.T
        size = self.shape[1] if basis is None else basis.shape[1]
        gram = np.zeros((size, size))
        for rows, block in self._blocks():
            block = (block if basis is None else block @ basis) * np.sqrt(curvature[rows])[:, None]
            gram += block.T @ block
        return gram

    def restricted(self, basis: Any) -> Any:
        """Return, as a sparse matrix, columns that span those of A times a sparse `basis`.

        The basis must have the intercept, if there is one, as a column of its own.
        """
        if not self.is_sparse:
            return scipy.sparse.csr_array(np.vstack([block @ basis for _, block in self._blocks()]))
        matrix = self._sparse_parts[0][:, : self.n_features]
        if self.has_intercept:
            matrix = scipy.sparse.hstack([matrix, np.ones((self.shape[0], 1))])
        return scipy.sparse.csr_array(matrix @ basis)
