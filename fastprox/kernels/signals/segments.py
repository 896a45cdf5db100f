"""The connected sets of equal values on a grid, by union and find."""

from fastprox.jit import Indices, Vector, kernel, routine
from fastprox.kernels.prox.network import limit_of


@routine
def _root(parents: Indices, cell: int) -> int:
    while parents[cell] != cell:  # a parent comes before its child, so this ends
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


@kernel
def label_grid(shape: Indices, strengths: Vector, x: Vector, labels: Indices) -> None:
    """Number the sets in the order of their first cells. An edge of no strength joins nothing."""
    for cell in range(len(x)):
        labels[cell] = cell
    edge, slab = 0, len(x)
    for length in shape:
        stride = slab // length
        for corner in range(0, len(x), slab):
            for cell in range(corner, corner + slab - stride):
                if x[cell] == x[cell + stride] and limit_of(strengths, edge) > 0:
                    one, other = _root(labels, cell), _root(labels, cell + stride)
                    labels[max(one, other)] = min(one, other)
                edge += 1
        slab = stride
    count = 0
    for cell in range(len(x)):
        is_first = labels[cell] == cell
        labels[cell] = count if is_first else labels[labels[cell]]
        count += is_first
