"""The core of a matrix product in explicit SIMD, and matrices laid out for it.

The loop vectoriser cannot keep a block of sums in registers, so this is written in LLVM's IR.
"""

import functools
import mmap
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from fastprox.jit.control import C_INT, POINTER, WORD, call_c

BLOCK_ROWS, BLOCK_BYTES = 8, 128
_LINE_BYTES, _PAGE_BYTES, _HUGE_PAGE_BYTES = 64, mmap.PAGESIZE, 2**21


def _register_block(context: Any) -> tuple[int, int]:
    """Return the rows and bytes of the largest part of a block that fits in the registers."""
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 8, 128
    return (4, 64) if "+avx" in features or not triple.startswith("x86") else (4, 32)


class _Operand:
    """Emits accesses to one two-dimensional array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.builder, self.element = builder, context.get_data_type(kind.dtype)
        array = context.make_array(kind)(context, builder, value)
        self.data, self.shape = array.data, cgutils.unpack_tuple(builder, array.shape)
        self.strides = cgutils.unpack_tuple(builder, array.strides)

    def at(self, row: Any, column: Any, kind: Any) -> Any:
        down, across = map(self.builder.mul, (row, column), self.strides)
        start = self.builder.bitcast(self.data, POINTER)
        address = self.builder.gep(start, [self.builder.add(down, across)])
        return self.builder.bitcast(address, kind.as_pointer())


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    nothing = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(nothing, value, C_INT(0))
    return builder.shuffle_vector(first, nothing, ir.VectorType(C_INT, lanes)(None))


def _emit_part(
    builder: Any, operands: list[_Operand], scale: Any, rows: range, column: int, lanes: int
) -> None:
    out, left, right = operands
    vector, wide = ir.VectorType(left.element, lanes), ir.VectorType(out.element, lanes)
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
    with cgutils.for_range(builder, left.shape[1]) as loop:
        line = builder.load(right.at(loop.index, WORD(column), vector), align=1)
        for row, total in zip(rows, sums, strict=True):
            factor = builder.load(left.at(WORD(row), loop.index, left.element))
            product = builder.fmul(_spread(builder, factor, lanes), line, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for row, total in zip(rows, sums, strict=True):
        target = out.at(WORD(row), WORD(column), wide)
        change = builder.fpext(builder.load(total), wide)
        change = builder.fmul(_spread(builder, scale, lanes), change)
        builder.store(builder.fadd(builder.load(target, align=1), change), target, align=1)


def _add_block(typing_context: Any, out: Any, scale: Any, left: Any, right: Any) -> Any:
    """Set out += scale * left @ right, for BLOCK_ROWS rows and BLOCK_BYTES of `right`'s width.

    The rows of `out` and `right` must be contiguous; `out` may have the higher precision.
    """
    itemsize = right.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = (out, values[0]), (left, values[2]), (right, values[3])
        operands = [_Operand(context, builder, *array) for array in arrays]
        rows, depth, width = WORD(BLOCK_ROWS), operands[1].shape[1], WORD(BLOCK_BYTES // itemsize)
        needs = (rows, width), (rows, depth), (depth, width)
        for operand, shape in zip(operands, needs, strict=True):
            for needed, length in zip(shape, operand.shape, strict=True):
                if context.enable_boundscheck:
                    cgutils.do_boundscheck(context, builder, needed, builder.add(length, WORD(1)))
        height, part_bytes = _register_block(context)
        for top in range(0, BLOCK_ROWS, height):
            for start in range(0, BLOCK_BYTES, part_bytes):
                part = range(top, top + height), start // itemsize, part_bytes // itemsize
                _emit_part(builder, operands, values[1], *part)
        return context.get_dummy_value()

    return types.none(out, out.dtype, left, right), emit


def _transpose_block(typing_context: Any, out: Any, source: Any) -> Any:
    """Set out = source.T for BLOCK_ROWS rows and columns; `out` may have the lower precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, given = map(functools.partial(_Operand, context, builder), signature.args, values)
        for length in (*target.shape, *given.shape) * context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, WORD(BLOCK_ROWS - 1), length)
        wide, narrow = (ir.VectorType(operand.element, BLOCK_ROWS) for operand in (given, target))
        rows, half = list(map(WORD, range(BLOCK_ROWS))), BLOCK_ROWS // 2
        lines = [
            builder.fptrunc(builder.load(given.at(r, WORD(0), wide), align=1), narrow) for r in rows
        ]
        # Each round of perfect shuffles trades a bit of the row's number for one of the column's.
        order = [lane // 2 + lane % 2 * BLOCK_ROWS for lane in range(2 * BLOCK_ROWS)]
        masks = [
            ir.VectorType(C_INT, BLOCK_ROWS)(order[k : k + BLOCK_ROWS]) for k in (0, BLOCK_ROWS)
        ]
        for _ in range(half.bit_length()):
            pairs = zip(lines[:half], lines[half:], strict=True)
            lines = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
        for row, line in zip(rows, lines, strict=True):
            builder.store(line, target.at(row, WORD(0), narrow), align=1)
        return context.get_dummy_value()

    return types.none(out, source), emit


def _emit_huge_page_advice(builder: Any, data: Any, size: Any) -> None:
    with builder.if_then(builder.icmp_signed(">", size, WORD(_HUGE_PAGE_BYTES))):
        page = builder.and_(builder.ptrtoint(data, WORD), WORD(-_PAGE_BYTES))
        advice = C_INT(mmap.MADV_HUGEPAGE)
        call_c(builder, "madvise", C_INT, builder.inttoptr(page, POINTER), size, advice)


def _zero_matrix(typing_context: Any, rows: Any, columns: Any, like: Any) -> Any:
    """Return zeros of `like`'s dtype that start on a cache line, on huge pages if they are many."""
    kind, itemsize = types.Array(like.dtype, 2, "C"), WORD(like.dtype.bitwidth // 8)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row_bytes = builder.mul(values[1], itemsize)
        size = builder.mul(values[0], row_bytes)
        owner = context.nrt.meminfo_alloc_aligned(builder, size, _LINE_BYTES)
        data = context.nrt.meminfo_data(builder, owner)
        if hasattr(mmap, "MADV_HUGEPAGE"):
            _emit_huge_page_advice(builder, data, size)
        cgutils.memset(builder, data, size, 0)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(data, array.data.type)
        populate_array(array, data, values[:2], [row_bytes, itemsize], itemsize, owner)
        return array._getvalue()

    return kind(types.int64, types.int64, like), emit


def _prefetch(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start loading an entry into the cache. It may lie beyond the matrix."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operand = _Operand(context, builder, matrix, values[0])
        entry = operand.at(values[1], values[2], POINTER.pointee)
        for_reading, near, as_data = C_INT(0), C_INT(2), C_INT(1)
        call_c(builder, "llvm.prefetch.p0", ir.VoidType(), entry, for_reading, near, as_data)
        return context.get_dummy_value()

    return types.none(matrix, types.int64, types.int64), emit


Array = NDArray[Any]
prefetch: Callable[[Array, int, int], None] = intrinsic(_prefetch)
add_block: Callable[[Array, float, Array, Array], None] = intrinsic(_add_block)
transpose_block: Callable[[Array, Array], None] = intrinsic(_transpose_block)
zero_matrix: Callable[[int, int, Array], Array] = intrinsic(_zero_matrix)
