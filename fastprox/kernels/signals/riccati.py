"""Least squares over polynomial pieces with a Gaussian prior on each jump, in linear time.

This is the Riccati recursion of optimal control. Unlike the banded normal equations
of the dual, its conditioning does not grow with the length of the pieces. It runs on
factors (Gentleman, 1973) and never forms a Hessian: a few close knots before a long
piece would cancel all of that Hessian's digits.
"""

from typing import NamedTuple

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, inlined, routine, vectorized
from fastprox.kernels.linalg.vectors import assign, zeros
from fastprox.kernels.signals.pieces import TERMS, Blocks, connect, summarize

_SINGULAR = 1e-14  # a pivot that has shrunk to this share of itself is rounding error
_TINY = 1e-300  # the inverse of a smaller weight could overflow

Column = tuple[float, float, float, float]  # an entry for each term of a cost
Rotations = tuple[Column, Column, Column]  # the rows' leading entries, and shares kept and taken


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
    forces: Matrix  # the priors' centres and slopes add -forces'c to that cost
    shifts: Blocks
    states: Matrix  # each piece's coefficients
    stiffness: Vector  # 1 / (1 + variance * curvature) for each jump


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
@inlined
@vectorized
def _rotate(pivot: float, weight: float, lead: float) -> Column:
    """Merge a weighted row into a term, by a Givens rotation without square roots.

    Return the term's new weight, the row's, and the shares of each in the new term.
    """
    merged = pivot + weight * lead * lead
    inverse = 1 / max(merged, _TINY)
    kept = pivot * inverse if merged > _TINY else 1.0
    return merged, weight * kept, kept, weight * lead * inverse


@routine
@inlined
def _rotations(pivot: float, weights: Column, leads: Column) -> tuple[float, Column, Rotations]:
    """Merge four rows into a term. Their divisions overlap, which one row at a time prevents."""
    pivot, w0, k0, t0 = _rotate(pivot, weights[0], leads[0])
    pivot, w1, k1, t1 = _rotate(pivot, weights[1], leads[1])
    pivot, w2, k2, t2 = _rotate(pivot, weights[2], leads[2])
    pivot, w3, k3, t3 = _rotate(pivot, weights[3], leads[3])
    return pivot, (w0, w1, w2, w3), (leads, (k0, k1, k2, k3), (t0, t1, t2, t3))


@routine
@inlined
@vectorized
def _apply(rotations: Rotations, e0: float, column: Column) -> tuple[float, Column]:
    """Rotate a term's entry and the rows' entries below it."""
    (l0, l1, l2, l3), (k0, k1, k2, k3), (t0, t1, t2, t3) = rotations
    c0, c1, c2, c3 = column
    e1 = k0 * e0 + t0 * c0
    e2 = k1 * e1 + t1 * c1
    e3 = k2 * e2 + t2 * c2
    return k3 * e3 + t3 * c3, (c0 - l0 * e0, c1 - l1 * e1, c2 - l2 * e2, c3 - l3 * e3)


@routine
def factorize(spline: Spline, variance: Vector) -> None:
    """Prepare to solve with a cost (jump - center)^2 / (2 variance); 0 holds a jump fast."""
    top, own, factors, shifts = spline.order, spline.own_factors, spline.factors, spline.shifts
    own_targets, targets, stiffness = spline.own_targets, spline.targets, spline.stiffness
    f10 = f20 = f21 = f30 = f31 = f32 = 0.0
    w = aims = (0.0, 0.0, 0.0, 0.0)
    for j in range(len(variance) - 1, -1, -1):
        # The terms of the later pieces, as rows in this piece's coefficients.
        s01, s02, s03 = shifts[j, 0, 1], shifts[j, 0, 2], shifts[j, 0, 3]
        s12, s13, s23 = shifts[j, 1, 2], shifts[j, 1, 3], shifts[j, 2, 3]
        c0, c1 = (1.0, f10, f20, f30), (s01, f10 * s01 + 1, f20 * s01 + f21, f30 * s01 + f31)
        c2 = s02, f10 * s02 + s12, f20 * s02 + f21 * s12 + 1, f30 * s02 + f31 * s12 + f32
        d2 = d3 = t2 = t3 = 0.0
        if top >= 3:
            corner = f30 * s03 + f31 * s13 + f32 * s23 + 1
            c3 = s03, f10 * s03 + s13, f20 * s03 + f21 * s13 + s23, corner
            d3, w, rotations = _rotations(own[j, 3, 3], w, c3)
            f32, c2 = _apply(rotations, own[j, 3, 2], c2)
            f31, c1 = _apply(rotations, own[j, 3, 1], c1)
            f30, c0 = _apply(rotations, own[j, 3, 0], c0)
            t3, aims = _apply(rotations, own_targets[j, 3], aims)
        if top >= 2:
            d2, w, rotations = _rotations(own[j, 2, 2], w, c2)
            f21, c1 = _apply(rotations, own[j, 2, 1], c1)
            f20, c0 = _apply(rotations, own[j, 2, 0], c0)
            t2, aims = _apply(rotations, own_targets[j, 2], aims)
        d1, w, rotations = _rotations(own[j, 1, 1], w, c1)
        f10, c0 = _apply(rotations, own[j, 1, 0], c0)
        t1, aims = _apply(rotations, own_targets[j, 1], aims)
        d0, w, rotations = _rotations(own[j, 0, 0], w, c0)
        aims = _apply(rotations, own_targets[j, 0], aims)[0], t1, t2, t3
        factors[j, 0, 0], factors[j, 1, 1], factors[j, 2, 2], factors[j, 3, 3] = d0, d1, d2, d3
        factors[j, 1, 0], factors[j, 2, 0], factors[j, 2, 1] = f10, f20, f21
        factors[j, 3, 0], factors[j, 3, 1], factors[j, 3, 2] = f30, f31, f32
        targets[j, 0], targets[j, 1], targets[j, 2], targets[j, 3] = aims
        s = stiffness[j] = 1 / (1 + variance[j] * (d3 if top == 3 else d2 if top == 2 else d1))
        w = d0, d1 * s if top == 1 else d1, d2 * s if top == 2 else d2, d3 * s


