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


class TouchedTerms(GeneralTerms):
    """A term of size t costs ``height(v t) / v``, where v is its column's `stretch`.

    With v the loss's curvature, that is the adaptive rescaling of Breheny and Huang (2011).
    """

    _: dataclasses.KW_ONLY
    stretches: Vector
    slope_at_zero: float

    plain_height = GeneralTerms.height
    plain_derivatives = GeneralTerms.derivatives

    def height(self, column: int, size: float) -> float:
        return self.plain_height(column, size * self.stretches[column]) / self.stretches[column]

    def derivatives(self, column: int, size: float) -> tuple[float, float]:
        slope, curvature = self.plain_derivatives(column, size * self.stretches[column])
        return slope, curvature * self.stretches[column]

    def shrink(self, column: int, size: float, step: float) -> float:
        threshold = step * self.alpha * self.factors[column] * self.slope_at_zero
        return math.copysign(max(abs(size) - threshold, 0.0), size)

    def find_slopes(self, columns: Indices, x: Vector, slopes: Vector) -> None:
        for slot in range(len(columns)):
            j, width = columns[slot], self.widths[columns[slot]]
            size, slope = abs(self.size(x[slot : slot + width])), self.slope_at_zero
            slope = self.derivatives(j, size)[0] if size else self.alpha * self.factors[j] * slope
            for member in columns[slot : slot + width]:
                slopes[member] = max(slope, 0.0)


class Touchable(Terms):
    def find_slopes(self, columns: Indices, x: Vector, slopes: Vector) -> None:
        """Write the slope of each of these terms under its columns."""


class TangentSteps(Compiled):
    """An `InnerSolver` and an `Optimality`, from those of the lasso whose factors are `slopes`."""

    terms: Touchable
    lasso: Terms
    slopes: Vector
    inner: InnerSolver
    optimality: Optimality
    newton: FaceStep  # on the penalty itself
    design: Columns
    curvature: Vector
    column: Vector  # scratch
    stretches: Vector
    rescaled: bool

    def touch(self, columns: Indices, x: Vector) -> None:
        unit, column = zeros(1), self.column
        unit[0] = 1.0
        for slot in range(len(columns) if self.rescaled else 0):
            if x[slot] != 0:
                self.design.combine(columns[slot : slot + 1], unit, column)
                square = 0.0
                for i in range(len(column)):
                    square += self.curvature[i] * column[i] * column[i]
                self.stretches[columns[slot]] = max(square, 1e-300)
        self.terms.find_slopes(columns, x, self.slopes)
        self.lasso.set_alpha(1.0)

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
