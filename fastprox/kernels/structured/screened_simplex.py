"""The simplex method on a working set of columns and on a band of rows.

Only rows near the fit can change sides, so the others are a fixed linear term (Portnoy and Koenker
1997). A cold start finds its band from ever larger samples. Each y is shaken by a tiny amount,
since ties would stall the pivots; the last vertex is then moved back, and keeps its multipliers.
"""

import math

import numpy as np

from fastprox.jit import Indices, Vector, interrupted
from fastprox.kernels import status
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, dot, fill, total, zeros
from fastprox.kernels.structured.composite import ROUNDING, copied
from fastprox.kernels.structured.duality_gap import NEGLIGIBLE
from fastprox.kernels.structured.simplex import FLAT, pinned_costs, select
from fastprox.kernels.structured.simplex_block import BlockSimplex

# Each sample is this many times the last, and the first has at least so many rows.
_GROWTH, _LEAST_SAMPLE, _ROWS_PER_COLUMN = 8, 800, 16
# The band's half width, in standard errors of the last sample's fit, and its growth if it fails.
_STANDARD_ERRORS, _WIDER = 2.5, 1.5
_NEW_COLUMNS = 32  # at least; otherwise two for every three that are free
_LARGEST_BLOCK = 2**25  # entries
_SAMPLE_ROUNDS, _MOST_ROUNDS = 20, 200
# The shaking, as a share of a typical residual. The second is for fits that the first spoils.
_SHAKES = 1e-10, 1e-13
# The rounding of an entry of the gradient, for a column of unit norm.
_BALANCED = 20 * FLAT


