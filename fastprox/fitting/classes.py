"""More than two classes: their joint data, and probabilities from scores."""

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, log_softmax

from fastprox.checks import AnyMatrix
from fastprox.families.multinomial import Multinomial
from fastprox.families.response import Response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.problem import Fitter, GlmData, Specification
from fastprox.fitting.rounding import rough_predictor
from fastprox.jit import Indices, Matrix, Vector

MULTICLASS_FAMILIES = ("multinomial", "one_vs_rest")


def log_probabilities(family: str, scores: NDArray[Any]) -> NDArray[Any]:
    """Return log probabilities along the last axis, which binomial scores do not yet have."""
    if family == "binomial":
        return np.asarray(log_expit(np.stack([-scores, scores], axis=-1)))
    if scores.size == 0:
        return scores
    return np.asarray(log_softmax(scores if family == "multinomial" else log_expit(scores), -1))


@dataclasses.dataclass(frozen=True, eq=False)
class JointClasses:
    """Labels for a multinomial fit; a `LocalDataset`."""

    X: AnyMatrix
    codes: Indices
    weights: Vector
    n_classes: int
    offset: Matrix

    @property
    def n_features(self) -> int:
        return int(self.X.shape[1])

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.n_classes,)

    def fitter(self, specification: Specification) -> Fitter:
        response = Response(Multinomial(), self.codes.astype(float), self.weights, self.offset)
        return PathDriver(GlmData(self.X, response), specification)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        # A row's curvature is the variance of its scores' moves, so at most the largest square.
        squares = np.square(rough_predictor(self.X, steps)).max(axis=-1)
        return np.asarray(np.average(squares, axis=0, weights=self.weights / self.weights.max()))

    def select(self, X: AnyMatrix, rows: Any, multiplicity: Any = 1.0) -> Self:
        weights = self.weights[rows] * multiplicity
        return type(self)(X, self.codes[rows], weights, self.n_classes, self.offset[rows])

    def deviances(self, eta: NDArray[Any]) -> Vector:
        observed = log_probabilities("multinomial", eta)[np.arange(len(eta)), :, self.codes]
        return np.asarray(-2 * np.average(observed, axis=0, weights=self.weights))
