"""A centred and scaled design that multiplies a block of vectors in one pass."""

import dataclasses
from typing import Self

import numpy as np
import scipy.sparse

from fastprox.checks import AnyMatrix
from fastprox.jit import Compiled, Indices, Vector, handle
from fastprox.kernels.multinomial.products import (
    BlockDesign,
    BlockOperator,
    DenseLines,
    Lines,
    SparseLines,
)

# Centring after the product loses digits once a mean is this many times its column's spread.
_FAR_FROM_ZERO = 100
_SMALL_COPY_BYTES = 2**25
_LARGEST_COPIED_SHARE = 0.15


@dataclasses.dataclass(frozen=True, eq=False)
class ScaledColumns:
    """The columns (X - means) / scales, never formed, followed by a column of ones."""

    X: AnyMatrix
    means: Vector
    scales: Vector

    def _stored_per_column(self) -> Indices:
        X = self.X
        counts: Indices
        if not scipy.sparse.issparse(X):
            counts = np.full(X.shape[1], X.shape[0])
        elif X.format == "csc":
            counts = np.diff(X.indptr)
        else:
            counts = np.zeros(X.shape[1], np.int64)
            np.add.at(counts, X.indices, 1)
        return counts

    def is_cheap_to_take(self, columns: Indices) -> bool:
        """Say whether a copy of these columns is small, in itself or beside X."""
        entries = len(columns) * self.X.shape[0]
        allowed = max(
            _SMALL_COPY_BYTES / self.X.dtype.itemsize, _LARGEST_COPIED_SHARE * self.X.size
        )
        return bool(entries <= allowed or self._stored_per_column()[columns].sum() <= allowed)

    def take(self, columns: Indices) -> Self:
        """Return a copy of some columns."""
        part = self.X[:, columns]
        if not scipy.sparse.issparse(part) and not part.flags.f_contiguous:
            part = np.ascontiguousarray(part)
        return type(self)(part, self.means[columns], self.scales[columns])

    def operator(self) -> BlockOperator:
        """Return a handle for kernels."""
        X, gains = self.X, 1 / self.scales
        lines: Compiled
        if scipy.sparse.issparse(X):
            by_rows, explicit = X.format == "csr", np.abs(self.means * gains) > _FAR_FROM_ZERO
            if explicit.any():
                explicit &= self._stored_per_column() == X.shape[0]
            shifts = np.where(explicit, self.means, 0.0)
            remainders = (self.means - shifts) * gains
            lines = SparseLines(X.indptr, X.indices, X.data, by_rows, shifts, gains, remainders)
        else:
            by_rows, remainders = X.flags.c_contiguous, np.zeros(len(gains))
            lines = DenseLines(X if by_rows else X.T, by_rows, self.means, gains)
        return handle(BlockDesign(handle(lines, Lines), by_rows, X.size, remainders), BlockOperator)
