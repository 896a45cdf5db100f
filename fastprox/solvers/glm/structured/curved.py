"""Any penalty on a block of rows, as a Newton method sees it: through its prox."""

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fastprox.jit import Indices, Vector, handle
from fastprox.kernels import calls
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.prox import apply
from fastprox.penalties.base import Penalty, SeparablePenalty

# The Jacobian of a prox that does not split is tabulated up to this many rows.
_LARGEST_TABLE = 300
# A prox that passes a change through whole is taken to keep back this share of it.
_LEAST_SHARE = 1e-12


class Resistance(NamedTuple):
    """I - J = R' diag(shares) R for the Jacobian J of a prox, with R = I + N diag(stretch) N'."""

    shares: Vector
    normals: Any = None  # N, sparse with orthonormal columns
    stretch: Vector | None = None

    def turn(self, operand: Any) -> Any:
        """Return R times a vector or a sparse matrix."""
        if self.normals is None:
            return operand
        along = self.normals.T @ operand
        if scipy.sparse.issparse(operand):
            return operand + self.normals @ (scipy.sparse.diags_array(self.stretch) @ along)
        return operand + self.normals @ (self.stretch * along)


class Curved(abc.ABC):
    """A function G of `size` rows. `coupling` counts the entries of its prox's Jacobian."""

    penalty: Penalty
    size: int
    coupling: float

    @abc.abstractmethod
    def value(self, t: Vector) -> float:
        """Return G(t)."""

    @abc.abstractmethod
    def conjugate(self, z: Vector) -> float:
        """Return G*(z), for a z already shrunk by `dual_scale`."""

    @abc.abstractmethod
    def dual_scale(self, z: Vector) -> float:
        """Return the largest s in [0, 1] at which G*(s z) is finite."""

    @abc.abstractmethod
    def pool(self, stiffness: Vector) -> Vector:
        """Return row weights near `stiffness` in whose metric the prox can be taken."""

    @abc.abstractmethod
    def prox(self, y: Vector, sigma: Vector) -> Vector:
        """Return argmin G(t) + sum sigma (t - y)^2 / 2, for pooled weights."""

    @abc.abstractmethod
    def resistance(self, y: Vector, sigma: Vector) -> Resistance:
        """Differentiate `prox` at y."""

    @property
    def is_tabulated(self) -> bool:
        """Whether `resistance` is affordable."""
        return True


