"""Shorter LLVM code for the commonest statements of the package's own routines.

Numba spills every record to the stack and leaves LLVM to clean up. Writing, parsing and removing
that code took a third of a first fit's time. Anything not listed here is left to Numba.
"""

import functools
import operator
from typing import Any, ClassVar, NamedTuple

from llvmlite.ir import Constant
from numba import types
from numba.core import cgutils, ir
from numba.core.callconv import RETCODE_NONE, RETCODE_OK, CPUCallConv
from numba.core.compiler_machinery import register_pass
from numba.core.cpu import CPUContext
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from fastprox.jit.control import WORD
from fastprox.jit.inference import TYPING
from fastprox.jit.views import MEMINFO, SHAPE, is_plain, locate, make_view, member

_UNCOUNTED = types.Number | types.Boolean | types.RangeType | types.RangeIteratorType
_HIGHEST_UNROLLED_POWER = 4


class _Status(NamedTuple):
    """How a call ended: the part of Numba's record that a caller reads."""

    code: Any
    excinfoptr: Any
    is_none: Any
    is_error: Any


class _Calls(CPUCallConv):
    """Numba's calling convention. Without a `try` in the caller, an error simply returns."""

    def _get_return_status(self, builder: Any, code: Any, excinfoptr: Any) -> Any:
        if not getattr(builder, "never_catches", False):
            return super()._get_return_status(builder, code, excinfoptr)
        is_none = builder.icmp_signed("==", code, RETCODE_NONE)
        is_error = builder.icmp_signed("!=", builder.select(is_none, RETCODE_OK, code), RETCODE_OK)
        return _Status(code, excinfoptr, is_none, is_error)

    def return_status_propagate(self, builder: Any, status: Any) -> None:
        if isinstance(status, _Status):
            builder.store(status.excinfoptr, self._get_excinfo_argument(builder.function))
            builder.ret(status.code)
        else:
            super().return_status_propagate(builder, status)


class _Context(CPUContext):
    call_conv = property(_Calls)


