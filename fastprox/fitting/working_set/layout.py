"""A specification's penalty, laid out by column for the working-set solver."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np

from fastprox.jit import Flags, Indices, Vector, handle
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.kernels.newton.elastic_terms import ElasticTerms
from fastprox.kernels.newton.general_terms import GeneralTerms
from fastprox.kernels.newton.parts import Terms
from fastprox.penalties.base import SeparablePenalty
from fastprox.penalties.elastic import L1


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A term with an infinite factor appears here as a free one whose bounds meet at zero."""

    function: SeparablePenalty
    l1: float  # a sparse-group penalty's weight on single coefficients
    widths: Indices  # the size of the term that each column leads, else 0
    next_member: Indices  # the next column in its group
    factors: Vector
    lower: Vector
    upper: Vector
    splits: ClassVar[bool] = True  # into terms; if not, see `NormLayout`

    @functools.cached_property
    def elastic_weights(self) -> tuple[float, float] | None:
        """The function's, if it acts on single coefficients."""
        return self.function.elastic_weights if not self.l1 and self.widths.all() else None

    @functools.cached_property
    def has_gap(self) -> bool:
        return self.function.elastic_weights is not None or self.function.has_conjugate

    @functools.cached_property
    def is_ridge(self) -> bool:
        """Whether no coefficient is held at zero, so that a working set has no use."""
        return self.elastic_weights is not None and self.elastic_weights[0] == 0

    @functools.cached_property
    def unbounded(self) -> Flags:
        return (self.lower == -np.inf) & (self.upper == np.inf)

    @property
    def is_smooth(self) -> bool:
        """Whether the penalty has neither kinks nor bounds."""
        return bool(self.is_ridge and self.unbounded.all())

    @property
    def penalized(self) -> Flags:
        """Which columns alpha acts on."""
        return ((self.factors > 0) | (self.l1 > 0)) & (self.lower < self.upper)

    @property
    def is_symmetric(self) -> bool:
        """Whether a coefficient at zero is as free to rise as to fall."""
        return bool(self.function.even and (self.lower == -self.upper).all())

    def follows_tangents(self, quadratic: bool) -> bool:
        """Say whether the fit is the local minimum that reweighted lassos lead to."""
        function = self.function
        if function.convex or (quadratic and not function._follows_curvature):
            return False
        return function.concave and 0 < function.slope_at_zero < np.inf

    def has_search(self, quadratic: bool) -> bool:
        """Say whether a fit looks for a better support. MCP and SCAD are defined by their path."""
        function = self.function
        if function.convex or function.alpha_scales_threshold or not self.widths.all():
            return False
        # With another loss, even single jumps are more than a quadratic model can judge.
        wanted = function._searches or not quadratic
        return wanted and function.concave and not self.follows_tangents(quadratic)

    def as_lasso(self, factors: Vector) -> Self:
        return dataclasses.replace(self, function=L1(), factors=factors)

    def pinned(self, columns: Flags) -> Self:
        """Return the layout with some columns held as near zero as their bounds allow."""
        rest = np.clip(0.0, self.lower, self.upper)
        return dataclasses.replace(
            self,
            factors=np.where(columns, 0.0, self.factors),
            lower=np.where(columns, rest, self.lower),
            upper=np.where(columns, rest, self.upper),
        )

    def at_infinite_alpha(self) -> "Layout":
        """Return the layout in which only unpenalised columns may move."""
        singles = np.ones(len(self.widths), np.int64)
        return dataclasses.replace(
            self.pinned(self.penalized), widths=singles, function=L1(), l1=0.0
        )

    def resting_point(self) -> Vector:
        """Return the coefficients of a cold start, which lie in the penalty's domain."""
        inside = self.function._resting_value
        return np.minimum(
            np.maximum(np.where(self.factors > 0, inside, 0.0), self.lower), self.upper
        )

    def terms(self, norms: Vector) -> Terms:
        """Return a handle to the penalty."""
        function, shared = self.function, (self.factors, self.lower, self.upper, norms)
        if weights := self.elastic_weights:
            return handle(ElasticTerms(*shared, *weights), Terms)
        general = GeneralTerms(
            handle(function, ScalarFunction),
            self.widths,
            self.next_member,
            *shared,
            self.l1,
            bool(function.convex),
            bool(function.alpha_scales_threshold),
            bool(function._resting_value == 0),
        )
        return handle(general, Terms)


def lay_out(penalty: Any, factors: Vector, lower: Vector, upper: Vector, n_outputs: int) -> Layout:
    """Describe a separable or grouped penalty, with a column for each feature in each output."""
    size, l1 = len(lower) * n_outputs, 0.0
    widths, next_member = np.ones(size, np.int64), np.zeros(size, np.int64)
    if penalty.structure == "grouped":
        features, starts = penalty.partition(len(lower))
        members, starts = (
            (features[:, None] * n_outputs + range(n_outputs)).ravel(),
            starts * n_outputs,
        )
        sizes, by_column = np.diff(starts), np.empty(size)
        by_column[members], factors = np.repeat(factors, sizes), by_column
        widths[:] = 0
        widths[members[starts[:-1]]], next_member[members[:-1]] = sizes, members[1:]
        l1, penalty = penalty.l1, penalty.radial
    elif n_outputs > 1:
        factors = factors.repeat(n_outputs)
    if n_outputs > 1:
        lower, upper = lower.repeat(n_outputs), upper.repeat(n_outputs)
    layout = Layout(penalty, l1, widths, next_member, factors, lower, upper)
    return layout.pinned(np.isinf(factors)) if np.isinf(factors.max()) else layout
