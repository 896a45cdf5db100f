"""The passes over the data of a trend filter, whose fit is a polynomial on each piece.

A piece that starts at point a is held in Newton's form on x[a], x[a + 1], ..., so
its coefficients are divided differences, and only the highest jumps from one piece
to the next. Nothing is ever divided by a spacing, so near ties do no harm. All is
written for cubics and padded with zeros; `x` is padded by repeating its last entry.
"""

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Indices, Matrix, Vector, routine, vectorized

TERMS = 4
Blocks = NDArray[np.float64]  # a TERMS by TERMS matrix for each piece


@routine
@vectorized
def summarize(
    x: Vector,
    y: Vector,
    weights: Vector,
    starts: Indices,
    order: int,
    grams: Blocks,
    moments: Matrix,
) -> None:
    """Write each piece's normal equations."""
    has1, has2, has3 = 1.0 * (order >= 1), 1.0 * (order >= 2), 1.0 * (order >= 3)
    for piece in range(len(starts) - 1):
        a = starts[piece]
        x0, x1, x2 = x[a], x[a + 1], x[a + 2]
        g00 = g01 = g02 = g03 = g11 = g12 = g13 = g22 = g23 = g33 = m0 = m1 = m2 = m3 = 0.0
        for k in range(starts[piece + 1] - a):
            i = np.uint64(a + k)
            b1 = has1 * (x[i] - x0)
            b2 = has2 * b1 * (x[i] - x1)
            b3 = has3 * b2 * (x[i] - x2)
            w0, w1, w2, w3 = weights[i], weights[i] * b1, weights[i] * b2, weights[i] * b3
            g00, g01, g02, g03 = g00 + w0, g01 + w1, g02 + w2, g03 + w3
            g11, g12, g13 = g11 + w1 * b1, g12 + w1 * b2, g13 + w1 * b3
            g22, g23, g33 = g22 + w2 * b2, g23 + w2 * b3, g33 + w3 * b3
            m0, m1, m2, m3 = m0 + w0 * y[i], m1 + w1 * y[i], m2 + w2 * y[i], m3 + w3 * y[i]
        gram = (g00, g01, g02, g03, g01, g11, g12, g13, g02, g12, g22, g23, g03, g13, g23, g33)
        for row in range(TERMS):
            moments[piece, row] = (m0, m1, m2, m3)[row]
            for column in range(TERMS):
                grams[piece, row, column] = gram[row * TERMS + column]


@routine
def connect(x: Vector, starts: Indices, order: int, shifts: Blocks) -> None:
    """Write the matrices that carry each piece's coefficients to the next piece's nodes."""
    for piece in range(len(starts) - 1):
        a, b = starts[piece], starts[piece + 1]
        for row in range(TERMS):
            for column in range(TERMS):
                shifts[piece, row, column] = row == column and row <= order
        for column in range(1, order + 1):
            above = 0.0
            for row in range(column):
                before = shifts[piece, row, column - 1]
                shifts[piece, row, column] = before * (x[b + row] - x[a + column - 1]) + above
                above = before


@routine
def expand(
    x: Vector,
    y: Vector,
    weights: Vector,
    starts: Indices,
    order: int,
    states: Matrix,
    costates: Matrix,
    values: Vector,
    dual: Vector,
) -> float:
    """Write the fit and the dual of a jump at each point; return the weighted sum of squares.

    The dual is the residual summed order + 1 times. The sums start afresh from each
    piece's costate, so rounding cannot grow with the length of the whole signal.
    `costates[0]` gets the first piece's sums, which a perfect solve would make zero.
    """
    squares = s0 = s1 = s2 = s3 = 0.0
    for piece in range(len(starts) - 2, -1, -1):
        a, after = starts[piece], piece + 1
        x0, x1, x2 = x[a], x[a + 1], x[a + 2]
        c0, c1, c2, c3 = states[piece, 0], states[piece, 1], states[piece, 2], states[piece, 3]
        s0, s1, s2, s3 = (
            costates[after, 0], costates[after, 1], costates[after, 2], costates[after, 3]
        )  # fmt: skip
        for k in range(starts[after] - 1, a - 1, -1):
            i = np.uint64(k)
            values[i] = c0 + (x[i] - x0) * (c1 + (x[i] - x1) * (c2 + (x[i] - x2) * c3))
            residual = y[i] - values[i]
            squares += weights[i] * residual * residual
            s3 += (x[np.uint64(k + 3)] - x[i]) * s2
            s2 += (x[np.uint64(k + 2)] - x[i]) * s1
            s1 += (x[np.uint64(k + 1)] - x[i]) * s0
            s0 += weights[i] * residual
            dual[i] = s1 if order == 1 else s2 if order == 2 else s3
    costates[0, 0], costates[0, 1], costates[0, 2], costates[0, 3] = s0, s1, s2, s3
    return squares
