"""Quadratics that lie above a function and touch it at one point."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_choice, as_vector
from fastprox.envelopes.base import Envelope
from fastprox.jit import Vector
from fastprox.losses.glm import Binomial
from fastprox.penalties import half_quadratic

_TINY = 1e-100  # tanh(t) / t is 1 here, and undefined at zero


@dataclasses.dataclass(frozen=True, eq=False)
class HalfQuadratic(Envelope):
    """The quadratic above a half-quadratic penalty h that touches it at `at`.

    It is the sum of ``w x^2 / 2 + psi(w)`` with ``w = h'(at) / at`` in the
    multiplicative form, which is the normal scale mixture's, and the sum of
    ``(c x - w)^2 / (2 c) + psi(w)`` with ``w = c at - h'(at)`` in the additive form.
    The penalty is the least of these quadratics over all `at`.

    Parameters
    ----------
    penalty : fastprox.penalties.HalfQuadratic
    at : float or array
        The point of contact. A number serves every coordinate.
    form : {"multiplicative", "additive"}, default "multiplicative"
    c : float, optional
        The curvature of the additive form: at least, and by default,
        ``penalty.curvature_bound``.

    Attributes
    ----------
    weight : float or array
        w, in the shape of `at`.
    psi : float or array
        psi(w), the least value of each quadratic.
    """

    penalty: half_quadratic.HalfQuadratic
    at: Any
    form: str = "multiplicative"
    c: Any = None
    weight: Any = dataclasses.field(init=False, repr=False)
    psi: Any = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        penalty = self.penalty
        if not isinstance(penalty, half_quadratic.HalfQuadratic):
            raise TypeError(f"penalty must be half-quadratic, such as Huber(), got {penalty!r}")
        at = as_array("at", self.at).copy()[()]
        if as_choice("form", self.form, ("multiplicative", "additive")) == "additive":
            self._set("c", half_quadratic.additive_curvature(penalty, self.c))
            weight = penalty.additive_weight(at, self.c)
            drop = penalty.slope(at) ** 2 / (2 * self.c)
        elif self.c is not None:
            raise ValueError("c belongs to form='additive'")
        else:
            weight, drop = penalty.multiplicative_weight(at), at * penalty.slope(at) / 2
            if np.isinf(weight).any():
                raise ValueError(f"at must not be 0: no quadratic touches {penalty!r} there")
        self._set("at", at)
        self._set("weight", weight)
        self._set("psi", penalty.values(at) - drop)

    def _curvature_and_distance(self, x: Vector) -> tuple[Any, Vector]:
        """Return the curvatures, and how far `x` is from the vertices."""
        if np.ndim(self.at):
            as_vector("x", x, self.at.size)
        weight = np.ravel(self.weight)
        return (weight, x) if self.c is None else (self.c, x - weight / self.c)

    def _value(self, x: Vector) -> float:
        curvature, distance = self._curvature_and_distance(x)
        return float(np.sum(curvature * distance**2 / 2 + np.ravel(self.psi)))

    def _gradient(self, x: Vector) -> Vector:
        curvature, distance = self._curvature_and_distance(x)
        return np.asarray(curvature * distance)


class LogisticQuadratic(Envelope):
    """The quadratic above a binomial loss that touches it at `at`, of Jaakkola and Jordan.

    With ``d = x - at`` it is ``loss(at) + loss'(at) d + (A d)' diag(W) (A d) / 2``,
    where ``W = weights * trials * tanh(eta / 2) / (2 eta)`` at ``eta = A at + offset``.
    W is also the mean of the Polya-Gamma variables given eta.

    Parameters
    ----------
    loss : fastprox.losses.Binomial
    at : array of shape (d,)
        The point of contact.

    Attributes
    ----------
    weight : array of shape (n,)
        W.
    """

    def __init__(self, loss: Binomial, at: ArrayLike) -> None:
        if not isinstance(loss, Binomial):
            raise TypeError(f"loss must be a fastprox.losses.Binomial, got {loss!r}")
        self.loss = loss
        self.at = as_vector("at", as_array("at", at).flatten(), loss.size)
        half = np.maximum(np.abs(loss._times(self.at) + loss.response.offset) / 2, _TINY)
        self.weight = loss.response.weights * np.tanh(half) / (4 * half)
        self._height, self._slope = loss(self.at), loss.gradient(self.at)

    def _move(self, x: Vector) -> Vector:
        return as_vector("x", x, len(self.at)) - self.at

    def _value(self, x: Vector) -> float:
        return float(self._height + (self._slope + self._gradient(x)) @ self._move(x) / 2)

    def _gradient(self, x: Vector) -> Vector:
        rows = self.weight * self.loss._times(self._move(x))
        return np.asarray(self._slope + (rows if self.loss.A is None else self.loss.A.T @ rows))

    def __repr__(self) -> str:
        return f"LogisticQuadratic(loss={self.loss!r}, at={self.at!r})"
