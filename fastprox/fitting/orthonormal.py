"""Columns made orthonormal within their groups (Simon and Tibshirani, 2012).

The norm of a group's new coefficients is then the root mean square of its part of the fit, so a
plain group penalty on them does not depend on how the group was coded.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import AnyMatrix
from fastprox.checks.memory import require_memory
from fastprox.fitting.problem import Specification
from fastprox.jit import Flags, Indices, Vector
from fastprox.linear.design import Design

# A direction with less than this share of a group's largest variance is rounding error.
_DEPENDENT = 1e-13
# Below this share a Gram matrix has lost digits, which a second pass restores.
_ILL_CONDITIONED = 1e-4
# A sparse column whose mean is this many times its spread is nearly full, and is centred.
_OFF_CENTER = 10.0
_ENTRIES_AT_ONCE = 2**19


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """New columns ``X @ forward + shift``. Up to a constant, X is they times `backward`."""

    forward: Any
    backward: Any
    shift: Vector
    old_means: Vector
    new_means: Vector

    def to_new(self, coefs: NDArray[Any], intercepts: Any) -> tuple[NDArray[Any], Any]:
        """Return the new coefficients and intercepts that give the same fit."""
        new = (self.backward @ np.transpose(coefs)).T
        return new, intercepts + coefs @ self.old_means - new @ self.new_means

    def to_old(self, coefs: NDArray[Any], intercepts: Any) -> tuple[NDArray[Any], Any]:
        """Return the coefficients and intercepts of X's own columns."""
        old = (self.forward @ coefs.reshape(-1, coefs.shape[-1]).T).T
        old = np.ascontiguousarray(old).reshape(*coefs.shape[:-1], -1)
        return old, intercepts + np.einsum("...j,j->...", coefs, self.shift)


def _batches(members: Indices, starts: Indices, chosen: Flags, depth: int) -> Iterator[Indices]:
    """Yield the columns of some groups of one size, a group to a row."""
    sizes = np.diff(starts)
    for size in np.unique(sizes[chosen]):
        firsts = starts[:-1][chosen & (sizes == size)]
        for part in np.array_split(firsts, 1 + len(firsts) * size * depth // _ENTRIES_AT_ONCE):
            if len(part):
                yield members[part[:, None] + np.arange(size)]


def _whiten(grams: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], bool]:
    """Return each T with T' gram T a projection, its inverse, and whether digits were lost."""
    lengths = np.sqrt(np.maximum(np.einsum("gjj->gj", grams), 0.0))[:, :, None]
    inverses = 1 / np.where(lengths > 0, lengths, np.inf)
    values, vectors = np.linalg.eigh(grams * inverses * inverses.swapaxes(1, 2))
    kept = values > _DEPENDENT * values[:, -1:]
    roots = np.sqrt(np.where(kept, values, 0.0))[:, None]
    forward = inverses * vectors / np.where(roots > 0, roots, np.inf)
    rough = bool((kept & (values < _ILL_CONDITIONED * values[:, -1:])).any())
    return forward, (lengths * vectors * roots).swapaxes(1, 2), rough


def _block_diagonal(blocks: list[tuple[Indices, NDArray[Any]]], size: int) -> Any:
    entries = [
        np.broadcast_arrays(values, columns[:, :, None], columns[:, None])
        for columns, values in blocks
    ]
    values, *places = (np.concatenate([each[k].ravel() for each in entries]) for k in range(3))
    kept = values != 0
    return scipy.sparse.csc_array((values[kept], [p[kept] for p in places]), (size, size))


def _dense(design: Design, weights: Vector, members: Indices, starts: Indices) -> tuple[Any, ...]:
    (n_rows, size), means = design.shape, design.means
    require_memory("Orthonormalising the groups", n_rows * size, "set orthonormalize=False")
    lines, forwards, backwards = np.empty((size, n_rows)), [], []
    for columns in _batches(members, starts, np.diff(starts) > 0, n_rows):
        block = design.X.T[columns] - means[columns][:, :, None]
        block *= (design.norms[columns] > 0)[:, :, None]
        forward = backward = np.eye(columns.shape[1])
        for _ in range(2):
            there, back, rough = _whiten((block * weights) @ block.swapaxes(1, 2))
            block, forward, backward = (
                there.swapaxes(1, 2) @ block,
                forward @ there,
                back @ backward,
            )
            if not rough:
                break
        lines[columns] = block
        forwards.append((columns, forward))
        backwards.append((columns, backward))
    forward, backward = _block_diagonal(forwards, size), _block_diagonal(backwards, size)
    return lines.T, Basis(forward, backward, -means @ forward, means, np.zeros(size))


def _rows_apart(X: Any, labels: Indices) -> tuple[Any, Indices]:
    """Give each group its own copy of the rows that it touches; also return their numbers."""
    entries = X.tocoo()
    keys, rows = np.unique(labels[entries.col] * X.shape[0] + entries.row, return_inverse=True)
    return scipy.sparse.csc_array(
        (entries.data, (rows, entries.col)), (len(keys), X.shape[1])
    ), keys


