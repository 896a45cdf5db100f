"""Machine code is made once for each entry point, from the LLVM code of its routines.

Numba would optimise and assemble a routine on its own, and then again in each caller.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The package's routines have no closures, `with` blocks or array expressions to fuse.
_IDLE_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "NopythonRewrites",
    "InlineInlinables",
    "LiteralUnroll",
    "MakeFunctionToJitFunction",
    "LiteralPropagationSubPipelinePass",
}


class _Fragment(JITCodeLibrary):
    """One routine's LLVM code, which is optimised only as part of an entry point."""

    environment: tuple[str, Any]

    def _optimize_functions(self, module: Any) -> None:
        # Numba would also build a pipeline for each mere declaration.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def finalize(self) -> None:
        self._finalized = True

    def _visit(self, finished: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in finished:
                if isinstance(library, _Fragment):
                    library._visit(finished)
                finished[library] = None
        return finished

    def _get_module_for_linking(self) -> Any:
        module = super()._get_module_for_linking().clone()
        # Callers go first, since the linker drops whatever nothing has called yet.
        for library in reversed(self._visit({})):
            module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        return module


class FragmentCompiler(Compiler):
    """Numba's pipeline, stopped short of machine code."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.no_compile = True
        self.state.library = _Fragment(self.state.targetctx.codegen(), "fragment")

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if self.state.func_id.modname.startswith("fastprox."):
            pipeline.passes = [
                step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES
            ]
            pipeline.finalize()
        return [pipeline]


def link_table(context: Any, symbol: str, methods: Sequence[Any]) -> Any:
    """Return a library whose `symbol` is an array of the addresses of compiled routines."""
    library = context.codegen().create_library(symbol)
    library.enable_object_caching()
    module = library.create_ir_module(symbol)
    functions = [context.declare_function(module, method.fndesc) for method in methods]
    addresses = ir.Constant.literal_array([entry.bitcast(cgutils.voidptr_t) for entry in functions])
    ir.GlobalVariable(module, addresses.type, symbol).initializer = addresses
    library.add_ir_module(module)
    for method in methods:
        library.add_linking_library(method.library)
    library.finalize()
    callees: dict[Any, None] = {}
    for method in methods:
        method.library._visit(callees)[method.library] = None
    for name, environment in (part.environment for part in callees if isinstance(part, _Fragment)):
        # Only code that goes back to Python, such as a user's `print`, still has the name.
        if library.codegen._engine.get_global_value_address(name):
            library.codegen.set_env(name, environment)
    return library