class Lowering(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        function = self.func_ir.func_id.func
        self.context.__class__ = _Context  # each function has a copy of the context
        self.builder.never_catches = not function.__code__.co_exceptiontable
        self._arguments: dict[str, Any] = {}
        if hasattr(function, "never_inlined"):
            self.function.attributes.add("noinline")

    @functools.cached_property
    def _definitions(self) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        for block in self.blocks.values():
            for statement in block.find_insts(ir.Assign):
                found.setdefault(statement.target.name, []).append(statement.value)
        return found

    def _call_behind(self, variable: Any) -> Any:
        first, *others = self._definitions[variable.name]
        return first if not others and getattr(first, "op", None) == "call" else None

    def _callee(self, call: Any) -> Any:
        return getattr(self.typeof(call.func.name), "typing_key", None)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del):
            kind = self.fndesc.typemap[inst.value]
            if inst.value in self._arguments or isinstance(kind, _UNCOUNTED):
                return
        elif isinstance(inst, ir.Assign) and isinstance(inst.value, ir.Arg):
            name, kind = inst.target.name, self.typeof(f"arg.{inst.value.name}")
            # The caller keeps an argument alive, so one that is never assigned needs no count.
            if len(self._definitions[name]) == 1 and kind == self.typeof(name):
                self._arguments[name] = self.fnargs[inst.value.index]
                return
        super().lower_inst(inst)

    def loadvar(self, name: str) -> Any:
        return self._arguments[name] if name in self._arguments else super().loadvar(name)

    def _count(self, change: Any, kind: Any, value: Any) -> None:
        if type(kind) is types.Array:
            kind, value = types.MemInfoPointer(kind.dtype), member(self.builder, value, MEMINFO)
        if not isinstance(kind, _UNCOUNTED) and not isinstance(value, Constant):
            change(self.builder, kind, value)

    def incref(self, typ: Any, val: Any) -> None:
        self._count(self.context.nrt.incref, typ, val)

    def decref(self, typ: Any, val: Any) -> None:
        self._count(self.context.nrt.decref, typ, val)

    def _locate(self, array: Any, index: Any) -> tuple[Any, list[Any]] | None:
        """Return what `locate` does, or None for indexing that it does not cover."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(index_kind, types.BaseTuple)
        kinds = [types.unliteral(part) for part in (index_kind if several else [index_kind])]
        if self.context.enable_boundscheck or not (is_plain(kind) and kinds):
            return None
        leading = all(isinstance(part, types.Integer) for part in kinds[:-1])
        if not (
            leading and (isinstance(kinds[-1], types.Integer) or kinds[-1] == types.slice2_type)
        ):
            return None
        value = self.loadvar(index.name)
        values = [member(self.builder, value, k) for k in range(len(kinds))] if several else [value]
        indices = list(zip(kinds, values, strict=True))
        return locate(self.context, self.builder, self.loadvar(array.name), kind.ndim, indices)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind = signature.return_type
        if not (place := self._locate(value, index)) or (place[1] and not is_plain(kind)):
            return super().lower_getitem(resty, expr, value, index, signature)
        if place[1]:
            meminfo = member(self.builder, self.loadvar(value.name), MEMINFO)
            item = make_view(self.context, self.builder, kind, *place, meminfo)
            self.incref(kind, item)
        else:
            item = self.builder.load(place[0])
        return self.context.cast(self.builder, item, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if not (place := self._locate(target_var, index_var)) or place[1]:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        return self.builder.store(self._cast_var(value_var, signature.args[0].dtype), place[0])

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature, builder = self.fndesc.calltypes[expr], self.builder
        kind = signature.return_type
        exponent = getattr(self.typeof(expr.rhs.name), "literal_value", None)
        if not all(isinstance(part, types.Integer | types.Float) for part in signature.args):
            return super().lower_binop(resty, expr, op)
        if op is not operator.pow:
            operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
            function = TYPING.resolve_value_type(op)
            exact = TYPING.resolve_function_type(function, signature.args, {})
            result = self.context.get_function(function, exact)(builder, operands)
        elif type(exponent) is int and 1 <= exponent <= _HIGHEST_UNROLLED_POWER:
            times = builder.fmul if isinstance(kind, types.Float) else builder.mul
            result = functools.reduce(times, [self._cast_var(expr.lhs, kind)] * exponent)
        else:
            return super().lower_binop(resty, expr, op)
        return self.context.cast(builder, result, kind, resty)

    def _record(self, kind: Any, *members: Any) -> Any:
        record = self.context.get_value_type(kind)(None)
        for index, value in enumerate(members):
            record = self.builder.insert_value(record, value, index)
        return record

    def _call(self, resty: Any, expr: Any) -> Any:
        callee, arguments = self._callee(expr), expr.args
        if expr.vararg or expr.kws:
            return None
        if callee is len and type(self.typeof(arguments[0].name)) is types.Array:
            return member(self.builder, self.loadvar(arguments[0].name), SHAPE, 0)
        if callee is range and resty == types.range_state64_type and len(arguments) < 3:
            ends = [WORD(0), *(self._cast_var(end, types.intp) for end in arguments)]
            return self._record(resty, *ends[-2:], WORD(1))
        return None

    def _getiter(self, resty: Any, expr: Any) -> Any:
        call, builder = self._call_behind(expr.value), self.builder
        if not (resty == types.range_iter64_type and call and self._callee(call) is range):
            return None
        if call.vararg or len(call.args) == 3:
            return None
        start, stop = (member(builder, self.loadvar(expr.value.name), k) for k in (0, 1))
        position, remaining = (cgutils.alloca_once(builder, WORD) for _ in range(2))
        builder.store(start, position)
        count = builder.sub(stop, start)
        builder.store(
            builder.select(builder.icmp_signed(">", count, WORD(0)), count, WORD(0)), remaining
        )
        return self._record(resty, position, stop, WORD(1), remaining)

    def _iternext(self, resty: Any, expr: Any) -> Any:
        if self.typeof(expr.value.name) != types.range_iter64_type:
            return None
        builder, iterator = self.builder, self.loadvar(expr.value.name)
        position, step, remaining = (member(builder, iterator, k) for k in (0, 2, 3))
        value, count = builder.load(position), builder.load(remaining)
        builder.store(builder.add(value, step), position)
        builder.store(builder.sub(count, WORD(1), flags=["nsw"]), remaining)
        return self._record(resty, value, builder.icmp_signed(">", count, WORD(0)))

    def _pair_member(self, resty: Any, expr: Any) -> Any:
        item = member(self.builder, self.loadvar(expr.value.name), int(expr.op == "pair_second"))
        self.incref(resty, item)
        return item

    _SHORT_FORMS: ClassVar[dict[str, Any]] = {
        "call": _call,
        "getiter": _getiter,
        "iternext": _iternext,
        "pair_first": _pair_member,
        "pair_second": _pair_member,
    }

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        form = self._SHORT_FORMS.get(expr.op)
        value = form(self, resty, expr) if form else None
        return super().lower_expr(resty, expr) if value is None else value


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    _name, lowering_class = "fastprox_lowering", Lowering
