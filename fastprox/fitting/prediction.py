"""From coefficients to predictions."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import AnyMatrix, as_array, as_weights
from fastprox.families.base import Family
from fastprox.families.response import require_trials_allowed

# Entries of a block that is widened: few enough to stay in the cache.
_BLOCK_SIZE = 100_000
# Each slice of a CSC matrix reads all of it.
_MOST_SPARSE_BLOCKS = 32


def _multiply(X: AnyMatrix, columns: NDArray[Any]) -> NDArray[Any]:
    """Multiply in double precision, since terms may cancel each other or the intercept."""
    columns, blocks = columns.astype(np.float64, copy=False), X.size // _BLOCK_SIZE
    if X.dtype == np.float64 or blocks < 2:
        return np.asarray(X @ columns)
    # The product would widen a copy of the whole of X, so it sees a block of rows at a time.
    blocks = min(blocks, _MOST_SPARSE_BLOCKS if scipy.sparse.issparse(X) else X.shape[0])
    if not scipy.sparse.issparse(X) and X.strides[0] < X.strides[1]:  # blocks of whole columns
        used = np.flatnonzero(columns.reshape(len(columns), -1).any(axis=1))
        batches = np.array_split(used, 1 + len(used) * len(X) // _BLOCK_SIZE)
        return np.asarray(sum(X[:, batch] @ columns[batch] for batch in batches[: len(used) + 1]))
    cuts = np.linspace(0, X.shape[0], blocks + 1).astype(int)
    return np.concatenate([X[start:stop] @ columns for start, stop in itertools.pairwise(cuts)])


def linear_predictor(
    X: AnyMatrix, coefs: NDArray[Any], intercepts: Any, offset: NDArray[Any] | None = None
) -> NDArray[Any]:
    """Return ``offset + intercepts + X coefs``, of shape ``(n_samples, *coefs.shape[:-1])``.

    The axes of `offset` after the first are the last axes of the result.
    """
    columns = coefs.reshape(math.prod(coefs.shape[:-1]), X.shape[1]).T if coefs.ndim > 1 else coefs
    eta = _multiply(X, columns).reshape(X.shape[0], *coefs.shape[:-1]) + intercepts
    if offset is not None:
        eta += np.expand_dims(offset, tuple(range(1, 1 + eta.ndim - offset.ndim)))
    return np.asarray(eta)


def check_offset(offset: ArrayLike | None, n_samples: int, n_outputs: int = 1) -> Any:
    """Return None, an offset for each row, or one for each row and output."""
    if offset is None:
        return None
    values = as_array("offset", offset)
    if values.ndim == 0:
        return np.full(n_samples, values)
    if values.shape in ((n_samples,), (n_samples, 1)):
        return values.reshape(n_samples)
    if values.shape != (n_samples, n_outputs):
        expected = (n_samples,) if n_outputs == 1 else (n_samples, n_outputs)
        raise ValueError(f"offset must have shape {expected}, got {values.shape}")
    return values


def predict_mean(family: Family, eta: NDArray[Any], trials: ArrayLike | None) -> NDArray[Any]:
    """Return the mean response: per trial, unless there are `trials`."""
    require_trials_allowed(family, trials)
    mean = family.mean(eta).astype(eta.dtype, copy=False)
    if trials is not None:
        mean *= as_weights("trials", trials, len(mean)).reshape(-1, *[1] * (mean.ndim - 1))
    return mean
