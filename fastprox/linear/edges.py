"""Checks of a graph's edges, given as pairs of nodes or as an adjacency matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from fastprox.checks import as_count, as_matrix, as_weights
from fastprox.checks.arrays import as_real, require_finite
from fastprox.jit import Indices, Vector

_SYMMETRY = 1e-6  # mirrored weights may differ by the rounding of single precision


def _from_adjacency(adjacency: Any, size: int | None) -> tuple[Indices, int, Vector]:
    matrix = as_matrix("edges", adjacency).astype(np.float64)
    size = matrix.shape[0] if size is None else size
    if matrix.shape != (size, size):
        raise ValueError(
            f"edges, as an adjacency matrix, must have shape {(size, size)}, got {matrix.shape}"
        )
    if matrix.nnz and matrix.data.min() < 0:
        raise ValueError(f"edges must not have negative weights, got {matrix.data.min():g}")
    upper, lower = (scipy.sparse.triu(half, 1, format="csr") for half in (matrix, matrix.T))
    larger, smaller = upper.maximum(lower), upper.minimum(lower)
    if ((larger.multiply(smaller > 0) - smaller) > _SYMMETRY * smaller).nnz:
        raise ValueError(
            "edges gives different weights to (i, j) and (j, i); make the matrix symmetric"
        )
    larger.eliminate_zeros()
    larger.sort_indices()
    entries = larger.tocoo()
    return np.column_stack(entries.coords).astype(np.int64), size, entries.data


def _from_pairs(pairs: Any, size: int | None) -> tuple[Indices, int]:
    nodes = as_real("edges", pairs)
    if nodes.shape == (0,):
        nodes = nodes.reshape(0, 2)
    if nodes.ndim != 2 or nodes.shape[1] != 2 or nodes.dtype.kind == "b":
        raise ValueError(
            "edges must be an (m, 2) array of node numbers or a SciPy sparse adjacency matrix, "
            f"got {nodes.dtype} of shape {nodes.shape}"
        )
    if nodes.dtype.kind == "f":
        require_finite("edges", nodes)
        if (nodes != np.floor(nodes)).any():
            raise ValueError("edges must hold whole node numbers")
    lowest, highest = (int(nodes.min()), int(nodes.max())) if nodes.size else (0, -1)
    size = min(max(highest + 1, 1), 2**62) if size is None else size
    if lowest < 0 or highest >= size:
        stray = lowest if lowest < 0 else highest
        raise ValueError(f"edges has node {stray}, out of range for nodes 0 to {size - 1}")
    return np.array(nodes, dtype=np.int64, order="C"), size


def check_edges(
    edges: Any, size: int | None, weights: Any, weights_name: str = "weights"
) -> tuple[Indices, int, Vector]:
    """Return fresh (m, 2) pairs of nodes, the number of nodes, and a fresh weight for each pair."""
    size = None if size is None else as_count("size", size, at_least=1)
    if scipy.sparse.issparse(edges):
        pairs, size, stored = _from_adjacency(edges, size)
    else:
        pairs, size = _from_pairs(edges, size)
        stored = np.ones(len(pairs))
    return pairs, size, stored * as_weights(weights_name, weights, len(pairs))
