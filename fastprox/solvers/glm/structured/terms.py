"""From a `Specification` and an alpha to rows."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.jit import Flags, Indices, Vector
from fastprox.linear.operators import Difference
from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.penalties.box import Box
from fastprox.penalties.elastic import L1, ElasticPenalty
from fastprox.penalties.groups import GroupedPenalty
from fastprox.penalties.lq import PowerLaw
from fastprox.penalties.total_variation import TotalVariation
from fastprox.solvers.glm.problem import Specification
from fastprox.solvers.glm.structured.curved import Curved, Termwise, Whole
from fastprox.solvers.glm.structured.faces import as_rows
from fastprox.solvers.glm.structured.newton import scale_rows
from fastprox.solvers.glm.structured.problem import Rows, total_penalty


def times(first: Any, second: Any) -> Any:
    """Multiply weights. A zero frees its term even against an infinity."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def _absolute_weight(penalty: Penalty) -> float | None:
    """Return w if the penalty is w |z|."""
    if isinstance(penalty, ElasticPenalty) and penalty.l2 == 0:
        return float(penalty.l1)
    if isinstance(penalty, PowerLaw) and (penalty.exponent == 1 or penalty.weight == 0):
        return float(penalty.weight)
    return None


def _absolute(matrix: Any, shift: Vector, weights: Vector) -> Rows:
    return Rows(matrix, shift, -weights, weights)[weights > 0]


def _bounded(matrix: Any, lower: Vector, upper: Vector) -> Rows:
    """Return the rows that keep matrix @ x within bounds."""
    zeros, infinities, fixed = np.zeros(len(lower)), np.full(len(lower), np.inf), lower == upper
    return Rows.stack(
        Rows(matrix, lower, -infinities, np.where(fixed, np.inf, 0.0))[lower > -np.inf],
        Rows(matrix, upper, zeros, infinities)[(upper < np.inf) & ~fixed],
    )


