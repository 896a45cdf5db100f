"""Norms that do not split into terms: the sorted L1 norm and the nuclear norm."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_count, as_number, as_vector
from fastprox.jit import Matrix, Vector
from fastprox.kernels.linalg.vectors import total
from fastprox.kernels.prox.singular_values import decompose, shrink_singular_values
from fastprox.kernels.prox.sorted_l1 import (
    benjamini_hochberg,
    magnitudes,
    sorted_dual_norm,
    sorted_norm,
    sorted_prox,
)
from fastprox.penalties.base import Penalty, Structure
from fastprox.penalties.parameters import number


class Norm(Penalty):
    """A norm of all coefficients at once, over all outputs. Its conjugate is a ball's indicator."""

    even = True
    _finite_around_zero = True

    def conjugate(self, u: Vector) -> float:
        return 0.0

    def _for_outputs(self, n_outputs: int, n_features: int, n_kept: int) -> Self:
        """Return the norm of a solver's coefficients, in which those of a feature lie together.

        The solver keeps only some outputs: a class without weight has coefficients of zero.
        """
        raise NotImplementedError


class SortedL1(Norm):
    """``sum(weights * sort(|z|, descending))``: SLOPE.

    This is the sorted L1 norm of Bogdan, van den Berg, Sabatti, Su and Candes (2015). It gives
    exact zeros, and clusters of coefficients with exactly the same size.

    In estimators and paths `penalty_factor` multiplies the coefficients before they are sorted,
    and with several outputs all their coefficients are sorted together.

    Parameters
    ----------
    weights : array of shape (n,), optional
        Never rising, not negative, and not all zero. By default the Benjamini-Hochberg
        sequence: the normal quantiles at ``1 - fdr * k / (2 n)``, for k from 1 to n.
    fdr : float, default 0.1
        The false discovery rate of the default weights, between 0 and 1.

    Examples
    --------
    >>> SortedL1([3.0, 1.0, 1.0]).prox([5.0, -4.0, 0.5]).tolist()
    [2.5, -2.5, 0.0]
    """

    weights: Any = None
    fdr: float = 0.1
    structure: ClassVar[Structure] = "sorted"
    mutable_fields = ("weights",)

    def __post_init__(self) -> None:
        as_number("fdr", self.fdr, above=0, below=1)
        if self.weights is not None:
            weights = as_vector("weights", self.weights)
            if not (
                len(weights) and weights[0] > 0 <= weights[-1] and (np.diff(weights) <= 0).all()
            ):
                raise ValueError(
                    "weights must start above zero, never rise, and not be negative, since the "
                    f"first goes with the largest coefficient; got {weights}"
                )
            self._set("weights", weights)

    def compiled_fields(self) -> dict[str, Any]:
        weights = np.empty(0) if self.weights is None else self.weights.copy()
        return {"weights": weights, "fdr": float(self.fdr)}

    def _aligned(self, names: Any) -> Self:
        return self  # the weights go by rank, and not by feature

    def check_size(self, size: int) -> None:
        if self.weights is not None and len(self.weights) != size:
            raise ValueError(
                f"weights has {len(self.weights)} entries, but the penalty is given {size} values: "
                "in a fit, one for each column of X in each output"
            )

    def _for_outputs(self, n_outputs: int, n_features: int, n_kept: int) -> Self:
        self.check_size(n_outputs * n_features)
        if self.weights is None:
            return self
        return self.with_params(weights=self.weights[: n_kept * n_features])

    def _sequence(self, size: int) -> Vector:
        if len(self.weights) != size:
            self.weights = benjamini_hochberg(self.fdr, size)  # type: ignore[misc]
        return self.weights

    def evaluate(self, z: Vector) -> float:
        return sorted_norm(z, self._sequence(len(z))) + 0 * total(z)  # sorting would drop a NaN

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        if len(v):
            sorted_prox(v, step, self._sequence(len(v)), out)

    def dual_scale(self, u: Vector) -> float:
        return 1 / max(sorted_dual_norm(magnitudes(u), self._sequence(len(u))), 1.0)


class Nuclear(Norm):
    """``weight * sum(singular values of z)``: the nuclear norm, which gives a low rank.

    In a fit with several outputs z is the matrix of coefficients. `penalty_factor` multiplies
    each feature's coefficients before the norm is taken.

    Parameters
    ----------
    weight : float, default 1.0
        Not negative.
    shape : (rows, columns), optional
        Read a vector as a matrix of this shape, in C order. `minimize` and fits with one output
        need it. Fits with several outputs, and calls on a matrix, know the shape.

    Examples
    --------
    >>> Nuclear(2.0).prox([[3.0, 0.0], [0.0, 1.0]]).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """

    weight: float = number(1.0, at_least=0)
    shape: Any = None
    structure: ClassVar[Structure] = "spectral"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape is not None:
            if np.shape(self.shape) != (2,):
                raise ValueError(f"shape must be None or (rows, columns), got {self.shape!r}")
            self._set("shape", tuple(as_count("shape", side, at_least=1) for side in self.shape))

    def compiled_fields(self) -> dict[str, Any]:
        self.check_size(math.prod(self.shape or ()))
        return {"weight": float(self.weight), "shape": np.array(self.shape)}

    @property
    def _coercive(self) -> bool:
        return bool(self.weight > 0)

    def check_size(self, size: int) -> None:
        if self.shape is None:
            raise ValueError(
                "Nuclear needs a matrix: give it shape=(rows, columns), or fit several outputs "
                "at once with the multinomial or multitask family"
            )
        if math.prod(self.shape) != size:
            raise ValueError(f"shape {self.shape} does not hold the {size} values that it is given")

    def _for_outputs(self, n_outputs: int, n_features: int, n_kept: int) -> Self:
        if self.shape not in (None, (n_outputs, n_features)):
            raise ValueError(
                f"With several outputs, shape must be None or that of the coefficients, "
                f"{(n_outputs, n_features)}, got {self.shape}"
            )
        return self.with_params(shape=(n_features, n_kept))

    def _shaped_like(self, name: str, x: ArrayLike) -> Self:
        shape = as_array(name, x).shape
        return self.with_params(shape=shape) if self.shape is None and len(shape) == 2 else self

    def __call__(self, x: ArrayLike) -> float:
        return Norm.__call__(self._shaped_like("x", x), x)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Any:
        """Return argmin_z g(z) + ||z - v||^2 / (2 step), in the shape of `v`."""
        return Norm.prox(self._shaped_like("v", v), v, step)

    def _matrix(self, z: Vector) -> Matrix:
        return z.reshape(self.shape[0], self.shape[1])

    def evaluate(self, z: Vector) -> float:
        return self.weight * total(decompose(self._matrix(z))[1])

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        shrink_singular_values(self._matrix(v), step * self.weight, self._matrix(out))

    def dual_scale(self, u: Vector) -> float:
        largest = decompose(self._matrix(u))[1][0]
        return self.weight / largest if largest > self.weight else 1.0
