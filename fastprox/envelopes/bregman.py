"""Moreau envelopes with a Bregman divergence in place of the squared distance."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_choice, as_number
from fastprox.envelopes.base import Envelope, in_shape
from fastprox.jit import Vector, handle
from fastprox.kernels import status
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.prox import divergences
from fastprox.penalties.base import Penalty, SeparablePenalty, require_penalty

_KINDS = {
    ("left", "entropy"): divergences.LEFT_ENTROPY,
    ("right", "entropy"): divergences.RIGHT_ENTROPY,
    ("left", "burg"): divergences.LEFT_BURG,
    ("right", "burg"): divergences.RIGHT_BURG,
}
# Beyond this range the squares of the points searched would overflow or underflow.
_LARGEST_X = 1e80


@dataclasses.dataclass(frozen=True, eq=False)
class Bregman(Envelope):
    """``min over z of penalty(z) + D(z, x) / step`` on the left; ``D(x, z)`` on the right.

    ``D(a, b) = h(a) - h(b) - h'(b)(a - b)``. The Euclidean ``h = sum(x^2) / 2`` gives
    the Moreau envelope on both sides. The entropy ``h = sum(x log x - x)`` gives the
    Poisson divergence, and Burg's ``h = -sum(log x)`` that of Itakura and Saito;
    these two need ``x > 0``.

    For a separable penalty the minimum is global, convex or not. Any other penalty
    must be convex, and cannot take Burg's divergence on the right, which is not.

    Parameters
    ----------
    penalty : Penalty
    step : float, default 1.0
        Positive.
    divergence : {"euclidean", "entropy", "burg"}, default "entropy"
    side : {"left", "right"}, default "left"
        The side of D on which z stands.
    """

    penalty: Penalty
    step: float = 1.0
    divergence: str = "entropy"
    side: str = "left"

    def __post_init__(self) -> None:
        require_penalty("penalty", self.penalty)
        self._set("step", as_number("step", self.step, above=0))
        as_choice("divergence", self.divergence, ("euclidean", "entropy", "burg"))
        as_choice("side", self.side, ("left", "right"))
        if self.divergence == "euclidean" or isinstance(self.penalty, SeparablePenalty):
            return
        if not self.penalty.convex or self._kind == divergences.RIGHT_BURG:
            raise ValueError(
                f"the {self.side} {self.divergence} envelope of {self.penalty!r} is not a convex "
                "problem, so it needs a separable penalty"
            )

    @property
    def _kind(self) -> int:
        return _KINDS[self.side, self.divergence]

    def prox(self, x: ArrayLike) -> Any:
        """Return the z that attains the minimum, in the shape of `x`."""
        if self.divergence == "euclidean":
            return self.penalty.prox(x, self.step)
        return in_shape(lambda point: self._minimizer(point)[0], x)

    def _minimizer(self, x: Vector) -> tuple[Vector, Vector]:
        """Return z twice, equal but for rounding: in the domain of D, and in the penalty's."""
        self.penalty.check_size(len(x))
        if ((x < 1 / _LARGEST_X) | (x > _LARGEST_X)).any():
            raise ValueError(
                f"x must be positive, from {1 / _LARGEST_X:g} to {_LARGEST_X:g}, "
                f"with divergence={self.divergence!r}"
            )
        z, twin = np.empty((2, len(x)))
        if isinstance(self.penalty, SeparablePenalty):
            scalar, convex = handle(self.penalty, ScalarFunction), bool(self.penalty.convex)
            divergences.separable_minimizer(scalar, convex, self._kind, x, self.step, z)
            found, twin = bool(np.isfinite(z).all()), z
        else:
            joint = handle(self.penalty, Proximable)
            outcome = divergences.joint_minimizer(joint, self._kind, x, self.step, z, twin)
            found = outcome == status.CONVERGED
        if not found:
            raise ValueError(
                f"found no minimiser for the envelope of {self.penalty!r}: the penalty is infinite "
                "on all positive z, or falls faster than the divergence grows, or x is badly scaled"
            )
        return z, twin

    def _value(self, x: Vector) -> float:
        if self.divergence == "euclidean":
            return self.penalty.envelope(x, self.step)
        z, twin = self._minimizer(x)
        return self.penalty(twin) + divergences.divergence(self._kind, z, x) / self.step

    def _gradient(self, x: Vector) -> Vector:
        z = self.prox(x)
        if self.divergence == "euclidean":
            change = x - z
        elif self.side == "left":  # h''(x) (x - z)
            change = (x - z) / (x if self.divergence == "entropy" else x * x)
        else:  # h'(x) - h'(z)
            change = np.log(x / z) if self.divergence == "entropy" else (x - z) / x / z
        return np.asarray(change / self.step)