class Termwise(Curved):
    """A sum of h(t_i), or of h(|t_g|) over the groups that `labels` gives.

    Each term has a level: it multiplies h, or moves its threshold as in level^2 h(t / level).
    """

    penalty: SeparablePenalty

    def __init__(self, penalty: SeparablePenalty, levels: Vector, labels: Indices | None) -> None:
        self.penalty, self.labels = penalty, labels
        self._widths = levels if penalty.alpha_scales_threshold else np.ones(len(levels))
        self._heights = levels * self._widths
        self._function = handle(penalty, ScalarFunction)
        self.size = len(levels if labels is None else labels)
        self.coupling = 0.0 if labels is None else float((np.bincount(labels) ** 2.0).sum())

    def sizes(self, t: Vector) -> Vector:
        """Return the argument of each term."""
        return t if self.labels is None else np.sqrt(np.bincount(self.labels, t * t))

    def values(self, sizes: Vector) -> Vector:
        """Return each term at its argument."""
        out = np.empty(len(sizes))
        apply.values(self._function, sizes / self._widths, out)
        return self._heights * out

    def value(self, t: Vector) -> float:
        return float(self.values(self.sizes(t)).sum())

    def _slopes(self, z: Vector) -> Vector:
        return self.sizes(z) * (self._widths / self._heights)

    def conjugate(self, z: Vector) -> float:
        out = np.empty(len(self._heights))
        calls.conjugates(self._function, self._slopes(z), out)
        return float(self._heights @ out)

    def dual_scale(self, z: Vector) -> float:
        lowest, highest = apply.slope_range(self._function)
        slopes = self._slopes(z)
        limits = np.where(slopes > 0, highest, lowest)
        over = (slopes > highest) | (slopes < lowest)
        return max(float((limits[over] / slopes[over]).min(initial=1.0)), 0.0)

    @functools.cached_property
    def _first_rows(self) -> Any:
        return slice(None) if self.labels is None else np.unique(self.labels, True)[1]

    def pool(self, stiffness: Vector) -> Vector:
        if self.labels is None:
            return stiffness
        means = np.bincount(self.labels, np.log(stiffness)) / np.bincount(self.labels)
        return np.exp(means)[self.labels]

    def _shrink(self, sizes: Vector, sigma: Vector) -> Vector:
        out = np.empty(len(sizes))
        steps = self._heights / self._widths / (self._widths * sigma[self._first_rows])
        calls.proxes(self._function, sizes / self._widths, steps, out)
        return out * self._widths

    def prox(self, y: Vector, sigma: Vector) -> Vector:
        sizes = self.sizes(y)
        shrunk = self._shrink(sizes, sigma)
        if self.labels is None:
            return shrunk
        return y * (shrunk / np.where(sizes > 0, sizes, 1.0))[self.labels]

    def resistance(self, y: Vector, sigma: Vector) -> Resistance:
        sizes = self.sizes(y)
        nudge = 1e-5 * np.abs(sizes) + 1e-100 * self._widths
        rise = self._shrink(sizes + nudge, sigma) - self._shrink(sizes - nudge, sigma)
        along = np.clip(1 - rise / (2 * nudge), _LEAST_SHARE, 1.0)
        if self.labels is None:
            return Resistance(along)
        lengths = np.where(sizes > 0, sizes, 1.0)
        across = np.clip(1 - self._shrink(sizes, sigma) / lengths, _LEAST_SHARE, 1.0)
        across = np.where(sizes > 0, across, along)
        rows = np.flatnonzero((along != across)[self.labels])
        normals = scipy.sparse.csr_array(
            ((y / lengths[self.labels])[rows], (rows, self.labels[rows])), (self.size, len(sizes))
        )
        return Resistance(across[self.labels], normals, np.sqrt(along / across) - 1)


class Whole(Curved):
    """A penalty that does not split, at one level."""

    def __init__(self, penalty: Penalty, level: float, size: int) -> None:
        self.penalty, self.size, self.coupling = penalty, size, float(size) ** 2
        self._width = level if penalty.alpha_scales_threshold else 1.0
        self._height = level * self._width
        self._function = handle(penalty, Proximable)

    def value(self, t: Vector) -> float:
        return self._height * apply.evaluate(self._function, t / self._width)

    def conjugate(self, z: Vector) -> float:
        return self._height * calls.conjugate(self._function, z * (self._width / self._height))

    def dual_scale(self, z: Vector) -> float:
        return apply.dual_scale(self._function, z * (self._width / self._height))

    def pool(self, stiffness: Vector) -> Vector:
        return np.full(self.size, np.median(stiffness))

    def prox(self, y: Vector, sigma: Vector) -> Vector:
        """Take the prox of a vector, or of each row of a matrix."""
        points = np.atleast_2d(y / self._width)
        calls.prox_of_rows(self._function, points, self._height / self._width**2 / sigma[0])
        return points.reshape(y.shape) * self._width

    @property
    def is_tabulated(self) -> bool:
        return self.size <= _LARGEST_TABLE

    def resistance(self, y: Vector, sigma: Vector) -> Resistance:
        nudge = 1e-7 * np.abs(y).max() + 1e-100
        nudges = nudge * np.eye(self.size)
        jacobian = (self.prox(y + nudges, sigma) - self.prox(y - nudges, sigma)) / (2 * nudge)
        passed, normals = np.linalg.eigh((jacobian + jacobian.T) / 2)
        open_ = passed > 1e-7
        stretch = np.sqrt(np.maximum(1 - passed[open_], _LEAST_SHARE)) - 1
        return Resistance(np.ones(self.size), scipy.sparse.csr_array(normals[:, open_]), stretch)
