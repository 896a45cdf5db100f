"""A graph laid out for flows, and the maximum flow within one part of it."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Compiled, Flags, Indices, Vector, inlined, interrupted, kernel, routine

# Unsigned, so that compiled code does not test each index for being negative.
Numbers = NDArray[np.uint32]

UNREACHED = np.iinfo(np.int32).max - 1


@routine
@inlined
def edge_of(link: int) -> int:
    return np.uint32(link >> 1)  # type: ignore[return-value]


@routine
@inlined
def direction(link: int) -> float:
    """Return the factor that turns an edge's dual into the flow along one of its arcs."""
    return 2.0 * (link & 1) - 1.0


@routine
@inlined
def limit_of(limits: Vector, edge: int) -> float:
    """Return an edge's limit. A single one serves all edges."""
    return limits[np.uint32(edge * (len(limits) > 1))]


@kernel
def _lay_out(ends: Indices, starts: Numbers, heads: Numbers, links: Numbers) -> None:
    """Sort both directions of each edge by their first node. `starts` comes in as zeros."""
    for k in range(len(ends)):
        starts[ends[k]] += 1
    for node in range(1, len(starts)):
        starts[node] += starts[node - 1]
    for link in range(len(ends) - 1, -1, -1):
        starts[ends[link]] -= 1
        arc = starts[ends[link]]
        heads[arc], links[arc] = ends[link ^ 1], link


class Network(Compiled):
    """Two opposite arcs for each edge, and scratch space for push-relabel.

    A part is a stretch of `order` whose nodes are joined by open arcs, and to no
    other node. Work on a part touches only its own nodes, arcs and stretch of
    `queue`, so different parts can be worked on at once. The flows are the
    caller's duals, one for each edge, and are changed in place.
    """

    starts: Numbers  # each node's first arc
    heads: Numbers  # where each arc leads
    links: Numbers  # twice each arc's edge, and 1 more if it runs backwards
    cursors: Numbers  # where each node's last push ended, so that a hub need not scan again
    closed: Flags  # the edges whose flow is fixed
    excess: Vector
    height: NDArray[np.int32]
    order: Numbers
    queue: Numbers

    @classmethod
    def of(cls, edges: Indices, size: int) -> Self:
        """Lay out checked (m, 2) edges between `size` nodes."""
        if max(size, len(edges)) >= UNREACHED:
            raise ValueError(f"a graph must have fewer than {UNREACHED} nodes and edges")
        ends = np.require(edges, np.int64, ["C", "W"]).ravel()
        starts = np.zeros(size + 1, np.uint32)
        lengths = len(ends), len(ends), size, size, size
        heads, links, cursors, order, queue = (np.empty(n, np.uint32) for n in lengths)
        _lay_out(ends, starts, heads, links)
        closed, excess = np.empty(len(edges), bool), np.empty(size)
        height = np.empty(size, np.int32)
        return cls(starts, heads, links, cursors, closed, excess, height, order, queue)

    def measure_heights(self, limits: Vector, dual: Vector, start: int, stop: int) -> int:
        """Set each height to the distance from a deficit along arcs with room.

        Return how many nodes have an excess that can still move. They are left
        at the front of the part's queue, nearest first.
        """
        order, queue, height = self.order[start:stop], self.queue[start:stop], self.height
        tail = waiting = 0
        for node in order:
            short = self.excess[node] < 0
            height[node] = 0 if short else UNREACHED
            queue[tail] = node
            tail += short
        head = 0
        while head < tail:
            node = queue[head]
            head += 1
            queue[waiting] = node
            waiting += self.excess[node] > 0
            for arc in range(self.starts[node], self.starts[node + 1]):
                other, link = self.heads[arc], self.links[arc]
                edge = edge_of(link)
                has_room = -direction(link) * dual[edge] < limit_of(limits, edge)
                if has_room > self.closed[edge] and height[other] == UNREACHED:
                    height[other] = height[node] + 1
                    queue[tail] = other
                    tail += 1
        return waiting

    def push_excess(
        self, limits: Vector, dual: Vector, start: int, stop: int, waiting: int
    ) -> None:
        """Push the waiting nodes' excess downhill, first in first out, for a bounded time."""
        queue, height, excess = self.queue[start:stop], self.height, self.excess
        size = stop - start
        # The farthest go first, and gather the others' excess on their way.
        for k in range(waiting // 2):
            queue[k], queue[waiting - 1 - k] = queue[waiting - 1 - k], queue[k]
        head, tail = 0, waiting if waiting < size else 0
        for _ in range(waiting + size):  # about the cost of measuring the heights afresh
            if waiting == 0:
                return
            node = queue[head]
            head, waiting = head + 1 if head + 1 < size else 0, waiting - 1
            left, lowest = excess[node], UNREACHED
            first, last, cursor = self.starts[node], self.starts[node + 1], self.cursors[node]
            for turn in range(cursor, cursor + last - first):
                arc = np.uint64(turn if turn < last else turn - last + first)
                other, link = self.heads[arc], self.links[arc]
                edge, sign = edge_of(link), direction(link)
                limit, flow = limit_of(limits, edge), sign * dual[edge]
                room = limit - flow
                if (room <= 0) | self.closed[edge]:
                    continue
                if height[other] >= height[node]:
                    lowest = min(lowest, height[other])
                    continue
                amount = min(left, room)
                dual[edge] = sign * (limit if room <= left else flow + amount)
                if -amount < excess[other] <= 0:
                    queue[tail] = other
                    tail, waiting = tail + 1 if tail + 1 < size else 0, waiting + 1
                excess[other] += amount
                left -= amount
                if left == 0:
                    self.cursors[node] = arc
                    break
            excess[node] = left
            if left > 0:
                height[node] = lowest + 1 if lowest < size else UNREACHED
                if lowest < size:
                    queue[tail] = node
                    tail, waiting = tail + 1 if tail + 1 < size else 0, waiting + 1

    def maximize_flow(self, limits: Vector, dual: Vector, start: int, stop: int) -> None:
        """Cancel all the excess and deficit that can be. UNREACHED then marks one side of a cut."""
        # Every round raises a height or empties a node; the cap is far beyond what that allows.
        for _ in range(100 * (stop - start) + 100):
            waiting = self.measure_heights(limits, dual, start, stop)
            if waiting == 0 or (stop - start > 1000 and interrupted()):
                return
            self.push_excess(limits, dual, start, stop, waiting)
