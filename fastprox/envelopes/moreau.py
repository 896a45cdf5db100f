"""Envelopes on which the proximal point, ISTA and Douglas-Rachford steps are gradient steps."""

import abc
import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg

from fastprox.checks import as_number
from fastprox.envelopes.base import Envelope, in_shape
from fastprox.fitting.outcome import warn_if_unconverged
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.losses.base import Loss
from fastprox.penalties.base import Penalty, require_penalty

# The envelopes keep the objective's minimisers only for steps strictly below 1 / L.
_DEFAULT_STEP_SHARE = 0.95
_GRADIENT_TOL = 1e-11  # well within the error of the prox that the gradient rests on


@dataclasses.dataclass(frozen=True, eq=False)
class Moreau(Envelope):
    """``min over z of function(z) + ||z - x||^2 / (2 step)``.

    It lies below the function and has the same minimisers. For a convex function
    its gradient, ``(x - prox(x)) / step``, is Lipschitz with constant ``1 / step``.

    Parameters
    ----------
    function : Penalty or Loss
    step : float, default 1.0
        Positive.
    """

    function: Penalty | Loss
    step: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.function, Penalty | Loss):
            raise TypeError(f"function must be a penalty or a loss, got {self.function!r}")
        self._set("step", as_number("step", self.step, above=0))

    def prox(self, x: ArrayLike) -> Any:
        """Return the z that attains the minimum, in the shape of `x`."""
        return self.function.prox(x, self.step)

    def _value(self, x: Vector) -> float:
        return self.function.envelope(x, self.step)

    def _gradient(self, x: Vector) -> Vector:
        return np.asarray(self.function.envelope_gradient(x, self.step))


@dataclasses.dataclass(frozen=True, eq=False)
class SplittingEnvelope(Envelope):
    """An envelope of loss + penalty."""

    loss: Loss
    penalty: Penalty
    step: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.loss, Loss):
            raise TypeError(f"loss must come from fastprox.losses, got {self.loss!r}")
        require_penalty("penalty", self.penalty)
        if self.loss.size is not None:
            self.penalty.check_size(self.loss.size)
        step = self.step
        if step is None:
            lipschitz = self.loss.lipschitz
            if math.isinf(lipschitz):
                raise ValueError("step must be given, since the loss has no Lipschitz constant")
            step = _DEFAULT_STEP_SHARE / lipschitz if lipschitz > 0 else 1.0
        self._set("step", as_number("step", step, above=0))

    def prox(self, x: ArrayLike) -> Any:
        """Return the z that attains the minimum: one step of the iteration from `x`."""
        return in_shape(lambda point: self._forward_backward(point)[2], x)

    @abc.abstractmethod
    def _forward(self, x: Vector) -> tuple[Vector, Vector]:
        """Return where the loss is expanded, and its gradient there."""

    def _forward_backward(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        w, slope = self._forward(x)
        return w, slope, self.penalty.prox(w - self.step * slope, self.step)

    def _value(self, x: Vector) -> float:
        w, slope, z = self._forward_backward(x)
        return float(self.loss(w) + (slope + (z - w) / (2 * self.step)) @ (z - w) + self.penalty(z))


class ForwardBackward(SplittingEnvelope):
    """``min over z of loss(x) + loss'(x)(z - x) + penalty(z) + ||z - x||^2 / (2 step)``.

    For ``step < 1 / loss.lipschitz`` it has the minimum and the minimisers of
    ``loss + penalty``, and for a convex penalty it is finite and smooth everywhere.
    See Patrinos and Bemporad (2013).

    Parameters
    ----------
    loss : Loss
    penalty : Penalty
    step : float, optional
        By default ``0.95 / loss.lipschitz``.
    """

    def _forward(self, x: Vector) -> tuple[Vector, Vector]:
        return x, self.loss.gradient(x)

    def _gradient(self, x: Vector) -> Vector:
        retreat = x - self._forward_backward(x)[2]
        return np.asarray(retreat / self.step - self.loss.hessian_vector(x, retreat))


class DouglasRachford(SplittingEnvelope):
    """The `ForwardBackward` envelope, evaluated at ``loss.prox(x, step)``.

    For ``step < 1 / loss.lipschitz`` it has the minimum of ``loss + penalty``, and
    `prox`, which is ``penalty.prox(2 w - x)`` at ``w = loss.prox(x)``, takes its minimisers
    to theirs. See Patrinos, Stella and Bemporad (2014).

    Parameters
    ----------
    loss : Loss
    penalty : Penalty
    step : float, optional
        By default ``0.95 / loss.lipschitz``.
    """

    def _forward(self, x: Vector) -> tuple[Vector, Vector]:
        w = self.loss.prox(x, self.step)
        return w, (x - w) / self.step

    def _gradient(self, x: Vector) -> Vector:
        w, _, z = self._forward_backward(x)
        residual = (w - z) / self.step

        def multiply(v: Vector) -> Any:
            return v + self.step * self.loss.hessian_vector(w, v)

        # Below 1 / L the condition number is under 2, so a dozen products are enough.
        system = LinearOperator((len(x), len(x)), multiply, dtype=np.float64)
        solved, failed = cg(system, residual, rtol=_GRADIENT_TOL, maxiter=100 + 10 * len(x))
        if failed:
            warn_if_unconverged([status.STALLED], "The envelope's gradient needs a smaller step.")
        return np.asarray(2 * solved - residual)
