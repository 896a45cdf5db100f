"""Indexing and slicing of contiguous arrays, in a few LLVM instructions without branches."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types

from fastprox.jit.control import WORD

# The members of Numba's record of an array.
MEMINFO, _PARENT, _SIZE, _ITEMSIZE, _DATA, SHAPE, _STRIDES = range(7)


def is_plain(kind: Any) -> bool:
    """Say whether a type is a C-contiguous array of real numbers."""
    if not (type(kind) is types.Array and kind.layout == "C" and kind.ndim and kind.aligned):
        return False
    return isinstance(kind.dtype, types.Integer | types.Float)


def member(builder: Any, record: Any, *path: int) -> Any:
    """Return a member of a record, without an instruction if it has just been put there."""
    while isinstance(record, ir.InsertValue):
        if tuple(record.indices) == path:
            return record.value
        if record.indices[0] == path[0] and len(record.indices) != len(path):
            break
        record = record.aggregate
    if path == (MEMINFO,) and isinstance(record, ir.Constant) and record.constant is None:
        return record.type.elements[MEMINFO](None)
    return builder.extract_value(record, list(path))


def make_view(
    context: Any, builder: Any, kind: Any, data: Any, shape: Sequence[Any], meminfo: Any = None
) -> Any:
    """Return a C-contiguous array. Without `meminfo` it is borrowed, and counts no references."""
    itemsize, size = WORD(context.get_abi_sizeof(data.type.pointee)), None
    members: dict[tuple[int, ...], Any] = {(_DATA,): data, (_ITEMSIZE,): itemsize}
    for axis in reversed(range(kind.ndim)):
        members[SHAPE, axis] = shape[axis]
        members[_STRIDES, axis] = itemsize if size is None else builder.mul(size, itemsize)
        size = shape[axis] if size is None else builder.mul(size, shape[axis], flags=["nsw"])
    members[_SIZE,] = size
    if meminfo is not None and not isinstance(meminfo, ir.Constant):
        members[MEMINFO,] = meminfo
    view = context.get_value_type(kind)(None)
    for path, value in members.items():
        view = builder.insert_value(view, value, list(path))
    return view


def _from_the_end(builder: Any, index: Any, length: Any) -> Any:
    if isinstance(index, ir.Constant) and index.constant >= 0:
        return index
    return builder.select(
        builder.icmp_signed("<", index, WORD(0)), builder.add(index, length), index
    )


def _clamped(builder: Any, value: Any, low: Any, high: Any) -> Any:
    value = builder.select(builder.icmp_signed("<", value, low), low, value)
    return builder.select(builder.icmp_signed(">", value, high), high, value)


def locate(
    context: Any, builder: Any, array: Any, ndim: int, indices: Sequence[tuple[Any, Any]]
) -> tuple[Any, list[Any]]:
    """Return the address and the shape of ``array[indices]``, given each index's type and value.

    A slice has no step.
    """
    offset, shape = None, []
    for axis in range(ndim):
        length = member(builder, array, SHAPE, axis)
        kind, start = indices[axis] if axis < len(indices) else (None, None)
        if kind is None:
            shape.append(length)
        elif isinstance(kind, types.SliceType):
            start, stop = (
                _from_the_end(builder, member(builder, start, k), length) for k in (0, 1)
            )
            start = _clamped(builder, start, WORD(0), length)
            shape.append(builder.sub(_clamped(builder, stop, start, length), start))
        else:
            start = context.cast(builder, start, kind, types.intp)
            start = _from_the_end(builder, start, length) if kind.signed else start
        if offset is not None:
            offset = builder.mul(offset, length)
            start = offset if start is None else builder.add(offset, start)
        offset = start
    return builder.gep(member(builder, array, _DATA), [offset]), shape
