"""A concave penalty taken at its tangent, which is a weighted lasso (Zou and Li, 2008).

Where the loss curves less than the penalty does, as the logistic loss under MCP, a coordinate's
own minimum lies across a jump, and such jumps lead on to separation. Steps on the tangent make
none, so they stay with the local minimum that the path has come by.
"""

import dataclasses
import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import zeros
from fastprox.kernels.newton.general_terms import GeneralTerms
from fastprox.kernels.newton.parts import FaceStep, InnerSolver, Optimality, Terms

_NEWTON_ACCURACY = 1e-3
# A slope's pace grows by the first while it keeps its direction, and shrinks when it turns.
_FASTER, _SLOWER, _LEAST_PACE = 1.05, 0.5, 1e-3


class TouchedTerms(GeneralTerms):
    """A term leaves zero only where its tangent there would."""

    _: dataclasses.KW_ONLY
    slope_at_zero: float

    def shrink(self, column: int, size: float, step: float) -> float:
        return math.copysign(max(abs(size) - step * self.slope(column, 0.0), 0.0), size)

    def slope(self, column: int, size: float) -> float:
        if size == 0:
            return self.alpha * self.factors[column] * self.slope_at_zero
        return max(self.derivatives(column, size)[0], 0.0)


class Touchable(Terms):
    def slope(self, column: int, size: float) -> float:
        """Return the slope of a term to the right of this size."""


class TangentSteps(Compiled):
    """An `InnerSolver` and an `Optimality`, from those of the lasso whose factors are `slopes`."""

    terms: Touchable
    lasso: Terms
    slopes: Vector
    widths: Indices
    inner: InnerSolver
    optimality: Optimality
    newton: FaceStep  # on the penalty itself

    def touch(self, columns: Indices, x: Vector) -> None:
        self.lasso.set_alpha(1.0)
        for slot in range(len(columns)):
            stop, square = slot + self.widths[columns[slot]], 0.0
            for value in x[slot:stop]:
                square += value * value
            slope = self.terms.slope(columns[slot], math.sqrt(square))
            for member in columns[slot:stop]:
                self.slopes[member] = slope

    def error(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        self.touch(columns, x)
        return self.optimality.error(columns, x, gradient)

    def minimize(self, columns: Indices, x: Vector, forcing: float, inflation: float) -> bool:
        self.touch(columns, x)
        before, same_face, bent = x.copy(), True, False
        suited = self.inner.minimize(columns, x, forcing, 1.0)
        for slot in range(len(x)):
            same_face = same_face and np.sign(x[slot]) == np.sign(before[slot])
            bent = bent or (x[slot] != 0 and self.slopes[columns[slot]] > 0)
        if suited and same_face and bent:  # tangents alone converge only linearly
            self.newton.attempt(columns, x, math.inf, _NEWTON_ACCURACY)
        return suited


class RescaledSteps(TangentSteps):
    """The slope is that at v x, for the loss's curvature v (Breheny and Huang, 2011).

    Such a fit is a fixed point, and no minimum. A larger x lowers v and so steepens the slopes,
    which therefore swing unless they are damped.
    """

    design: Columns
    curvature: Vector
    column: Vector  # scratch
    # By column:
    lagging: Vector  # the slopes of the last step
    paces: Vector  # the share of the way that each last moved, with its direction

    def touch(self, columns: Indices, x: Vector) -> None:
        unit, column = zeros(1), self.column
        unit[0] = 1.0
        self.lasso.set_alpha(1.0)
        for slot in range(len(columns)):
            curvature = 0.0
            if x[slot] != 0:
                self.design.combine(columns[slot : slot + 1], unit, column)
                for i in range(len(column)):
                    curvature += self.curvature[i] * column[i] * column[i]
            self.slopes[columns[slot]] = self.terms.slope(columns[slot], curvature * abs(x[slot]))

    def minimize(self, columns: Indices, x: Vector, forcing: float, inflation: float) -> bool:
        self.touch(columns, x)
        for slot in range(len(columns)):
            j = columns[slot]
            change = self.slopes[j] - self.lagging[j]
            pace = abs(self.paces[j]) * (_FASTER if change * self.paces[j] >= 0 else _SLOWER)
            pace = min(max(pace, _LEAST_PACE), 1.0)
            self.lagging[j] += (pace if x[slot] != 0 else 1.0) * change
            self.slopes[j] = self.lagging[j]
            self.paces[j] = math.copysign(pace, change)
        return self.inner.minimize(columns, x, forcing, 1.0)