class Terms:
    """The penalised terms of a model in `size` unknowns, whose columns have these `scales`.

    `function` is the penalty of one term, or of all rows at once if it does not split.
    `labels` gives the term of each row, if terms are groups.
    """

    def __init__(self, specification: Specification, size: int, scales: Vector) -> None:
        self._specification, self._scales = specification, scales
        self._identity = scipy.sparse.eye_array(len(scales), size, format="csr")
        B, b, penalty = specification.B, specification.b, specification.penalty
        self.matrix = self._identity.copy() if B is None else as_rows(B)
        count = self.matrix.shape[0]
        self.matrix.resize((count, size))
        self.shift = np.zeros(count) if b is None else b
        self.factors, self.l1 = specification.factors, 0.0
        self.labels: Indices | None = None
        self.function: Any = penalty
        if isinstance(penalty, TotalVariation):
            self.function, self.factors = L1(), times(self.factors, penalty.weight)
            if count:
                self.matrix = as_rows(Difference(count).to_sparse() @ self.matrix)
                self.shift = np.diff(self.shift)
        elif isinstance(penalty, GroupedPenalty):
            members, starts = penalty.partition(count)
            self.labels = np.empty(count, np.int64)
            self.labels[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            self.function, self.l1 = penalty.radial, float(penalty.l1)
        self.splits = isinstance(self.function, SeparablePenalty | Box)

    def spread(self, values: Any) -> Any:
        """Give each row its term's value."""
        return values if self.labels is None else values[self.labels]

    def sizes(self, t: Vector) -> Vector:
        """Return the size of each term's rows."""
        return np.abs(t) if self.labels is None else np.sqrt(np.bincount(self.labels, t * t))

    def levels(self, alpha: float) -> Vector:
        """Return alpha times each factor; an infinite factor holds even at alpha = 0."""
        return np.where(np.isinf(self.factors), np.inf, times(alpha, self.factors))

    @functools.cached_property
    def sparsity(self) -> Rows:
        """The rows of the L1 penalty on the coefficients themselves."""
        weights = np.full(len(self._scales), self._specification.sparsity)
        return _absolute(self._identity, np.zeros(len(weights)), weights)

    @functools.cached_property
    def fixed(self) -> Rows:
        """The rows that do not depend on alpha: the sparsity and the bounds."""
        lower, upper = self._specification.lower, self._specification.upper
        bounds = _bounded(self._identity, lower * self._scales, upper * self._scales)
        return Rows.stack(self.sparsity, bounds)

    def _free(self, matrix: Any, shift: Vector) -> Rows:
        return Rows(matrix, shift, np.full(len(shift), -np.inf), np.full(len(shift), np.inf))

    def termwise(self, function: SeparablePenalty, levels: Vector, live: Flags) -> Termwise:
        """Return the sum of the `live` terms, as a function of their rows."""
        labels = self.labels
        if labels is not None:
            labels = (np.cumsum(live) - 1)[labels[live[labels]]]
        return Termwise(function, levels[live], labels)

    def weighted(self, function: Any, levels: Vector) -> tuple[list[Rows], Curved | None]:
        """Return the rows of the sum of `function` over the terms, at these levels."""
        matrix, shift, held = self.matrix, self.shift, np.isinf(levels)
        weight = _absolute_weight(function)
        if weight == 0 or (weight is not None and self.labels is None):
            weights = np.where(held, np.inf, times(levels, weight))
            return [_absolute(matrix, shift, self.spread(weights))], None
        every, live = self._free(matrix, shift), (levels > 0) & ~held
        parts = [every[self.spread(held)]]
        if not live.any():
            return parts, None
        if isinstance(function, Box):
            lower, upper = (np.ravel(end) + shift for end in (function.lo, function.hi))
            return [*parts, _bounded(matrix[live], lower[live], upper[live])], None
        return [every[self.spread(live)], *parts], self.termwise(function, levels, live)

    def at(self, alpha: float) -> tuple[list[Rows], Curved | None]:
        """Return the rows of alpha times the penalty, the curved ones first."""
        levels = self.levels(alpha)
        if self.splits or not 0 < alpha < np.inf or not len(levels):
            parts, curved = self.weighted(self.function, levels)
            if self.l1 > 0:
                weights = np.where(self.spread(np.isinf(levels)), 0.0, alpha * self.l1)
                parts.append(_absolute(self.matrix, self.shift, weights))
            return parts, curved
        # A penalty that does not split has no terms to weight, so the factors scale its rows.
        held = np.isinf(self.factors)
        factors = np.where(held, 0.0, self.factors)
        scaled = self._free(as_rows(scale_rows(self.matrix, factors)), factors * self.shift)
        every = self._free(self.matrix, self.shift)
        return [scaled, every[held]], Whole(self.function, alpha, len(factors))

    def slope(self) -> Callable[[Vector], float] | None:
        """Return how fast a convex penalty rises from zero along B w - b, if it has a corner."""
        finite = np.isfinite(self.factors)

        def rate(t: Vector, nudge: float = 1e-40) -> float:
            if self.splits:
                weights = np.where(finite, self.factors, 0.0) * (
                    _absolute_weight(self.function) or 0
                )
                return float(weights @ self.sizes(t) + self.l1 * np.abs(t).sum())
            scaled = np.where(finite, self.factors, 0.0) * t
            return (self.function(nudge * scaled) - self.function(0 * t)) / nudge

        probe = np.cos(np.arange(len(self.shift)))
        cornered = self.function.convex and 0 < 0.9 * rate(probe, 1e-30) < rate(probe) < np.inf
        return rate if cornered else None


def penalty_value(specification: Specification, alpha: float, coefficients: Vector) -> float:
    """Return alpha * penalty(B w - b) + sparsity * |w|_1. Rows zero to rounding count as zero."""
    terms = Terms(specification, len(coefficients), np.ones(len(coefficients)))
    parts, curved = terms.at(alpha)
    rows = Rows.stack(*parts, terms.sparsity)
    return total_penalty(rows, curved, rows.residuals(coefficients, np.abs(coefficients).max()))
