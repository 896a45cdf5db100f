"""The decorators that compile a function, and the Numba options behind them."""

import contextlib
import functools
import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from numba import config, types
from numba.core import sigutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from fastprox.jit.cache import DiskCache
from fastprox.jit.control import finish_call, this_thread
from fastprox.jit.linking import Pipeline

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough for sums to use SIMD lanes and FMA, while inf and NaN keep their meaning.
_REORDERING = {"reassoc", "contract"}

# A child must not inherit the compiler halfway through another thread's work.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=lambda: global_compiler_lock._lock._at_fork_reinit(),
    )


def vectorized(function: Function) -> Function:
    """Allow the compiler to reorder this function's sums. It goes below the other decorators."""
    function.reorders_sums = True  # type: ignore[attr-defined]
    return function


def inlined(function: Function) -> Function:
    """Copy this function into its callers, so that a loop around it can use SIMD lanes."""
    function.always_inlined = True  # type: ignore[attr-defined]
    return function


def outlined(function: Function) -> Function:
    """Keep one copy of this function in each entry point: vectorising a loop is slow."""
    function.never_inlined = True  # type: ignore[attr-defined]
    return function


def someone_is_watching() -> bool:
    """Say whether standard error goes to a terminal or a notebook."""
    try:
        return bool(sys.stderr.isatty()) or "ipykernel" in sys.modules
    except (AttributeError, OSError, ValueError):  # it is None, closed, or a logger's stand-in
        return False


@functools.cache
def _announce_compilation() -> None:
    if someone_is_watching():
        with contextlib.suppress(AttributeError, OSError, ValueError):
            notice = "fastprox: compiling; this happens once for each kind of fit."
            print(notice, file=sys.stderr, flush=True)


@contextlib.contextmanager
def deferring_ctrl_c() -> Iterator[None]:
    """Handle Ctrl-C afterwards: LLVM's callbacks would swallow it, and lose their machine code."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    try:
        if callable(handler):
            signal.signal(signal.SIGINT, lambda *arguments: pressed.append(arguments))
    except ValueError:  # not the main thread, which `threading` cannot tell under gevent
        handler = None
    if not callable(handler):
        yield
        return
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


@contextlib.contextmanager
def compiling(module: str) -> Iterator[None]:
    """Hold the compiler while it works on a module's code."""
    if module.startswith("fastprox."):
        _announce_compilation()
    with global_compiler_lock:
        # Numba's many short-lived objects would have the collector take a tenth of the time.
        collecting = gc.isenabled()
        gc.disable()
        # Kernels have no form in plain Python, and this setting would break Numba's own helpers.
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled
            if collecting:
                if not gc.get_freeze_count():
                    gc.freeze()  # with the next line, files them as old without a search
                    gc.unfreeze()
                gc.enable()


class _Compiled(CPUDispatcher):
    callable_from_python: bool

    def __init__(self, function: Callable[..., Any]) -> None:
        options = {
            "nopython": True,
            "nogil": self.callable_from_python,
            "error_model": "numpy",
            "fastmath": _REORDERING if hasattr(function, "reorders_sums") else False,
            "forceinline": hasattr(function, "always_inlined"),
            "no_cpython_wrapper": not self.callable_from_python,
            "no_cfunc_wrapper": True,
        }
        super().__init__(function, targetoptions=options, pipeline_class=Pipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Numba would compile again for each literal constant that a caller passes.
        plain = {name: types.unliteral(kind) for name, kind in keywords.items()}
        return super().get_call_template(tuple(map(types.unliteral, arguments)), plain)

    def compiled_for(self, signature: Any) -> Any:
        """Compile for one signature and return Numba's result."""
        self.compile(signature)
        return self.overloads[tuple(getattr(signature, "args", signature))]


class Routine(_Compiled):
    """Code for compiled callers only; Python callers get the plain function."""

    callable_from_python = False

    def add_overload(self, compiled: CompileResult) -> None:
        compiled.library.environment = compiled.environment
        # Numba finds a function by its entry point, and the routine stands in for that.
        self.overloads[tuple(compiled.signature.args)] = compiled._replace(entry_point=self)
        self.targetctx.insert_user_function(self, compiled.fndesc, [compiled.library])

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)


class Kernel(_Compiled):
    """Machine code that Python calls, without the GIL and within reach of Ctrl-C."""

    callable_from_python = True

    @global_compiler_lock
    @deferring_ctrl_c()
    def compile(self, signature: Any) -> Any:
        arguments, context = tuple(sigutils.normalize_signature(signature)[0]), self.targetctx
        if arguments in self.overloads:
            return self.overloads[arguments].entry_point
        cache = DiskCache(self.py_func.__module__, self.py_func.__name__)
        if state := cache.load(arguments, context):
            compiled = CompileResult._rebuild(context, *state)
            context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
            self.add_overload(compiled)
        else:
            with compiling(self.py_func.__module__):
                super().compile(signature)
            compiled = self.overloads[arguments]
            if not compiled.library.has_dynamic_globals:
                cache.save(arguments, context, compiled._reduce())
        return compiled.entry_point

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        words = this_thread.words
        try:
            return super().__call__(*arguments, **keywords)
        finally:
            finish_call(words)


def kernel(function: Function) -> Function:
    """Compile an entry point, cached on disk.

    A kernel returns numbers and fills its caller's arrays: handing an array back
    runs Python code inside Numba's wrapper, which mishandles a Ctrl-C there.
    """
    return cast(Function, Kernel(function))


def routine(function: Function) -> Function:
    """Compile a helper into the kernels and methods that call it."""
    return cast(Function, Routine(function))
