"""Penalties on the Euclidean norms of groups of coordinates."""

import functools
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastprox.checks import as_flag, as_number
from fastprox.checks.labels import LevelNames, align, labels_of
from fastprox.jit import Indices, Vector, handle
from fastprox.kernels.interfaces import ScalarFunction
from fastprox.kernels.prox.group_norms import feasible_scale, member, thresholded_norm
from fastprox.kernels.prox.projections import l1_norm
from fastprox.kernels.prox.scalar import soft_threshold
from fastprox.penalties.base import Penalty, SeparablePenalty, Structure, require_penalty
from fastprox.penalties.elastic import L1
from fastprox.penalties.partition import as_groups, explicit_partition


class GroupedPenalty(Penalty):
    """l1 sum(|z|) plus the sum over groups of radial(||z_g||). A subclass has a field `groups`."""

    if TYPE_CHECKING:  # the subclass's fields, and those of `compiled_fields`

        def __getattr__(self, name: str) -> Any: ...

    @property
    def radial(self) -> SeparablePenalty:
        """The even penalty that each group's norm goes through."""
        raise NotImplementedError

    @property
    def structure(self) -> Structure:
        return "grouped"

    @property
    def l1(self) -> float:
        """The weight of ``sum(|z|)``."""
        return 0.0

    @functools.cached_property
    def _explicit(self) -> tuple[Indices, Indices]:
        return explicit_partition(self._block or self.groups)

    @property
    def _block(self) -> int:
        return 1 if self.groups is None else self.groups if isinstance(self.groups, int) else 0

    def _aligned(self, names: Any) -> Self:
        if isinstance(names, LevelNames) and self.groups is None:  # a factor is one feature
            return self.with_params(groups=names.members())
        if isinstance(names, LevelNames) and isinstance(self.groups, tuple):
            levels = list(names.members().values())
            if sum(map(len, self.groups)) == len(levels):  # the lists count the table's columns
                lists = [[k for j in group for k in levels[j]] for group in self.groups]
                labels = labels_of(self._labeled.get("groups"))
                return self.with_params(
                    groups=dict(zip(labels, lists, strict=True)) if labels else lists
                )
        if isinstance(names, LevelNames) and isinstance(self.groups, np.ndarray):
            given = self._labeled.get("groups", self.groups)
            return self.with_params(groups=align("groups", given, names))
        if "groups" not in self._labeled or isinstance(self.groups, tuple):
            return self
        return self.with_params(groups=align("groups", self._labeled["groups"], names))

    def _term_names(self, names: Any) -> Any:
        if self.groups is None:
            return names
        if isinstance(self.groups, np.ndarray):
            return np.unique(self.groups).tolist()
        return labels_of(self._labeled.get("groups"))  # index lists may come with labels

    def check_size(self, size: int) -> None:
        if self._block and size % self._block:
            raise ValueError(f"groups of size {self._block} do not divide {size} values evenly")
        if not self._block and size != len(self._explicit[0]):
            raise ValueError(
                f"groups covers {len(self._explicit[0])} values, but the penalty is given {size}"
            )

    def partition(self, size: int) -> tuple[Indices, Indices]:
        """Return (members, starts): group g is ``members[starts[g]:starts[g + 1]]``.

        Labelled groups come in the sorted order of their labels.
        """
        self.check_size(size)
        if self._block:
            starts = np.arange(0, size + 1, self._block, dtype=np.int64)
            return np.arange(size, dtype=np.int64), starts
        members, starts = self._explicit
        return members.copy(), starts.copy()

    def default_factors(self, size: int) -> Vector:
        return np.sqrt(np.diff(self.partition(size)[1]))

    def compiled_fields(self) -> dict[str, Any]:
        members, starts = self._explicit
        return {
            "radial": handle(self.radial, ScalarFunction),
            "l1": float(self.l1),
            "block": self._block,
            "members": members,
            "starts": starts,
        }

    @property
    def convex(self) -> bool:
        return self.radial.convex

    @property
    def even(self) -> bool:
        return True

    @property
    def _conjugate_known(self) -> bool:
        return self.radial._conjugate_known

    @property
    def _coercive(self) -> bool:
        return self.l1 > 0 or self.radial._coercive

    @property
    def _finite_around_zero(self) -> bool:
        return self.radial._finite_around_zero

    def _count(self, size: int) -> int:
        return size // self.block if self.block else len(self.starts) - 1

    def _span(self, g: int) -> tuple[int, int]:
        if self.block:
            return g * self.block, (g + 1) * self.block
        return self.starts[g], self.starts[g + 1]

    def evaluate(self, z: Vector) -> float:
        total = self.l1 * l1_norm(z) if self.l1 > 0 else 0.0
        for g in range(self._count(len(z))):
            start, stop = self._span(g)
            total += self.radial.value_at(thresholded_norm(z, self.members, start, stop, 0.0))
        return total

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        level = step * self.l1
        for g in range(self._count(len(v))):
            start, stop = self._span(g)
            norm = thresholded_norm(v, self.members, start, stop, level)
            scale = 0.0 if norm == 0 else self.radial.prox_at(norm, step) / norm
            for k in range(start, stop):
                j = member(self.members, k)
                out[j] = scale * soft_threshold(v[j], level) + 0.0  # never a negative zero

    def dual_scale(self, u: Vector) -> float:
        radius, scale = self.radial.slope_range()[1], 1.0
        if radius < math.inf:
            for g in range(self._count(len(u))):
                start, stop = self._span(g)
                scale = feasible_scale(u, self.members, start, stop, self.l1, radius, scale)
        return scale

    def conjugate(self, u: Vector) -> float:
        radius, total = self.radial.slope_range()[1], 0.0
        for g in range(self._count(len(u))):
            start, stop = self._span(g)
            norm = thresholded_norm(u, self.members, start, stop, self.l1)
            total += self.radial.conjugate_at(min(norm, radius))
        return total


