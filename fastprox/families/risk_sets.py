"""The graph of sums that gives each event's risk set, with strata, late entry and ties.

The distinct event times of all strata are numbered in a row, and a row is at risk over a run of
them. Runs from a stratum's first time share one chain of running sums. Any other run is cut in
two at a multiple of a power of two, and each half joins a chain that runs towards that cut: a
disjoint sparse table. So a row has at most three edges, and no sum is a difference of others.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Flags, Indices, Matrix, Vector
from fastprox.kernels.survival.partial_likelihood import PartialLikelihood


class _Edges:
    """A graph in the making, whose first nodes are the rows."""

    def __init__(self, n_rows: int) -> None:
        self.n_nodes = n_rows
        self._parts: list[tuple[NDArray[Any], ...]] = []

    def new_nodes(self, count: int) -> Indices:
        self.n_nodes += count
        return np.arange(self.n_nodes - count, self.n_nodes)

    def add(self, sources: Indices, targets: Indices) -> None:
        self._parts.append((sources.astype(np.uint32), targets.astype(np.uint32)))

    def arrays(self) -> list[NDArray[Any]]:
        return [np.concatenate(column) for column in zip(*self._parts, strict=True)]


def _number_times(y: Matrix, failed: Flags) -> tuple[Indices, Indices, Indices]:
    """Return each row's first and last event time at risk, and the stratum of each such time."""
    times, strata = np.unique(y[failed, 1]), y[:, 3].astype(np.int64)
    starts = np.searchsorted(times, y[:, 0], "right") if y[:, 0].max() >= 0 else 0 * strata
    stops, span = np.searchsorted(times, y[:, 1], "right"), len(times) + 1
    if not strata.any():
        return starts, stops - 1, np.zeros(len(times), np.int64)
    keys = np.unique((strata * span + stops)[failed])
    first, beyond = (np.searchsorted(keys, strata * span + k, "right") for k in (starts, stops))
    return first, beyond - 1, keys // span


def _add_late_runs(
    edges: _Edges, rows: Indices, first: Indices, last: Indices, sums: Indices
) -> None:
    """Add each of these rows to the `sums` of its times."""
    levels = np.frexp(first ^ last)[1] - 1  # the highest bit in which the ends differ
    edges.add(rows[levels < 0], sums[first[levels < 0]])
    for level in np.unique(levels[levels >= 0]):
        chosen, nodes = levels == level, np.empty(len(sums), np.int64)
        low, high = first[chosen], last[chosen]
        changes = np.bincount(low, minlength=len(sums) + 1)
        changes -= np.bincount(high + 1, minlength=len(sums) + 1)
        covered = np.flatnonzero(changes.cumsum())
        nodes[covered] = edges.new_nodes(len(covered))
        edges.add(rows[chosen], nodes[low])
        edges.add(rows[chosen], nodes[high])
        half = 1 << int(level)
        before, place = (covered & half) == 0, covered % half
        rising, falling = covered[before & (place < half - 1)], covered[~before & (place > 0)][::-1]
        edges.add(nodes[rising], nodes[rising + 1])
        edges.add(nodes[falling], nodes[falling - 1])
        edges.add(nodes[covered], sums[covered])


def _add_runs(
    edges: _Edges, rows: Indices, first: Indices, last: Indices, strata: Indices
) -> Indices:
    """Return a node for each time, which sums the rows whose run holds it."""
    follows = np.append(False, strata[1:] == strata[:-1])
    chain, late = edges.new_nodes(len(strata)), follows[first]
    edges.add(rows[~late], chain[last[~late]])
    later = np.flatnonzero(follows)[::-1]
    edges.add(chain[later], chain[later - 1])
    if not late.any():
        return chain
    sums = edges.new_nodes(len(strata))
    edges.add(chain, sums)
    _add_late_runs(edges, rows[late], first[late], last[late], sums)
    return sums


def partial_likelihood(y: Matrix, weights: Vector, efron: bool) -> PartialLikelihood:
    """Return it for rows of start, stop, event and stratum, of which some event has weight.

    Of d tied events, Efron's l-th finds all of them at risk with a share of 1 - l / d.
    """
    events, edges = weights * y[:, 2], _Edges(len(y))
    failed = np.flatnonzero(events > 0)
    first, last, strata = _number_times(y, events > 0)
    counted, times = (weights > 0) & (first <= last), last[failed]
    totals, counts = np.bincount(times, events[failed]), np.bincount(times)
    split = (counts > 1) & efron
    tied = failed[split[times]]
    last[tied] -= 1
    rows = np.flatnonzero(counted & (first <= last))
    sums = _add_runs(edges, rows, first[rows], last[rows], strata)

    sizes = counts[split]
    groups, terms = edges.new_nodes(len(sizes)), edges.new_nodes(len(tied))
    group_of, heads = np.repeat(np.arange(len(sizes)), sizes), sizes.cumsum() - sizes
    remaining = 1 - (np.arange(len(tied)) - heads[group_of]) / sizes[group_of]
    edges.add(tied, groups[(split.cumsum() - 1)[last[tied] + 1]])
    edges.add(sums[split][group_of], terms)
    edges.add(groups[group_of], terms)  # these come last, and add only what remains

    node_events, whole, inflation = np.zeros(edges.n_nodes), sums.copy(), np.ones(len(sums))
    node_events[sums[~split]], node_events[terms] = (
        totals[~split],
        (totals[split] / sizes)[group_of],
    )
    whole[split], inflation[split] = terms[heads], np.bincount(group_of, 1 / remaining) / sizes
    log_weights = np.log(weights, out=np.full(len(y), -np.inf), where=counted)
    parts = events[failed] / totals[times]
    least = (node_events[terms] * np.log(remaining)).sum() - (events[failed] * np.log(parts)).sum()
    sources, targets = edges.arrays()
    return PartialLikelihood(
        sources,
        targets,
        remaining,
        node_events,
        log_weights,
        events,
        event_rows=failed.astype(np.uint32),
        event_nodes=whole[times].astype(np.uint32),
        surprise_weights=inflation[times] * events[failed] * parts,
        _least=float(least),
        known_eta=np.empty(0),
        known_gradient=np.empty(0),
        system_curvature=np.empty(0),
    )
