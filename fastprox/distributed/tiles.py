"""A block's rows, centred before anything multiplies them, a cache's worth at a time."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.checks import AnyMatrix
from fastprox.jit import Indices, Matrix, Vector
from fastprox.linear.design import _with_full_columns

# A tile has the first number of entries, which stay in the cache, or for a Gram matrix the second.
_CACHED_ENTRIES, _MOST_ENTRIES = 400_000, 4_000_000
# A column's squared mean is at most its variance over the share of the weight that its zeros
# hold. With this share, centring after multiplying loses no more than three digits.
_LEAST_ZERO_SHARE = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Tile:
    """The matrix [1, values - remainder]: index 0 of a vector is the intercept's.

    Dense values are centred already. Sparse ones are so only in their full columns,
    which `with_heavy_columns_full` makes the only ones whose mean can dwarf their spread.
    With K outputs, entry j K + k of a point is column j in output k, and a vector by row holds
    the rows of each output in turn.
    """

    rows: Any  # a slice of the block
    values: Any
    remainder: Vector

    def multiply(self, x: Vector) -> Vector:
        """Return the linear predictor, less the offset."""
        if len(x) > len(self.remainder) + 1:
            x = x.reshape(len(self.remainder) + 1, -1)
        product = self.values @ x[1:]
        product += x[0] - self.remainder @ x[1:]
        return np.asarray(product.T.ravel())

    def multiply_transposed(self, r: Vector) -> Vector:
        """Return the inner product of each column with `r`."""
        if len(r) > self.values.shape[0]:
            r = r.reshape(-1, self.values.shape[0]).T
        total = r.sum(axis=0)
        return np.append(total, self.values.T @ r - np.multiply.outer(self.remainder, total))

    def squares(self, weights: Vector) -> Vector:
        """Return the weighted sum of squares of each column but the intercept's."""
        values, remainder = self.values, self.remainder
        if not scipy.sparse.issparse(values):
            return np.asarray(weights @ np.square(values))
        correction = remainder * (2 * (values.T @ weights) - weights.sum() * remainder)
        return np.asarray(values.power(2).T @ weights - correction)

    def gram(self, weights: Vector, columns: Indices) -> Matrix:
        """Return the weighted Gram matrix of the intercept and some columns. It spends the tile."""
        if len(weights) > self.values.shape[0]:
            diagonal, coupling = weights.reshape(2, -1, self.values.shape[0])
            return self._coupled_gram(diagonal, coupling, columns)
        values = self.values if len(columns) == len(self.remainder) else self.values[:, columns]
        remainder, total, sums = self.remainder[columns], weights.sum(), values.T @ weights
        gram = np.empty((len(columns) + 1,) * 2)
        gram[0, 0] = total
        gram[0, 1:] = gram[1:, 0] = sums - total * remainder
        if scipy.sparse.issparse(values):
            gram[1:, 1:] = (values.T @ (scipy.sparse.diags_array(weights) @ values)).toarray()
            gram[1:, 1:] -= np.outer(remainder, sums)
            gram[1:, 1:] -= np.outer(gram[0, 1:], remainder)
        else:
            values *= np.sqrt(weights)[:, None]
            gram[1:, 1:] = values.T @ values
        return gram

    def _coupled_gram(self, diagonal: Matrix, coupling: Matrix, columns: Indices) -> Matrix:
        """Return `gram` for the curvatures that `multiply_coupled` takes."""
        count, ones = len(diagonal), np.ones((self.values.shape[0], 1))
        features, outputs = np.divmod(np.append(np.arange(count), count + columns), count)
        sparse = scipy.sparse.issparse(self.values)
        join: Any = functools.partial(scipy.sparse.hstack, format="csc") if sparse else np.hstack
        values = join([scipy.sparse.csc_array(ones) if sparse else ones, self.values])
        slots = [np.flatnonzero(outputs == k) for k in range(count)]
        parts = [values[:, features[own]] for own in slots]
        coupled = join([part * u[:, None] for part, u in zip(parts, coupling, strict=True)])
        places = np.argsort(np.concatenate(slots))
        gram = -_own_products(coupled)[np.ix_(places, places)]
        for own, part, weights in zip(slots, parts, diagonal, strict=True):
            gram[np.ix_(own, own)] = _own_products(part * np.sqrt(weights)[:, None])
        if self.remainder.any():
            shifts = np.append(0.0, self.remainder)[features]
            gram -= gram[:, outputs] * shifts
            gram -= gram[outputs] * shifts[:, None]
        return gram


def _own_products(values: Any) -> Matrix:
    products = values.T @ values
    return np.asarray(products.toarray() if scipy.sparse.issparse(products) else products)


def with_heavy_columns_full(X: AnyMatrix, weights: Vector) -> AnyMatrix:
    """Return X with the zeros stored in those sparse columns where they have next to no weight."""
    if not (scipy.sparse.issparse(X) and len(weights)):
        return X
    pattern = type(X)((np.ones(X.nnz), X.indices, X.indptr), shape=X.shape)
    weights = weights / weights.max()
    heavy = np.flatnonzero(weights @ pattern > (1 - _LEAST_ZERO_SHARE) * weights.sum())
    partial = heavy[pattern.sum(axis=0)[heavy] < len(weights)] if len(heavy) else heavy
    return _with_full_columns(X, partial) if len(partial) else X


def _sparse_tile(X: AnyMatrix, center: Vector) -> Tile:
    values = X.tocsr().astype(np.float64, copy=False)
    full = np.bincount(values.indices, minlength=len(center)) == X.shape[0]
    if full.any():
        shifted = values.data - np.where(full, center, 0.0)[values.indices]
        values = scipy.sparse.csr_array((shifted, values.indices, values.indptr), shape=X.shape)
    return Tile(slice(None), values, np.where(full, 0.0, center))


def tiles(X: AnyMatrix, center: Vector, gram_size: int = 0) -> Iterator[Tile]:
    """Yield the rows of X - centre in runs, each of which overwrites the last."""
    if scipy.sparse.issparse(X):
        yield _sparse_tile(X, center)
        return
    count, width = X.shape
    # Adding up a Gram matrix must cost less than making it.
    height = max(_CACHED_ENTRIES // width, min(gram_size, _MOST_ENTRIES // width), 1)
    buffer, nothing = np.empty_like(X[:height], dtype=np.float64), np.zeros(width)
    for start in range(0, count, height):
        rows = slice(start, min(start + height, count))
        yield Tile(rows, np.subtract(X[rows], center, out=buffer[: rows.stop - start]), nothing)
