"""What the toolbox's loops ask of losses and of each other."""

from fastprox.jit import Interface, Vector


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


class Subproblem(Interface):
    """l(x) + shift |x - center|^2 / 2 + z'Bx + rho sum_i weight_i (Bx - target)_i^2 / 2."""

    def weigh(self, shift: float, rho: float) -> None:
        """Set the two strengths."""

    def invalidate(self) -> None:
        """Note that the row weights, or a quadratic loss's Hessian, have changed."""

    def apply(self, x: Vector, v: Vector, out: Vector) -> None:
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


class Measure(Interface):
    """How far a method's state is from the optimality conditions."""

    def residual(self) -> float:
        """Return the size of (gradient + B'z, Bx - b - w), in roots of the objective's units."""


class Judge(Interface):
    """The stopping test."""

    def objective(self) -> float:
        """Return the objective at the present state."""

    def verdict(self, iteration: int, last: bool) -> int:
        """Return a status; ITERATION_LIMIT means that the solve should go on if it may."""
