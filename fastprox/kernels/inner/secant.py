"""A start for each alpha of a path, on the line through the last two fits.

A lasso's path is piecewise linear (Efron and others, 2004), and other convex ones nearly so.
"""

import numpy as np

from fastprox.jit import Compiled, Indices, Vector
from fastprox.kernels.inner.face_newton import try_point
from fastprox.kernels.linalg.vectors import fill
from fastprox.kernels.newton.parts import QuadraticModel, Terms


class Secant(Compiled):
    """A `Guess`."""

    model: QuadraticModel
    terms: Terms
    widths: Indices
    alphas: Vector  # the one in hand, which the outer loop writes, and the two before it
    earlier: Vector  # by column: the fit before the last

    def attempt(self, columns: Indices, x: Vector) -> float:
        alpha, last, before = self.alphas[0], self.alphas[1], self.alphas[2]
        if alpha == last:
            return 0.0
        share, trial = (alpha - last) / (last - before), np.empty(len(x))
        for slot in range(len(x)):
            j, old = columns[slot], x[slot]
            new = old + share * (old - self.earlier[j])
            trial[slot] = new if old != 0 and (self.widths[j] != 1 or new * old > 0) else 0.0
        fill(self.earlier, 0.0)
        for slot in range(len(x)):
            self.earlier[columns[slot]] = x[slot]
        self.alphas[1], self.alphas[2] = alpha, last
        if not alpha < last < before:
            return 0.0
        return max(try_point(self.model, self.terms, columns, x, trial, False), 0.0)
