"""What kernels may ask of matrices, penalties and likelihoods."""

from fastprox.jit import Interface, Vector


class Operator(Interface):
    """A linear map A. `out` never overlaps the input."""

    def multiply(self, x: Vector, out: Vector) -> None:
        """Set out = A x."""

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        """Set out = A' r."""


class Proximable(Interface):
    """A function g of a vector, with a proximal operator."""

    def evaluate(self, z: Vector) -> float:
        """Return g(z), which is inf outside the domain."""

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        """Set out = argmin g(z) + |z - v|^2 / (2 step); `out` may be `v`."""

    def dual_scale(self, u: Vector) -> float:
        """Return the largest t in [0, 1] at which the conjugate g*(t u) is finite."""

    def conjugate(self, u: Vector) -> float:
        """Return g*(u) for a u already shrunk by `dual_scale`, or inf if it is not known."""


class ScalarFunction(Interface):
    """A function g of one number."""

    def value_at(self, z: float) -> float:
        """Return g(z)."""

    def prox_at(self, v: float, step: float) -> float:
        """Return argmin g(z) + (z - v)^2 / (2 step), for a finite step > 0."""

    def _derivatives_at(self, z: float) -> tuple[float, float]:
        """Return g'(z) and g''(z), for z other than 0."""

    def slope_range(self) -> tuple[float, float]:
        """Return the ends of the interval on which the conjugate is finite."""

    def conjugate_at(self, u: float) -> float:
        """Return g*(u) for u within `slope_range`, or inf if it is not known."""


class Likelihood(Interface):
    """Half the weighted deviance, l(eta), as a function of the linear predictor."""

    def evaluate(self, eta: Vector) -> float:
        """Return l(eta), which is never negative."""

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        """Fill in the gradient and the Hessian's diagonal, and return l(eta)."""

    def hessian_product(self, curvature: Vector, v: Vector, out: Vector) -> None:
        """Set out to the Hessian times v, at the point where `curvature` was filled in."""

    def fenchel_young_gap(self, eta: Vector, theta: Vector, scale: float) -> float:
        """Return l(eta) + l*(u) - u'eta at u = scale * theta: the loss's share of a duality gap."""


class LinkFunctions(Interface):
    """A family's way from predictors to means, and from responses to predictors."""

    def apply_inverse_link(self, values: Vector) -> None:
        """Overwrite each predictor with its mean."""

    def saturate(self, y: Vector, weights: Vector, best: Vector) -> float:
        """Fill in the predictor that fits each y best, and return the weighted loss there."""
