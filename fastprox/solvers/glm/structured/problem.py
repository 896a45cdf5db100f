"""The one form that every structured method solves.

    minimise  loss(A x) + sum of terms in t = K x - shift

x holds the coefficients of the centred and scaled columns, then the intercept. Most
rows are *hinges*, max of z t over low <= z <= high: [-a, a] is a|t|, a half-line is a
bound, and the whole line holds t at zero. The first rows may instead belong to any
other penalty, the `curved` one.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from fastprox.jit import Flags, Vector
from fastprox.solvers.glm.structured.curved import Curved
from fastprox.solvers.glm.structured.regression import Regression

ROUNDING = 16 * float(np.finfo(float).eps)


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Rows of K with their shifts, and the range of each one's multiplier z."""

    matrix: Any  # CSR, without stored zeros
    shift: Vector
    low: Vector
    high: Vector

    @classmethod
    def stack(cls, *parts: Self) -> Self:
        """Put rows one under another."""
        return cls(
            scipy.sparse.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.shift for part in parts]),
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.high for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.shift)

    def __getitem__(self, chosen: Flags) -> Self:
        return type(self)(
            self.matrix[chosen], self.shift[chosen], self.low[chosen], self.high[chosen]
        )

    @functools.cached_property
    def transposed(self) -> Any:
        """K', kept because SciPy is slow to make it."""
        return self.matrix.T

    @functools.cached_property
    def magnitudes(self) -> Any:
        """|K|, which sizes rounding errors."""
        return abs(self.matrix)

    def rounding(self, sizes: Vector) -> Vector:
        """Return the size below which each row is zero, given the sizes of the unknowns."""
        return ROUNDING * (self.magnitudes @ sizes + np.abs(self.shift))

    def residuals(self, x: Vector, floor: Vector | float) -> Vector:
        """Return t = K x - shift, zeroed where errors relative to |x| + floor could explain it."""
        t = self.matrix @ x - self.shift
        return np.where(np.abs(t) > self.rounding(np.abs(x) + floor), t, 0.0)


def total_penalty(rows: Rows, curved: Curved | None, t: Vector) -> float:
    """Return the sum of the terms."""
    head = 0 if curved is None else curved.size
    hinged = t[head:]
    slopes = np.where(hinged > 0, rows.high[head:], rows.low[head:])
    total = float(slopes[hinged != 0] @ hinged[hinged != 0])
    return total if curved is None else total + curved.value(t[:head])


class Solution(NamedTuple):
    """A point, and what is known of it."""

    x: Vector
    gap: float  # NaN where the problem has none
    n_iter: int
    status: int


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A loss and its rows. The rows of `curved` come first, with an unlimited range."""

    regression: Regression
    rows: Rows
    curved: Curved | None = None

    @property
    def head(self) -> int:
        """The number of curved rows."""
        return 0 if self.curved is None else self.curved.size

    @functools.cached_property
    def diagonal(self) -> Vector:
        """The curvature that sets the units of each unknown."""
        diagonal, matrix = self.regression.diagonal, self.rows.matrix
        # A tiny column that is tied to others moves on their scale, not on its own.
        tied = np.zeros(len(diagonal), bool)
        tied[matrix[np.diff(matrix.indptr) > 1].indices] = True
        return np.where(tied, np.maximum(diagonal, 1e-6 * self.regression.typical), diagonal)

    @functools.cached_property
    def stiffness(self) -> Vector:
        """How strongly the loss resists a change in each row; 1 for an empty row."""
        softness = self.rows.matrix.power(2) @ (1 / self.diagonal)
        return 1 / np.where(softness > 0, softness, 1.0)

    @functools.cached_property
    def worth(self) -> Vector:
        """The most that each hinge costs for a typical x, relative to the null loss."""
        sizes = self.rows.magnitudes @ self.regression.units + np.abs(self.rows.shift)
        return (self.rows.high - self.rows.low) * sizes / self.regression.scale

    def _floor(self, x: Vector) -> Vector:
        largest = np.abs(x[: self.regression.n_features]).max(initial=0.0)
        return np.minimum(self.regression.units, largest)

    def rounding(self, x: Vector) -> Vector:
        """Return the size below which each row is zero for all that doubles can tell."""
        return self.rows.rounding(np.abs(x) + self._floor(x))

    def residuals(self, x: Vector) -> Vector:
        """Return t, with exact zeros where it is zero to rounding."""
        return self.rows.residuals(x, self._floor(x))

    def penalty(self, t: Vector) -> float:
        """Return the sum of the terms."""
        return total_penalty(self.rows, self.curved, t)

    def objective(self, x: Vector) -> float:
        """Return the loss plus the terms."""
        return self.regression.loss(self.regression.predict(x)) + self.penalty(self.residuals(x))
