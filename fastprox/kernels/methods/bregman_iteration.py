"""Basis pursuit by Bregman iteration (Yin, Osher, Goldfarb and Darbon, 2008)."""

import math

import numpy as np

from fastprox.jit import Compiled, Vector
from fastprox.kernels import status
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.vectors import add_scaled, dot
from fastprox.kernels.methods.arithmetic import squared_distance
from fastprox.kernels.newton.outer_loop import Solver
from fastprox.kernels.newton.parts import UNSUITED
from fastprox.kernels.prox.projections import l1_norm

WEIGHT, RESIDUAL, GAP = range(3)
# The lasso's weight, relative to the least one that gives x = 0: the first, and the smallest.
FIRST_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-9
_FACTOR = 4  # the weight falls by this unless the residual does
_LASSO_ITERATIONS = 1000
_LASSO_SHARE, _LEAST_LASSO_TOL = 0.1, 1e-15  # a lasso gets this share of tol, down to rounding


class BregmanIteration(Compiled):
    """A `Solve`. `lasso` fits x to y - offset, where the offset is the weight times `dual`."""

    lasso: Solver
    x: Vector
    offset: Vector
    A: Operator
    y: Vector
    dual: Vector
    report: Vector
    largest_weight: float
    tol: float
    adaptive: bool
    unsuited: bool = False

    mutable_fields = ("unsuited",)

    def start(self) -> None:
        """It goes on from x and `dual` as they are."""

    def objective(self) -> float:
        return l1_norm(self.x)

    def advance(self) -> None:
        weight, rows = self.report[WEIGHT], len(self.y)
        for i in range(rows):
            self.offset[i] = weight * self.dual[i]
        tol = max(_LASSO_SHARE * self.tol * weight / self.largest_weight, _LEAST_LASSO_TOL)
        threshold = tol * squared_distance(self.y, self.offset) / (2 * rows)
        self.lasso.restart(False)
        self.unsuited = self.lasso.solve(weight / rows, threshold, _LASSO_ITERATIONS)[0] == UNSUITED

    def verdict(self, iteration: int, last: bool) -> int:
        if self.unsuited:
            return UNSUITED
        report, error, slopes = self.report, np.empty(len(self.y)), np.empty(len(self.x))
        self.A.multiply(self.x, error)
        add_scaled(error, -1.0, self.y)
        add_scaled(self.dual, 1 / report[WEIGHT], error)
        self.A.multiply_transposed(self.dual, slopes)
        steepest, norm = 1.0, self.objective()
        for slope in slopes:
            steepest = max(steepest, abs(slope))
        previous, residual = report[RESIDUAL], math.sqrt(dot(error, error) / dot(self.y, self.y))
        report[RESIDUAL], report[GAP] = residual, abs(norm + dot(self.y, self.dual) / steepest)
        if residual <= self.tol and report[GAP] <= self.tol * norm:
            return status.CONVERGED
        if self.adaptive and residual > max(previous / _FACTOR, self.tol):
            report[WEIGHT] = max(report[WEIGHT] / _FACTOR, _LEAST_WEIGHT * self.largest_weight)
        elif self.adaptive and residual <= self.tol:
            # Only the gap is left, and a small weight magnifies its rounding error.
            report[WEIGHT] = min(report[WEIGHT] * _FACTOR, FIRST_WEIGHT * self.largest_weight)
        return status.ITERATION_LIMIT
