"""The exact prox of total variation on any graph, by divide and conquer with minimum cuts.

A part is tried at its mean level. Nodes above that level offer flow, those below
ask for it, and the edges carry up to their limits. If all is delivered the part
is flat. If not, the minimum cut parts the nodes above the level from those below
(Hochbaum 2001; Chambolle and Darbon 2009), and each side starts from the flow so far.
"""

import math

import numpy as np

from fastprox.jit import (
    Indices,
    Interface,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    handle,
    interrupted,
    kernel,
    parallel,
)
from fastprox.kernels.prox.network import UNREACHED, Network, direction, edge_of, limit_of

_ROUNDING = 4e-15
_GROUPED = -1  # the height of a node that has just been put in a part
_NEARLY_FULL = 1 - 1e-9
_MOST_REPAIRS = 50
_CHUNKS = 32


class GraphProx(Interface):
    """The prox on one graph. A handle holds scratch space, so threads must not share it."""

    def solve(self, y: Vector, weights: Vector, limits: Vector, dual: Vector, out: Vector) -> None:
        """Set out = argmin sum weights (x - y)^2 / 2 + sum limits |x[j] - x[i]| over edges (i, j).

        `weights` may be 0, and `limits` 0 or inf; one limit serves all edges. `dual` and
        `out` come in as a guess (zeros will do), and `out` is not `y`. On return
        weights (out - y) + D'dual = 0.
        """


@parallel
def _divide_parts(
    chunk: int,
    chunks: int,
    cuts: "GraphCuts",
    y: Vector,
    weights: Vector,
    limits: Vector,
    dual: Vector,
    stops: Indices,
    brackets: Matrix,
    borders: Indices,
    large: int,
    out: Vector,
) -> None:
    """Finish one chunk's small parts, and cut its large ones once, to be shared out again."""
    start, fresh = borders[chunk], borders[chunk]
    while start < borders[chunk + 1] and not interrupted():
        stop = stops[start]
        if stop < 0 or (start < fresh and stop - start > large):
            start = abs(stop)
        else:
            fresh = max(fresh, stop)
            cuts.divide(y, weights, limits, dual, start, stops, brackets, out)


