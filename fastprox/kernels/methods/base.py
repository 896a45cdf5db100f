"""What the toolbox's loops ask of losses and of each other, and the state that they share."""

from typing import Annotated

import numpy as np

from fastprox.jit import Interface, Vector
from fastprox.kernels.interfaces import Operator, Proximable
from fastprox.kernels.linalg.vectors import add_scaled
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.methods.arithmetic import combine

# A field of one of these types is scratch space, which `Workspace.build` allocates.
LikeX = Annotated[Vector, "x"]
LikeZ = Annotated[Vector, "z"]

# Armijo's test, in the form that does not cancel: curvature may undo this share of the gain.
DAMPED_SHARE = 0.9
SHORTEST_STEP = 1e-30  # relative to the first; a search that gets here has failed
# Step times curvature may pass 1 by rounding, or must stay safely below it for strict descent.
ROUNDED_ONE, BELOW_ONE = 1 + 1e-7, 0.99


class Differentiable(Interface):
    """A loss as a user writes it."""

    def evaluate(self, x: Vector) -> float:
        """Return l(x), which is inf outside the domain."""

    def gradient_into(self, x: Vector, out: Vector) -> None:
        """Set out to the gradient at x."""

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        """Set out to the Hessian at x times v."""


class Smooth(Differentiable):
    """A loss within one solve. Asking again about a recent point costs no pass over the data."""

    def divergence(self, z: Vector, y: Vector) -> float:
        """Return l(z) - l(y) - gradient(y)'(z - y), accurately even where z is close to y."""

    def blend(self, a: Vector, b: Vector, t: float, out: Vector) -> None:
        """Set out = a + t (b - a), as a recent point. `out` is neither `a` nor `b`."""

    def fenchel_young_gap(self, x: Vector, move: Vector, scale: float) -> float:
        """Return the loss's share of a duality gap, or inf if it has none.

        The dual point is the one behind scale * (gradient - Hessian @ move).
        """


class LossProx(Interface):
    def prox(self, v: Vector, step: float, x: Vector, reduction: float) -> None:
        """Move x towards a loss's prox at v, until the gradient has fallen by `reduction`."""


class Subproblem(LossProx):
    """l(x) + shift |x - center|^2 / 2 + z'Bx + rho sum_i weight_i (Bx - target)_i^2 / 2."""

    def weigh(self, shift: float, rho: float) -> None:
        """Set the two strengths."""

    def invalidate(self) -> None:
        """Note that the row weights, or a quadratic loss's Hessian, have changed."""

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        """Set out to the Hessian at x times v."""

    def solve(self, x: Vector, right: Vector, out: Vector, reduction: float) -> None:
        """Solve with the Hessian at x, until the residual has fallen by `reduction`."""

    def minimize(
        self, center: Vector, target: Vector, z: Vector, x: Vector, reduction: float
    ) -> None:
        """Move x towards the minimiser, until the gradient has fallen by `reduction`."""


class Method(Interface):
    """An iteration for l(x) + g(Bx - b).

    Its state shows in three shared arrays: the answer x, a point w close to
    Bx - b that came out of a prox of g, and that prox's subgradient z of g at w.
    """

    def start(self) -> None:
        """Begin from the present x and z, forgetting momentum and the like."""

    def advance(self) -> None:
        """Do one iteration."""


class MeasuredMethod(Method):
    def residual(self) -> float:
        """Return the size of (gradient + B'z, Bx - b - w), in roots of the objective's units."""


class Solve(Method):
    """A method with its stopping test."""

    def objective(self) -> float:
        """Return the objective at the present state."""

    def verdict(self, iteration: int, last: bool) -> int:
        """Return a status; ITERATION_LIMIT means that the solve should go on if it may."""


class Iteration(Backtracking):
    """A `Method` for l(x) + g(Bx - b)."""

    loss: Smooth
    penalty: Proximable
    coupling: Operator
    offset: Vector
    x: Vector
    w: Vector
    z: Vector

    def start(self) -> None:
        """Nothing is carried from one iteration to the next."""

    def image_into(self, x: Vector, out: Vector) -> None:
        self.coupling.multiply(x, out)
        add_scaled(out, -1.0, self.offset)

    def split(self, point: Vector, scale: float, direction: Vector, step: float) -> None:
        """Set w to the prox at point + scale * direction, and z to its subgradient."""
        w, z = self.w, self.z
        combine(point, scale, direction, z)
        self.penalty.prox_into(z, step, w)
        for i in range(len(z)):
            z[i] = (z[i] - w[i]) / step

    def forward_backward(self, point: Vector, step: float) -> None:
        """Set w to a proximal gradient step from `point`."""
        gradient = np.empty(len(point))
        self.loss.gradient_into(point, gradient)
        self.split(point, -step, gradient, step)
