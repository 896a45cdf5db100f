"""A checked response of one of the three families."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr, expit

from fastprox.checks import as_choice, as_vector, as_weights, require_some_weight
from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.likelihoods import BinomialLikelihood, GaussianLikelihood, PoissonLikelihood

FAMILIES = ("gaussian", "binomial", "poisson")


def inverse_link(family: str, eta: NDArray[Any]) -> NDArray[Any]:
    """Return the mean, per trial, at a linear predictor."""
    if family == "gaussian":
        return eta
    mean: NDArray[Any] = expit(eta) if family == "binomial" else np.exp(eta)
    return mean


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """Observations with trials folded in: binomial `y` is a proportion, weighted by its trials."""

    family: str
    y: Vector
    weights: Vector
    offset: Vector

    @functools.cached_property
    def terms(self) -> Compiled:
        """Half the weighted deviance, as a function of the predictor with the offset added."""
        y, weights = self.y, self.weights
        if self.family == "gaussian":
            return GaussianLikelihood(y, weights)
        if self.family == "poisson":
            return PoissonLikelihood(y, weights, np.log(np.where(y > 0, y, 1.0)))
        mixed = np.flatnonzero((y > 0) & (y < 1))
        entropy = entr(y[mixed]) + entr(1 - y[mixed])
        return BinomialLikelihood(y, weights, (weights[mixed] * entropy).sum())

    def likelihood(self) -> Likelihood:
        """Return a handle to `terms`."""
        return handle(self.terms, Likelihood)

    def subset(self, rows: NDArray[Any]) -> Self:
        """Return the response of some rows."""
        return type(self)(self.family, self.y[rows], self.weights[rows], self.offset[rows])

    def normalized(self) -> Self:
        """Return the response with weights that sum to one, so that its loss is a mean."""
        largest = self.weights.max()
        require_some_weight(largest)
        weights = self.weights / largest
        return dataclasses.replace(self, weights=weights / weights.sum())


def check_response(
    family: str,
    y: ArrayLike,
    size: int | None = None,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    weights_name: str = "weights",
) -> Response:
    """Check observations against their family and against each other."""
    as_choice("family", family, FAMILIES)
    values = as_vector("y", y, size)
    size = len(values)
    row_weights = as_weights(weights_name, weights, size)
    shift = np.zeros(size) if offset is None else as_vector("offset", offset, size, broadcast=True)
    if trials is not None and family != "binomial":
        raise ValueError(f"trials applies to the binomial family only, but family is {family!r}")
    if family != "gaussian" and size and values.min() < 0:
        raise ValueError(f"y must not be negative for the {family} family, got {values.min():g}")
    if family == "binomial":
        counts = as_weights("trials", trials, size)
        if (values > counts).any():
            row = np.argmax(values > counts)
            raise ValueError(
                f"y counts successes and must not exceed trials, but has {values[row]:g} "
                f"out of {counts[row]:g}"
            )
        if trials is not None:
            values, row_weights = values / np.where(counts > 0, counts, 1.0), row_weights * counts
    return Response(family, values, row_weights, shift)
