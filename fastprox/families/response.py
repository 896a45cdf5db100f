"""Observations, checked against their family."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_vector, as_weights, require_some_weight
from fastprox.families.base import Family, as_family
from fastprox.jit import Vector, handle
from fastprox.kernels.calls import differentiate
from fastprox.kernels.interfaces import Likelihood


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """Observations with trials folded in: binomial `y` is a proportion, weighted by its trials.

    With several outputs `offset` has a column for each, and a label is its class's number.
    """

    family: Family
    y: Vector
    weights: Vector
    offset: Vector

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached is compiled, and cannot travel.
        return type(self), (self.family, self.y, self.weights, self.offset)

    @functools.cached_property
    def terms(self) -> Any:
        """Half the weighted deviance, as a function of the predictor with the offset added."""
        return self.family._bind(self.y, self.weights)

    def likelihood(self) -> Likelihood:
        """Return a handle to `terms`."""
        return handle(self.terms, Likelihood)

    def losses_and_curvatures(self, etas: NDArray[Any]) -> Iterator[tuple[float, NDArray[Any]]]:
        """Yield the loss and its Hessian's diagonal for each fit, the second axis of `etas`."""
        likelihood, shape = self.likelihood(), self.offset.T.shape
        (eta, gradient), curvature = np.empty((2, self.offset.size)), np.empty(self.n_curvatures)
        for predictor in etas.swapaxes(0, 1):
            eta.reshape(shape)[:] = predictor.T
            loss = differentiate(likelihood, eta, gradient, curvature)
            yield loss, curvature[: len(eta)].reshape(shape).T

    def mean_deviances(self, etas: NDArray[Any]) -> Vector:
        """Return the weighted mean deviance of each fit, the second axis of `etas`."""
        return np.array([2 * loss for loss, _ in self.normalized().losses_and_curvatures(etas)])

    @property
    def n_outputs(self) -> int:
        """The number of linear predictors in each row."""
        return 1 if self.offset.ndim == 1 else int(self.offset.shape[1])

    @property
    def n_curvatures(self) -> int:
        """The length of a Hessian's description, which starts with its diagonal."""
        return self.offset.size * (1 + self.family.has_classes)

    @property
    def least_loss(self) -> float:
        """The saturated model's loss, which the likelihood takes off at some cost in digits."""
        return float(self.terms._least)

    @functools.cached_property
    def best_predictors(self) -> Vector:
        """Each row's own minimiser. It is -inf or inf where the loss falls for ever that way."""
        return self.family._link(self.y)

    @property
    def kinks(self) -> Vector:
        """Where each row's loss turns, if it may have straight sides; or else nothing."""
        straight = self.family._has_identity_link and not self.family._well_curved
        return np.array(self.best_predictors if straight else [])

    @property
    def may_separate(self) -> bool:
        """Whether some row's loss falls for ever, so that a fit may have no finite minimiser."""
        if self.family.quadratic or self.family.has_classes:
            return self.family.has_classes
        return bool(np.isinf(self.family._link(np.array([self.y.min(), self.y.max()]))).any())

    def subset(self, rows: Any, multiplicity: Any = 1.0) -> Self:
        """Return the response of some rows, with their weights multiplied."""
        weights = self.weights[rows] * multiplicity
        return type(self)(self.family, self.y[rows], weights, self.offset[rows])

    def normalized(self) -> Self:
        """Return the response with weights that sum to one, so that its loss is a mean."""
        largest = self.weights.max()
        require_some_weight(largest)
        weights = self.weights / largest
        weights /= weights.sum()
        return dataclasses.replace(self, weights=weights)


def require_trials_allowed(family: Family, trials: Any) -> None:
    """Refuse `trials` for a family that has none."""
    if trials is not None and not family.takes_trials:
        raise ValueError(
            f"trials applies to the binomial family only, but family is {family.name!r}"
        )


def require_no_risk_sets(family: Family, place: str) -> None:
    """Refuse a family whose loss is no sum over the rows."""
    if family._has_risk_sets:
        raise ValueError(
            f"The {family.name} family cannot be used {place}: its risk sets couple the rows. "
            "Use an estimator or regularization_path, with X in memory."
        )


def check_response(
    family: str | Family,
    y: ArrayLike,
    size: int | None = None,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    weights_name: str = "weights",
) -> Response:
    """Check observations against their family and against each other."""
    family = as_family(family)
    require_no_risk_sets(family, "for a signal")
    values = as_vector("y", y, size)
    size = len(values)
    row_weights = as_weights(weights_name, weights, size)
    shift = np.zeros(size) if offset is None else as_vector("offset", offset, size, broadcast=True)
    require_trials_allowed(family, trials)
    family.check_y(values)
    if family.takes_trials:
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
