"""Least squares over polynomial pieces whose jumps are held by springs, in linear time.

This is the Riccati recursion of optimal control. Unlike the banded normal equations
of the dual, its conditioning does not grow with the length of the pieces. It runs on
factors and never forms a Hessian: a few close knots before a long piece would cancel
all of that Hessian's digits.
"""

from typing import NamedTuple

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, routine
from fastprox.kernels.linalg.vectors import assign, zeros
from fastprox.kernels.signals.pieces import TERMS, Blocks, connect, summarize

_SINGULAR = 1e-14


class Spline(NamedTuple):
    """A cost is sum_k F[k, k] (c[k] + F[k, :k] c[:k] - t[k])^2 / 2, for a factor F and targets t.

    Only the last term holds the highest coefficient, so a jump changes that term alone.
    Jump j leads into piece j, so entry 0 of a vector of jumps is not used.
    """

    order: int
    own_factors: Blocks  # the cost of each piece by itself
    own_targets: Matrix
    factors: Blocks  # the cost of all pieces from each on
    targets: Matrix
    forces: Matrix  # the springs' centres and prices add -forces'c to that cost
    shifts: Blocks
    states: Matrix  # each piece's coefficients
    stiffness: Vector  # 1 / (1 + give * curvature) for each jump


@routine
def _factor_pieces(grams: Blocks, moments: Matrix, order: int) -> None:
    """Overwrite each piece's normal equations with its factor and targets."""
    noise = np.empty(TERMS)
    for j in range(len(grams)):
        for k in range(order + 1):
            noise[k] = _SINGULAR * grams[j, k, k]
        for k in range(order, -1, -1):
            inverse = 1 / grams[j, k, k] if grams[j, k, k] > noise[k] else 0.0
            for row in range(k - 1, -1, -1):
                ratio = grams[j, k, row] * inverse
                for column in range(row + 1):
                    grams[j, row, column] -= ratio * grams[j, k, column]
                moments[j, row] -= ratio * moments[j, k]
                grams[j, k, row] = ratio
            grams[j, k, k] *= inverse > 0
            moments[j, k] *= inverse


@routine
def build_spline(x: Vector, y: Vector, weights: Vector, starts: Indices, order: int) -> Spline:
    count = len(starts) - 1
    blocks, rows = np.empty((3, count, TERMS, TERMS)), np.empty((4, count, TERMS))
    summarize(x, y, weights, starts, order, blocks[0], rows[0])
    _factor_pieces(blocks[0], rows[0], order)
    connect(x, starts, order, blocks[2])
    return Spline(
        order, blocks[0], rows[0], blocks[1], rows[1], rows[2], blocks[2], rows[3], zeros(count)
    )


@routine
def _rotate(pivot: float, weight: float, lead: float) -> tuple[float, float, float, float]:
    """Merge a weighted row into a term, by a Givens rotation without square roots.

    Return the term's new weight, the row's, and the shares of each in the new term.
    """
    merged = pivot + weight * lead * lead
    kept, taken = (pivot / merged, weight * lead / merged) if merged > 0 else (1.0, 0.0)
    return merged, weight * kept, kept, taken


