"""Numba policy: options, the disk cache, threads, Ctrl-C, and objects in compiled code."""

from fastprox.jit.arrays import Flags, Indices, Matrix, Vector
from fastprox.jit.blocks import BLOCK_BYTES, BLOCK_ROWS, add_block, prefetch, zero_matrix
from fastprox.jit.compiler import kernel, routine, vectorized
from fastprox.jit.control import (
    available_threads,
    interrupted,
    report_progress,
    thread_limit,
    watching,
)
from fastprox.jit.interfaces import Interface
from fastprox.jit.objects import Compiled, CompiledObject, Frozen, handle
from fastprox.jit.threads import chunk_count, chunk_range, parallel

__all__ = [
    "BLOCK_BYTES",
    "BLOCK_ROWS",
    "Compiled",
    "CompiledObject",
    "Flags",
    "Frozen",
    "Indices",
    "Interface",
    "Matrix",
    "Vector",
    "add_block",
    "available_threads",
    "chunk_count",
    "chunk_range",
    "handle",
    "interrupted",
    "kernel",
    "parallel",
    "prefetch",
    "report_progress",
    "routine",
    "thread_limit",
    "vectorized",
    "watching",
    "zero_matrix",
]
