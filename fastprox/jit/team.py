"""The helper threads behind parallel loops.

Waking a sleeping core can take a millisecond, so a helper watches for the next loop for a
moment before it exits. One caller at a time leads the team, and the others work alone. The
leader waits only for helpers that have taken a seat, so a late or missing one costs nothing.
Helpers have ranks, and a loop that can use k of them calls on the first k, so the rest exit.
"""

import contextlib
import ctypes
import os
import platform
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils

from fastprox.jit.control import (
    C_INT,
    POINTER,
    WORD,
    call_c,
    call_shared,
    define,
    emit_milliseconds,
    emit_symbol,
    emit_thread_count,
    word_at,
)

WORK = ir.FunctionType(POINTER, [POINTER])
# One word has a bit for each living helper.
_MOST_THREADS = 64

_LINGER_MILLISECONDS = 10
_PAUSES_PER_YIELD = 32
_AFFINITY_WORDS = 16
_LED, _ALIVE, _RECRUITING, _WANTED, _SEATS, _FINISHED, _WORK, _JOB = range(8)
_SYMBOL = "fastprox_team"

_words = (ctypes.c_int64 * (_JOB + 1))()
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_words))  # a helper may outlive the interpreter
llvmlite.binding.add_symbol(_SYMBOL, ctypes.addressof(_words))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: ctypes.memset(_words, 0, ctypes.sizeof(_words)))


class _Builder(ir.IRBuilder):
    """Emits one function that works on the team's shared words."""

    def word(self, index: int, kind: Any = WORD) -> Any:
        return word_at(self, emit_symbol(self, _SYMBOL), index, kind)

    def read(self, index: int) -> Any:
        return self.load_atomic(self.word(index), "acquire", 8)

    def update(self, operation: str, index: int, value: Any) -> Any:
        return self.atomic_rmw(operation, self.word(index), value, "acq_rel")

    def replace(self, index: int, old: Any, new: Any) -> Any:
        return self.extract_value(self.cmpxchg(self.word(index), old, new, "acq_rel", "acquire"), 1)

    @contextlib.contextmanager
    def waiting_while(self, condition: Callable[[], Any]) -> Iterator[None]:
        test, body, after = (self.append_basic_block() for _ in range(3))
        self.branch(test)
        self.position_at_end(test)
        self.cbranch(condition(), body, after)
        self.position_at_end(body)
        yield
        if platform.machine() == "x86_64":
            with cgutils.for_range(self, WORD(_PAUSES_PER_YIELD)):
                call_c(self, "llvm.x86.sse2.pause", ir.VoidType())
        call_c(self, "sched_yield", C_INT)
        self.branch(test)
        self.position_at_end(after)


def _emit_helper(plain: Any, argument: Any) -> None:
    builder = _Builder(plain.block)
    rank = builder.ptrtoint(argument, WORD)
    last_job = cgutils.alloca_once_value(builder, emit_milliseconds(builder))

    def lingers() -> Any:
        idle = builder.sub(emit_milliseconds(builder), builder.load(last_job))
        fresh = builder.icmp_signed("<", idle, WORD(_LINGER_MILLISECONDS))
        return builder.or_(fresh, cgutils.is_not_null(builder, builder.read(_RECRUITING)))

    with builder.waiting_while(lingers):
        seats = builder.read(_SEATS)
        wanted = builder.icmp_signed("<", rank, builder.read(_WANTED))
        called = builder.and_(wanted, cgutils.is_not_null(builder, seats))
        with builder.if_then(called):  # noqa: SIM117
            with builder.if_then(builder.replace(_SEATS, seats, builder.sub(seats, WORD(1)))):
                work = builder.load(builder.word(_WORK, WORK.as_pointer()))
                builder.call(work, [builder.load(builder.word(_JOB, POINTER))])
                builder.update("add", _FINISHED, WORD(1))
                builder.store(emit_milliseconds(builder), last_job)
    builder.update("xor", _ALIVE, builder.shl(WORD(1), rank))
    builder.ret(POINTER(None))


