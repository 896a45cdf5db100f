"""A design matrix, centred and scaled without being changed."""

import functools
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix, require_finite
from fastprox.jit import Compiled, Flags, Indices, Matrix, Vector, chunk_count, handle
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.cached_columns import CachedColumns, RepeatedTailSums, TailSums
from fastprox.kernels.linalg.columns import Columns, Scannable, scan
from fastprox.kernels.linalg.dense_columns import DenseColumns
from fastprox.kernels.linalg.dense_rows import DenseRows
from fastprox.kernels.linalg.gram import GramBuilder, GramColumns, upper_gram
from fastprox.kernels.linalg.sparse import ENTRY_COST, SparseColumns, SparseRows
from fastprox.kernels.linalg.sparse_gram import SparseGramBuilder

Access = TypeVar("Access", bound=Columns)

# A small X is put in Fortran order, which needs less code, unless its columns are too short.
_SMALL_CELLS, _LONG_COLUMN = 2**17, 64
# Copies of a C-ordered X's columns may take this many bytes, or an eighth of X. An X of bytes,
# which is chosen to save memory, allows the second.
_LEAST_CACHE_BYTES, _LEAST_CACHE_OF_BYTES = 2**24, 3 * 2**21
# Squares must neither overflow nor lose digits to underflow.
_SMALLEST_SQUARE, _LARGEST_SQUARE = 1e-280, 1e280
# A variance below this share of the mean square has lost too many digits to cancellation.
_CANCELLED = 1e-6
# Rows without weight are replaced if their mean square is this many times the others'.
_WILD = 1e12
_ROUNDING = 1e-14  # of a sum over the rows


def _unsigned(indices: NDArray[Any]) -> NDArray[Any]:
    return indices.view(f"u{indices.itemsize}")


def _with_full_columns(X: AnyMatrix, columns: Indices) -> AnyMatrix:
    """Return a copy of a sparse X that stores the zeros of these columns."""
    entries = X.tocoo()
    added = np.meshgrid(np.arange(X.shape[0]), columns)
    places = [
        np.append(*pair).astype(X.indices.dtype) for pair in zip(entries.coords, added, strict=True)
    ]
    values = np.pad(entries.data, (0, added[0].size))
    return scipy.sparse.coo_array((values, places), X.shape).asformat(X.format)


