"""Differences along a line, across a grid and over the edges of a graph."""

import abc
import dataclasses
import math
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_array, as_count, as_matrix, as_vector
from fastprox.jit import Indices, Vector
from fastprox.linear.edges import check_edges

# Soon after, a difference's binomial coefficients have more digits than a double.
_HIGHEST_ORDER = 50


class DifferenceOperator(abc.ABC):
    """A sparse matrix of differences, held as its description."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of differences, and the number of values that they are taken of."""

    @abc.abstractmethod
    def to_sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix, in canonical float64 CSR form."""

    def __matmul__(self, values: ArrayLike) -> NDArray[np.float64]:
        """Return the differences of a vector, or of each column of a matrix."""
        operand = values if scipy.sparse.issparse(values) else as_array("values", values)
        if scipy.sparse.issparse(values) and np.ndim(values) == 2:
            operand = as_matrix("values", values)
        shape = np.shape(operand)
        if len(shape) not in (1, 2) or shape[0] != self.shape[1]:
            raise ValueError(
                f"{type(self).__name__} takes a vector or matrix of length {self.shape[1]}, "
                f"got shape {shape}"
            )
        product: NDArray[np.float64] = self.to_sparse() @ operand
        return product

    def __sklearn_clone__(self) -> Self:
        return self

    def _settle(self, **fields: Any) -> None:
        """Store checked fields, and lock their arrays."""
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
            object.__setattr__(self, name, value)


def _incidence(edges: Indices, weights: Vector, size: int) -> scipy.sparse.csr_array:
    entries = np.column_stack([-weights, weights]).ravel()
    starts = np.arange(0, edges.size + 1, 2)
    matrix = scipy.sparse.csr_array((entries, edges.flatten(), starts), shape=(len(edges), size))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@dataclasses.dataclass(frozen=True, eq=False)
class Difference(DifferenceOperator):
    """Differences of order ``order + 1``: ``D @ w == np.diff(w, order + 1)``.

    At positions `x` they are the divided differences of Tibshirani (2014),
    ``D(k + 1) = D(1) diag(k / (x[k:] - x[:-k])) D(k)``, which equal the plain
    ones at unit spacing. Either way polynomials of degree `order` map to zero.

    Parameters
    ----------
    size : int
        The number of values.
    order : int, default 0
        0 for jumps, 1 for changes of slope, and so on up to 50.
    x : array of shape (size,), optional
        Strictly increasing positions.
    """

    size: int
    order: int = 0
    x: Any = None

    def __post_init__(self) -> None:
        size = as_count("size", self.size, at_least=1)
        x = None if self.x is None else as_vector("x", self.x, size).copy()
        if x is not None and (x[1:] <= x[:-1]).any():
            raise ValueError("x must be strictly increasing; sort it and merge its ties")
        self._settle(size=size, order=as_count("order", self.order, at_most=_HIGHEST_ORDER), x=x)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.size - self.order - 1, 0), self.size

    def to_sparse(self) -> scipy.sparse.csr_array:
        if self.shape[0] == 0:
            return scipy.sparse.csr_array(self.shape)
        bands = np.ones((self.size, 1))
        for k in range(self.order + 1):
            if k and self.x is not None:
                bands *= (k / (self.x[k:] - self.x[:-k]))[:, None]
            lower, bands = bands, np.zeros((len(bands) - 1, k + 2))
            bands[:, 1:] = lower[1:]
            bands[:, :-1] -= lower[:-1]
        if not np.isfinite(bands).all():
            raise ValueError("the differences overflow; lower order, or rescale x")
        rows, width = bands.shape
        columns = np.add.outer(np.arange(rows), np.arange(width)).ravel()
        starts = np.arange(0, bands.size + 1, width)
        return scipy.sparse.csr_array((bands.ravel(), columns, starts), shape=self.shape)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Grid(DifferenceOperator):
    """Differences between neighbours along every axis of an array that is flattened in C order.

    The rows are ``np.diff(w, axis=0).ravel()``, then those of axis 1, and so on.

    Parameters
    ----------
    shape : tuple of int
        The array's shape. It is kept as `dimensions`, since `shape` is the matrix's.
    """

    dimensions: tuple[int, ...]

    def __init__(self, shape: Any) -> None:
        lengths = shape if np.iterable(shape) else [shape]
        dimensions = tuple(as_count("each entry of shape", n, at_least=1) for n in lengths)
        if not dimensions:
            raise ValueError("shape must have at least one axis")
        self._settle(dimensions=dimensions)

    def __repr__(self) -> str:
        return f"Grid({self.dimensions})"

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.dimensions)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.size - self.size // length for length in self.dimensions), self.size

    @property
    def edges(self) -> Indices:
        """The two cells of each row, as an (m, 2) array."""
        cells = np.arange(self.size).reshape(self.dimensions)
        pairs, start = np.empty((self.shape[0], 2), dtype=np.int64), 0
        for axis in range(cells.ndim):
            first = cells[(slice(None),) * axis + (slice(-1),)].ravel()
            block, start = pairs[start : start + len(first)], start + len(first)
            block[:, 0], block[:, 1] = first, first + math.prod(self.dimensions[axis + 1 :])
        return pairs

    def to_sparse(self) -> scipy.sparse.csr_array:
        return _incidence(self.edges, np.ones(self.shape[0]), self.size)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Graph(DifferenceOperator):
    """Differences over edges: row e, for the edge (i, j), is ``weights[e] * (w[j] - w[i])``.

    Parameters
    ----------
    edges : array of shape (m, 2), or sparse matrix of shape (size, size)
        Pairs of nodes, one row for each; or an adjacency matrix of weights, in which
        a symmetric pair counts once, the diagonal is ignored, and the edges are
        ordered by (i, j) with i < j. Either way they are kept as pairs.
    size : int, optional
        The number of nodes; by default just enough for `edges`.
    weights : float or array of shape (m,), optional
        Not negative. They multiply those of an adjacency matrix.
    """

    edges: Indices
    size: int
    weights: Vector

    def __init__(
        self, edges: Any, size: int | None = None, weights: ArrayLike | None = None
    ) -> None:
        pairs, size, strengths = check_edges(edges, size, weights)
        self._settle(edges=pairs, size=size, weights=strengths)

    def __repr__(self) -> str:
        return f"Graph(<{len(self.edges)} edges>, size={self.size})"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges), self.size

    def to_sparse(self) -> scipy.sparse.csr_array:
        return _incidence(self.edges, self.weights, self.size)