def _emit_move_away(builder: _Builder, thread: Any) -> None:
    """Keep a helper off the leader's core, where Linux may otherwise queue it."""
    mask, size = cgutils.alloca_once(builder, WORD, _AFFINITY_WORDS), WORD(8 * _AFFINITY_WORDS)
    error = call_c(builder, "sched_getaffinity", C_INT, C_INT(0), size, mask)
    core = builder.zext(call_c(builder, "sched_getcpu", C_INT), WORD)
    known = builder.icmp_unsigned("<", core, WORD(64 * _AFFINITY_WORDS))
    with builder.if_then(builder.and_(known, cgutils.is_null(builder, error))):
        word = builder.gep(mask, [builder.udiv(core, WORD(64))])
        bit = builder.shl(WORD(1), builder.urem(core, WORD(64)))
        builder.store(builder.and_(builder.load(word), builder.not_(bit)), word)
        call_c(builder, "pthread_setaffinity_np", C_INT, thread, size, mask)


def _emit_recruit(builder: _Builder, rank: Any) -> None:
    helper = builder.bitcast(define(builder.module, _emit_helper, WORK), POINTER)
    thread, argument = cgutils.alloca_once(builder, POINTER), builder.inttoptr(rank, POINTER)
    # The helper must stay meanwhile: glibc applies an exited thread's affinity to the caller.
    builder.update("xchg", _RECRUITING, WORD(1))
    error = call_c(builder, "pthread_create", C_INT, thread, POINTER(None), helper, argument)
    with builder.if_then(cgutils.is_null(builder, error)):
        builder.update("xor", _ALIVE, builder.shl(WORD(1), rank))
        if sys.platform == "linux":
            _emit_move_away(builder, builder.load(thread))
        call_c(builder, "pthread_detach", C_INT, builder.load(thread))
    builder.update("xchg", _RECRUITING, WORD(0))


def _emit_leader(plain: Any, work: Any, job: Any, chunks: Any) -> None:
    builder = _Builder(plain.block)
    with builder.if_then(builder.icmp_signed("<", chunks, WORD(2))):
        builder.call(work, [job])
        builder.ret_void()
    threads = emit_thread_count(builder)
    for limit in (chunks, WORD(_MOST_THREADS)):
        threads = builder.select(builder.icmp_signed("<", limit, threads), limit, threads)
    helpers = builder.sub(threads, WORD(1))
    with builder.if_then(builder.icmp_signed(">", helpers, WORD(0))):  # noqa: SIM117
        with builder.if_then(builder.replace(_LED, WORD(0), WORD(1))):
            builder.store(work, builder.word(_WORK, work.type))
            builder.store(job, builder.word(_JOB, POINTER))
            builder.update("xchg", _FINISHED, WORD(0))
            builder.update("xchg", _WANTED, helpers)
            builder.update("xchg", _SEATS, helpers)
            with cgutils.for_range(builder, helpers) as rank:
                alive = builder.and_(builder.read(_ALIVE), builder.shl(WORD(1), rank.index))
                # Once a helper has finished, no chunk is left for a new one.
                needless = builder.or_(alive, builder.read(_FINISHED))
                with builder.if_then(cgutils.is_null(builder, needless)):
                    _emit_recruit(builder, rank.index)
            builder.call(work, [job])
            seated = builder.sub(helpers, builder.update("xchg", _SEATS, WORD(0)))
            with builder.waiting_while(
                lambda: builder.icmp_signed("<", builder.read(_FINISHED), seated)
            ):
                pass
            builder.update("xchg", _LED, WORD(0))
            builder.ret_void()
    builder.call(work, [job])
    builder.ret_void()


def emit_teamwork(builder: Any, work: Any, job: Any, chunks: Any) -> None:
    """Emit `work(job)` on at most as many threads as it has chunks, and wait for them."""
    if os.name == "posix":
        call_shared(builder, _emit_leader, ir.VoidType(), work, job, chunks)
    else:
        builder.call(work, [job])
