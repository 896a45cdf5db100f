"""A checked problem of the toolbox, and the facts about it that decide which methods suit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastprox.checks import AnyMatrix, as_vector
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
from fastprox.penalties.concave import refuse_rescaling
from fastprox.penalties.elastic import L1
from fastprox.toolbox.weighted import Weighted, WeightedSeparable, weigh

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


def _check_losses(loss: Any) -> tuple[Loss, ...]:
    losses = tuple(loss) if isinstance(loss, list | tuple) else (loss,)
    if not losses or not all(isinstance(part, Loss) for part in losses):
        raise TypeError(f"loss must come from fastprox.losses, or be a list of such; got {loss!r}")
    return losses


def _check_penalty(penalty: Any) -> Penalty:
    acts_on_rows = isinstance(penalty, GeneralizedLinearLoss) and penalty.A is None
    if acts_on_rows and not penalty._nonnegative:
        return penalty._as_penalty()
    if penalty is None or isinstance(penalty, Penalty):
        return L1(0.0) if penalty is None else penalty
    raise TypeError(
        "penalty must be None, come from fastprox.penalties, or be a loss with A=None and its "
        f"canonical link; got {penalty!r}"
    )


def check_problem(
    loss: Any,
    penalty: Any,
    B: Any = None,
    b: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    names: tuple[str, str] = ("B", "b"),
    penalty_factor: ArrayLike | None = None,
) -> Problem:
    """Check the parts of a problem, and that they fit together."""
    losses, penalty = _check_losses(loss), _check_penalty(penalty)
    refuse_rescaling(penalty, "in minimize")
    matrix = None if B is None else check_operator(names[0], B)
    sizes = {part.size for part in losses if part.size is not None}
    if len(sizes) > 1:
        raise ValueError(
            f"the losses must take the same number of coefficients, got {sorted(sizes)}"
        )
    size = sizes.pop() if sizes else None if matrix is None else matrix.shape[1]
    if matrix is not None and matrix.shape[1] != size:
        raise ValueError(
            f"{names[0]} must have {size} columns, as the loss has; got {matrix.shape[1]}"
        )
    start = None if x0 is None else as_vector("x0", x0, size, broadcast=True).copy()
    size = size if start is None else len(start)
    if not size:
        raise ValueError("the loss does not say how long x is; pass x0, or give the loss a size")
    rows = size if matrix is None else matrix.shape[0]
    shift = np.zeros(rows) if b is None else as_vector(names[1], b, rows, broadcast=True)
    penalty.check_size(rows)
    weighted = penalty if penalty_factor is None else weigh(penalty, penalty_factor, rows)
    weights = weighted.weight if penalty.structure == "differences" else penalty.elastic_weights
    unused = isinstance(weighted, WeightedSeparable) and not weighted.factors.any()
    if rows == 0 or unused or (weights is not None and not np.any(weights)):
        return Problem(losses, L1(0.0), None, np.zeros(size), size, start)
    problem = Problem(losses, penalty, matrix, shift, size, start, B)
    if problem.nonnegative:
        _check_nonnegative(problem)
    return dataclasses.replace(problem, penalty=weighted)


def _check_nonnegative(problem: Problem) -> None:
    penalty: Any = problem.penalty
    if problem.B is None and not problem.b.any():
        if penalty.structure == "separable" and penalty.domain[1] > 0:
            return
        if (
            penalty.convex
            and penalty.prox(-1 - np.arange(problem.size), PROJECTING_STEP).min() >= 0
        ):
            return
    raise ValueError(
        "link='identity' keeps x >= 0, so it takes neither B nor b, and only a penalty that is "
        "separable and allows positive values, or that itself keeps x >= 0, like Simplex()"
    )