@routine
def factorize(spline: Spline, give: Vector) -> None:
    """Prepare to solve with a cost (jump - center)^2 / (2 give) on each jump; 0 holds it fast."""
    top, own, factors, shifts = spline.order, spline.own_factors, spline.factors, spline.shifts
    own_targets, targets, stiffness = spline.own_targets, spline.targets, spline.stiffness
    for j in range(len(give) - 1, -1, -1):
        d0, d1, d2, d3 = own[j, 0, 0], own[j, 1, 1], own[j, 2, 2], own[j, 3, 3]
        f10, f20, f21 = own[j, 1, 0], own[j, 2, 0], own[j, 2, 1]
        f30, f31, f32 = own[j, 3, 0], own[j, 3, 1], own[j, 3, 2]
        t0, t1, t2, t3 = own_targets[j, 0], own_targets[j, 1], own_targets[j, 2], own_targets[j, 3]
        for term in range(top + 1 if j + 1 < len(give) else 0):
            # One term of the later pieces, as a row in this piece's coefficients.
            r0 = r1 = r2 = r3 = 0.0
            for k in range(term + 1):
                entry = factors[j + 1, term, k] if k < term else 1.0
                r0, r1 = r0 + entry * shifts[j, k, 0], r1 + entry * shifts[j, k, 1]
                r2, r3 = r2 + entry * shifts[j, k, 2], r3 + entry * shifts[j, k, 3]
            weight = factors[j + 1, term, term] * (stiffness[j + 1] if term == top else 1.0)
            aim = targets[j + 1, term]
            if top >= 3:
                d3, weight, kept, taken = _rotate(d3, weight, r3)
                t3, aim = kept * t3 + taken * aim, aim - r3 * t3
                f30, r0 = kept * f30 + taken * r0, r0 - r3 * f30
                f31, r1 = kept * f31 + taken * r1, r1 - r3 * f31
                f32, r2 = kept * f32 + taken * r2, r2 - r3 * f32
            if top >= 2:
                d2, weight, kept, taken = _rotate(d2, weight, r2)
                t2, aim = kept * t2 + taken * aim, aim - r2 * t2
                f20, r0 = kept * f20 + taken * r0, r0 - r2 * f20
                f21, r1 = kept * f21 + taken * r1, r1 - r2 * f21
            if top >= 1:
                d1, weight, kept, taken = _rotate(d1, weight, r1)
                t1, aim = kept * t1 + taken * aim, aim - r1 * t1
                f10, r0 = kept * f10 + taken * r0, r0 - r1 * f10
            d0, weight, kept, taken = _rotate(d0, weight, r0)
            t0 = kept * t0 + taken * aim
        factors[j, 0, 0], factors[j, 1, 1], factors[j, 2, 2], factors[j, 3, 3] = d0, d1, d2, d3
        factors[j, 1, 0], factors[j, 2, 0], factors[j, 2, 1] = f10, f20, f21
        factors[j, 3, 0], factors[j, 3, 1], factors[j, 3, 2] = f30, f31, f32
        targets[j, 0], targets[j, 1], targets[j, 2], targets[j, 3] = t0, t1, t2, t3
        stiffness[j] = 1 / (1 + give[j] * factors[j, top, top])


@routine
def shift_first(spline: Spline, force: Vector, moves: Vector) -> float:
    """Write how far a force moves the first piece's targets, and return what the cost gains."""
    factor, gain = spline.factors[0], 0.0
    assign(moves, force)
    for term in range(spline.order, -1, -1):
        pull = moves[term]
        moves[term] = pull / factor[term, term] if factor[term, term] > 0 else 0.0
        gain += pull * moves[term] / 2
        for k in range(term):
            moves[k] -= pull * factor[term, k]
    return gain


@routine
def solve(spline: Spline, give: Vector, center: Vector, price: Vector, change: Vector) -> None:
    """Minimise with the further cost price'jumps, and fill in the states.

    The jumps come to center + give * change, and their duals to price + change.
    """
    top, shifts, stiffness = spline.order, spline.shifts, spline.stiffness
    factors, targets, forces, states = spline.factors, spline.targets, spline.forces, spline.states
    relaxed = zeros(TERMS)
    for j in range(len(give) - 1, -1, -1):
        for row in range(TERMS):
            value = 0.0
            for k in range(row + 1):
                value += shifts[j, k, row] * relaxed[k]
            forces[j, row] = value
        curvature, unmet = stiffness[j] * factors[j, top, top], forces[j, top] - price[j]
        for k in range(top):
            relaxed[k] = (
                forces[j, k] - curvature * (center[j] + give[j] * unmet) * factors[j, top, k]
            )
        relaxed[top] = price[j] + (stiffness[j] * unmet - curvature * center[j])
    shift_first(spline, forces[0], states[0])
    for term in range(top + 1):
        states[0, term] += targets[0, term]
        for k in range(term):
            states[0, term] -= factors[0, term, k] * states[0, k]
    for j in range(1, len(give)):
        short = targets[j, top] - center[j]
        for row in range(TERMS):
            value = 0.0
            for k in range(row, TERMS):
                value += shifts[j - 1, row, k] * states[j - 1, k]
            states[j, row] = value
            short -= factors[j, top, row] * value if row < top else value
        change[j] = stiffness[j] * (factors[j, top, top] * short + (forces[j, top] - price[j]))
        states[j, top] += center[j] + give[j] * change[j]


@routine
def find_costates(spline: Spline) -> Matrix:
    """Return minus the gradient of the loss in each piece's coefficients, and a row of zeros."""
    count = len(spline.stiffness)
    costates = zeros((count + 1) * TERMS).reshape(count + 1, TERMS)
    for j in range(count):
        for term in range(spline.order + 1):
            short = spline.targets[j, term] - spline.states[j, term]
            for k in range(term):
                short -= spline.factors[j, term, k] * spline.states[j, k]
            force = spline.factors[j, term, term] * short
            costates[j, term] = force + spline.forces[j, term]
            for k in range(term):
                costates[j, k] += force * spline.factors[j, term, k]
    return costates
