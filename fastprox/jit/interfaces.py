"""Interfaces: how a kernel calls an object whose class it does not know.

A handle is the address of a block of words. The block starts with the address
of a table of compiled methods, and goes on with the object's fields. A kernel
sees only the interface, so it is compiled once for all losses, penalties and
matrix formats, and a user's class never enters the disk cache.
"""

import inspect
from typing import Any, ClassVar, get_args, get_origin

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_new_ref
from numba.core.typing.templates import AttributeTemplate, ConcreteTemplate, infer_getattr
from numba.extending import NativeValue, lower_builtin, models, register_model, unbox

from fastprox.jit.control import POINTER, word_at

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, None: types.none}
_INTERFACES: dict[str, type["Interface"]] = {}


class HandleType(types.Type):
    """Numba's type for the handles of one interface."""


register_model(HandleType)(models.OpaqueModel)


@unbox(HandleType)
def _unbox_handle(handle_type: HandleType, handle: Any, unboxing: Any) -> NativeValue:
    address = unboxing.pyapi.object_getattr_string(handle, "address")
    pointer = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(pointer)


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([_numba_type(part) for part in get_args(annotation)])
    if inspect.isclass(annotation) and issubclass(annotation, Interface):
        return annotation._numba_type_
    return annotation.__metadata__[0]


def _method_signature(method: Any) -> Any:
    declared = inspect.signature(method, eval_str=True)
    parameters = list(declared.parameters.values())[1:]
    return _numba_type(declared.return_annotation)(*(_numba_type(p.annotation) for p in parameters))


def _register_call(handle_type: HandleType, name: str, slot: int) -> None:
    @lower_builtin((handle_type, name), handle_type, types.VarArg(types.Any))
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        prototype = convention.get_function_type(signature.return_type, signature.args)
        table = builder.load(word_at(builder, arguments[0], 0, POINTER))
        method = builder.load(word_at(builder, table, slot, prototype.as_pointer()))
        status, result = convention.call_function(
            builder, method, signature.return_type, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return impl_ret_new_ref(context, builder, signature.return_type, result)


class Interface:
    """A set of annotated methods that compiled code may call; its instances are handles.

    Subclass it and declare each method with a docstring for a body. Arguments go
    by position, and are numbers, arrays from `fastprox.jit.arrays` or handles.
    """

    _numba_type_: ClassVar[HandleType]
    signatures: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        cls._numba_type_ = HandleType(f"{cls.__module__}.{cls.__name__}")
        _INTERFACES[cls._numba_type_.name] = cls
        declared = {name: item for name, item in vars(cls).items() if inspect.isfunction(item)}
        cls.signatures = cls.signatures | {
            name: _method_signature(method) for name, method in declared.items()
        }
        for slot, name in enumerate(cls.signatures):
            _register_call(cls._numba_type_, name, slot)
        for name in declared:
            delattr(cls, name)  # a call from Python must fail, not do nothing

    def __init__(self, address: int, owner: object) -> None:
        self.address = address
        self.owner = owner


@infer_getattr
class _HandleMethods(AttributeTemplate):
    key = HandleType

    def generic_resolve(self, handle_type: HandleType, name: str) -> Any:
        signatures = _INTERFACES[handle_type.name].signatures
        if name not in signatures:
            return None

        class Call(ConcreteTemplate):
            key = (handle_type, name)
            cases = (signatures[name].replace(recvr=handle_type),)

        return types.BoundFunction(Call, handle_type)
