"""Machine code is made once for each entry point, from the LLVM code of its routines.

Numba would optimise and assemble a routine on its own, and then again in each caller.
"""

import re
from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NativeLowering

from fastprox.jit.inference import TYPING
from fastprox.jit.lowering import ShortLowering

# The package's routines have no closures, `with` blocks or array expressions to fuse.
_IDLE_PASSES = re.compile("Lifting|Closure|Inlinable|Literal|MakeFunc|NopythonRewrites|Annotate")


class _Library(JITCodeLibrary):
    """An entry point's code, which goes through LLVM's whole pipeline only once."""

    def _optimize_functions(self, module: Any) -> None:
        # Just enough to pair off reference counts, which would keep a loop from being vectorised.
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"  # so it sheds its unused arguments and error paths
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Fragment(_Library):
    """One routine's LLVM code, which is optimised only as part of an entry point."""

    def finalize(self) -> None:
        self._finalized = True

    def callees(self, finished: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in finished:
                if isinstance(library, _Fragment):
                    library.callees(finished)
                finished[library] = None
        return finished

    def _get_module_for_linking(self) -> Any:
        module = super()._get_module_for_linking().clone()
        # Callers go first, since the linker drops whatever nothing has called yet.
        for library in reversed(self.callees({})):
            module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        return module


class Pipeline(Compiler):
    """Numba's pipeline, which for a routine stops short of machine code."""

    def define_pipelines(self) -> list[Any]:
        state, (pipeline,) = self.state, super().define_pipelines()
        state.flags.no_compile = state.flags.no_cpython_wrapper
        kind = _Fragment if state.flags.no_compile else _Library
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        if state.func_id.modname.startswith("fastprox."):
            state.typingctx = TYPING
            pipeline.passes = [
                (ShortLowering if step is NativeLowering else step, title)
                for step, title in pipeline.passes
                if not _IDLE_PASSES.search(step.__name__)
            ]
            pipeline.finalize()
        return [pipeline]


def link_table(context: Any, symbol: str, methods: Sequence[Any]) -> Any:
    """Return a library whose `symbol` is an array of the addresses of compiled routines."""
    table, library = _Fragment(context.codegen(), symbol), _Library(context.codegen(), symbol)
    module = table.create_ir_module(symbol)
    functions = [context.declare_function(module, method.fndesc) for method in methods]
    addresses = ir.Constant.literal_array([entry.bitcast(cgutils.voidptr_t) for entry in functions])
    ir.GlobalVariable(module, addresses.type, symbol).initializer = addresses
    table.add_ir_module(module)
    for method in methods:
        table.add_linking_library(method.library)
    library.enable_object_caching()
    library.add_linking_library(table)
    library.finalize()
    for environment in (p.environment for p in table.callees({}) if isinstance(p, _Fragment)):
        # Only code that goes back to Python, such as a user's `print`, still has the name.
        if library.codegen._engine.get_global_value_address(environment.env_name):
            library.codegen.set_env(environment.env_name, environment)
    return library
