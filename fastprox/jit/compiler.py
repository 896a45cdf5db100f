"""The decorators that compile a function, and the Numba options behind them."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from fastprox.jit.cache import DiskCache, is_cacheable
from fastprox.jit.control import raise_if_interrupted, this_thread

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


@functools.cache
def _announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("fastprox: compiling; this happens once for each kind of fit.", file=sys.stderr)


class _AnnouncingCache(DiskCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None and is_cacheable(self._module):
            _announce_compilation()
        return compiled


class _Compiled(CPUDispatcher):
    callable_from_python: bool

    def __init__(self, function: Callable[..., Any], home: str | None = None) -> None:
        options = {
            "nopython": True,
            "nogil": self.callable_from_python,
            "error_model": "numpy",
            "fastmath": _REORDERING if hasattr(function, "reorders_sums") else False,
            "no_cpython_wrapper": not self.callable_from_python,
            "no_cfunc_wrapper": True,
        }
        super().__init__(function, targetoptions=options)
        name = function.__qualname__.replace("<", "").replace(">", "")
        self._cache = _AnnouncingCache(home or function.__module__, name)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Numba would compile again for each literal constant that a caller passes.
        plain = {name: types.unliteral(kind) for name, kind in keywords.items()}
        return super().get_call_template(tuple(map(types.unliteral, arguments)), plain)

    def compiled_for(self, signature: Any) -> Any:
        """Compile, or load from disk, for one signature and return Numba's result."""
        self.compile(signature)
        return self.overloads[tuple(getattr(signature, "args", signature))]


class Routine(_Compiled):
    """Machine code for compiled callers only; Python callers get the plain function."""

    callable_from_python = False

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)


class Kernel(_Compiled):
    """Machine code that Python calls, without the GIL and within reach of Ctrl-C."""

    callable_from_python = True

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        words = this_thread.words
        try:
            return super().__call__(*arguments, **keywords)
        finally:
            raise_if_interrupted(words)


def kernel(function: Function) -> Function:
    """Compile an entry point, cached on disk.

    A kernel returns numbers and fills its caller's arrays: handing an array back
    runs Python code inside Numba's wrapper, which mishandles a Ctrl-C there.
    """
    return cast(Function, Kernel(function))


def routine(function: Function) -> Function:
    """Compile a helper of kernels, cached on disk. It skips the costly Python wrapper."""
    return cast(Function, Routine(function))
