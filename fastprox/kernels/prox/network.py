"""A graph laid out for flows, and the maximum flow within one part of it."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Compiled, Indices, Vector, interrupted, kernel

# Unsigned, so that compiled code does not test each index for being negative.
Numbers = NDArray[np.uint32]

CLOSED = -math.inf
UNREACHED = np.iinfo(np.int32).max - 1


@kernel
def _lay_out(ends: Indices, starts: Numbers, heads: Numbers, twins: Numbers, arcs: Numbers) -> None:
    """Sort both directions of each edge by their first node. `starts` comes in as zeros."""
    for k in range(len(ends)):
        starts[ends[k]] += 1
    for node in range(1, len(starts)):
        starts[node] += starts[node - 1]
    for edge in range(len(arcs) - 1, -1, -1):
        first, second = ends[2 * edge], ends[2 * edge + 1]
        starts[first] -= 1
        forward = starts[first]
        starts[second] -= 1
        backward = starts[second]
        heads[forward], heads[backward] = second, first
        twins[forward], twins[backward], arcs[edge] = backward, forward, forward


class Network(Compiled):
    """Two opposite arcs for each edge, and scratch space for push-relabel.

    A part is a stretch of `order` whose nodes are joined by open arcs, and to no
    other node. Work on a part touches only its own nodes, arcs and stretch of
    `queue`, so different parts can be worked on at once.
    """

    starts: Numbers  # each node's first arc
    heads: Numbers  # where each arc leads
    twins: Numbers  # the opposite arc
    arcs: Numbers  # each edge's forward arc
    cursors: Numbers  # where each node's last push ended, so that a hub need not scan again
    flow: Vector
    limit: Vector  # CLOSED on an arc whose flow is fixed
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
        lengths = len(ends), len(ends), len(edges), size, size, size
        heads, twins, arcs, cursors, order, queue = (np.empty(n, np.uint32) for n in lengths)
        _lay_out(ends, starts, heads, twins, arcs)
        flow, limit, excess = np.empty(len(ends)), np.empty(len(ends)), np.empty(size)
        height = np.empty(size, np.int32)
        return cls(starts, heads, twins, arcs, cursors, flow, limit, excess, height, order, queue)

    def set_arc(self, arc: int, flow: float, limit: float) -> None:
        twin = self.twins[arc]
        self.flow[arc], self.flow[twin] = flow, -flow
        self.limit[arc] = self.limit[twin] = limit

    def measure_heights(self, start: int, stop: int) -> int:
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
                other = self.heads[arc]
                if -self.flow[arc] < self.limit[arc] and height[other] == UNREACHED:
                    height[other] = height[node] + 1
                    queue[tail] = other
                    tail += 1
        return waiting

    def push_excess(self, start: int, stop: int, waiting: int) -> None:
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
                room, other = self.limit[arc] - self.flow[arc], self.heads[arc]
                if room <= 0:
                    continue
                if height[other] >= height[node]:
                    lowest = min(lowest, height[other])
                    continue
                amount = min(left, room)
                flow = self.limit[arc] if room <= left else self.flow[arc] + amount
                self.flow[arc], self.flow[self.twins[arc]] = flow, -flow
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

    def maximize_flow(self, start: int, stop: int) -> None:
        """Cancel all the excess and deficit that can be. UNREACHED then marks one side of a cut."""
        # Every round raises a height or empties a node; the cap is far beyond what that allows.
        for _ in range(100 * (stop - start) + 100):
            waiting = self.measure_heights(start, stop)
            if waiting == 0 or (stop - start > 1000 and interrupted()):
                return
            self.push_excess(start, stop, waiting)
