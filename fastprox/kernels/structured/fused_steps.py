"""Accelerated proximal gradient steps on a fused lasso (Beck and Teboulle 2009).

The prox fuses first, and then shrinks and clips (Friedman and others 2007). That is exact only if
all coefficients are shrunk and clipped alike.
"""

import math
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, interrupted
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import (
    add_scaled,
    assign,
    counting,
    dot,
    fill,
    total,
    zeros,
)
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.prox.chain import chain_prox
from fastprox.kernels.prox.graph import GraphProx
from fastprox.kernels.prox.scalar import soft_threshold
from fastprox.kernels.structured.composite import ROUNDING, moved
from fastprox.kernels.structured.duality_gap import Certified

# The curvature that matters falls as the clusters form, so the step keeps trying to grow.
_GROWTH = 1.05
# The curvature along a failed step rules out the next few, but an exponential's can mislead.
_MOST_SHRINKAGE = 32
# Steps between Newton's renew the gradient only on the support, if that is below this share.
_SCREENED = 0.7


class ChainProx(Compiled):
    """A `GraphProx` whose edge i joins nodes i and i + 1."""

    def solve(self, y: Vector, weights: Vector, limits: Vector, dual: Vector, out: Vector) -> None:
        chain_prox(y, weights[0], limits, out)
        flow = 0.0
        for i in range(len(dual)):
            flow += weights[0] * (out[i] - y[i])
            if out[i + 1] != out[i]:
                flow = math.copysign(limits[i], out[i + 1] - out[i])
            dual[i] = flow


class FusedSteps(Certified, Backtracking):
    """Each row of K is a tie, an absolute value or a bound."""

    fusion: GraphProx
    columns: Columns
    null_products: Vector  # A'theta at the null fit
    edges: Indices  # for each tie, its edge of `fusion`
    capacities: Vector
    flows: Vector
    lower: Vector
    upper: Vector
    sparsity: Vector
    fused: Vector  # the last prox, before shrinking and clipping
    points: Matrix  # where a proximal step starts, the descent direction there, and its end
    predictors: Matrix  # eta at the start, theta there, and eta at the end
    step: float
    longest: float  # the step that the last trial's curvature allows
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *Certified.mutable_fields,
        "sparsity",
        "step",
        "longest",
    )

    def ends(self, row: int) -> tuple[int, int, float]:
        """Return i, j and c for a row c (x[j] - x[i]), or for c x[j] with i = j."""
        last = self.indptr[row + 1] - 1
        return self.indices[self.indptr[row]], self.indices[last], self.entries[last]

    def prox(self, target: Vector, step: float, flows: Vector, fused: Vector) -> Vector:
        """Fuse and shrink, but do not clip. `flows` and `fused` come in as a guess."""
        out = np.empty(self.n_features)
        fill(out, 1 / step)
        self.fusion.solve(target[: len(out)], out, self.capacities, flows, fused)
        for j in range(len(out)):
            out[j] = soft_threshold(fused[j], step * self.sparsity[j])
        return out

    def accepts(self, step: float) -> bool:
        """Take a proximal gradient step, and say whether the curvature allows it."""
        if step > self.longest:
            return False
        width, start, force, end = self.n_features, self.points[0], self.points[1], self.points[2]
        shrunk = self.prox(moved(start, step, force), step, self.flows, self.fused)
        for j in range(width):
            end[j] = min(max(shrunk[j], self.lower[j]), self.upper[j])
        change = moved(end[:width], -1.0, start)
        square = dot(change, change)
        if len(end) > width:  # the intercept moves as a typical column would
            ratio = np.mean(self.metric[:width]) / self.null_curvature
            end[width] = start[width] + step * ratio * force[width]
            square += ratio * (step * force[width]) ** 2
        before, theta, eta = self.predictors[0], self.predictors[1], self.predictors[2]
        assign(eta, self.predict(end))
        # Gradients still tell the curvature where differences of the loss are all rounding.
        rise = dot(moved(self.differentiate(eta)[1], -1.0, theta), moved(eta, -1.0, before))
        self.longest = max(square / rise, step / _MOST_SHRINKAGE)
        return rise * step <= square or square <= ROUNDING**2 * dot(start[:width], start)

    def support(self, x: Vector) -> Indices:
        columns, used = counting(0, self.n_features), 0
        for j in range(len(columns)):
            columns[used] = j
            used += x[j] != 0
        return columns[:used]

    def is_null(self, x: Vector) -> bool:
        return len(self.support(x)) == 0 and total(x[self.n_features :]) == 0

    def renew_force(self, theta: Vector, columns: Indices) -> None:
        """Set the descent direction on these columns. Elsewhere the last one stays."""
        force, products = self.points[1], np.empty(len(columns))
        if len(columns) > _SCREENED * self.n_features:
            return assign(force, self.descent(theta, theta[:0]))
        self.columns.correlate(columns, theta, products)
        for k in range(len(columns)):
            force[columns[k]] = -products[k]
        return fill(force[self.n_features :], -total(theta))

    def accelerate(self, x: Vector, eta: Vector, steps: int, columns: Indices) -> None:
        """Move x and its predictor by FISTA steps, restarted whenever they go uphill."""
        start, force, end, streak = self.points[0], self.points[1], self.points[2], 0
        before, theta, after = self.predictors[0], self.predictors[1], self.predictors[2]
        assign(start, x)
        assign(before, eta)
        for _ in range(steps):
            assign(theta, self.differentiate(before)[1])
            if self.is_null(start):
                assign(force, start)
                add_scaled(force[: self.n_features], -1.0, self.null_products)
                fill(force[self.n_features :], -total(theta))
            else:
                self.renew_force(theta, columns)
            self.longest = math.inf
            step = self.search(_GROWTH * self.step, 0.0)
            if step == 0 or interrupted():
                break
            change, self.step = moved(end, -1.0, x), step
            uphill = dot(moved(start[: self.n_features], -1.0, end), change) > 0
            streak = 0 if uphill else streak + 1
            momentum = max(streak - 1, 0) / (streak + 2)
            assign(start, moved(end, momentum, change))
            assign(before, moved(after, momentum, moved(after, -1.0, eta)))
            assign(x, end)
            assign(eta, after)

    def prox_multipliers(self, flows: Vector, fused: Vector, end: Vector, t: Vector) -> Vector:
        """Return the z of a prox that went from `fused` to `end`, where the rows are t."""
        z, pull = zeros(len(t)), moved(fused, -1.0, end)
        for row in range(len(z)):
            _, j, entry = self.ends(row)
            if self.ties[row]:
                z[row] = flows[self.edges[row]] / entry
            elif self.low[row] < self.high[row]:  # the sparsity comes before the bounds
                inside = min(max(pull[j] / self.step / entry, self.low[row]), self.high[row])
                z[row] = self.slope(row, t[row]) if t[row] else inside
                pull[j] -= self.step * entry * z[row]
        return z
