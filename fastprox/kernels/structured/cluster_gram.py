"""The loss's Hessian on clusters of unknowns: the Gram matrix of sums of columns of A."""

import numpy as np

from fastprox.jit import Compiled, Indices, Interface, Matrix, Vector
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.vectors import add_scaled, assign, counting, fill, total, zeros

# Columns that are gathered together, and still fit in the cache.
_BATCH = 16


class ClusterGram(Interface):
    def fill(self, labels: Indices, count: int, curvature: Vector, out: Matrix) -> None:
        """Write the upper triangle into zeros. Unknowns with the label -1 are in no cluster."""


class Gatherable(Interface):
    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        """As `Columns.gather`."""


class ClusterColumns(Compiled):
    """Column g is the sum of the columns members[starts[g] : starts[g + 1]] of A."""

    source: Columns
    n_features: int
    members: Indices
    starts: Indices

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        parts = np.empty((_BATCH, stop - start))
        for k in range(len(columns)):
            members = self.members[self.starts[columns[k]] : self.starts[columns[k] + 1]]
            is_intercept, line = members[0] == self.n_features, out[k, : stop - start]
            fill(line, 1.0 if is_intercept else 0.0)
            for first in range(0, 0 if is_intercept else len(members), _BATCH):
                batch = members[first : first + _BATCH]
                self.source.gather(batch, start, stop, parts)
                for part in range(len(batch)):
                    add_scaled(line, 1.0, parts[part])


class DenseClusterGram(Compiled):
    builder: GramColumns  # over a `ClusterColumns` with the two arrays below
    members: Indices
    starts: Indices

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
