"""What every loss is made of."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastprox.checks import as_array, as_number, as_vector
from fastprox.jit import Vector, handle
from fastprox.kernels.linalg.vectors import dot
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.arithmetic import combine
from fastprox.kernels.methods.base import Differentiable, Smooth
from fastprox.kernels.methods.subproblem import solve_prox
from fastprox.losses.profile import Profile, newton_solver
from fastprox.naming import exported_by
from fastprox.penalties.extensible import Extensible

# Up to this size the Hessian's diagonal is read off one product for each entry.
_LARGEST_PROBED_SIZE = 500
# Differences of gradients span this share of |x|, plus a length that serves at x = 0.
_SPACING, _LEAST_LENGTH = 1e-6, 1e-2
_PROX_TOL = 1e-8  # the residual that a prox may leave, relative to the terms that cancel in it


@exported_by("fastprox.losses")
class Loss(Extensible):
    """A smooth convex function l(x) of a vector.

    A subclass declares its data as annotated fields, and writes `evaluate` and
    `gradient_into` in the Python that Numba compiles. The Hessian then comes from
    differences of gradients, unless it writes `hessian_vector_into`, and the prox
    from Newton's method. Unless it defines `size`, `minimize` needs `x0` or `B`.

    Examples
    --------
    >>> class LogCosh(Loss):
    ...     y: np.ndarray
    ...     def evaluate(self, x):
    ...         return np.log(np.cosh(x - self.y)).sum()
    ...     def gradient_into(self, x, out):
    ...         out[:] = np.tanh(x - self.y)
    >>> LogCosh([1.0, 2.0])([1.0, 2.0])
    0.0
    """

    _interface: ClassVar[Any] = Differentiable

    @property
    def size(self) -> int | None:
        """The length of x, or None if the loss does not say."""
        return None

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient, or inf if none is known."""
        return math.inf

    def evaluate(self, x: Vector) -> float:
        """Return l(x), or inf outside the domain. Compiled."""
        raise NotImplementedError("a loss needs an evaluate method")

    def gradient_into(self, x: Vector, out: Vector) -> None:
        """Write the gradient at `x` into `out`. Compiled."""
        raise NotImplementedError("a loss needs a gradient_into method")

    def hessian_vector_into(self, x: Vector, v: Vector, out: Vector) -> None:
        """Write the Hessian at `x` times `v` into `out`. Compiled."""
        length = math.sqrt(dot(v, v))
        spacing = _SPACING * (_LEAST_LENGTH + math.sqrt(dot(x, x))) / length if length > 0 else 1.0
        point, behind = np.empty(len(x)), np.empty(len(x))
        combine(x, spacing, v, point)
        self.gradient_into(point, out)
        combine(x, -spacing, v, point)
        self.gradient_into(point, behind)
        for j in range(len(x)):
            out[j] = (out[j] - behind[j]) / (2 * spacing)

    def __call__(self, x: ArrayLike) -> float:
        """Return l(x)."""
        point = self._point("x", x)
        return smooth.evaluate(self._smooth(len(point)), point) + self._constant

    def gradient(self, x: ArrayLike) -> Any:
        """Return the gradient at `x`, in its shape."""
        point = self._point("x", x)
        loss, out = self._smooth_at(point), np.empty(len(point))
        smooth.gradient_into(loss, point, out)
        return out.reshape(np.shape(x))[()]

    def hessian_vector(self, x: ArrayLike, v: ArrayLike) -> Any:
        """Return the Hessian at `x` times `v`, in the shape of `v`."""
        point = self._point("x", x)
        vector = as_vector("v", self._point("v", v), len(point))
        return smooth.hessian_vector(self._smooth_at(point), point, vector).reshape(np.shape(v))[()]

    def prox(self, v: ArrayLike, step: float = 1.0) -> Any:
        """Return argmin_x l(x) + ||x - v||^2 / (2 step), in the shape of `v`."""
        answer = self._prox(self._point("v", v), as_number("step", step, above=0))
        return answer.reshape(np.shape(v))[()]

    def envelope(self, v: ArrayLike, step: float = 1.0) -> float:
        """Return the Moreau envelope, min_x l(x) + ||x - v||^2 / (2 step)."""
        point = self._point("v", v)
        nearest = self.prox(point, step)
        return self(nearest) + float(np.sum((nearest - point) ** 2)) / (2 * step)

    def envelope_gradient(self, v: ArrayLike, step: float = 1.0) -> Any:
        """Return the gradient of the Moreau envelope, (v - prox(v)) / step."""
        return (as_array("v", v) - self.prox(v, step)) / step

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        parts = [
            f"{name}=<{' x '.join(map(str, np.shape(value)))}>"
            if np.ndim(value)
            else f"{name}={value!r}"
            for name, value in self.__getstate__().items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(parts)})"

    # The rest serves the solvers, and is not for users' classes to override.

    @property
    def _constant(self) -> float:
        return 0.0

    @property
    def _nonnegative(self) -> bool:
        """Whether x >= 0 is part of any problem with this loss."""
        return False

    def _smooth(self, size: int) -> Smooth:
        """Return the loss, less `_constant`, for one solve."""
        function = handle(self, Differentiable)
        return handle(smooth.GeneralLoss(*smooth.empty_memory(size, 0), function), Smooth)

    def _profile(self, x: Vector) -> Profile:
        """Describe the loss around a point of its domain."""
        size, loss = len(x), self._smooth_at(x)
        if size <= _LARGEST_PROBED_SIZE:
            probes = np.eye(size)
        else:  # Hutchinson's estimate of the mean
            probes = np.random.default_rng(0).choice(np.array([-1.0, 1.0]), (1, size)) / size**0.5
        curvatures = [smooth.hessian_vector(loss, x, v) @ v for v in probes]
        diagonal = np.full(size, np.nan_to_num(curvatures, posinf=0.0))
        entries = sum(np.size(value) for value in self.compiled_fields().values())
        return Profile(diagonal, size - 1, entries, size)

    def _point(self, name: str, value: ArrayLike) -> Vector:
        point = as_vector(name, as_array(name, value).ravel(), self.size)
        if not len(point):
            raise ValueError(f"{name} must not be empty")
        return point

    def _smooth_at(self, x: Vector) -> Smooth:
        loss = self._smooth(len(x))
        if not math.isfinite(smooth.evaluate(loss, x)):
            raise ValueError("the loss is not finite at this point; start within its domain")
        return loss

    def _prox_start(self, v: Vector) -> Vector:
        return v.copy()

    def _prox(self, v: Vector, step: float) -> Vector:
        x = self._prox_start(v)
        first = self.gradient(x) + (x - v) / step
        solve_prox(newton_solver(self._smooth(len(v)), self._profile(x)), v, step, x)
        scale = sum(np.abs(term).max() for term in (first, self.hessian_vector(x, x), v / step))
        if not np.abs(self.gradient(x) + (x - v) / step).max() <= _PROX_TOL * scale:
            raise ArithmeticError("the prox did not converge; scale the data or use a smaller step")
        return x
