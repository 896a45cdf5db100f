"""Layouts of the norms that do not split into terms, each with its own inner solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from fastprox.fitting.problem import Specification
from fastprox.fitting.working_set.layout import Layout, lay_out
from fastprox.jit import Vector, handle
from fastprox.kernels.inner.cluster_descent import ClusterDescent
from fastprox.kernels.inner.cluster_newton import ClusterNewton
from fastprox.kernels.inner.low_rank import LowRankNewton
from fastprox.kernels.newton import norm_terms
from fastprox.kernels.newton.norm_terms import Norm, SortedTerms, SpectralTerms
from fastprox.kernels.newton.parts import FaceStep, InnerSolver, Terms
from fastprox.penalties.elastic import L1

# The table of the clusters' curvatures has this many places for each column, up to a limit.
_PLACES_PER_COLUMN, _MOST_PLACES = 8, 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class NormLayout(Layout):
    """Its `function` only says that the penalty is convex, even, and least at zero."""

    splits: ClassVar[bool] = False
    selection: ClassVar[Any] = norm_terms.CrowdedSet

    @property
    def elastic_weights(self) -> None:
        return None

    def at_infinite_alpha(self) -> Layout:
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(Layout)}
        return Layout(**plain).at_infinite_alpha()

    def _terms(self, norms: Vector) -> norm_terms.NormTerms:
        raise NotImplementedError

    def terms(self, norms: Vector) -> Terms:
        whole = handle(self._terms(norms), Norm)
        return Terms(whole.address, whole)

    def dual_norm(self, norms: Vector, gradient: Vector) -> float:
        """Return the least alpha at which this gradient moves no penalised column from zero."""
        return norm_terms.dual_norm(handle(self._terms(norms), Norm), gradient)

    def inner_solver(
        self, build: Callable[..., Any], terms: Terms, damping: float, **descent: Any
    ) -> Any:
        """Return one, given a Gram matrix's damping and the fields of `CoordinateDescent`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class SortedLayout(NormLayout):
    weights: Vector

    def _terms(self, norms: Vector) -> SortedTerms:
        return SortedTerms(self.factors, self.lower, self.upper, norms, 0.0, self.weights)

    def inner_solver(
        self, build: Callable[..., Any], terms: Terms, damping: float, **descent: Any
    ) -> Any:
        shared = {"norm": Norm(terms.address, terms), "sums": np.append(0.0, self.weights.cumsum())}
        places = min(_PLACES_PER_COLUMN * len(self.weights), _MOST_PLACES)
        return build(
            ClusterDescent,
            InnerSolver,
            newton=build(ClusterNewton, FaceStep, damping=damping, **shared),
            keys=np.zeros(places, np.int64),
            curvatures=np.empty(places),
            **shared | descent,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class SpectralLayout(NormLayout):
    weight: float
    width: int

    @property
    def is_ridge(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        return False  # the signs of a gradient matter, so a bound on its sizes screens nothing

    def _terms(self, norms: Vector) -> SpectralTerms:
        shared = self.factors, self.lower, self.upper, norms, 0.0
        return SpectralTerms(*shared, self.weight, self.width)

    def inner_solver(
        self, build: Callable[..., Any], terms: Terms, damping: float, **descent: Any
    ) -> Any:
        return build(LowRankNewton, InnerSolver, norm=Norm(terms.address, terms))


def lay_out_norm(given: Specification, n_outputs: int) -> Layout:
    """Describe a sorted or spectral penalty, with a column for each feature in each output."""
    penalty: Any = given.penalty
    plain = lay_out(L1(), given.factors, given.lower, given.upper, n_outputs)
    if penalty.structure == "spectral":
        if not penalty.weight:
            return dataclasses.replace(plain, factors=0 * plain.factors)
        return SpectralLayout(**vars(plain), weight=float(penalty.weight), width=penalty.shape[1])
    weights = np.empty(len(plain.factors))
    if penalty.weights is None:
        norm_terms.default_weights(float(penalty.fdr), weights)
    else:
        weights[:] = penalty.weights
    return SortedLayout(**vars(plain), weights=weights)
