"""Harrell's concordance (Harrell and others, 1982), by a Fenwick tree of the rows at risk."""

from fastprox.jit import Indices, Vector, kernel, routine
from fastprox.kernels.linalg.vectors import zeros

# What happens to a row, going back in time. At one time they happen in this order.
LEAVES, ENTERS_CENSORED, IS_COMPARED, ENTERS_FAILED = range(4)


@routine
def _weight_below(tree: Vector, rank: int) -> float:
    weight = 0.0
    while rank > 0:
        weight += tree[rank]
        rank &= rank - 1
    return weight


@kernel
def count_pairs(
    rows: Indices, actions: Indices, ranks: Indices, weights: Vector
) -> tuple[float, float]:
    """Return the weight of the concordant pairs, with half of the tied ones, and of all pairs."""
    tree, concordant, comparable, present = zeros(len(ranks) + 1), 0.0, 0.0, 0
    for k in range(len(rows)):
        rank, weight = ranks[rows[k]], weights[rows[k]]
        if actions[k] != IS_COMPARED:
            sign, place = -1 if actions[k] == LEAVES else 1, rank + 1
            present += sign
            while place < len(tree):
                tree[place] += sign * weight
                place += place & -place
        elif present:
            concordant += weight * (_weight_below(tree, rank) + _weight_below(tree, rank + 1)) / 2
            comparable += weight * _weight_below(tree, len(ranks))
    return concordant, comparable