class ScreenedSimplex(BlockSimplex):
    """A `Method`. Vectors of the unknowns end with any intercept."""

    lower: Vector
    upper: Vector
    high: Vector  # starts with each column's level
    target: Vector
    weights: Vector
    draws: Vector  # uniform: one for each row's shaking, then one for its sampling
    scale: float
    typical: float  # the size of a residual
    allowance: float  # the `budget` of one solve
    multipliers: Vector
    # The last answer and its vertex, which the next solve resumes from:
    answer: Vector
    vertex: Vector
    signs: Vector  # as `sides`
    held: Vector  # 1 for a held row
    # The present round:
    shake: float
    theta: Vector
    mutable_fields = (*BlockSimplex.mutable_fields, "shake", "theta")

    def terms(self, j: int) -> tuple[float, float, float]:
        """Return the level and the bounds of an unknown."""
        if j == self.n_features:
            return 0.0, -math.inf, math.inf
        if self.high[j] == math.inf:
            return 0.0, 0.0, 0.0
        if self.norms[j] == 0:
            rest = min(max(0.0, self.lower[j]), self.upper[j])
            return self.high[j], rest, rest
        return self.high[j], self.lower[j], self.upper[j]

    def misfit(self, x: Vector, shake: float) -> Vector:
        """Return the predictor less the shaken y."""
        used, coefs, count = counting(0, self.n_features), zeros(self.n_features), 0
        for j in range(self.n_features):
            used[count], coefs[count] = j, x[j]
            count += x[j] != 0
        t, intercept = zeros(len(self.target)), total(x[self.n_features :])
        if count:
            self.design.prepare(used[:count])
            self.design.combine(used[:count], coefs[:count], t)
        target, draws = self.target, self.draws
        for i in range(len(t)):
            t[i] += intercept - target[i] - shake * (draws[i] - 0.5)
        return t

    def correlate(self) -> Vector:
        g = np.empty(len(self.norms))
        self.design.multiply_transposed(self.theta, g[: self.n_features])
        fill(g[self.n_features :], total(self.theta))
        return g

    def take_sides(self, t: Vector, weights: Vector) -> tuple[float, int]:
        """Give rows the slope of their side; return the objective, and how many changed sides."""
        theta, held, over, under = self.theta, self.held, self.over, self.under
        value, size, changed = 0.0, 0.0, 0
        for j in range(len(self.vertex)):
            value += self.terms(j)[0] * abs(self.vertex[j])
            size += self.norms[j] * abs(self.vertex[j])
        for i in range(len(t)):
            slope = weights[i] * (over if t[i] > 0 else under)
            value += slope * t[i]
            wrong = (slope * theta[i] < 0) & (abs(t[i]) > ROUNDING * size) | (theta[i] == 0)
            if wrong & (held[i] == 0) & (slope != 0):
                theta[i], changed = slope, changed + 1
        return value, changed

    def choose_columns(self, g: Vector) -> tuple[Indices, bool]:
        """Return the next working set, and whether a column outside the last one should move."""
        size, free, live, wanted = len(g), 0, 0, False
        keys, names, inside = zeros(size), counting(0, size), zeros(size)
        for j in self.columns:
            inside[j] = 1.0
        for j in range(size):
            (level, lower, upper), value = self.terms(j), self.vertex[j]
            up, down = pinned_costs(value, level, lower, upper)
            if lower < upper:
                keys[live], names[live] = min(up + g[j], down - g[j]) / self.norms[j], j
                wanted |= keys[live] < -_BALANCED / 2 and not inside[j]
                if self.signs[j] or j == self.n_features or (value != 0 and lower < value < upper):
                    keys[live], free = -math.inf, free + 1
                live += 1
        count, ones = min(live, free + max(_NEW_COLUMNS, 2 * free // 3)), np.empty(live)
        fill(ones, 1.0)
        select(keys[:live], ones, names[:live], count)
        return self.in_order(names[:count], size), wanted

    def in_order(self, names: Indices, size: int) -> Indices:
        marks, out, count = zeros(size), counting(0, len(names) + 1), 0
        for name in names:
            marks[name] = 1.0
        for name in range(size):
            out[count] = name
            count += marks[name] != 0
        return out[:count]

    def choose_rows(self, t: Vector, weights: Vector, band: int, squares: Vector) -> None:
        """Take all the rows with weight or, given their `squares`, the nearest for their size."""
        keys, names, live = np.empty(len(t)), counting(0, len(t)), 0
        for i in range(len(t)):
            keys[live] = -1.0 if self.held[i] or not len(squares) else t[i] * t[i] / squares[i]
            names[live] = i
            live += weights[i] > 0
        self.rows = names[:live]
        if len(squares):
            ones = np.empty(live)
            fill(ones, 1.0)
            select(keys[:live], ones, names[:live], band)
            self.rows = self.in_order(names[:band], len(t))

    def load(self, t: Vector, g: Vector, weights: Vector) -> None:
        """Set up the block at the vertex."""
        size, height = len(self.columns), len(self.rows)
        lines, sides = np.empty((5, size)), zeros(size)
        self.open_block()
        self.values, self.levels, self.floors, self.ceilings = (
            lines[0],
            lines[1],
            lines[2],
            lines[3],
        )
        self.gradient, self.residuals = lines[4], zeros(height)
        self.row_weights, self.slopes = zeros(height), zeros(height)
        for k in range(size):
            j = self.columns[k]
            (level, lower, upper), norm = self.terms(j), self.norms[j]
            lines[0, k], lines[1, k], lines[4, k] = self.vertex[j] * norm, level / norm, g[j] / norm
            lines[2, k], lines[3, k], sides[k] = lower * norm, upper * norm, self.signs[j]
            if sides[k] * lines[0, k] < 0:  # it crossed zero while it was not penalised
                sides[k] = -sides[k]
        for k in range(height):
            i = self.rows[k]
            self.residuals[k], self.row_weights[k], self.slopes[k] = t[i], weights[i], self.theta[i]
            if self.held[i]:
                self.set_slope(k, 0.0)
        self.restore(sides)

    def store_values(self, x: Vector, t: Vector, least: float) -> None:
        """Write the values that make the held rows' `t` zero, with exact zeros and bounds."""
        values = copied(self.values)
        for c in range(len(values)):
            if self.constraints[c] >= 0:
                add_scaled(values, -t[self.rows[self.constraints[c]]], self.edges[c])
        for k in range(len(values)):
            j, value = self.columns[k], values[k]
            _, lower, upper = self.terms(j)
            x[j] = 0.0 if abs(value) <= least else value / self.norms[j]
            x[j] = lower if value <= self.floors[k] + least else x[j]
            x[j] = upper if value >= self.ceilings[k] - least else x[j]

    def unload(self) -> None:
        """Take the block's vertex, and its slopes and multipliers."""
        self.store_values(self.vertex, zeros(len(self.target)), 0.0)
        for k in range(len(self.rows)):
            self.theta[self.rows[k]], self.held[self.rows[k]] = self.slopes[k], 0.0
        for c in range(len(self.columns)):
            self.signs[self.columns[c]] = self.sides[c]
            if self.constraints[c] >= 0:
                i = self.rows[self.constraints[c]]
                self.theta[i], self.held[i] = -dot(self.edges[c], self.gradient), 1.0

    def descend(self, weights: Vector, max_rounds: int) -> tuple[int, int]:
        """Move to the optimal vertex for these weights; return the rounds and the status."""
        self.theta, self.columns, live = zeros(len(weights)), counting(0, 0), 0
        for weight in weights:
            live += weight > 0
        t, width = self.misfit(self.vertex, self.shake), 2 * _STANDARD_ERRORS
        width *= math.sqrt(-self.under * self.over * _GROWTH * live) / (self.over - self.under)
        value, settled, squares = self.take_sides(t, weights)[0], False, zeros(0)
        for count in range(max_rounds + 1):
            g, known = self.correlate(), len(self.columns)
            columns, wanted = self.choose_columns(g)
            if (settled and not wanted) or not len(columns):
                return count, status.CONVERGED
            if count == max_rounds:
                break
            band = int(width * math.sqrt(len(columns))) + _ROWS_PER_COLUMN * len(columns)
            self.columns, partial = columns, 2 * band < live
            copied_rows = 0 if self.in_place else band if partial else live
            if len(columns) * max(copied_rows, len(columns)) > _LARGEST_BLOCK:
                self.columns = counting(0, 0)
                return count, status.STALLED
            if partial and (wanted or known != len(columns) or not len(squares)):
                squares = np.empty(len(t))
                fill(squares, 1.0)
                self.read_columns(squares)
            self.choose_rows(t, weights, band, squares if partial else zeros(0))
            self.load(t, g, weights)
            ending = self.pivot_to_optimum(partial)
            state = self.vertex, self.signs, self.held, self.theta
            saved = copied(self.vertex), copied(self.signs), copied(self.held), copied(self.theta)
            self.unload()
            reached = self.misfit(self.vertex, self.shake)
            lower, changed = self.take_sides(reached, weights)
            settled = ending == status.CONVERGED and not changed
            if ending == status.STALLED or interrupted():
                return count + 1, status.STALLED
            width *= _WIDER if changed or ending == status.UNBOUNDED else 1.0
            if partial and lower > value and not settled:  # the rows outside the band mattered
                width *= _WIDER
                for k in range(len(state)):
                    assign(state[k], saved[k])
            else:
                t, value = reached, lower
        return max_rounds, status.ITERATION_LIMIT

    def duality_gap(self, x: Vector, t: Vector, g: Vector) -> float:
        """Bound the error of x, with theta shrunk until its gradient g is within the levels."""
        share, gap = 1.0, 0.0
        for j in range(len(x)):
            level, lower, upper = self.terms(j)
            if math.isinf(lower if g[j] > 0 else upper) and abs(g[j]) > level:
                excess = abs(g[j]) - _BALANCED * self.norms[j]
                share = min(share, level / excess) if excess > level else share
        for j in range(len(x)):
            level, lower, upper = self.terms(j)
            pull, most = share * g[j], 0.0
            for end in (lower, min(max(0.0, lower), upper), upper):
                gain = level * (abs(x[j]) - abs(end)) + pull * (x[j] - end)
                most = max(most, gain) if math.isfinite(end) else most
            gap += most
        theta, weights = self.theta, self.weights
        for i in range(len(t)):
            gap += (weights[i] * (self.over if t[i] > 0 else self.under) - share * theta[i]) * t[i]
        return gap

    def certify(self, x: Vector, optimal: bool) -> float:
        """Write the vertex for the true y, and return its duality gap."""
        assign(x, self.vertex)
        if optimal and len(self.columns):
            least = NEGLIGIBLE * self.typical + ROUNDING * dot(self.values, self.values) ** 0.5
            self.store_values(x, self.misfit(x, 0.0), least)
        t, theta, gap = self.misfit(x, 0.0), self.theta, math.inf
        for _ in range(2):
            for i in self.rows:
                theta[i] = min(
                    max(theta[i], self.under * self.weights[i]), self.over * self.weights[i]
                )
            g = self.correlate()
            gap = min(gap, self.duality_gap(x, t, g))
            for j in range(self.n_features):
                self.multipliers[j] = -g[j]
            if gap <= FLAT * self.scale or not optimal:
                break
            for k in range(len(self.columns)):  # refine the multipliers
                j = self.columns[k]
                self.gradient[k] = g[j] / self.norms[j] + self.sides[k] * self.levels[k]
            for c in range(len(self.columns)):
                if self.constraints[c] >= 0:
                    theta[self.rows[self.constraints[c]]] -= dot(self.edges[c], self.gradient)
        return gap

    def begin(self, x: Vector) -> bool:
        """Resume from the last vertex if x is its answer and is still allowed; say whether so."""
        resumed = True
        for j in range(len(x)):
            _, lower, upper = self.terms(j)
            resumed &= x[j] == self.answer[j] and lower <= self.vertex[j] <= upper
            resumed &= lower < upper or not self.signs[j]
        for j in range(0 if resumed else len(x)):
            _, lower, upper = self.terms(j)
            self.vertex[j], self.signs[j] = min(max(x[j], lower), upper), 0.0
        fill(self.held[: 0 if resumed else len(self.held)], 0.0)
        return resumed

    def descend_on_samples(self) -> None:
        """Rows are drawn in proportion to their weight, and each sample contains the last."""
        height = len(self.weights)
        size, weights, draws = float(height), np.empty(height), self.draws[height:]
        while size > _GROWTH * max(_LEAST_SAMPLE, _ROWS_PER_COLUMN * len(self.norms)):
            size /= _GROWTH
        while size < height:
            for i in range(height):
                weights[i] = max(self.weights[i], 1 / size) * (draws[i] < size * self.weights[i])
            self.descend(weights, _SAMPLE_ROUNDS)
            size *= _GROWTH

    def solve(self, x: Vector, tol: float, max_iter: int) -> tuple[float, int, int]:
        for j in range(self.n_features):
            if self.high[j] == math.inf and not self.lower[j] <= 0 <= self.upper[j]:
                return math.inf, 0, status.STALLED
        self.budget, self.shake = self.allowance, _SHAKES[0] * self.typical
        if not self.begin(x):
            self.descend_on_samples()
        gap, spent = math.inf, 0
        for shake in _SHAKES:
            if spent:
                self.shake = shake * self.typical
                self.store_values(self.vertex, self.misfit(self.vertex, self.shake), 0.0)
            rounds, ending = self.descend(self.weights, min(max_iter - spent, _MOST_ROUNDS))
            gap, spent = self.certify(x, ending == status.CONVERGED), spent + rounds
            if gap <= tol * self.scale or ending != status.CONVERGED or not 0 < spent < max_iter:
                break
        assign(self.answer, x)
        if self.shake < _SHAKES[0] * self.typical:
            self.answer[0] = math.nan  # this vertex is not one to resume from
        ending = status.ITERATION_LIMIT if spent >= max_iter else status.STALLED
        return gap, spent, status.CONVERGED if gap <= tol * self.scale else ending
