"""How Python reaches a running kernel: Ctrl-C, progress and the thread limit.

Each native thread owns a few shared words, which compiled code finds through
thread-local storage, so no kernel needs an argument for them. Ten times a
second `interrupted` takes the GIL, runs the signal handlers and the watcher,
and parks whatever they raise. The kernel then unwinds normally, which frees its
arrays, and `finish_call` raises the parked exception. A kernel's first parallel
loop asks Python for the thread limit in the same way, so small solves never do.

Under gevent or eventlet many greenlets share a thread's words, and may take turns
during a visit to Python. So the words never point to anything that a greenlet owns.
"""

import contextlib
import contextvars
import ctypes
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastprox.jit.limits import available_threads

WORD = ir.IntType(64)
POINTER = ir.IntType(8).as_pointer()
C_INT = ir.IntType(32)

_STOPPED, _THREADS, _NEXT_POLL, _PROGRESS, _EXCEPTION = range(5)
_POLL_MILLISECONDS = 100
_KEY_SYMBOL = "fastprox_control_key"


def _python_api(name: str, result: Any, *arguments: Any) -> Any:
    # A private prototype leaves those of ctypes.pythonapi as other libraries set them.
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


_key = _python_api("PyThread_tss_alloc", ctypes.c_void_p)()
_python_api("PyThread_tss_create", ctypes.c_int, ctypes.c_void_p)(_key)
llvmlite.binding.add_symbol(_KEY_SYMBOL, _key)
_store_for_thread = _python_api("PyThread_tss_set", ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
_restore_exception = _python_api("PyErr_Restore", None, *[ctypes.c_void_p] * 3)
_thread_state = _python_api("PyThreadState_GetDict", ctypes.c_void_p)
_watcher = contextvars.ContextVar[Callable[[int], object] | None]("fastprox_watcher", default=None)


class _ThisThread(threading.local):
    def __init__(self) -> None:
        # A patched `threading.local` dies with its greenlet, so the thread's state owns the words.
        state = ctypes.cast(_thread_state(), ctypes.py_object).value
        self.words = state.setdefault(_KEY_SYMBOL, (ctypes.c_int64 * (_EXCEPTION + 3))())
        _store_for_thread(_key, ctypes.addressof(self.words))


this_thread = _ThisThread()


def finish_call(words: Any) -> None:
    """Forget the thread limit, and raise the exception that stopped the kernel, if one did."""
    words[_THREADS] = 0
    if words[_STOPPED]:
        words[_STOPPED] = 0
        _restore_exception(*words[_EXCEPTION:])


@contextlib.contextmanager
def watching(watcher: Callable[[int], object]) -> Iterator[None]:
    """Call `watcher(progress)` while this thread's kernels run; it raises to stop them."""
    words, token = this_thread.words, _watcher.set(watcher)
    outer_progress, words[_PROGRESS] = words[_PROGRESS], 0
    try:
        yield
    finally:
        words[_PROGRESS] = outer_progress
        _watcher.reset(token)


def _look() -> None:
    words = this_thread.words
    words[_THREADS] = 0  # another greenlet may run next, under a limit of its own
    if watcher := _watcher.get():
        watcher(words[_PROGRESS])


def _count_threads() -> None:
    this_thread.words[_THREADS] = available_threads()


for _errand in (_look, _count_threads):
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_errand))  # machine code holds on to it
    llvmlite.binding.add_symbol(f"fastprox{_errand.__name__}", id(_errand))


