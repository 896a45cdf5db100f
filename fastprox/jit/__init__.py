"""Numba policy: options, the disk cache, threads, Ctrl-C, and objects in compiled code."""

# ruff: noqa: F401
from fastprox.jit.arrays import Flags, Indices, Matrix, Vector
from fastprox.jit.blocks import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    add_block,
    prefetch,
    transpose_block,
    zero_matrix,
)
from fastprox.jit.compiler import (
    inlined,
    kernel,
    outlined,
    routine,
    someone_is_watching,
    vectorized,
)
from fastprox.jit.control import interrupted, report_progress, watching
from fastprox.jit.interfaces import Interface
from fastprox.jit.limits import available_threads, blas_limit, thread_limit
from fastprox.jit.objects import Compiled, CompiledObject, Frozen, handle
from fastprox.jit.threads import chunk_count, chunk_range, parallel
