"""The soundness of a compressed sparse matrix's index arrays."""

from typing import Any

from numpy.typing import NDArray

from fastprox.jit import kernel

CANONICAL, UNSORTED, CORRUPT = range(3)


@kernel
def inspect_indices(indptr: NDArray[Any], indices: NDArray[Any], limit: int) -> int:
    """Classify index arrays whose entries must lie in [0, limit)."""
    if indptr[0] != 0 or indptr[-1] > len(indices):
        return CORRUPT
    descents_between_lines = 0
    for line in range(len(indptr) - 1):
        start, stop = indptr[line], indptr[line + 1]
        if start > stop or stop > indptr[-1]:
            return CORRUPT
        if 0 < start < stop:
            descents_between_lines += indices[start] <= indices[start - 1]
    used = indices[: indptr[-1]]
    later, descents, strays = used[1:], 0, 0
    for k in range(len(later)):
        descents += later[k] <= used[k]
        strays += (later[k] < 0) | (later[k] >= limit)
    if strays or (len(used) and not 0 <= used[0] < limit):
        return CORRUPT
    return CANONICAL if descents == descents_between_lines else UNSORTED