@routine
def shift_first(spline: Spline, force: Vector, moves: Vector) -> float:
    """Write how far a force moves the first piece's targets, and return what the cost gains."""
    factor, gain = spline.factors[0], 0.0
    assign(moves, force)
    for term in range(spline.order, -1, -1):
        remaining = moves[term]
        moves[term] = remaining / factor[term, term] if factor[term, term] > 0 else 0.0
        gain += remaining * moves[term] / 2
        for k in range(term):
            moves[k] -= remaining * factor[term, k]
    return gain


@routine
def solve(spline: Spline, variance: Vector, center: Vector, slope: Vector, change: Vector) -> None:
    """Minimise with the further cost slope'jumps, and fill in the states.

    The jumps come to center + variance * change, and their duals to slope + change.
    """
    top, shifts, stiffness = spline.order, spline.shifts, spline.stiffness
    factors, targets, forces, states = spline.factors, spline.targets, spline.forces, spline.states
    r0 = r1 = r2 = r3 = 0.0  # the forces that a jump passes back
    for j in range(len(variance) - 1, -1, -1):
        r3 += shifts[j, 0, 3] * r0 + shifts[j, 1, 3] * r1 + shifts[j, 2, 3] * r2
        r2 += shifts[j, 0, 2] * r0 + shifts[j, 1, 2] * r1
        r1 += shifts[j, 0, 1] * r0
        forces[j, 0], forces[j, 1], forces[j, 2], forces[j, 3] = r0, r1, r2, r3
        unmet = (r3 if top == 3 else r2 if top == 2 else r1) - slope[j]
        curvature = stiffness[j] * factors[j, top, top]
        absorbed = curvature * (center[j] + variance[j] * unmet)
        last = slope[j] + (stiffness[j] * unmet - curvature * center[j])
        r0 -= absorbed * factors[j, top, 0]
        r1 = r1 - absorbed * factors[j, top, 1] if top > 1 else last
        r2 = r2 - absorbed * factors[j, 3, 2] if top == 3 else last if top == 2 else 0.0
        r3 = last if top == 3 else 0.0
    shift_first(spline, forces[0], states[0])
    for term in range(top + 1):
        states[0, term] += targets[0, term]
        for k in range(term):
            states[0, term] -= factors[0, term, k] * states[0, k]
    c0, c1, c2, c3 = states[0, 0], states[0, 1], states[0, 2], states[0, 3]
    for j in range(1, len(variance)):
        c0 += shifts[j - 1, 0, 1] * c1 + shifts[j - 1, 0, 2] * c2 + shifts[j - 1, 0, 3] * c3
        c1 += shifts[j - 1, 1, 2] * c2 + shifts[j - 1, 1, 3] * c3
        c2 += shifts[j - 1, 2, 3] * c3
        higher = factors[j, 3, 2] * c2 + c3 if top == 3 else c2
        higher += factors[j, top, 1] * c1 if top > 1 else c1
        residual = (targets[j, top] - center[j]) - (factors[j, top, 0] * c0 + higher)
        change[j] = stiffness[j] * (factors[j, top, top] * residual + (forces[j, top] - slope[j]))
        jump = center[j] + variance[j] * change[j]
        c1, c2, c3 = c1 + (top == 1) * jump, c2 + (top == 2) * jump, c3 + (top == 3) * jump
        states[j, 0], states[j, 1], states[j, 2], states[j, 3] = c0, c1, c2, c3


@routine
def find_costates(spline: Spline) -> Matrix:
    """Return minus the gradient of the loss in each piece's coefficients, and a row of zeros."""
    count = len(spline.stiffness)
    costates = zeros((count + 1) * TERMS).reshape(count + 1, TERMS)
    for j in range(count):
        for term in range(spline.order + 1):
            residual = spline.targets[j, term] - spline.states[j, term]
            for k in range(term):
                residual -= spline.factors[j, term, k] * spline.states[j, k]
            force = spline.factors[j, term, term] * residual
            costates[j, term] = force + spline.forces[j, term]
            for k in range(term):
                costates[j, k] += force * spline.factors[j, term, k]
    return costates