class Group(GroupedPenalty):
    """``sum over groups g of penalty(||z_g||)``; ``Group(L1(), groups)`` is the group lasso.

    Estimators and paths weight each group by its `penalty_factor`, which by
    default is the square root of its number of columns of X. A multinomial fit
    puts the coefficients of all classes in their feature's group.

    Parameters
    ----------
    penalty : SeparablePenalty
        An even one, such as `L1`, `Lq`, `MCP` or `Huber`.
    groups : int, sequence of labels, or sequence of index lists, optional
        The size of consecutive blocks, a label for each coordinate, or lists that
        hold each coordinate's index exactly once. Estimators and paths match a Series
        or dict of labels to the columns of a data frame. By default each feature is a group,
        with all its levels if it is a factor.
    orthonormalize : bool, default False
        Replace ``||w_g||`` by the weighted root mean square of ``X_g w_g``, centred if there
        is an intercept, as grpreg does. The fit then does not depend on how a group is coded
        or scaled, and its columns may be dependent. Only for estimators and paths in memory,
        without bounds or B. It takes a copy of X.
    """

    penalty: SeparablePenalty
    groups: Any = None
    orthonormalize: bool = False

    def __post_init__(self) -> None:
        require_penalty("penalty", self.penalty)
        if not (isinstance(self.penalty, SeparablePenalty) and self.penalty.even):
            raise ValueError(
                f"penalty must be separable and even to act on a norm, and {self.penalty!r} is "
                "not; a penalty of your own says that it is with `even = True`"
            )
        self._set("groups", as_groups(self.groups))
        as_flag("orthonormalize", self.orthonormalize)

    def compiled_fields(self) -> dict[str, Any]:
        if self.orthonormalize:
            raise ValueError(
                "Group(orthonormalize=True) depends on X, so it has no value or prox of its own: "
                "pass it directly to an estimator or a path, with the rows in memory"
            )
        return GroupedPenalty.compiled_fields(self)

    @property
    def radial(self) -> SeparablePenalty:
        return self.penalty

    @property
    def alpha_scales_threshold(self) -> bool:  # type: ignore[override]
        return self.penalty.alpha_scales_threshold


class SparseGroup(GroupedPenalty):
    """``weight * (l1_ratio * sum(|z|) + (1 - l1_ratio) * sum over groups g of ||z_g||)``.

    This is the sparse-group lasso of Simon, Friedman, Hastie and Tibshirani (2013).

    Parameters
    ----------
    weight : float
        Not negative.
    groups : int, sequence of labels, or sequence of index lists, optional
        As for `Group`.
    l1_ratio : float, default 0.5
        From 0 (group lasso) to 1 (lasso).
    """

    weight: float
    groups: Any
    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        as_number("weight", self.weight, at_least=0)
        as_number("l1_ratio", self.l1_ratio, at_least=0, at_most=1)
        self._set("groups", as_groups(self.groups))

    @property
    def radial(self) -> SeparablePenalty:
        return L1(float(self.weight) * (1 - float(self.l1_ratio)))

    @property
    def l1(self) -> float:
        return float(self.weight) * float(self.l1_ratio)
