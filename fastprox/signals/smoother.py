"""Penalised weighted least squares on one structure: the step that every signal fit is made of."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.jit import Flags, Indices, Vector
from fastprox.kernels import status

FOLDS = 5
ROUNDING = 1e-15  # the relative error of a few operations
NEGLIGIBLE_WEIGHT = 1e-16  # lost in rounding beside the others, which are scaled to about 1
_LEAST_EXACT_RISE = 1e-12  # between exact fits, a smaller relative rise in a ratio is rounding
_MOST_RATIO_STEPS = 100  # the ratios converge faster than linearly


def power_of_two(size: float) -> float:
    """Return a unit near `size`, by which numbers can be divided without rounding."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1)


class Smooth(NamedTuple):
    """A fit with a dual point, which is feasible once multiplied by `scale`."""

    values: Vector
    subgradient: Vector  # D'u, for the dual point u
    penalty: float
    penalty_gap: float  # the penalty's share of the duality gap
    scale: float = 1.0
    state: Any = None  # what the smoother needs to start from here
    n_iter: int = 1
    outcome: int = status.CONVERGED


class Effort(NamedTuple):
    """Aim for a gap of `share` times the objective, plus `floor`, within `max_iter` iterations."""

    share: float
    floor: float
    max_iter: int
    # Below this weight the loss may be straight, so a residual counts by its size, not its square.
    least_weight: float = 0.0


_EXACT = Effort(0.0, 0.0, 1000)


class Smoother(abc.ABC):
    """A penalty alpha |D x|_1, which polynomials of degree `order` escape."""

    order = 0
    size: int
    exact = True  # if not, every digit has its price, and no two values are exactly tied
    sparsity = 0.0  # the weight of |x|_1, which is then part of the penalty

    @abc.abstractmethod
    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        """Minimise sum weights (x - y)^2 / 2 + alpha |D x|_1. Some weight is positive."""

    @abc.abstractmethod
    def flattening_alpha(self, residual: Vector) -> float:
        """Return the least |u|_inf with D'u = residual, the weighted residual of the flat fit."""

    @abc.abstractmethod
    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        """Return the number of free parameters in a fit."""

    @abc.abstractmethod
    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        """Return differences of the observed values that leave little but their noise."""

    def _largest_ratio(
        self,
        residual: Vector,
        variation: Callable[[Vector], float],
        effort: Effort = _EXACT,
        least_rise: float = _LEAST_EXACT_RISE,
    ) -> float:
        """Find the flattening alpha as the largest (residual'x - sparsity |x|_1) / variation(x).

        Smoothing the residual at one such ratio gives a larger one, until the fit is flat
        (Dinkelbach's method).
        """
        alpha, fit, weights = 0.0, None, np.ones(self.size)
        x = residual - np.clip(residual, -self.sparsity, self.sparsity)
        for _ in range(_MOST_RATIO_STEPS):
            if (size := variation(x)) == 0:
                break
            ratio = ((residual - self.sparsity * np.sign(x)) * (x / size)).sum()
            if ratio <= alpha * (1 + least_rise):
                break
            alpha = float(ratio)
            fit = self.smooth(residual, weights, alpha, effort, fit)
            x = fit.values
        return alpha

    def folds(self) -> Indices:
        """Return a fold for each value, such that its neighbours are mostly in other folds."""
        return np.arange(self.size) % FOLDS

    def segments(self, fit: Smooth) -> Indices | None:
        """Label the connected sets of equal values, if the fit is piecewise constant."""
        return None

    def knots(self, fit: Smooth) -> Indices | None:
        """Return the nodes at which a new piece begins, if the nodes lie on a line."""
        return None

    def relink(self, fit: Smooth, eta: Vector, alpha: float) -> Smooth:
        """Return `fit` with its values replaced by an increasing function of them. Order 0 only."""
        raise NotImplementedError

    def can_separate(self, lowest: Flags, highest: Flags, observed: Flags) -> bool:
        """Return whether an unpenalised move can fall at `lowest` and rise at `highest` alone."""
        return bool(lowest[observed].all() or highest[observed].all())


class Merged(Smoother):
    """A smoother of nodes, applied to observations that may share a node or come in any order."""

    def __init__(self, inner: Smoother, nodes: Indices) -> None:
        self.inner, self.nodes, self.order = inner, nodes, inner.order
        self.members = np.empty(nodes.max() + 1, np.int64)  # one observation of each node
        self.members[nodes] = np.arange(len(nodes))

    def _sum(self, values: NDArray[Any]) -> Any:
        return np.bincount(self.nodes, values)

    def _shares(self, weights: Vector) -> Any:
        totals = self._sum(weights)
        return weights / np.where(totals > 0, totals, 1.0)[self.nodes]

    def smooth(
        self, y: Vector, weights: Vector, alpha: float, effort: Effort, start: Smooth | None = None
    ) -> Smooth:
        shares = self._shares(weights)
        means = self._sum(shares * y)
        fit = self.inner.smooth(means, self._sum(weights), alpha, effort, start and start.state)
        subgradient = weights * (y - means[self.nodes]) + shares * fit.subgradient[self.nodes]
        return fit._replace(values=fit.values[self.nodes], subgradient=subgradient, state=fit)

    def relink(self, fit: Smooth, eta: Vector, alpha: float) -> Smooth:
        inner = self.inner.relink(fit.state, eta[self.members], alpha)
        return inner._replace(values=eta, subgradient=fit.subgradient, state=inner)

    def segments(self, fit: Smooth) -> Indices | None:
        labels = self.inner.segments(fit.state)
        return None if labels is None else labels[self.nodes]

    def knots(self, fit: Smooth) -> Indices | None:
        return self.inner.knots(fit.state)

    def flattening_alpha(self, residual: Vector) -> float:
        return self.inner.flattening_alpha(self._sum(residual))

    def degrees_of_freedom(self, fit: Smooth, observed: Flags) -> int:
        return self.inner.degrees_of_freedom(fit.state, self._sum(observed) > 0)

    def contrasts(self, weights: Vector) -> scipy.sparse.csr_array:
        where = (self.nodes, np.arange(len(weights)))
        return self.inner.contrasts(self._sum(weights)) @ scipy.sparse.csr_array(
            (self._shares(weights), where)
        )

    def folds(self) -> Indices:
        folds = np.empty(len(self.nodes), np.int64)
        folds[np.argsort(self.nodes, kind="stable")] = np.arange(len(folds)) % FOLDS
        return folds

    def can_separate(self, lowest: Flags, highest: Flags, observed: Flags) -> bool:
        low, high = (self._sum(observed & ~side) == 0 for side in (lowest, highest))
        return self.inner.can_separate(low, high, self._sum(observed) > 0)
