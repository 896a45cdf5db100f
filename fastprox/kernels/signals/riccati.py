"""Least squares over polynomial pieces whose jumps are held by springs, in linear time.

This is the Riccati recursion of optimal control. Unlike the banded normal equations
of the dual, its conditioning does not grow with the length of the pieces.
"""

from typing import NamedTuple

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, routine
from fastprox.kernels.linalg.vectors import zeros
from fastprox.kernels.signals.pieces import TERMS, Blocks, connect, summarize

_SINGULAR = 1e-14


class Spline(NamedTuple):
    """The cost of all pieces from j on is c' hessians[j] c / 2 - gradients[j]' c.

    Jump j leads into piece j, so entry 0 of a vector of jumps is not used.
    """

    order: int
    grams: Blocks
    moments: Matrix
    shifts: Blocks
    hessians: Blocks
    gradients: Matrix
    states: Matrix  # each piece's coefficients
    stiffness: Vector  # 1 / (1 + give * curvature) for each jump


@routine
def build_spline(x: Vector, y: Vector, mass: Vector, starts: Indices, order: int) -> Spline:
    count = len(starts) - 1
    blocks, rows = np.empty((3, count + 1, TERMS, TERMS)), np.empty((3, count + 1, TERMS))
    summarize(x, y, mass, starts, order, blocks[0], rows[0])
    connect(x, starts, order, blocks[1])
    return Spline(order, blocks[0], rows[0], blocks[1], blocks[2], rows[1], rows[2], zeros(count))


@routine
def factorize(spline: Spline, give: Vector) -> None:
    """Prepare to solve with a cost (jump - centre)^2 / (2 give) on each jump; 0 holds it fast."""
    top, grams, shifts, hessians = spline.order, spline.grams, spline.shifts, spline.hessians
    relaxed, carried = zeros(TERMS * TERMS), np.empty(TERMS * TERMS)
    for j in range(len(give) - 1, -1, -1):
        for row in range(TERMS):
            for column in range(TERMS):
                value = 0.0
                for k in range(column + 1):
                    value += relaxed[row * TERMS + k] * shifts[j, k, column]
                carried[row * TERMS + column] = value
        for row in range(TERMS):
            for column in range(row, TERMS):
                value = grams[j, row, column]
                for k in range(row + 1):
                    value += shifts[j, k, row] * carried[k * TERMS + column]
                hessians[j, row, column] = hessians[j, column, row] = value
        stiffness = spline.stiffness[j] = 1 / (1 + give[j] * max(hessians[j, top, top], 0.0))
        for row in range(TERMS):
            share = give[j] * stiffness * hessians[j, top, row]
            for column in range(TERMS):
                relaxed[row * TERMS + column] = (
                    hessians[j, row, column] - share * hessians[j, top, column]
                )
        for k in range(TERMS):  # the same, without the cancellation
            relaxed[top * TERMS + k] = relaxed[k * TERMS + top] = stiffness * hessians[j, top, k]


@routine
def solve_first(spline: Spline, right: Vector, out: Vector) -> None:
    """Solve with the first piece's Hessian. Terms that the data do not fix are set to zero."""
    size, hessian = spline.order + 1, spline.hessians[0]
    work = np.empty((TERMS, TERMS + 1))
    for row in range(TERMS):
        out[row], work[row, TERMS] = 0.0, right[row]
        for column in range(TERMS):
            work[row, column] = hessian[row, column]
    for pivot in range(size):
        if work[pivot, pivot] > _SINGULAR * abs(hessian[pivot, pivot]):
            for row in range(pivot + 1, size):
                ratio = work[row, pivot] / work[pivot, pivot]
                for column in range(pivot, TERMS + 1):
                    work[row, column] -= ratio * work[pivot, column]
    for pivot in range(size - 1, -1, -1):
        if work[pivot, pivot] > _SINGULAR * abs(hessian[pivot, pivot]):
            value = work[pivot, TERMS]
            for column in range(pivot + 1, size):
                value -= work[pivot, column] * out[column]
            out[pivot] = value / work[pivot, pivot]


@routine
def solve(spline: Spline, give: Vector, centre: Vector, price: Vector, change: Vector) -> None:
    """Minimise with the further cost price'jumps, and fill in the states.

    The jumps come to centre + give * change, and their duals to price + change.
    """
    top, shifts, hessians = spline.order, spline.shifts, spline.hessians
    gradients, states, stiffness = spline.gradients, spline.states, spline.stiffness
    relaxed = zeros(TERMS)
    for j in range(len(give) - 1, -1, -1):
        for row in range(TERMS):
            value = spline.moments[j, row]
            for k in range(row + 1):
                value += shifts[j, k, row] * relaxed[k]
            gradients[j, row] = value
        unmet = gradients[j, top] - hessians[j, top, top] * centre[j] - price[j]
        jump = centre[j] + give[j] * stiffness[j] * unmet
        for row in range(TERMS):
            relaxed[row] = gradients[j, row] - hessians[j, top, row] * jump
        relaxed[top] = price[j] + stiffness[j] * unmet
    solve_first(spline, gradients[0], states[0])
    for j in range(1, len(give)):
        unmet = gradients[j, top] - hessians[j, top, top] * centre[j] - price[j]
        for row in range(TERMS):
            value = 0.0
            for k in range(row, TERMS):
                value += shifts[j - 1, row, k] * states[j - 1, k]
            states[j, row] = value
            unmet -= hessians[j, top, row] * value
        change[j] = stiffness[j] * unmet
        states[j, top] += centre[j] + give[j] * change[j]


@routine
def find_costates(spline: Spline) -> Matrix:
    """Return minus the gradient of the loss in each piece's coefficients, and a row of zeros."""
    count = len(spline.stiffness)
    costates = np.empty((count + 1, TERMS))
    for row in range(TERMS):
        costates[count, row] = 0.0
        for j in range(count):
            value = spline.gradients[j, row]
            for k in range(TERMS):
                value -= spline.hessians[j, row, k] * spline.states[j, k]
            costates[j, row] = value
    return costates
