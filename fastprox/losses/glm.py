"""Negative log-likelihoods, as sums over the rows. Each is a family on a design."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import entr

from fastprox.checks import as_choice, as_weights
from fastprox.families.base import Family
from fastprox.families.response import Response, check_response
from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.base import Smooth
from fastprox.linear.design import Design
from fastprox.losses import linear_maps
from fastprox.losses.base import Loss
from fastprox.losses.profile import Profile
from fastprox.losses.row_losses import RowLosses
from fastprox.losses.variants import BoundedBinomial, IdentityPoisson
from fastprox.naming import exported_by
from fastprox.penalties.base import Penalty


class GeneralizedLinearLoss(Loss):
    """A sum over the rows of a function of the linear predictor, A x + offset."""

    A: Any
    y: Any

    family: ClassVar[str]
    _curvature_bound: ClassVar[float] = math.inf  # of a row of unit weight
    _majorizer: ClassVar[Family | None] = None  # it has the curvature of a quadratic upper bound

    def __post_init__(self) -> None:
        if self.A is not None:
            object.__setattr__(self, "A", linear_maps.check_operator("A", self.A))
        size = len(self.response.y)
        if size == 0 or self.size == 0:
            raise ValueError("A and y must have at least one row and one column")
        for name in ("y", "trials", "weights", "offset"):
            if np.ndim(value := vars(self).get(name, 0)):
                object.__setattr__(self, name, np.array(value, dtype=np.float64).reshape(size))
        del self.__dict__["response"]  # it may share the caller's arrays

    @functools.cached_property
    def response(self) -> Response:
        """The checked observations, with trials folded into the weights."""
        options: Any = {name: vars(self).get(name) for name in ("trials", "weights", "offset")}
        size = None if self.A is None else self.A.shape[0]
        return check_response(self.family, self.y, size, **options)

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self.response.y) if self.A is None else int(self.A.shape[1])

    @functools.cached_property
    def lipschitz(self) -> float:
        """The largest eigenvalue of ``A' diag(weights) A``, times the family's largest curvature.

        That is 1 for `Gaussian`, ``trials / 4`` for `Binomial` and inf for `Poisson`.
        """
        if self._curvature_bound == math.inf:
            return math.inf
        A, curvatures = self.A, self._typical_curvatures()
        if A is None:
            return float(curvatures.max())
        return linear_maps.largest_eigenvalue(lambda v: A.T @ (curvatures * (A @ v)), self.size)

    @property
    def _constant(self) -> float:
        return self.response.least_loss

    def _typical_curvatures(self) -> Vector:
        return self._curvature_bound * self.response.weights

    def _times(self, x: Vector) -> Vector:
        return x if self.A is None else np.asarray(self.A @ x)

    @functools.cached_property
    def _design(self) -> Design:
        return Design(self.A)

    def _smooth(self, size: int, variant: Family | None = None) -> Smooth:
        data, count = self.response, len(self.response.y)
        loss = smooth.GlmLoss(
            *smooth.empty_memory(size, count),
            linear_maps.as_operator(None) if self.A is None else self._design.operator(),
            handle(variant._bind(data.y, data.weights) if variant else data.terms, Likelihood),
            data.offset,
            abs(self._constant),
            np.empty((smooth.SLOTS, count)),
            np.empty((smooth.SLOTS, count)),
            np.empty(count),
        )
        return handle(loss, Smooth)

    def _null_loss(self) -> float:
        return smooth.evaluate(self._smooth(self.size), np.zeros(self.size))

    def _profile(self, x: Vector) -> Profile:
        return Profile(
            linear_maps.gram_diagonal("A", self.A, self._typical_curvatures()),
            linear_maps.gram_bandwidth(self.A),
            linear_maps.stored_entries(self.A) + len(self.response.y),
            int(np.count_nonzero(self.response.weights)),
            self.response.family.quadratic,
            self._constant,
            self._null_loss(),
        )

    def _as_penalty(self) -> Penalty:
        data = self.response
        rows = data.best_predictors, data.weights, data.offset
        return RowLosses(data.likelihood(), *rows, self._constant, data.family.quadratic)

    def _prox_start(self, v: Vector) -> Vector:
        return np.zeros(len(v))

    def _prox(self, v: Vector, step: float) -> Vector:
        return self._as_penalty().prox(v, step) if self.A is None else super()._prox(v, step)


@exported_by("fastprox.losses")
class Gaussian(GeneralizedLinearLoss):
    """``sum(weights * (y - eta)^2) / 2``, with ``eta = A x + offset``.

    Parameters
    ----------
    A : array or sparse matrix of shape (n, d), or None
        None is the identity. It is not copied.
    y : array of shape (n,)
    weights : array of shape (n,), optional
        Not negative.
    offset : float or array of shape (n,), optional
    """

    weights: Any = None
    offset: Any = None

    family: ClassVar[str] = "gaussian"
    _curvature_bound: ClassVar[float] = 1.0

    @functools.cached_property
    def _resolvent(self) -> Callable[[Vector, float], Vector | None]:
        """Solve with the Gram matrix of the shorter side of A."""
        scaled = scipy.sparse.diags_array(np.sqrt(self.response.weights)) @ self.A
        gram = scaled.T @ scaled if self.size <= len(self.y) else scaled @ scaled.T
        return linear_maps.resolvent(gram)

    def _prox(self, v: Vector, step: float) -> Vector:
        A, data = self.A, self.response
        if A is not None and min(A.shape) <= linear_maps.LARGEST_SIDE:
            root = np.sqrt(data.weights)
            residual, tall = root * (data.y - data.offset - A @ v), self.size <= len(root)
            solved = self._resolvent(A.T @ (root * residual) if tall else residual, step)
            if solved is not None and np.isfinite(solved).all():
                return v + step * (solved if tall else A.T @ (root * solved))
        return super()._prox(v, step)


@exported_by("fastprox.losses")
class Binomial(GeneralizedLinearLoss):
    """``sum(weights * (trials * log(1 + exp(eta)) - y * eta))``, with ``eta = A x + offset``.

    Parameters
    ----------
    A : array or sparse matrix of shape (n, d), or None
        None is the identity. It is not copied.
    y : array of shape (n,)
        Successes, from 0 to `trials`.
    trials : float or array of shape (n,), default 1
    weights : array of shape (n,), optional
        Not negative.
    offset : float or array of shape (n,), optional
    """

    trials: Any = 1
    weights: Any = None
    offset: Any = None

    family: ClassVar[str] = "binomial"
    _curvature_bound: ClassVar[float] = 0.25
    _majorizer: ClassVar[Family] = BoundedBinomial()


@exported_by("fastprox.losses")
class Poisson(GeneralizedLinearLoss):
    """``sum(weights * (mean - y * log(mean)))``, with ``mean = exp(A x + offset)``.

    Its gradient has no Lipschitz constant, so `lipschitz` is inf.

    Parameters
    ----------
    A : array or sparse matrix of shape (n, d), or None
        None is the identity. It is not copied.
    y : array of shape (n,)
        Counts, not negative.
    weights : array of shape (n,), optional
        Not negative.
    offset : float or array of shape (n,), optional
    link : {"log", "identity"}, default "log"
        With "identity" the mean is ``A x + offset``, as in emission tomography:
        `A` and `offset` must not be negative, and `minimize` keeps ``x >= 0``.
    """

    weights: Any = None
    offset: Any = None
    link: str = "log"

    family: ClassVar[str] = "poisson"

    def __post_init__(self) -> None:
        as_choice("link", self.link, ("log", "identity"))
        super().__post_init__()
        if self._nonnegative:
            data = self.response
            as_weights("offset", data.offset, len(data.y))
            if self.A is not None and self.A.min() < 0:
                raise ValueError("A must not be negative with link='identity'")
            if ((self._means(np.ones(self.size)) == 0) & (data.weights * data.y > 0)).any():
                raise ValueError("y is positive in a row where A and offset give a mean of zero")

    def __call__(self, x: ArrayLike) -> float:
        """Return l(x)."""
        if self._nonnegative and self._has_negative_mean(self._point("x", x)):
            return math.inf
        return super().__call__(x)

    @property
    def _nonnegative(self) -> bool:
        return self.link == "identity"

    def _means(self, x: Vector) -> Vector:
        return self._times(x) + self.response.offset

    def _has_negative_mean(self, x: Vector) -> bool:
        return bool((self._means(x)[self.response.weights > 0] < 0).any())

    @functools.cached_property
    def _mean_count(self) -> float:
        total = float(self.response.weights @ self.response.y)
        return total / self.response.weights.sum() if total > 0 else 1.0

    def _typical_curvatures(self) -> Vector:
        means = (self.response.y + self._mean_count) / 2
        return self.response.weights * (means if self.link == "log" else 1 / means)

    def _smooth(self, size: int, variant: Family | None = None) -> Smooth:
        return super()._smooth(size, IdentityPoisson() if self._nonnegative else variant)

    def _null_loss(self) -> float:
        if self.link == "log":
            return super()._null_loss()
        # The loss is infinite at a mean of zero, so the constant mean stands in.
        counts, mean = self.response.y, self._mean_count
        return float(self.response.weights @ (mean - counts - mean * entr(counts / mean)))

    def _prox_start(self, v: Vector) -> Vector:
        if self.link == "log":
            return np.zeros(len(v))
        row_sum = np.mean(self._times(np.ones(len(v))))
        return np.full(len(v), self._mean_count / row_sum if row_sum > 0 else 1.0)

    def _prox(self, v: Vector, step: float) -> Vector:
        if self._nonnegative and self.A is None:
            data = self.response
            means = IdentityPoisson().prox(data.y, v + data.offset, step * data.weights)
            return np.where(data.weights > 0, means - data.offset, v)
        x = super()._prox(v, step)
        if self._nonnegative and self._has_negative_mean(x):
            raise ArithmeticError("the prox lies where a mean is zero; use a smaller step")
        return x
