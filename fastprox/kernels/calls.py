"""Entry points through which Python reaches compiled objects."""

from fastprox.jit import Vector, kernel, report_progress
from fastprox.kernels.interfaces import (
    Likelihood,
    LinkFunctions,
    Operator,
    Proximable,
)


@kernel
def multiply(operator: Operator, x: Vector, out: Vector) -> None:
    operator.multiply(x, out)


@kernel
def multiply_transposed(operator: Operator, r: Vector, out: Vector) -> None:
    operator.multiply_transposed(r, out)


@kernel
def publish_progress(done: int) -> None:
    report_progress(done)


@kernel
def evaluate(likelihood: Likelihood, eta: Vector) -> float:
    return likelihood.evaluate(eta)


@kernel
def differentiate(
    likelihood: Likelihood, eta: Vector, gradient: Vector, curvature: Vector
) -> float:
    return likelihood.differentiate(eta, gradient, curvature)


@kernel
def fenchel_young_gap(likelihood: Likelihood, eta: Vector, theta: Vector, scale: float) -> float:
    return likelihood.fenchel_young_gap(eta, theta, scale)


@kernel
def apply_inverse_link(link: LinkFunctions, values: Vector) -> None:
    link.apply_inverse_link(values)


@kernel
def saturate(link: LinkFunctions, y: Vector, weights: Vector, best: Vector) -> float:
    return link.saturate(y, weights, best)


@kernel
def conjugate(function: Proximable, u: Vector) -> float:
    return function.conjugate(u)