def call_c(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to a C function of this process."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(builder.bitcast(function, prototype.as_pointer()), arguments)


def word_at(builder: Any, words: Any, index: int, kind: Any = WORD) -> Any:
    """Emit a pointer to one word of a block, seen as holding a `kind`."""
    start = builder.bitcast(words, WORD.as_pointer())
    return builder.bitcast(builder.gep(start, [WORD(index)]), kind.as_pointer())


def emit_symbol(builder: Any, name: str) -> Any:
    """Emit the address that was given to LLVM under a name."""
    module = builder.module
    return module.globals.get(name) or ir.GlobalVariable(module, POINTER.pointee, name)


def _emit_control_words(builder: Any) -> Any:
    """Emit a pointer to this thread's words; it is null in the workers of a parallel loop."""
    return call_c(builder, "PyThread_tss_get", POINTER, emit_symbol(builder, _KEY_SYMBOL))


def emit_milliseconds(builder: Any) -> Any:
    """Emit a reading of a steady clock."""
    if os.name == "nt":
        return builder.sext(call_c(builder, "clock", C_INT), WORD)
    moment = cgutils.alloca_once(builder, WORD, size=2)
    call_c(builder, "clock_gettime", C_INT, C_INT(time.CLOCK_MONOTONIC), moment)
    seconds, nanoseconds = (builder.load(word_at(builder, moment, index)) for index in range(2))
    return builder.add(builder.mul(seconds, WORD(1000)), builder.sdiv(nanoseconds, WORD(10**6)))


def define(module: Any, emit: Callable[..., None], prototype: Any) -> Any:
    """Return a function that routines share. `emit(builder, *arguments)` writes its body."""
    function = cgutils.get_or_insert_function(module, prototype, f"fastprox.{emit.__name__}")
    if not function.blocks:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        function.attributes.add("optsize")
        emit(ir.IRBuilder(function.append_basic_block()), *function.args)
    return function


def call_shared(builder: Any, emit: Callable[..., None], result: Any, *arguments: Any) -> Any:
    """Emit a call to the function that `define` makes."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(define(builder.module, emit, prototype), arguments)


def _emit_visit_to_python(builder: Any, words: Any, errand: Callable[[], None]) -> None:
    stopped = word_at(builder, words, _STOPPED)
    with builder.if_then(cgutils.is_null(builder, builder.load(stopped))):
        gil = call_c(builder, "PyGILState_Ensure", C_INT)
        signalled = call_c(builder, "PyErr_CheckSignals", C_INT)
        with builder.if_then(cgutils.is_null(builder, signalled)):
            function = emit_symbol(builder, f"fastprox{errand.__name__}")
            answer = call_c(builder, "PyObject_CallNoArgs", POINTER, function)
            call_c(builder, "Py_DecRef", ir.VoidType(), answer)
        error = call_c(builder, "PyErr_Occurred", POINTER)
        with builder.if_then(cgutils.is_not_null(builder, error)):
            parts = [word_at(builder, words, _EXCEPTION + part, POINTER) for part in range(3)]
            call_c(builder, "PyErr_Fetch", ir.VoidType(), *parts)
            builder.store(WORD(1), stopped)
        call_c(builder, "PyGILState_Release", ir.VoidType(), gil)


def _emit_poll(builder: Any) -> None:
    words = _emit_control_words(builder)
    with builder.if_then(cgutils.is_null(builder, words)):
        builder.ret(cgutils.false_bit)
    now, next_poll = emit_milliseconds(builder), word_at(builder, words, _NEXT_POLL)
    with builder.if_then(builder.icmp_signed(">=", now, builder.load(next_poll))):
        builder.store(builder.add(now, WORD(_POLL_MILLISECONDS)), next_poll)
        _emit_visit_to_python(builder, words, _look)
    builder.ret(cgutils.is_not_null(builder, builder.load(word_at(builder, words, _STOPPED))))


def emit_poll(builder: Any) -> Any:
    """Emit the test behind `interrupted`."""
    return call_shared(builder, _emit_poll, cgutils.bool_t)


def emit_thread_count(builder: Any) -> Any:
    """Emit this thread's limit on threads. It is 0 in a helper, and may be after Ctrl-C."""
    words, count = _emit_control_words(builder), cgutils.alloca_once(builder, WORD)
    with builder.if_then(cgutils.is_not_null(builder, words)):
        threads = word_at(builder, words, _THREADS)
        with builder.if_then(cgutils.is_null(builder, builder.load(threads))):
            _emit_visit_to_python(builder, words, _count_threads)
        builder.store(builder.load(threads), count)
    return builder.load(count)


def _interrupted(typing_context: Any) -> Any:
    """Say whether the solve must unwind now. It costs about 30 ns, and once true stays true."""
    return types.boolean(), lambda context, builder, signature, arguments: emit_poll(builder)


def _report_progress(typing_context: Any, done: Any) -> Any:
    """Publish the count that the watcher receives."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = _emit_control_words(builder)
        with builder.if_then(cgutils.is_not_null(builder, words)):
            builder.store(arguments[0], word_at(builder, words, _PROGRESS))
        return context.get_dummy_value()

    return types.none(types.int64), emit


interrupted: Callable[[], bool] = intrinsic(_interrupted)
report_progress: Callable[[int], None] = intrinsic(_report_progress)
