"""How Python reaches a running kernel: Ctrl-C, progress and the thread limit.

Each Python thread owns a few shared words, which compiled code finds through
thread-local storage, so no kernel needs an argument for them. Ten times a
second `interrupted` takes the GIL, runs the signal handlers and the watcher,
and parks whatever they raise. The kernel then unwinds normally, which frees its
arrays, and `raise_if_interrupted` raises the parked exception.
"""

import contextlib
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

WORD = ir.IntType(64)
POINTER = ir.IntType(8).as_pointer()
C_INT = ir.IntType(32)

STOPPED, THREADS, _NEXT_POLL, _WATCHER, _PROGRESS, _EXCEPTION = range(6)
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


def available_threads() -> int:
    """Count the cores that a solve may use, within the limits that joblib and Dask set."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        limit = os.environ.get(variable, "")
        if limit.isdecimal() and int(limit) > 0:
            return min(cores, int(limit))
    return cores


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.words = (ctypes.c_int64 * (_EXCEPTION + 3))()
        self.words[THREADS] = available_threads()
        _store_for_thread(_key, ctypes.addressof(self.words))


this_thread = _ThisThread()


def raise_if_interrupted(words: Any) -> None:
    """Raise the exception that stopped this thread's last kernel, if one did."""
    if words[STOPPED]:
        words[STOPPED] = 0
        _restore_exception(*words[_EXCEPTION:])


@contextlib.contextmanager
def _setting(word: int, value: int) -> Iterator[None]:
    words = this_thread.words
    previous, words[word] = words[word], value
    try:
        yield
    finally:
        words[word] = previous


def thread_limit(count: int) -> contextlib.AbstractContextManager[None]:
    """Let the kernels that this thread calls use at most `count` cores."""
    return _setting(THREADS, max(1, min(count, available_threads())))


@contextlib.contextmanager
def watching(watcher: Callable[[int], object]) -> Iterator[None]:
    """Call `watcher(progress)` while this thread's kernels run; it raises to stop them."""
    words = this_thread.words

    def look() -> None:
        watcher(words[_PROGRESS])

    with _setting(_PROGRESS, 0), _setting(_WATCHER, id(look)):
        yield


def call_c(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to a C function of this process."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(builder.bitcast(function, prototype.as_pointer()), arguments)


def word_at(builder: Any, words: Any, index: int, kind: Any = WORD) -> Any:
    """Emit a pointer to one word of a block, seen as holding a `kind`."""
    start = builder.bitcast(words, WORD.as_pointer())
    return builder.bitcast(builder.gep(start, [WORD(index)]), kind.as_pointer())


def emit_control_words(builder: Any) -> Any:
    """Emit a pointer to this thread's words; it is null in the workers of a parallel loop."""
    key = builder.module.globals.get(_KEY_SYMBOL)
    if key is None:
        key = ir.GlobalVariable(builder.module, POINTER.pointee, _KEY_SYMBOL)
    return call_c(builder, "PyThread_tss_get", POINTER, key)


def emit_milliseconds(builder: Any) -> Any:
    """Emit a reading of a steady clock."""
    if os.name == "nt":
        return builder.sext(call_c(builder, "clock", C_INT), WORD)
    moment = cgutils.alloca_once(builder, WORD, size=2)
    call_c(builder, "clock_gettime", C_INT, C_INT(time.CLOCK_MONOTONIC), moment)
    seconds, nanoseconds = (builder.load(word_at(builder, moment, index)) for index in range(2))
    return builder.add(builder.mul(seconds, WORD(1000)), builder.sdiv(nanoseconds, WORD(10**6)))


def _emit_visit_to_python(builder: Any, words: Any) -> None:
    gil = call_c(builder, "PyGILState_Ensure", C_INT)
    signalled = call_c(builder, "PyErr_CheckSignals", C_INT)
    watcher = builder.load(word_at(builder, words, _WATCHER, POINTER))
    quiet = cgutils.is_null(builder, signalled)
    with builder.if_then(builder.and_(quiet, cgutils.is_not_null(builder, watcher))):
        answer = call_c(builder, "PyObject_CallNoArgs", POINTER, watcher)
        call_c(builder, "Py_DecRef", ir.VoidType(), answer)
    with builder.if_then(cgutils.is_not_null(builder, call_c(builder, "PyErr_Occurred", POINTER))):
        parts = [word_at(builder, words, _EXCEPTION + part, POINTER) for part in range(3)]
        call_c(builder, "PyErr_Fetch", ir.VoidType(), *parts)
        builder.store(WORD(1), word_at(builder, words, STOPPED))
    call_c(builder, "PyGILState_Release", ir.VoidType(), gil)


def _define_poll(module: Any) -> Any:
    prototype = ir.FunctionType(cgutils.bool_t, [])
    poll = cgutils.get_or_insert_function(module, prototype, "fastprox_poll")
    if poll.blocks:
        return poll
    poll.linkage = "linkonce_odr"
    poll.attributes.add("noinline")
    builder = ir.IRBuilder(poll.append_basic_block())
    words = emit_control_words(builder)
    with builder.if_then(cgutils.is_null(builder, words)):
        builder.ret(cgutils.false_bit)
    stopped, next_poll = word_at(builder, words, STOPPED), word_at(builder, words, _NEXT_POLL)
    now = emit_milliseconds(builder)
    due = builder.icmp_signed(">=", now, builder.load(next_poll))
    with builder.if_then(builder.and_(due, cgutils.is_null(builder, builder.load(stopped)))):
        builder.store(builder.add(now, WORD(_POLL_MILLISECONDS)), next_poll)
        _emit_visit_to_python(builder, words)
    builder.ret(cgutils.is_not_null(builder, builder.load(stopped)))
    return poll


def emit_poll(builder: Any) -> Any:
    """Emit the test behind `interrupted`."""
    return builder.call(_define_poll(builder.module), [])


def _interrupted(typing_context: Any) -> Any:
    """Say whether the solve must unwind now. It costs about 30 ns, and once true stays true."""
    return types.boolean(), lambda context, builder, signature, arguments: emit_poll(builder)


def _report_progress(typing_context: Any, done: Any) -> Any:
    """Publish the count that the watcher receives."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = emit_control_words(builder)
        with builder.if_then(cgutils.is_not_null(builder, words)):
            builder.store(arguments[0], word_at(builder, words, _PROGRESS))
        return context.get_dummy_value()

    return types.none(types.int64), emit


interrupted: Callable[[], bool] = intrinsic(_interrupted)
report_progress: Callable[[int], None] = intrinsic(_report_progress)
