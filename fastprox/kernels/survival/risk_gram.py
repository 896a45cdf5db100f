"""Gram matrices Z'HZ under the Hessian of a partial likelihood.

A panel of columns goes through the graph of risk sets at once, one SIMD lane to a column.
"""

from fastprox.jit import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    Indices,
    Matrix,
    Vector,
    add_block,
    chunk_count,
    interrupted,
    parallel,
    zero_matrix,
)
from fastprox.kernels.linalg.columns import Columns
from fastprox.kernels.linalg.vectors import add_scaled, fill, rescale, zeros
from fastprox.kernels.survival.partial_likelihood import RiskGraph

_WIDTH = BLOCK_BYTES // 8
# Rows that are gathered together, and the length of their lines, which do not collide in the cache.
_SLAB_ROWS, _SLAB_LINE = 512, 520
# Each thread has a panel of its own only up to this many nodes, which is 16 MiB.
_MOST_SHARED_NODES, _MOST_CHUNKS = 2**17, 4
# A curvature below this share of the terms that cancel in it is rounding error.
_LEAST_CURVATURE = 1e-14


@parallel
def _fill_panels(
    chunk: int,
    chunks: int,
    builder: "RiskGramBuilder",
    columns: Indices,
    curvature: Vector,
    first: int,
    out: Matrix,
) -> None:
    panel, slab = (
        zero_matrix(len(builder.masses), _WIDTH, out),
        zero_matrix(_WIDTH, _SLAB_LINE, out),
    )
    for left in range(chunk * _WIDTH, len(columns) - first, chunks * _WIDTH):
        if interrupted():
            break
        batch = columns[first + left : first + left + _WIDTH]
        builder.load(batch, slab, panel)
        squares = builder.multiply_panel(curvature, panel)
        builder.correlate(columns[: first + left + _WIDTH], slab, panel, left, out)
        for k in range(len(batch)):
            if out[first + left + k, left + k] <= _LEAST_CURVATURE * squares[k]:
                out[first + left + k, left + k] = 0.0


class RiskGramBuilder(RiskGraph):
    """`GramColumns` whose weights are a partial likelihood's curvatures. Their sums are zero."""

    design: Columns  # only its `gather` is used
    n_rows: int

    def load(self, batch: Indices, slab: Matrix, panel: Matrix) -> None:
        for top in range(0, self.n_rows, _SLAB_ROWS):
            height = min(_SLAB_ROWS, self.n_rows - top)
            self.design.gather(batch, top, top + height, slab)
            lines = panel[top:]
            for i in range(height):
                for k in range(_WIDTH):
                    lines[i, k] = slab[k, i]
        fill(panel.reshape(panel.size)[self.n_rows * _WIDTH :], 0.0)

    def multiply_panel(self, curvature: Vector, panel: Matrix) -> Vector:
        """As `hessian_product`, in place. Return each column's square under the diagonal part."""
        n, shares, squares = self.n_rows, curvature[self.n_rows :], zeros(_WIDTH)
        for edge in range(len(self.sources)):
            add_scaled(panel[self.targets[edge]], shares[edge], panel[self.sources[edge]])
        for i in range(n):
            weight = curvature[i]
            for k in range(len(squares)):
                squares[k] += weight * panel[i, k] ** 2
                panel[i, k] *= weight
        for node in range(n, len(panel)):
            rescale(panel[node], -self.masses[node])
        for edge in range(len(self.sources) - 1, -1, -1):
            add_scaled(panel[self.sources[edge]], shares[edge], panel[self.targets[edge]])
        return squares

    def correlate(
        self, columns: Indices, slab: Matrix, panel: Matrix, left: int, out: Matrix
    ) -> None:
        for top in range(0, self.n_rows, _SLAB_ROWS):
            height = min(_SLAB_ROWS, self.n_rows - top)
            for row in range(0, len(columns), _WIDTH):
                batch = columns[row : row + _WIDTH]
                self.design.gather(batch, top, top + height, slab)
                for k in range(0, len(batch), BLOCK_ROWS):
                    add_block(out[row + k :, left:], 1.0, slab[k:, :height], panel[top:])

    def new_columns(self, columns: Indices, weights: Vector, first: int) -> Matrix:
        count = (len(columns) - first + _WIDTH - 1) // _WIDTH
        out = zero_matrix(len(columns) + BLOCK_ROWS + 1, count * _WIDTH, weights)
        most = min(count, _MOST_CHUNKS) if len(self.masses) <= _MOST_SHARED_NODES else 1
        work = count * (self.n_rows * len(columns) + 4 * _WIDTH * len(self.sources))
        _fill_panels(chunk_count(work, most), self, columns, weights, first, out)
        return out
