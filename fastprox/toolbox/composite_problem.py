"""A checked problem of the toolbox, and the facts about it that decide which methods suit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from fastprox.checks import AnyMatrix
from fastprox.jit import Vector, handle
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.base import Smooth
from fastprox.kernels.methods.views import SumLoss
from fastprox.linear.operators import Difference
from fastprox.losses.base import Loss
from fastprox.losses.glm import GeneralizedLinearLoss
from fastprox.losses.linear_maps import check_operator
from fastprox.losses.profile import Profile
from fastprox.penalties.base import Penalty
from fastprox.penalties.elastic import L1
from fastprox.toolbox.weighted import Weighted

Item = TypeVar("Item")

# Beyond this size a Hessian's rank is taken on trust; a singular one then fails to converge.
_LARGEST_CHECKED_HESSIAN = 1000
_SINGULAR = 1e-13  # an eigenvalue this far below the largest may be rounding error
PROJECTING_STEP = 1e-12  # a prox this short only moves a point into the domain


def pair_up(items: Sequence[Item], join: Callable[[Item, Item, int], Item]) -> Item:
    """Join items into a balanced tree, lest the stack overflow; `join` gets the left's count."""
    if not (half := len(items) // 2):
        return items[0]
    return join(pair_up(items[:half], join), pair_up(items[half:], join), half)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise sum(losses)(x) + penalty(Bx - b)."""

    losses: tuple[Loss, ...]
    penalty: Penalty
    B: AnyMatrix | None
    b: Vector
    size: int
    x0: Vector | None
    given_B: Any = None  # as the user described it

    @property
    def nonnegative(self) -> bool:
        """Whether x >= 0 is part of the problem."""
        return any(loss._nonnegative for loss in self.losses)

    @property
    def glm(self) -> GeneralizedLinearLoss | None:
        """The loss, if it is a single GLM with its canonical link."""
        loss, *others = self.losses
        suits = isinstance(loss, GeneralizedLinearLoss) and not (others or self.nonnegative)
        return loss if suits else None  # type: ignore[return-value]

    @property
    def unweighted(self) -> Penalty:
        """The penalty without its `factors`."""
        return self.penalty.penalty if isinstance(self.penalty, Weighted) else self.penalty

    @property
    def factors(self) -> Vector:
        """The factor of each of the penalty's terms."""
        if isinstance(self.penalty, Weighted):
            return np.array(self.penalty.factors)
        return np.ones_like(self.penalty.default_factors(len(self.b)))

    @property
    def l1_weight(self) -> float | None:
        """The weight of the penalty, if it is the L1 norm but for its `factors`."""
        weights = self.unweighted.elastic_weights
        return weights[0] if weights and not weights[1] else None

    @functools.cached_property
    def chain(self) -> Vector | None:
        """The weight of each neighbouring pair, if the penalty is total variation along x."""
        B, weight, pairs = self.B, self.l1_weight, self.size - 1
        if pairs == 0 or self.b.any():
            return None
        if B is None and self.penalty.structure == "differences":
            return np.full(pairs, vars(self.penalty)["weight"], dtype=np.float64)
        if B is None or weight is None or B.shape[0] != pairs:
            return None
        # Users also write their differences out, with either sign and with weights.
        heights = B.diagonal(1).astype(np.float64)
        filled = B.count_nonzero() if scipy.sparse.issparse(B) else np.count_nonzero(B)
        if filled == 2 * pairs and heights.all() and np.array_equal(B.diagonal(), -heights):
            return weight * np.abs(heights) * self.factors
        return None

    def smooth(self) -> Smooth:
        """Return the sum of the losses, less their constants."""
        return pair_up(
            [loss._smooth(self.size) for loss in self.losses],
            lambda first, second, _: handle(SumLoss(first, second, np.empty(self.size)), Smooth),
        )

    @functools.cached_property
    def origin(self) -> Vector:
        """The default start, to which the first residual refers."""
        point = np.zeros(self.size)
        for loss in self.losses:
            point = np.maximum(point, loss._prox_start(point))
        if self.x0 is None or math.isfinite(smooth.evaluate(self.smooth(), point)):
            return point
        return self.x0

    @functools.cached_property
    def profile(self) -> Profile:
        """The sizes and shape of the sum of the losses."""
        parts = [loss._profile(self.origin) for loss in self.losses]
        return Profile(
            np.sum([part.diagonal for part in parts], axis=0),
            max(part.bandwidth for part in parts),
            sum(part.entries for part in parts),
            sum(part.rank for part in parts),
            all(part.quadratic for part in parts),
            sum(part.constant for part in parts),
            sum(part.null_loss for part in parts),
        )

    @functools.cached_property
    def strictly_convex(self) -> bool:
        """Whether the Hessian at the origin is positive definite."""
        if self.profile.rank < self.size or not self.profile.diagonal.all():
            return False
        if self.size > _LARGEST_CHECKED_HESSIAN or self.profile.bandwidth == 0:
            return True
        loss, scales = self.smooth(), self.profile.diagonal**-0.5
        hessian = np.array([smooth.hessian_vector(loss, self.origin, v) for v in np.diag(scales)])
        spectrum = np.linalg.eigvalsh(hessian * scales)
        return bool(spectrum[0] > _SINGULAR * spectrum[-1])

    def as_differences(self) -> "Problem":
        """Return a `chain` problem as L1 on weighted differences."""
        if self.chain is None or self.B is not None:
            return self
        rows = scipy.sparse.diags_array(self.chain) @ Difference(self.size).to_sparse()
        B = check_operator("B", rows.tocsr()[np.flatnonzero(self.chain)])
        return dataclasses.replace(self, penalty=L1(), B=B, b=np.zeros(B.shape[0]))
