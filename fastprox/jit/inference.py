"""Quicker type inference for the package's own routines."""

import functools
import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing import Context
from numba.cpython.builtins import do_minmax
from numba.extending import intrinsic


def _extremum(beats: Any) -> Any:
    def choose(typing_context: Any, first: Any, second: Any, *rest: Any) -> Any:
        kinds = tuple(map(types.unliteral, (first, second, *rest)))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            numbers = [*values[:2], *cgutils.unpack_tuple(builder, values[2])]
            return do_minmax(context, builder, kinds, numbers, beats)

        common = typing_context.unify_types(*kinds)
        return common(*kinds[:2], types.StarArgTuple.from_types(kinds[2:])), emit

    return intrinsic(choose)


# Numba compiles its own versions of these from Python, once for each signature.
_SUBSTITUTES = {id(min): _extremum(operator.lt), id(max): _extremum(operator.gt)}


class _Typing(Context):
    """Numba's typing context, which here remembers the signature of each operation."""

    def __init__(self) -> None:
        self.__dict__ = cpu_target.typing_context.__dict__

    _recall = functools.cache(lambda self, *call: Context.resolve_function_type(self, *call, {}))
    resolve_setitem = functools.cache(Context.resolve_setitem)

    def resolve_value_type(self, value: Any) -> Any:
        return super().resolve_value_type(_SUBSTITUTES.get(id(value), value))

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        home = getattr(getattr(function, "typing_key", None), "__module__", None)
        if keywords or home not in ("_operator", "builtins"):
            return super().resolve_function_type(function, arguments, keywords)
        return self._recall(function, tuple(arguments))


TYPING = _Typing()
