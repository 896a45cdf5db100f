"""Frank and Wolfe (1956), with Newton corrections over the vertices found so far.

The plain method's error falls as 1 / k, which cannot reach a tight tolerance. The
corrections only lower the loss further, so its bound still holds.
"""

import numpy as np

from fastprox.jit import Matrix, Vector, interrupted
from fastprox.kernels.linalg.cholesky import PADDING, append_columns, solve_in_place
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, rescale, total, zeros
from fastprox.kernels.methods.arithmetic import combine, interpolate, is_equal
from fastprox.kernels.methods.base import Iteration, LikeX
from fastprox.kernels.prox.projections import CompactSet

_CORRECTIONS = 10  # in one iteration; each but the last drops an atom
_CURVATURE_SHARE = 0.6  # of the gain; an exact step on a quadratic gives up a half
# Atoms may be dependent, and the pivot's edge is zero, so the diagonal needs both of these.
_DAMPING, _LEAST_DIAGONAL = 1e-12, 1e-280


class FrankWolfe(Iteration):
    """x is the mixture of the first `count` atoms with the given shares."""

    region: CompactSet
    atoms: Matrix
    shares: Vector
    direction: LikeX
    trial: LikeX
    curvature: float  # of the loss, typically
    count: int = 0
    slope: float = 0.0

    mutable_fields = ("count", "slope")

    def start(self) -> None:
        assign(self.atoms[0], self.x)
        self.shares[0], self.count = 1.0, 1

    def accepts(self, step: float) -> bool:
        combine(self.x, step, self.direction, self.trial)
        return self.loss.divergence(self.trial, self.x) <= _CURVATURE_SHARE * step * self.slope

    def remove(self, k: int) -> None:
        self.count -= 1
        assign(self.atoms[k], self.atoms[self.count])
        self.shares[k] = self.shares[self.count]

    def admit(self, vertex: Vector) -> int:
        """Return a vertex's place, merging two light atoms if there is no room."""
        lightest = 0
        for k in range(self.count):
            if is_equal(self.atoms[k], vertex):
                return k
            if 0 < k < self.count - 1 and self.shares[k] < self.shares[lightest]:
                lightest = k
        if self.count == len(self.atoms):
            last, kept = self.count - 1, self.atoms[lightest]
            self.shares[lightest] += self.shares[last]
            interpolate(kept, self.atoms[last], self.shares[last] / self.shares[lightest], kept)
            self.count = last
        assign(self.atoms[self.count], vertex)
        self.shares[self.count] = 0.0
        self.count += 1
        return self.count - 1

    def move(self, changes: Vector, pivot: int, gradient: Vector) -> bool:
        """Search along a change of the shares, paid for by `pivot`; say if an atom dropped out."""
        shares, direction, edge = self.shares, self.direction, np.empty(len(self.x))
        fill(direction, 0.0)
        changes[pivot] = 0.0
        for k in range(self.count):
            if k != pivot:
                combine(self.atoms[k], -1.0, self.atoms[pivot], edge)
                add_scaled(direction, changes[k], edge)
                changes[pivot] -= changes[k]
        longest, blocking = np.inf, -1
        for k in range(self.count):
            if changes[k] < 0 and shares[k] < -longest * changes[k]:
                longest, blocking = -shares[k] / changes[k], k
        self.slope, step = -dot(gradient, direction), 0.0
        if self.slope > 0 and blocking >= 0:
            self.loss.hessian_vector_into(self.x, direction, edge)
            step = self.search(min(longest, self.slope / max(dot(direction, edge), 0.0)), 0.0)
        if step > 0:
            assign(self.x, self.trial)
        for k in range(self.count - 1, -1, -1):
            shares[k] += step * changes[k] if step > 0 else 0.0
            if shares[k] <= 0 or (k == blocking and step == longest):
                self.remove(k)
        return step == longest

    def correct(self, gradient: Vector) -> bool:
        count, pivot = self.count, 0
        for k in range(count):
            if self.shares[k] > self.shares[pivot]:
                pivot = k
        edges, product = np.empty((count, len(self.x))), np.empty(len(self.x))
        side, diagonal, changes = count + PADDING, np.empty(count), np.empty(count)
        factor = zeros(side * side).reshape(side, side)
        for k in range(count):
            combine(self.atoms[k], -1.0, self.atoms[pivot], edges[k])
            self.loss.hessian_vector_into(self.x, edges[k], product)
            for other in range(k + 1):
                factor[other, k] = dot(edges[other], product)
            changes[k] = -dot(edges[k], gradient)
            diagonal[k] = factor[k, k] + abs(changes[k]) + _LEAST_DIAGONAL
            if interrupted():
                return False
        if not append_columns(factor, diagonal, 0, count, _DAMPING):
            return False
        solve_in_place(factor, changes)
        return self.move(changes, pivot, gradient)

    def advance(self) -> None:
        gradient, vertex = np.empty(len(self.x)), np.empty(len(self.x))
        self.loss.gradient_into(self.x, gradient)
        self.region.minimize_linear(gradient, vertex)
        place = self.admit(vertex)
        changes = zeros(self.count)
        add_scaled(changes, -1.0, self.shares)
        self.move(changes, place, gradient)
        for _ in range(_CORRECTIONS):
            self.loss.gradient_into(self.x, gradient)
            if self.count == 1 or not self.correct(gradient):
                break
        # Rebuilding x from its atoms keeps rounding from carrying it out of the set.
        fill(self.x, 0.0)
        rescale(self.shares[: self.count], 1 / total(self.shares[: self.count]))
        for k in range(self.count):
            add_scaled(self.x, self.shares[k], self.atoms[k])
        self.forward_backward(self.x, 1 / self.curvature)