def _whiten_sparse(
    X: Any, means: Vector, weights: Vector, labels: Indices, batches: list[Indices]
) -> tuple[Any, Any, bool]:
    apart, keys = _rows_apart(X, labels)
    squares, found = (apart.T @ (apart * weights[keys % X.shape[0], None])).tocsr(), []
    for columns in batches:
        down, across = np.broadcast_arrays(columns[:, :, None], columns[:, None])
        grams = squares[down.ravel(), across.ravel()].reshape(down.shape)
        found.append(_whiten(grams - means[down] * means[across]))
    *sides, rough = zip(*found, strict=True)
    forward, backward = (
        _block_diagonal(list(zip(batches, side, strict=True)), len(means)) for side in sides
    )
    return forward, backward, any(rough)


def _sparse(
    design: Design,
    weights: Vector,
    members: Indices,
    starts: Indices,
    labels: Indices,
    center: bool,
) -> tuple[Any, Basis, Indices]:
    """Also return the groups that gained a column.

    Mixing the columns of a factor would fill them in. They are orthogonal as they are, though not
    centred. With one more, for what they leave of the constant, the free intercept centres them.
    """
    (n_rows, size), sizes, live = design.shape, np.diff(starts), design.norms > 0
    X = scipy.sparse.csc_array(scipy.sparse.csc_array(design.X, dtype=np.float64) * live)
    X.eliminate_zeros()
    means, counts = design.means * live, np.bincount(labels, np.diff(X.indptr))
    touched = np.bincount(_rows_apart(X, labels)[1] // n_rows, minlength=len(sizes))
    is_factor = (touched == counts) & ((sizes - 1) * counts > n_rows * center)
    require_memory(
        "Orthonormalising the groups",
        3 * int((touched * sizes)[~is_factor].sum()),
        "use smaller groups, or set orthonormalize=False",
    )
    in_factor, lengths = is_factor[labels] & live, np.hypot(design.norms, means)
    scales = in_factor / np.where(in_factor, lengths, 1.0)
    levels = X @ scipy.sparse.diags_array(scales)
    forward = backward = scipy.sparse.diags_array(1.0 * ~is_factor[labels]).tocsc()
    removed = np.where(~in_factor & (np.abs(means) > _OFF_CENTER * design.norms), means, 0.0)
    ones = scipy.sparse.csc_array(np.ones((n_rows, 1)))
    mixed, shift = X @ forward - ones @ scipy.sparse.csc_array(removed[None]), -removed
    batches = list(_batches(members, starts, ~is_factor, 1))
    for _ in range(2 if batches else 0):
        centers = center * (weights @ mixed)
        there, back, rough = _whiten_sparse(mixed, centers, weights, labels, batches)
        mixed, forward, backward, shift = (
            mixed @ there,
            forward @ there,
            back @ backward,
            shift @ there,
        )
        if not rough:
            break
    new, forward = mixed + levels, forward + scipy.sparse.diags_array(scales)
    backward = backward + scipy.sparse.diags_array(lengths * in_factor)
    factors = np.flatnonzero(is_factor & center)
    if len(factors):
        places = np.flatnonzero(in_factor), np.searchsorted(factors, labels[in_factor])
        shares = scipy.sparse.csc_array(
            ((means * scales**2)[in_factor], places), (size, len(factors))
        )
        rest = 1 - (X @ shares).toarray()
        rest[rest**2 < _DEPENDENT] = 0.0
        spreads = np.sqrt(weights @ rest**2)
        inverses = 1 / np.where(spreads > 0, spreads, np.inf)
        new = scipy.sparse.hstack([new, scipy.sparse.csc_array(rest * inverses)])
        forward = scipy.sparse.hstack([forward, -shares * inverses])
        backward = scipy.sparse.vstack([backward, scipy.sparse.csc_array((len(factors), size))])
        shift = np.append(shift, inverses)
    new = scipy.sparse.csc_array(new)
    new.sum_duplicates()
    return new, Basis(forward, backward, shift, design.means, center * (weights @ new)), factors


def orthonormalize(
    X: AnyMatrix, weights: Vector, given: Specification, center: bool
) -> tuple[AnyMatrix, Specification, Basis]:
    """Return new columns, the model on them, and the way back. A dependent column becomes zero."""
    penalty: Any = given.penalty
    bounded = np.isfinite(given.lower).any() or np.isfinite(given.upper).any()
    if given.B is not None or given.b is not None or given.sparsity or bounded:
        raise ValueError(
            "Group(orthonormalize=True) mixes the columns of each group, so it cannot be fitted "
            "with bounds, positive, B, b or sparsity"
        )
    design, weights = Design(X, weights, center=center), weights / (weights.sum() or 1.0)
    members, starts = penalty.partition(X.shape[1])
    labels = np.empty(len(members), np.int64)
    labels[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    if design.is_sparse:
        new, basis, widened = _sparse(design, weights, members, starts, labels, center)
        labels = np.append(labels, widened)
    else:
        new, basis = _dense(design, weights, members, starts)
    plain, free = (
        penalty.with_params(groups=labels, orthonormalize=False),
        np.full(len(labels), np.inf),
    )
    model = dataclasses.replace(given, penalty=plain, lower=-free, upper=free, standardize=False)
    return new, model, basis
