"""How an object's fields lie in its block of words, for Python and for compiled code.

A number or a handle takes one word. An array takes its address, its shape, and
a word for the allocation that it owns if compiled code assigned it.
"""

import ctypes
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.runtime import _nrt_python
from numba.extending import lower_getattr_generic, lower_setattr_generic, models, register_model

from fastprox.jit.control import POINTER, word_at
from fastprox.jit.interfaces import Interface
from fastprox.jit.views import make_view

_OBJECT_HEADER_BYTES = object.__basicsize__
_NUMBERS = (
    ((float, np.floating), types.float64),
    ((bool, np.bool_), types.boolean),
    ((int, np.integer), types.int64),
)
_word_at_address = ctypes.c_int64.from_address
_release = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_nrt_python.c_helpers["MemInfo_release"])


class Field(NamedTuple):
    kind: Any
    word: int
    mutable: bool


class SelfType(types.Type):
    """Numba's type for `self` in the methods of one class with one set of field types."""

    def __init__(self, owner: str, kinds: Mapping[str, Any], mutable: tuple[str, ...]) -> None:
        self.owner = owner
        self.fields: dict[str, Field] = {}
        self.words, self.format = 1, "=q"  # of `struct`
        for name, kind in kinds.items():
            self.fields[name] = Field(kind, self.words, name in mutable)
            size = kind.ndim + 2 if isinstance(kind, types.Array) else 1
            self.words += size
            self.format += {types.float64: "d", types.boolean: "?7x"}.get(kind, f"{size}q")
        self.allocation_words = [
            field.word + field.kind.ndim + 1
            for field in self.fields.values()
            if field.mutable and isinstance(field.kind, types.Array)
        ]
        super().__init__(f"{owner}({', '.join(f'{n}: {kind}' for n, kind in kinds.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"{self.owner}.{zlib.crc32(self.name.encode()):x}", ()


register_model(SelfType)(models.OpaqueModel)


def encode(fields: Mapping[str, Any]) -> tuple[tuple[Any, ...], list[Any]]:
    """Return a cheap key for each field's type, and the contents of the fields' words."""
    keys: list[Any] = []
    words: list[Any] = []
    for value in fields.values():
        if isinstance(value, np.ndarray):
            shape = value.shape
            keys.append((value.dtype, len(shape), value.flags.c_contiguous))
            # NumPy's C interface fixes where the address lies, and its Python ways to it are slow.
            words += (_word_at_address(id(value) + _OBJECT_HEADER_BYTES).value, *shape, 0)
        else:
            keys.append(type(value))
            words.append(value.address if isinstance(value, Interface) else value)
    return tuple(keys), words


def field_type(name: str, key: Any) -> Any:
    """Return the Numba type behind a key from `encode`."""
    if isinstance(key, tuple):
        dtype, ndim, contiguous = key
        if not (ndim and contiguous and dtype.isnative):
            raise TypeError(f"field {name!r} must be a C-contiguous array in native byte order")
        return types.Array(from_dtype(dtype), ndim, "C")
    if issubclass(key, Interface):
        return key._numba_type_
    for classes, kind in _NUMBERS:
        if issubclass(key, classes):
            return kind
    raise TypeError(f"field {name!r} is a {key.__name__}; compiled code takes numbers and arrays")


def release_arrays(self_type: SelfType, words: Any) -> None:
    """Free the arrays that compiled code assigned to an object's fields."""
    for word in self_type.allocation_words:
        if words[word]:
            _release(words[word])


def _stored_type(context: Any, kind: Any) -> Any:
    return context.get_value_type(types.int64 if kind == types.boolean else kind)


@lower_getattr_generic(SelfType)
def _emit_read(context: Any, builder: Any, self_type: SelfType, block: Any, name: str) -> Any:
    kind, word, mutable = self_type.fields[name]
    for argument in builder.function.args:
        if argument.name == "arg.self":  # so that a load under a condition can leave a loop too
            argument.attributes.align, argument.attributes.dereferenceable = 8, 8 * self_type.words

    def load(offset: int, stored: Any) -> Any:
        value = builder.load(word_at(builder, block, word + offset, _stored_type(context, stored)))
        if not mutable:  # lets the compiler lift the load out of loops
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(kind, types.Array):
        value = load(0, kind)
        return cgutils.is_not_null(builder, value) if kind == types.boolean else value
    shape = [load(1 + axis, types.int64) for axis in range(kind.ndim)]
    return make_view(context, builder, kind, load(0, types.CPointer(kind.dtype)), shape)


@lower_setattr_generic(SelfType)
def _emit_write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    self_type, given = signature.args
    kind, word, mutable = self_type.fields[name]
    if not mutable:
        raise TypeError(f"{self_type.owner} must list {name!r} in mutable_fields to assign it")
    block, value = arguments[0], context.cast(builder, arguments[1], given, kind)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        allocation = word_at(builder, block, word + kind.ndim + 1, POINTER)
        context.nrt.incref(builder, kind, value)
        context.nrt.decref(builder, types.MemInfoPointer(types.voidptr), builder.load(allocation))
        parts = [array.data, *cgutils.unpack_tuple(builder, array.shape), array.meminfo]
    elif kind == types.boolean:
        parts = [builder.zext(value, _stored_type(context, kind))]
    else:
        parts = [value]
    for offset, part in enumerate(parts):
        builder.store(part, word_at(builder, block, word + offset, part.type))
