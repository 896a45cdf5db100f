"""The negative log-likelihoods of the three families, as sums over the rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import entr

from fastprox.checks import as_choice, as_weights
from fastprox.families.response import Response, check_response
from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.methods import rows, smooth
from fastprox.kernels.methods.base import Smooth
from fastprox.linear.design import Design
from fastprox.losses.base import Loss
from fastprox.losses.factors import LARGEST_SIDE, resolvent
from fastprox.losses.linear_maps import (
    as_operator,
    check_operator,
    gram_bandwidth,
    gram_diagonal,
    largest_eigenvalue,
    stored_entries,
)
from fastprox.losses.profile import Profile
from fastprox.losses.variants import BoundedBinomial, IdentityPoisson
from fastprox.naming import exported_by
from fastprox.penalties.base import Penalty


class RowLosses(Penalty):
    """A GLM loss whose A is the identity, in the role of a penalty."""

    family: int
    y: Vector
    weights: Vector
    offset: Vector
    likelihood: Likelihood
    constant: float

    def check_size(self, size: int) -> None:
        if size != len(self.y):
            raise ValueError(f"the loss given as penalty has {len(self.y)} rows, not {size}")

    def evaluate(self, z: Vector) -> float:
        eta = np.empty(len(z))
        for i in range(len(z)):
            eta[i] = z[i] + self.offset[i]
        return self.likelihood.evaluate(eta) + self.constant

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        for i in range(len(v)):
            eta = rows.row_prox(
                self.family, v[i] + self.offset[i], step * self.weights[i], self.y[i]
            )
            out[i] = eta - self.offset[i]


class GeneralizedLinearLoss(Loss):
    """A sum over the rows of a function of the linear predictor, A x + offset."""

    A: Any
    y: Any

    family: ClassVar[str]

    def __post_init__(self) -> None:
        if self.A is not None:
            object.__setattr__(self, "A", check_operator("A", self.A))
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

    @property
    def _code(self) -> int:
        return ("gaussian", "binomial", "poisson").index(self.family)

    @property
    def _constant(self) -> float:  # type: ignore[override]
        return self.response.least_loss

    def _typical_curvatures(self) -> Vector:
        return self.response.weights

    def _largest_curvature(self) -> float:
        A, curvatures = self.A, self._typical_curvatures()
        if A is None:
            return float(curvatures.max())
        return largest_eigenvalue(lambda v: A.T @ (curvatures * (A @ v)), self.size)

    @functools.cached_property
    def _design(self) -> Design:
        return Design(self.A)

    def _terms(self) -> Compiled:
        return self.response.terms

    def _smooth(self, size: int, terms: Compiled | None = None) -> Smooth:
        count = len(self.response.y)
        loss = smooth.GlmLoss(
            *smooth.empty_memory(size, count),
            as_operator(None) if self.A is None else self._design.operator(),
            handle(terms or self._terms(), Likelihood),
            self.response.offset,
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
            gram_diagonal("A", self.A, self._typical_curvatures()),
            gram_bandwidth(self.A),
            stored_entries(self.A) + len(self.response.y),
            int(np.count_nonzero(self.response.weights)),
            self.family == "gaussian",
            self._constant,
            self._null_loss(),
        )

    def _as_penalty(self) -> Penalty:
        data, terms = self.response, handle(self._terms(), Likelihood)
        return RowLosses(self._code, data.y, data.weights, data.offset, terms, self._constant)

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

    @functools.cached_property
    def lipschitz(self) -> float:
        """The largest eigenvalue of ``A' diag(weights) A``."""
        return self._largest_curvature()

    @functools.cached_property
    def _resolvent(self) -> Callable[[Vector, float], Vector | None]:
        """Solve with the Gram matrix of the shorter side of A."""
        scaled = scipy.sparse.diags_array(np.sqrt(self.response.weights)) @ self.A
        gram = scaled.T @ scaled if self.size <= len(self.y) else scaled @ scaled.T
        return resolvent(gram.toarray() if scipy.sparse.issparse(gram) else gram)

    def _prox(self, v: Vector, step: float) -> Vector:
        A, data = self.A, self.response
        if A is not None and min(A.shape) <= LARGEST_SIDE:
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

    @functools.cached_property
    def lipschitz(self) -> float:
        """The largest eigenvalue of ``A' diag(weights * trials) A / 4``."""
        return self._largest_curvature()

    def _typical_curvatures(self) -> Vector:
        return self.response.weights / 4

    def _bounded_smooth(self) -> Smooth:
        """Return the loss with the Hessian of its quadratic envelope."""
        return self._smooth(
            self.size, BoundedBinomial()._bind(self.response.y, self.response.weights)
        )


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
        if self.link == "identity":
            data = self.response
            as_weights("offset", data.offset, len(data.y))
            if self.A is not None and self.A.min() < 0:
                raise ValueError("A must not be negative with link='identity'")
            if ((self._means(np.ones(self.size)) == 0) & (data.weights * data.y > 0)).any():
                raise ValueError("y is positive in a row where A and offset give a mean of zero")

    def __call__(self, x: ArrayLike) -> float:
        """Return l(x)."""
        if self.link == "identity" and self._has_negative_mean(self._point("x", x)):
            return math.inf
        return super().__call__(x)

    def _means(self, x: Vector) -> Vector:
        return (x if self.A is None else self.A @ x) + self.response.offset

    def _has_negative_mean(self, x: Vector) -> bool:
        return bool((self._means(x)[self.response.weights > 0] < 0).any())

    @functools.cached_property
    def _mean_count(self) -> float:
        total = float(self.response.weights @ self.response.y)
        return total / self.response.weights.sum() if total > 0 else 1.0

    @property
    def _code(self) -> int:
        return rows.POISSON if self.link == "log" else rows.POISSON_IDENTITY

    def _typical_curvatures(self) -> Vector:
        means = (self.response.y + self._mean_count) / 2
        return self.response.weights * (means if self.link == "log" else 1 / means)

    def _terms(self) -> Compiled:
        if self.link == "log":
            return self.response.terms
        return IdentityPoisson()._bind(self.response.y, self.response.weights)

    def _null_loss(self) -> float:
        if self.link == "log":
            return super()._null_loss()
        # The loss is infinite at a mean of zero, so the constant mean stands in.
        counts, mean = self.response.y, self._mean_count
        return float(self.response.weights @ (mean - counts - mean * entr(counts / mean)))

    def _prox_start(self, v: Vector) -> Vector:
        if self.link == "log":
            return np.zeros(len(v))
        reach = np.mean(self._means(np.ones(len(v))) - self.response.offset)
        return np.full(len(v), self._mean_count / reach if reach > 0 else 1.0)

    def _prox(self, v: Vector, step: float) -> Vector:
        x = super()._prox(v, step)
        if self.link == "identity" and self.A is not None and self._has_negative_mean(x):
            raise ArithmeticError("the prox lies where a mean is zero; use a smaller step")
        return x