class Design:
    """Z = (X - means) / scales, for an X from `as_matrix`.

    One pass finds the weighted moments, refuses NaN and inf, and multiplies Z' by `probe`.
    `norms` holds the root of each column's weighted mean square in Z. The attribute `X` is the
    matrix to solve with: it has the given values in every row that has weight.
    """

    def __init__(
        self,
        X: AnyMatrix,
        weights: Vector | None = None,
        *,
        center: bool = False,
        standardize: bool = False,
        probe: Vector | None = None,
    ) -> None:
        self.shape: tuple[int, int] = X.shape
        self.is_sparse: bool = scipy.sparse.issparse(X)
        n_rows = self.shape[0]
        weights = np.ones(n_rows) if weights is None else weights
        if (total := weights.sum()) not in (0, 1):
            weights = weights / total
        probe = np.zeros(n_rows) if probe is None else probe
        with np.errstate(all="ignore"):
            self._adopt(X, weights, center)
            self._describe(weights, probe, center, standardize)
            if self._has_wild_rows(weights):
                rows = np.where(weights > 0, np.arange(n_rows), weights.argmax())
                self._adopt(X[rows], weights, center)
                self._describe(weights, probe, center, standardize)

    def _adopt(self, X: AnyMatrix, weights: Vector, center: bool) -> None:
        n_rows, n_columns = self.shape
        if not self.is_sparse and X.size <= _SMALL_CELLS and n_rows >= _LONG_COLUMN:
            X = np.asfortranarray(X, np.float64 if X.itemsize == 1 else None)
        if self.is_sparse and X.format == "csc" and not X.has_sorted_indices:
            X = X.sorted_indices()  # picking rows unsorts them, and `gather` searches them
        self.X = X
        self._stored = X.data if self.is_sparse else X
        self._centers, self._multipliers = np.zeros(n_columns), np.ones(n_columns)
        if self.is_sparse:
            chunks = chunk_count(ENTRY_COST * X.nnz, min(X.nnz // (8 * max(X.shape) + 1), 4))
            chunks -= chunks == 3  # which no even number of cores could share
            self._counts = np.zeros((chunks, n_columns * (X.format == "csr")), X.indices.dtype)
        elif center and n_rows:
            # Moments about one of the rows lose no digits, and a constant column gives exactly 0.
            self._centers[:] = X[weights.argmax()]

    def _has_wild_rows(self, weights: Vector) -> bool:
        """Say whether rows without weight would overflow, or set the scale of rounding errors."""
        if weights.all() or not weights.any():
            return False
        ignored = weights == 0
        squares = self._scan(ignored / ignored.sum(), weights)[1]
        limits = np.where(self.norms > 0, _WILD * (self.norms * self.scales) ** 2, _LARGEST_SQUARE)
        return not (squares <= limits).all()

    def _scan(self, weights: Vector, probe: Vector) -> Matrix:
        moments = np.zeros((3, self.shape[1]))
        scan(handle(self._format(), Scannable), weights, probe, moments)
        return moments

    def _describe(self, weights: Vector, probe: Vector, center: bool, standardize: bool) -> None:
        first, second, products = self._scan(weights, probe)
        self._require_representable(first, second, products)
        variances = second - first * first
        removed: float | Vector = 0.0
        cancelled = variances < _CANCELLED * second
        if center and self.is_sparse and cancelled.any():
            removed = self._shift_columns(cancelled, int(weights.argmax()))
            first, second, products = self._scan(weights, probe)
            variances = second - first * first
        varies = variances > _ROUNDING * second
        if standardize and not center and cancelled.any():
            variances = Design(self.X, weights, center=True).norms ** 2
            varies = variances > 0
        self.scales = np.ones(len(first))
        if standardize:
            self.scales[varies] = np.sqrt(variances[varies])
        self._multipliers[:] = varies / self.scales if center else 1 / self.scales
        if center:
            self._centers += first
            products -= first * probe.sum()
        self.means: Vector = self._centers + removed
        self.norms: Vector = np.sqrt(np.abs(variances if center else second)) * self._multipliers
        self.probe_products: Vector = products * self._multipliers

    def _require_representable(self, first: Vector, second: Vector, products: Vector) -> None:
        if not len(second):
            return
        if not second.max() < _LARGEST_SQUARE:
            require_finite("X", self._stored)
            raise ValueError("X has values too large to square in floating point; rescale it")
        tiny = second < _SMALLEST_SQUARE
        if tiny.any() and (first[tiny].any() or products[tiny].any()):
            raise ValueError("X has a column too small to square in floating point; rescale it")

    def _shift_columns(self, chosen: Flags, row: int) -> Vector:
        """Take one row's values out of a copy of columns such as timestamps, and return them.

        Such columns have zeros only in rows of next to no weight, so they are few.
        """
        X, by_rows = self.X, self.X.format == "csr"
        counts = self._counts.sum(axis=0) if by_rows else np.diff(X.indptr)
        if (partial := chosen & (counts < self.shape[0])).any():
            self.X = X = _with_full_columns(X, np.flatnonzero(partial))
            self._counts = self._counts.astype(X.indices.dtype)
        shifts = np.where(chosen, X[[row]].toarray()[0].astype(float), 0.0)
        self._stored = X.data - (shifts[X.indices] if by_rows else shifts.repeat(np.diff(X.indptr)))
        return shifts

    def _format(self) -> Compiled:
        X, affine = self.X, (self._centers, self._multipliers)
        if not self.is_sparse:
            by_columns = self.by_columns
            lines = X.T if by_columns else X
            if not lines.flags.c_contiguous:  # the gaps become entries that are never read
                shape = len(lines), lines.strides[0] // X.itemsize
                lines = np.lib.stride_tricks.as_strided(lines, shape, writeable=False)
            return (DenseColumns if by_columns else DenseRows)(lines, *affine)
        indices = _unsigned(X.indices)
        shared = (_unsigned(X.indptr), indices, self._stored, *affine, len(self._counts))
        if X.format == "csc":
            return SparseColumns(*shared)
        starts, stops = np.full((2, self.shape[1]), -1)
        return SparseRows(*shared, self._counts, starts, stops, indices[:0], self._stored[:0])

    def _empty_store(
        self, source: Compiled
    ) -> tuple[Matrix, Vector, Vector, Columns, Indices, Indices, int]:
        n_rows, n_columns = self.shape
        lines, owners = np.full((2, n_columns), -1)
        nothing = np.empty(0)
        return np.empty((0, n_rows)), nothing, nothing, handle(source, Columns), lines, owners, 0

    @property
    def by_columns(self) -> bool:
        """Whether X is dense, with contiguous columns."""
        X = self.X
        return not self.is_sparse and (X.flags.f_contiguous or X.strides[0] < X.strides[1])

    @property
    def column_budget(self) -> int:
        """How many columns a solver may keep dense copies of."""
        least = _LEAST_CACHE_OF_BYTES if self._stored.itemsize == 1 else _LEAST_CACHE_BYTES
        return max(least, self.nbytes // 8) // (8 * self.shape[0])

    @property
    def nbytes(self) -> int:
        """The memory that X's values take."""
        return int(self._stored.nbytes)

    def operator(self) -> Operator:
        """Return a handle that multiplies by Z."""
        return handle(self._format(), Operator)

    def columns(self, interface: type[Access]) -> Access:
        """Return a handle to Z's columns."""
        source = self._format()
        if isinstance(source, DenseRows):
            budget, prepared = self.column_budget, np.empty(0, np.int64)
            source = CachedColumns(*self._empty_store(source), budget=budget, prepared=prepared)
        return handle(source, interface)

    def uncached_columns(self) -> Columns:
        """Return a handle to a dense Z that reads any column without preparing it."""
        return handle(self._format(), Columns)

    def _stored_matrix(self) -> AnyMatrix:
        return type(self.X)((self._stored, self.X.indices, self.X.indptr), self.shape)

    @functools.cached_property
    def pairs_per_entry(self) -> float:
        """The mean length of the row that holds an entry of a sparse X."""
        X = self.X
        lengths = np.diff(X.indptr) if X.format == "csr" else np.bincount(X.indices)
        return float(np.square(lengths, dtype=float).sum() / max(X.nnz, 1))

    def sparse_covariances(self, weights: Vector) -> dict[str, Any]:
        """Return Z'WZ of a sparse X, as the arrays of a sparse matrix less `means` times itself."""
        X, unit = self._stored_matrix().astype(float, copy=False), weights.max()
        rows, scales = X.tocsr(), self._multipliers
        if weights.min() < unit:  # equal ones are left out, so that sums of dummies are exact
            weighted = rows.data * (weights / unit).repeat(np.diff(rows.indptr))
            rows = type(rows)((weighted, rows.indices, rows.indptr), self.shape)
        gram = X.T.tocsr() @ rows
        entries = gram.data * (unit * scales).repeat(np.diff(gram.indptr))
        if (scales != 1).any():
            entries *= scales[gram.indices]
        arrays = _unsigned(gram.indptr), _unsigned(gram.indices), entries, self._centers * scales
        return dict(zip(("indptr", "indices", "entries", "means"), arrays, strict=True))

    def sparse_gram(self) -> GramColumns:
        """Return a handle that sums Gram matrices over a sparse X's rows. A CSC one is copied."""
        rows = self._stored_matrix().tocsr()
        arrays = rows.indptr, _unsigned(rows.indices), rows.data, self._centers, self._multipliers
        return handle(SparseGramBuilder(*arrays, np.full(self.shape[1], -1)), GramColumns)

    def upper_gram(self, weights: Vector) -> Matrix:
        """Return the upper triangle of Z'WZ."""
        gram = np.zeros((self.shape[1], self.shape[1]))
        if self.is_sparse:  # as ones, equal weights leave long sums of dummies exact
            unit = weights.max(initial=0.0) or 1.0
            builder, weights = self.sparse_gram(), weights / unit
        else:
            builder, unit = handle(GramBuilder(self.uncached_columns(), gram), GramColumns), 1.0
        upper_gram(builder, np.arange(len(gram)), weights, gram)
        gram *= unit
        return gram

    def tail_sums(self, interface: type[Access], depth: int = 1) -> Access:
        """Return a handle to the sums of Z[:, j:] for each j, taken `depth` times."""
        store = self._empty_store(self._format())
        if depth > 1:
            return handle(RepeatedTailSums(*store, depth=depth), interface)
        noise = _ROUNDING * self.norms.sum() * self.shape[0] ** 0.5
        return handle(TailSums(*store, noise=noise), interface)