class GraphCuts(Network):
    """A part that begins at `start` ends at `stops[start]`, which is negated once it is flat.

    Its values lie within `brackets[start]`, the levels of the cuts that made it.
    """

    def group(self, start: int, seeds: int, level: float, stops: Indices, brackets: Matrix) -> int:
        """Make parts, from `start` on, of all that open arcs join to the seeds in `queue`.

        They were cut at `level`, which is NaN if they were not. Return where they end.
        """
        low, high = brackets[start, 0], brackets[start, 1]
        tail = start
        for seed in self.queue[start : start + seeds]:
            if self.height[seed] == _GROUPED:
                continue
            first = head = tail
            above = self.height[seed] == UNREACHED
            brackets[first, 0] = level if above and level >= low else low
            brackets[first, 1] = level if not above and level <= high else high
            self.order[tail], self.height[seed] = seed, _GROUPED
            tail += 1
            while head < tail:
                node = self.order[head]
                head += 1
                for arc in range(self.starts[node], self.starts[node + 1]):
                    other = self.heads[arc]
                    if (self.height[other] != _GROUPED) > self.closed[edge_of(self.links[arc])]:
                        self.order[tail], self.height[other] = other, _GROUPED
                        tail += 1
            stops[first] = tail
        return tail

    def balance(
        self, y: Vector, weights: Vector, dual: Vector, start: int, stop: int
    ) -> tuple[float, float, float]:
        """Set each excess at the part's mean level; return it, the weight, and the noise."""
        nodes = self.order[start:stop]
        heaviest = nodes[0]
        for node in nodes:
            heaviest = node if weights[node] > weights[heaviest] else heaviest
        base, total, weight, size = y[heaviest], 0.0, 0.0, 0.0
        for node in nodes:
            supply = weights[node] * (y[node] - base)
            inner = 0.0
            size += abs(supply)
            for arc in range(self.starts[node], self.starts[node + 1]):
                edge = edge_of(self.links[arc])
                flow, closed = direction(self.links[arc]) * dual[edge], self.closed[edge]
                supply -= flow if closed else 0.0
                inner += 0.0 if closed else flow
                size += abs(flow)
            self.excess[node] = supply - inner
            total += supply
            weight += weights[node]
        rise = total / weight if weight > 0 else 0.0
        for node in nodes:
            self.excess[node] -= weights[node] * rise
        return base + rise, weight, _ROUNDING * size

    def is_stranded(self, start: int, stop: int, noise: float) -> bool:
        """Return whether more than `noise` of both excess and deficit is left."""
        surplus = deficit = 0.0
        for node in self.order[start:stop]:
            surplus += max(self.excess[node], 0.0)
            deficit -= min(self.excess[node], 0.0)
        return min(surplus, deficit) > noise

    def divide(
        self,
        y: Vector,
        weights: Vector,
        limits: Vector,
        dual: Vector,
        start: int,
        stops: Indices,
        brackets: Matrix,
        out: Vector,
    ) -> None:
        """Find that a part is flat, or else cut it."""
        stop, low, high = stops[start], brackets[start, 0], brackets[start, 1]
        level, weight, noise = self.balance(y, weights, dual, start, stop)
        # A tie with an earlier cut must come out exact. With no weight, any level between will do.
        slack = noise / weight + _ROUNDING / 8 * abs(level) if weight > 0 else math.inf
        if low > -math.inf and level - low <= slack:
            level = low
        elif high < math.inf and high - level <= slack:
            level = high
        if weight > 0 and self.is_stranded(start, stop, noise):
            self.maximize_flow(limits, dual, start, stop)
            if self.is_stranded(start, stop, noise) and not interrupted():
                for k in range(start, stop):
                    node = self.queue[k] = self.order[k]
                    if self.height[node] == UNREACHED:
                        for arc in range(self.starts[node], self.starts[node + 1]):
                            edge = edge_of(self.links[arc])
                            if not self.closed[edge] and self.height[self.heads[arc]] != UNREACHED:
                                self.closed[edge] = True
                self.group(start, stop - start, level, stops, brackets)
                if stops[start] < stop:
                    return
        for node in self.order[start:stop]:
            out[node], self.height[node] = level, 0
        stops[start] = -stop

    def conquer(
        self,
        y: Vector,
        weights: Vector,
        limits: Vector,
        dual: Vector,
        seeds: int,
        stops: Indices,
        brackets: Matrix,
        out: Vector,
    ) -> int:
        """Solve for all that open arcs join to the seeds in `queue`; return how many nodes."""
        brackets[0, 0], brackets[0, 1] = -math.inf, math.inf
        size = self.group(0, seeds, math.nan, stops, brackets)
        chunks = chunk_count(200.0 * size, _CHUNKS)
        borders = np.empty(chunks + 1, np.int64)
        while not interrupted():  # each round cuts or finishes every part
            start, unfinished = 0, False
            for chunk in range(chunks):
                borders[chunk] = start
                while start < chunk_range(chunk, chunks, size)[1]:
                    unfinished |= stops[start] > 0
                    start = abs(stops[start])
            borders[chunks] = size
            if not unfinished:
                break
            large = size // 8
            _divide_parts(
                chunks, self, y, weights, limits, dual, stops, brackets, borders, large, out
            )
        return size

    def load(self, limits: Vector, dual: Vector, guess: Vector, trusting: bool) -> None:
        """Start from `dual`, with all nodes as seeds. If `trusting`, fix the guess's steps."""
        for node in range(len(guess)):
            for arc in range(self.starts[node], self.starts[node + 1]):
                if self.links[arc] & 1:
                    continue
                edge = edge_of(self.links[arc])
                limit, rise = limit_of(limits, edge), guess[self.heads[arc]] - guess[node]
                force = min(max(dual[edge], -limit), limit)
                fixed = trusting & (abs(force) >= _NEARLY_FULL * limit) & (force * rise > 0)
                dual[edge] = math.copysign(limit, force) if fixed else force
                self.closed[edge] = fixed | (limit == 0)
            self.queue[node], self.height[node], self.cursors[node] = node, 0, self.starts[node]

    def reopen(self, size: int, slack: float, weights: Vector, dual: Vector, x: Vector) -> int:
        """Open the solved nodes' arcs whose fixed flow runs uphill; return how many seeds."""
        seeds = 0
        for node in self.order[:size]:
            wrong = False
            for arc in range(self.starts[node], self.starts[node + 1]):
                edge = edge_of(self.links[arc])
                flow = direction(self.links[arc]) * dual[edge]
                if self.closed[edge] and flow != 0:
                    drop = x[node] - x[self.heads[arc]]
                    noise = slack * (abs(x[node]) + abs(flow) / weights[node])
                    if drop != 0 and (drop if flow > 0 else -drop) < noise:
                        self.closed[edge] = False
                        wrong = True
            self.queue[seeds] = node
            seeds += wrong
        return seeds

    def solve(self, y: Vector, weights: Vector, limits: Vector, dual: Vector, out: Vector) -> None:
        stops, brackets = np.empty(len(y), np.int64), np.empty((len(y), 2))
        # Fixing flows by guess could strand them at a node that has no weights to absorb them.
        trusting = True
        for node in range(len(y)):
            trusting &= weights[node] > 0
        seeds = len(y)
        self.load(limits, dual, out, trusting)
        for repair in range(_MOST_REPAIRS + 1):
            if repair == _MOST_REPAIRS:
                self.load(limits, dual, out, False)
                seeds = len(y)
            size = self.conquer(y, weights, limits, dual, seeds, stops, brackets, out)
            if interrupted() or not trusting:
                break
            slack = _ROUNDING if repair < _MOST_REPAIRS // 2 else 0.0
            seeds = self.reopen(size, slack, weights, dual, out)
            if seeds == 0:
                break


def graph_prox(edges: Indices, size: int) -> GraphProx:
    """Return a handle to the prox on checked (m, 2) edges between `size` nodes."""
    return handle(GraphCuts.of(edges, size), GraphProx)


@kernel
def solve_graph(
    prox: GraphProx, y: Vector, weights: Vector, limits: Vector, dual: Vector, out: Vector
) -> None:
    prox.solve(y, weights, limits, dual, out)
