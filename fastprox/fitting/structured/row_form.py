"""A specification's penalties and bounds as the rows of K; see `kernels.structured.composite`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fastprox.checks import as_matrix
from fastprox.fitting.problem import Specification
from fastprox.jit import Compiled, Indices, Vector, handle
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.structured.composite import ROUNDING
from fastprox.kernels.structured.row_penalties import (
    RowPenalty,
    SortedWhole,
    Termwise,
    Whole,
    evaluate_rows,
)
from fastprox.linear.operators import DifferenceOperator
from fastprox.penalties.elastic import L1


def _as_rows(B: Any) -> Any:
    """Return a matrix or an operator as a CSR copy without stored zeros."""
    made = isinstance(B, DifferenceOperator)  # afresh, so it needs no copy
    stored = B.to_sparse() if hasattr(B, "to_sparse") else B
    matrix = stored if made else scipy.sparse.csr_array(stored, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _identity(height: int, width: int) -> Any:
    starts = np.arange(height + 1)
    return scipy.sparse.csr_array((np.ones(height), starts[:-1].copy(), starts), (height, width))


def _times(first: Any, second: Any) -> Any:
    """Multiply weights. A zero frees its term even against an infinity."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def _bounds(rows: Indices, lower: Vector, upper: Vector) -> list[tuple[Any, ...]]:
    """Return (rows, shift, low, high) for the hinges that keep these rows within bounds."""
    below, above = lower > -np.inf, (upper < np.inf) & (lower < upper)
    high = np.where(lower == upper, np.inf, 0.0)[below]
    return [(rows[below], lower[below], -np.inf, high), (rows[above], upper[above], 0.0, np.inf)]


class Penalization(NamedTuple):
    """What alpha makes of the rows: each hinge's range, and a penalty on the first few."""

    low: Vector
    high: Vector
    terms: Compiled
    n_term_rows: int
    corner: float = 0.0  # the slope at zero of a convex term at level 1, if that is known

    def value(self, t: Vector) -> float:
        hinges = _times(np.where(t > 0, self.high, self.low), t).sum()
        return float(hinges) + evaluate_rows(handle(self.terms, RowPenalty), t)


