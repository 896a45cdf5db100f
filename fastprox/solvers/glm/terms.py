"""A specification's penalty, laid out by column for the working-set solver."""

import dataclasses
from typing import Self

import numpy as np

from fastprox.jit import Indices, Vector, handle
from fastprox.kernels.glm.elastic_terms import ElasticTerms
from fastprox.kernels.glm.general_terms import GeneralTerms
from fastprox.kernels.glm.interfaces import Terms
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.penalties.elastic import L1, ElasticPenalty, SquaredL2
from fastprox.penalties.groups import GroupedPenalty
from fastprox.penalties.lq import Lq


def simplified(penalty: Penalty) -> Penalty:
    """Return the lasso or ridge that an Lq penalty amounts to, if it does."""
    if type(penalty) is Lq and penalty.q in (1, 2):
        return (L1 if penalty.q == 1 else SquaredL2)(penalty.weight)
    return penalty


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A term with an infinite factor appears here as a free one whose bounds meet at zero."""

    function: SeparablePenalty
    l1: float  # a sparse-group penalty's weight on single coefficients
    widths: Indices
    next_member: Indices
    factors: Vector
    lower: Vector
    upper: Vector

    @property
    def is_elastic(self) -> bool:
        return isinstance(self.function, ElasticPenalty) and not self.l1 and bool(self.widths.all())

    @property
    def penalised(self) -> np.typing.NDArray[np.bool_]:
        """Which columns alpha acts on."""
        return ((self.factors > 0) | (self.l1 > 0)) & (self.lower < self.upper)

    @property
    def is_symmetric(self) -> bool:
        """Whether a coefficient at zero is as free to rise as to fall."""
        return bool(self.function.even and (self.lower == -self.upper).all())

    def pinned(self, columns: np.typing.NDArray[np.bool_]) -> Self:
        """Return the layout with some columns held as near zero as their bounds allow."""
        rest = np.clip(0.0, self.lower, self.upper)
        return dataclasses.replace(
            self,
            factors=np.where(columns, 0.0, self.factors),
            lower=np.where(columns, rest, self.lower),
            upper=np.where(columns, rest, self.upper),
        )

    def at_infinite_alpha(self) -> Self:
        """Return the layout in which only unpenalised columns may move."""
        singles = np.ones(len(self.widths), np.int64)
        return dataclasses.replace(
            self.pinned(self.penalised), widths=singles, function=L1(), l1=0.0
        )

    def resting_point(self) -> Vector:
        """Return the coefficients of a cold start, which lie in the penalty's domain."""
        inside = 0.0 if self.is_elastic else self.function.prox(0.0)
        return np.clip(np.where(self.factors > 0, inside, 0.0), self.lower, self.upper)

    def terms(self, norms: Vector) -> Terms:
        """Return a handle to the penalty."""
        function, shared = self.function, (self.factors, self.lower, self.upper, norms)
        if self.is_elastic and isinstance(function, ElasticPenalty):
            return handle(ElasticTerms(*shared, function.l1, function.l2), Terms)
        general = GeneralTerms(
            handle(function, ScalarFunction),
            self.widths,
            self.next_member,
            *shared,
            self.l1,
            bool(function.convex),
            bool(function.alpha_scales_threshold),
            bool(function.prox(0.0) == 0),
        )
        return handle(general, Terms)


def lay_out(penalty: Penalty, factors: Vector, lower: Vector, upper: Vector) -> Layout:
    """Describe a separable or grouped penalty column by column."""
    size, l1 = len(lower), 0.0
    widths, next_member = np.ones(size, np.int64), np.zeros(size, np.int64)
    if isinstance(penalty, GroupedPenalty):
        members, starts = penalty.partition(size)
        sizes, by_column = np.diff(starts), np.empty(size)
        by_column[members], factors = np.repeat(factors, sizes), by_column
        widths[:] = 0
        widths[members[starts[:-1]]], next_member[members[:-1]] = sizes, members[1:]
        l1, penalty = penalty.l1, penalty.radial
    function = simplified(penalty)
    assert isinstance(function, SeparablePenalty)
    layout = Layout(function, l1, widths, next_member, factors, lower, upper)
    return layout.pinned(np.isinf(factors)) if np.isinf(factors.max()) else layout
