"""How the simplex method reads its block: from a dense copy, or from a sparse X in place."""

from typing import ClassVar

import numpy as np

from fastprox.jit import Indices, Matrix, Vector, routine, vectorized
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, counting, dot, fill, total, zeros
from fastprox.kernels.structured.simplex import Simplex

_SLAB = 2**15  # entries that are gathered together
# Reading an entry of a row costs as much as this many entries of a column.
_STRIDED = 16


@routine
@vectorized
def _combine(block: Matrix, lines: Indices, coefs: Vector, out: Vector) -> None:
    """Set `out` to the sum of some lines times their coefficients, four to a pass."""
    fill(out, 0.0)
    for k in range(0, len(lines) - 3, 4):
        a, b, c, d = lines[k], lines[k + 1], lines[k + 2], lines[k + 3]
        first, second, third, fourth = block[a], block[b], block[c], block[d]
        p, q, r, s = coefs[a], coefs[b], coefs[c], coefs[d]
        for i in range(len(out)):
            out[i] += p * first[i] + q * second[i] + r * third[i] + s * fourth[i]
    for j in lines[len(lines) // 4 * 4 :]:
        add_scaled(out, coefs[j], block[j])


class BlockSimplex(Simplex):
    """Its block is some `rows` and `columns` of A, whose last column may be the intercept."""

    design: Columns
    n_features: int
    n_samples: int
    norms: Vector
    in_place: bool
    columns: Indices
    rows: Indices
    block: Matrix  # a line for each column, unless X is read in place
    mutable_fields: ClassVar[tuple[str, ...]] = (
        *Simplex.mutable_fields,
        "columns",
        "rows",
        "block",
    )

    def features(self) -> Indices:
        return self.columns[: len(self.columns) - (self.columns[-1] == self.n_features)]

    def read_columns(self, squares: Vector) -> None:
        """Copy the block or, if given `squares`, add to it those of each row's entries."""
        columns, rows, height = self.columns, self.rows, self.n_samples
        count = len(self.features())
        slab, first = np.empty((count, min(height, max(_SLAB // len(columns), 256)))), 0
        self.design.prepare(columns[:count])
        for top in range(0, height if count else 0, slab.shape[1]):
            stop, last = min(top + slab.shape[1], height), first
            self.design.gather(columns[:count], top, stop, slab)
            while last < len(rows) and rows[last] < stop:
                last += 1
            for k in range(count):
                source, unit, sums = slab[k], 1 / self.norms[columns[k]], squares[top:stop]
                for i in range(len(sums)):
                    sums[i] += (source[i] * unit) ** 2
                if not len(squares):
                    line = self.block[k]
                    for i in range(first, last):
                        line[i] = source[rows[i] - top] * unit
            first = last
        if count < len(columns) and not len(squares):
            fill(self.block[count], 1.0)

    def open_block(self) -> None:
        if self.in_place:
            self.design.prepare(self.features())
        else:
            self.block = np.empty((len(self.columns), len(self.rows)))
            self.read_columns(zeros(0))

    def read_row(self, row: int, out: Vector) -> None:
        if self.in_place:
            features, i = self.features(), self.rows[row]
            fill(out, 1.0)
            self.design.gather(features, i, i + 1, out.reshape(len(out), 1))
            for k in range(len(features)):
                out[k] /= self.norms[features[k]]
        else:
            block = self.block
            for k in range(len(out)):
                out[k] = block[k, row]

    def combine(self, coefs: Vector, out: Vector) -> None:
        lines, scaled, used = counting(0, len(coefs)), zeros(len(coefs)), 0
        for k in range(len(self.features()) if self.in_place else len(coefs)):
            j = self.columns[k]
            lines[used], scaled[used] = j if self.in_place else k, coefs[k] / self.norms[j]
            used += coefs[k] != 0
        if self.in_place:
            moves, level, rows = (
                zeros(self.n_samples),
                total(coefs[len(self.features()) :]),
                self.rows,
            )
            if used:
                self.design.combine(lines[:used], scaled[:used], moves)
            for i in range(len(out)):
                out[i] = moves[rows[i]] + level
        else:
            _combine(self.block, lines[:used], coefs, out)
        self.budget -= _STRIDED * self.n_samples if self.in_place else used * len(out)

    def add_to_gradient(self, rows: Indices, changes: Vector) -> None:
        features, gradient = self.features(), self.gradient
        height = self.n_samples // len(gradient) if self.in_place else len(self.rows)
        if _STRIDED * len(rows) <= height:
            for k in range(len(rows)):
                add_scaled(gradient, changes[k], self.normal(rows[k]))
            return
        spread, products = zeros(self.n_samples if self.in_place else height), zeros(len(gradient))
        for k in range(len(rows)):
            spread[self.rows[rows[k]] if self.in_place else rows[k]] = changes[k]
        if self.in_place:
            fill(products, total(changes))
            self.design.correlate(features, spread, products[: len(features)])
        for k in range(len(gradient)):
            unit = self.norms[self.columns[k]]
            gradient[k] += products[k] / unit if self.in_place else dot(self.block[k], spread)
