"""A shorter route through Numba's compiler, for loops that allocate nothing.

Left to itself, Numba optimizes every function together with all that it calls, and emits machine code for the
lot. A helper five calls deep is then optimized and emitted five times, though only the entry point's copy
ever runs. Here a helper stops at LLVM's intermediate code, and its entry point does the rest, once.

The two libraries below override private methods of Numba's. ``make lowest`` tests them on its oldest release.
"""

import dis
import graphlib
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler

# These serve reference counts, closures, array expressions and debugging, none of which the loops have.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "RewriteSemanticConstants"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites"),
    *("NoPythonSupportedFeatureValidation", "IRLegalization", "AnnotateTypes", "DumpParforDiagnostics"),
}

_results: dict[tuple[Any, ...], Any] = {}


class _ShortCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS_PASSES]
        return [pipeline]


class EntryCompiler(_ShortCompiler):
    """Compiles a function that Python calls, with all its helpers."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class HelperCompiler(_ShortCompiler):
    """Translates a function that only compiled code calls."""

    def compile_extra(self, func: Any) -> Any:
        self.state.args = tuple(map(_with_any_strides, self.state.args))
        # Numba asks anew for each set of options that a caller has, but a helper fixes its own.
        key = (func, *self.state.args)
        if key not in _results:
            library = _HelperLibrary(self.state.targetctx.codegen(), func.__qualname__)
            # An inlined loop would be vectorized and emitted again at each call, to save a few nanoseconds.
            library.is_kept_apart = _has_loop(func) and not self.state.flags.forceinline
            self.state.library = library
            _results[key] = super().compile_extra(func)
        # Each caller records its timings in the metadata.
        return _results[key]._replace(metadata={})


def _with_any_strides(kind: Any) -> Any:
    return kind.copy(layout="A") if isinstance(kind, types.Array) and kind.ndim == 2 else kind


def _has_loop(function: Any) -> bool:
    return any("BACKWARD" in instruction.opname for instruction in dis.get_instructions(function))


class _EntryLibrary(codegen.JITCodeLibrary):
    """Optimizes in one round. Numba's two earlier rounds are there to remove reference counts."""

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(codegen.JITCodeLibrary):
    """Holds one helper's intermediate code, and never makes machine code of it."""

    is_kept_apart = False

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def add_ir_module(self, ir_module: Any) -> None:
        # Once the module is parsed, llvmlite 0.44 would put the attribute on the return value.
        for function in ir_module.functions if self.is_kept_apart else []:
            if not function.is_declaration and function.linkage in ("", "external"):
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """The helper with all that it calls."""
        callees: dict[Any, list[Any]] = {}
        pending = [self]
        while pending:
            if (library := pending.pop()) not in callees:
                callees[library] = library._linking_libraries if isinstance(library, _HelperLibrary) else []
                pending += callees[library]
        module = self._final_module.clone()
        # Callers go first, as the linker drops those of Numba's own functions that nothing calls yet.
        for library in reversed([*graphlib.TopologicalSorter(callees).static_order()][:-1]):
            is_helper = isinstance(library, _HelperLibrary)
            module.link_in(library._final_module if is_helper else library._get_module_for_linking(), True)
        for function in _exported(module):
            function.linkage = "linkonce_odr"
        return module

    # Numba ends by asking where the machine code lies, and by storing a pointer beside it.
    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


def _exported(module: Any) -> list[Any]:
    external = binding.Linkage.external
    return [each for each in module.functions if not each.is_declaration and each.linkage == external]
