"""Classes whose methods run compiled, and their way into a kernel."""

import array
import dataclasses
import functools
import hashlib
import inspect
import numbers
import struct
import uuid
import weakref
from typing import Any, ClassVar, TypeVar, cast, dataclass_transform

from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr

from fastprox.jit.cache import DiskCache
from fastprox.jit.compiler import Routine, compiling, deferring_ctrl_c
from fastprox.jit.fields import SelfType, encode, field_type, release_arrays
from fastprox.jit.interfaces import Interface
from fastprox.jit.linking import link_table
from fastprox.sources import is_untouched

Handle = TypeVar("Handle", bound=Interface)

_CLASSES: dict[str, type["CompiledObject"]] = {}


class CompiledObject:
    """A dataclass whose methods compiled code can call, on itself or through a `handle`.

    Inside such a method `self` offers the entries of `compiled_fields` and the
    class's other methods. Arrays are shared with Python, not copied. Only the
    fields named in `mutable_fields` may be assigned, and Python does not see
    those assignments. Assign an array field a fresh array, never a view of
    another field; views of its old array are then void.
    """

    mutable_fields: ClassVar[tuple[str, ...]] = ()
    _frozen: ClassVar[bool] = False
    _home: ClassVar[str]
    _identity: ClassVar[str]
    _is_float: ClassVar[dict[str, bool]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=cls._frozen, eq=False, repr=False)(cls)
        cls._home = cls.__module__
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._is_float = {field.name: field.type in (float, "float") for field in fields}
        # A notebook may define a name twice, and each definition needs its own code.
        scope = cls.__module__ if is_untouched(cls.__module__) else f"outside{uuid.uuid4().hex}"
        cls._identity = f"{scope}.{cls.__name__}"
        _CLASSES[cls._identity] = cls

    def compiled_fields(self) -> dict[str, Any]:
        """Return what `self` holds in compiled code: numbers, contiguous arrays and handles."""
        values = {}
        for name, is_float in self._is_float.items():
            value = values[name] = getattr(self, name)
            # Lq(1) and Lq(1.0) share their machine code.
            if is_float and type(value) is not float and isinstance(value, numbers.Real):
                values[name] = float(value)
        return values


@dataclass_transform(eq_default=False)
class Compiled(CompiledObject):
    """A private `CompiledObject`, such as a solver's state."""


@dataclass_transform(eq_default=False, frozen_default=True)
class Frozen(CompiledObject):
    """A `CompiledObject` that users hold, and so cannot be changed."""

    _frozen: ClassVar[bool] = True


@functools.cache
def _method(owner: str, name: str) -> Routine:
    cls = _CLASSES[owner]
    if not inspect.isfunction(getattr(cls, name, None)):
        raise TypeError(f"{cls.__name__} needs a method or field {name!r} to be used here")
    return Routine(getattr(cls, name))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = SelfType

    def generic_resolve(self, self_type: SelfType, name: str) -> Any:
        if name in self_type.fields:
            return self_type.fields[name].kind
        method = _method(self_type.owner, name)

        class Call(AbstractTemplate):
            key = method

            def generic(self, arguments: Any, keywords: Any) -> Any:
                found = method.compiled_for((self_type, *map(types.unliteral, arguments))).signature
                return found.return_type(*found.args[1:]).replace(recvr=self_type)

        return types.BoundFunction(Call, self_type)


def _compile_method(self_type: SelfType, name: str, declared: Any) -> Any:
    method, arguments = _method(self_type.owner, name), (self_type, *declared.args)
    compiled = method.compiled_for(arguments)
    if compiled.signature.return_type == declared.return_type:
        return compiled
    # Compile it again to convert its result, as when it returns 0 for a float.
    return Routine(method.py_func).compiled_for(declared.return_type(*arguments))


@functools.cache
@global_compiler_lock
@deferring_ctrl_c()
def _method_table(self_type: SelfType, interface: Any) -> int:
    """Return the address of a class's methods, in the order of an interface."""
    cls, context = _CLASSES[self_type.owner], cpu_target.target_context
    variant = f"{self_type} {interface.signatures}"
    symbol = f"fastprox_table_{hashlib.sha256(variant.encode()).hexdigest()[:32]}"
    cache = DiskCache(cls._home, cls.__name__)
    if state := cache.load(variant, context):
        context.codegen().unserialize_library(state)
    else:
        with compiling(cls._home):
            methods = [_compile_method(self_type, *entry) for entry in interface.signatures.items()]
            library = link_table(context, symbol, methods)
        if not library.has_dynamic_globals:
            cache.save(variant, context, library.serialize_using_object_code())
    return int(context.codegen()._engine.get_global_value_address(symbol))


@functools.cache
def _prepare(
    owner: str, interface: Any, names: tuple[str, ...], keys: tuple[Any, ...]
) -> tuple[SelfType, int]:
    kinds = {name: field_type(name, key) for name, key in zip(names, keys, strict=True)}
    self_type = SelfType(owner, kinds, _CLASSES[owner].mutable_fields)
    return self_type, _method_table(self_type, interface)


def handle(
    item: CompiledObject | type[CompiledObject],
    interface: type[Handle],
    fields: dict[str, Any] | None = None,
) -> Handle:
    """Compile or load the methods that `interface` asks of `item`, and return a handle to it.

    The handle keeps the fields alive. Each call makes a new one, with its own mutable fields.
    `fields` stands in for `item.compiled_fields()`, and then the class will do for the item.
    """
    fields = cast(CompiledObject, item).compiled_fields() if fields is None else fields
    keys, words = encode(fields)
    self_type, table = _prepare(item._identity, cast(Any, interface), tuple(fields), keys)
    block = array.array("q", struct.pack(self_type.format, table, *words))
    made = interface(block.buffer_info()[0], (block, fields))
    if self_type.allocation_words:
        weakref.finalize(made, release_arrays, self_type, block).atexit = False
    return made
