"""The loss's Hessian on clusters of unknowns: the Gram matrix of sums of columns of A."""

import numpy as np

from fastprox.jit import (
    Compiled,
    Indices,
    Interface,
    Matrix,
    Vector,
    chunk_count,
    chunk_range,
    parallel,
)
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, fill, total, zeros

# Columns that are gathered together, and still fit in the cache.
_BATCH, _ROWS_IN_CACHE, _MOST_CHUNKS = 16, 1024, 32


class ClusterGram(Interface):
    def fill(self, labels: Indices, count: int, curvature: Vector, out: Matrix) -> None:
        """Write the upper triangle into zeros. Unknowns with the label -1 are in no cluster."""


class Gatherable(Interface):
    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        """As `Columns.gather`."""


class _ClusterSums(Compiled):
    """Column g is the sum of the columns members[starts[g] : starts[g + 1]] of A."""

    source: Columns
    n_features: int
    members: Indices
    starts: Indices  # a last entry holds the number of clusters
    stored: Matrix  # all the sums, as rows, unless the clusters are more
    by_columns: bool  # the source's columns are contiguous

    def add_up(self, cluster: int, start: int, line: Vector, parts: Matrix) -> None:
        members = self.members[self.starts[cluster] : self.starts[cluster + 1]]
        is_intercept = members[0] == self.n_features
        if self.by_columns and len(line) == self.stored.shape[1] and not is_intercept:
            ones = np.empty(len(members))
            fill(ones, 1.0)
            return self.source.combine(members, ones, line)
        fill(line, 1.0 if is_intercept else 0.0)
        for first in range(0, 0 if is_intercept else len(members), _BATCH):
            batch = members[first : first + _BATCH]
            self.source.gather(batch, start, start + len(line), parts)
            for part in range(len(batch)):
                add_scaled(line, 1.0, parts[part])
        return None


class ClusterColumns(_ClusterSums):
    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        parts, is_stored = np.empty((_BATCH, stop - start)), self.starts[-1] <= len(self.stored)
        for k in range(len(columns)):
            if is_stored:
                assign(out[k, : stop - start], self.stored[columns[k], start:])
            else:
                self.add_up(columns[k], start, out[k, : stop - start], parts)


@parallel
def _store(chunk: int, chunks: int, sums: "DenseClusterGram", count: int) -> None:
    n_rows = sums.stored.shape[1]
    height = n_rows if sums.by_columns else min(n_rows, _ROWS_IN_CACHE)
    parts = np.empty((_BATCH * (not sums.by_columns), height))
    first, last = chunk_range(chunk, chunks, count)
    for start in range(0, n_rows, height):
        for cluster in range(first, last):
            sums.add_up(cluster, start, sums.stored[cluster, start : start + height], parts)


class DenseClusterGram(_ClusterSums):
    builder: GramColumns  # over a `ClusterColumns` with the same arrays

    def fill(self, labels: Indices, count: int, curvature: Vector, out: Matrix) -> None:
        starts = self.starts
        for label in range(count + 2):
            starts[label] = 0
        for label in labels:
            starts[label + 2] += label >= 0
        for label in range(count):
            starts[label + 2] += starts[label + 1]
        for j in range(len(labels)):
            if labels[j] >= 0:
                self.members[starts[labels[j] + 1]] = j
                starts[labels[j] + 1] += 1
        if count <= len(self.stored):
            _store(
                chunk_count(starts[count] * len(curvature), min(count, _MOST_CHUNKS)), self, count
            )
        starts[-1] = count
        products = self.builder.new_columns(counting(0, count), curvature, 0)
        for row in range(count):
            assign(out[row, row:count], products[row, row:])


class SparseClusterGram(Compiled):
    """A = S - 1 means', with S stored by rows."""

    indptr: Indices
    indices: Indices
    entries: Vector
    means: Vector

    def fill(self, labels: Indices, count: int, curvature: Vector, out: Matrix) -> None:
        line, sums, means = zeros(count), zeros(count), zeros(count + 1)
        present, marks = counting(0, count), counting(-count, 0)
        for i in range(len(curvature)):
            used = 0
            for k in range(self.indptr[i], self.indptr[i + 1]):
                label = labels[self.indices[k]]
                if label >= 0:
                    if marks[label] != i:
                        marks[label], line[label], present[used] = i, 0.0, label
                        used += 1
                    line[label] += self.entries[k]
            for a in present[:used]:
                sums[a] += curvature[i] * line[a]
                for b in present[:used]:
                    out[a, b] += curvature[i] * line[a] * line[b]
        for j in range(len(labels)):
            means[labels[j]] += self.means[j]
        weight = total(curvature)
        for a in range(count):
            add_scaled(out[a, :count], weight * means[a] - sums[a], means)
            add_scaled(out[a, :count], -means[a], sums)