class RowForm:
    """K stacks the `count` rows of the terms, other rows that alpha acts on, and fixed rows.

    `function` is the penalty of one term, or of all their rows at once if it does not split.
    """

    def __init__(self, specification: Specification, size: int) -> None:
        B, b, penalty = specification.B, specification.b, specification.penalty
        width = len(specification.lower)
        matrix = _identity(width, size) if B is None else _as_rows(B)
        matrix.resize((matrix.shape[0], size))
        shift = np.zeros(matrix.shape[0]) if b is None else b
        self.function: Any = penalty
        self.factors, self.l1, box = specification.factors, 0.0, penalty._box
        self.splits = (
            not (penalty.structure == "whole" or penalty._joins_outputs) or box is not None
        )
        self.grouped, held = penalty.structure == "grouped", np.empty(0, np.int64)
        if penalty.structure == "differences":
            matrix, shift = _as_rows(matrix[1:] - matrix[:-1]), np.diff(shift)
            self.function, self.factors = L1(), _times(self.factors, self.function.weight)
        elif not self.splits:  # there are no terms to weight, so the factors scale the rows
            held, scales = np.flatnonzero(np.isinf(self.factors)), self.factors.copy()
            scales[held], self.factors = 1.0, np.sign(self.factors)
            matrix, shift = _as_rows(matrix * scales[:, None]), shift * scales
        self.count = count = len(shift)
        self.starts = np.arange(count + 1)
        self.members, self.labels = np.arange(count), np.arange(count)
        if self.grouped:
            self.members, self.starts = self.function.partition(count)
            self.labels[self.members] = np.repeat(
                np.arange(len(self.factors)), np.diff(self.starts)
            )
            self.function, self.l1 = self.function.radial, float(self.function.l1)
        self.finite_factors = np.where(np.isinf(self.factors), 0.0, self.factors)
        l1, l2 = self.function.elastic_weights or (0.0, box is None)
        self.absolute_weight = None if l2 else l1  # w, if the function is w |t|

        rows, columns, sparsity = np.arange(count), count + np.arange(width), specification.sparsity
        blocks: list[Any] = [(rows, shift, 0.0, 0.0)]
        blocks += [(rows, shift, -self.l1, self.l1)] * (self.l1 > 0)
        if box is not None:
            live = self.factors > 0
            blocks += _bounds(rows[live], *((np.ravel(end) + shift)[live] for end in box))
        self._owners = np.concatenate([block[0] for block in blocks])
        blocks += [(held, shift[held], -np.inf, np.inf)]
        blocks += [(columns, 0.0, -sparsity, sparsity)] * (sparsity > 0)
        blocks += _bounds(columns, specification.lower, specification.upper)
        chosen, self.shift, self._low, self._high = (
            np.concatenate([np.full(len(block[0]), block[part]) for block in blocks])
            for part in range(4)
        )
        if len(chosen) > count:
            matrix = scipy.sparse.vstack([matrix, _identity(width, size)], format="csr")
            whole = np.array_equal(chosen, np.arange(count + width))
            matrix = matrix if whole else matrix[chosen]
        self.matrix, self.magnitudes, self.lengths = matrix, abs(matrix), np.diff(matrix.indptr)
        self.ties = (self.lengths == 2) & (self.shift == 0)
        firsts = matrix.indptr[:-1][self.ties]
        self.ties[self.ties] = matrix.data[firsts] == -matrix.data[firsts + 1]

    def residuals(self, x: Vector, floor: Vector | float) -> Vector:
        """Return K x - shift, zeroed where errors relative to |x| + floor could explain it."""
        t, sizes = self.matrix @ x - self.shift, self.magnitudes @ (np.abs(x) + floor)
        return np.where(np.abs(t) > ROUNDING * (sizes + np.abs(self.shift)), t, 0.0)

    def sizes(self, t: Vector) -> Vector:
        """Return the size of each term."""
        head = t[: self.count]
        return np.sqrt(np.bincount(self.labels, head * head)) if self.grouped else np.abs(head)

    def levels(self, alpha: float) -> Vector:
        """Return alpha times each factor; an infinite factor holds even at alpha = 0."""
        return np.where(np.isinf(self.factors), np.inf, _times(alpha, self.factors))

    def termwise(self, function: Any, levels: Vector) -> Termwise:
        scalar, moves = handle(function, ScalarFunction), bool(function.alpha_scales_threshold)
        return Termwise(scalar, moves, levels, self.members, self.starts, np.zeros(len(levels)))

    def _penalize(self, alpha: float, weights: Vector, terms: Compiled | None) -> Penalization:
        low, high, head = self._low.copy(), self._high.copy(), slice(len(self._owners))
        multiples = np.where(np.isinf(weights[self.labels[self._owners]]), 0.0, alpha)
        low[head], high[head] = _times(multiples, low[head]), _times(multiples, high[head])
        low[: self.count], high[: self.count] = -weights[self.labels], weights[self.labels]
        n_term_rows = 0 if terms is None else self.count
        return Penalization(low, high, terms or self.termwise(L1(), np.empty(0)), n_term_rows)

    def lasso(self, levels: Vector) -> Penalization:
        """Replace each term by its size times its level."""
        if self.grouped:
            held = _times(np.isinf(levels), np.inf)
            return self._penalize(0.0, held, self.termwise(L1(), levels))._replace(corner=1.0)
        return self._penalize(0.0, levels, None)

    def at(self, alpha: float) -> Penalization:
        levels, weight, function = self.levels(alpha), self.absolute_weight, self.function
        held = _times(np.isinf(levels), np.inf)
        if weight == 0 or not ((levels > 0) & (levels < np.inf)).any():
            return self._penalize(alpha, held, None)
        if weight is not None and not self.grouped:
            return self._penalize(alpha, levels * weight, None)
        if self.splits:
            terms, corner = self.termwise(function, levels), (function.elastic_weights or (0.0,))[0]
            return self._penalize(alpha, held, terms)._replace(corner=corner)
        width = alpha if function.alpha_scales_threshold else 1.0
        kind = SortedWhole if function.structure == "sorted" else Whole
        whole = kind(handle(function, Proximable), alpha * width, width, np.zeros(self.count))
        return self._penalize(alpha, held, whole)


def penalty_value(specification: Specification, alpha: float, coefficients: Vector) -> float:
    """Return alpha * penalty(B w - b) + sparsity * |w|_1. Rows zero to rounding count as zero."""
    free = np.full(len(coefficients), np.inf)
    form = RowForm(dataclasses.replace(specification, lower=-free, upper=free), len(free))
    return form.at(alpha).value(form.residuals(coefficients, np.abs(coefficients).max()))


def find_knots(B: Any, coefficients: Vector, b: Vector | None = None) -> Indices:
    """Return the rows of ``B @ coefficients - b`` that are larger than its rounding error."""
    matrix = _as_rows(B if hasattr(B, "to_sparse") else as_matrix("B", B))
    shift = 0.0 if b is None else b
    sizes = abs(matrix) @ np.full(len(coefficients), np.abs(coefficients).max(initial=0.0))
    sizes += np.abs(shift)
    return np.flatnonzero(np.abs(matrix @ coefficients - shift) > 4 * ROUNDING * sizes)
