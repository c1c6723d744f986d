"""A shorter route through Numba's compiler, for loops that allocate nothing.

Left to itself, Numba optimizes every function together with all that it calls, and emits machine code for the
lot. A helper five calls deep is then optimized and emitted five times. Here that happens once. A helper with
a loop becomes machine code that all its callers share. Any other stays intermediate code, to be inlined.
The first ``compress`` and ``solve`` after installing then take 6 s of compiling in place of 18 s.

This overrides private methods of Numba's, so ``_jit`` imports it only for the releases that we have tested.
"""

import dis
import graphlib
import pickle
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import caching, codegen, compiler, serialize

from hodlrkit.compiled import _cache

# These serve reference counts, closures, array expressions and debugging, none of which the loops have.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "RewriteSemanticConstants"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites"),
    *("NoPythonSupportedFeatureValidation", "IRLegalization", "AnnotateTypes", "DumpParforDiagnostics"),
}

#: The helpers compiled in this process, by function and argument types.
_results: dict[tuple[Any, ...], Any] = {}
#: The helpers loaded from the cache, which must stay alive.
_loaded: dict[Any, Any] = {}


class _ShortCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS_PASSES]
        return [pipeline]


class EntryCompiler(_ShortCompiler):
    """Compiles a function that Python calls, with all its helpers."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class HelperCompiler(_ShortCompiler):
    """Translates a function that only compiled code calls."""

    def compile_extra(self, func: Any) -> Any:
        self.state.args = tuple(map(_with_any_strides, self.state.args))
        # Numba asks anew for each set of options that a caller has, but a helper fixes its own.
        key = (func, *self.state.args)
        if key not in _results:
            # An inlined loop would be vectorized and emitted again at each call, to save a few nanoseconds.
            kind = _SharedLibrary if _has_loop(func) and not self.state.flags.forceinline else _InlinedLibrary
            self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
            _results[key] = super().compile_extra(func)
        # Each caller records its timings in the metadata.
        return _results[key]._replace(metadata={})


class CodeCache(caching.NullCache):
    """What a Numba dispatcher loads an entry point from and saves it to, with the helpers that it calls."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        code = _cache.read(self._function)
        if code is None:
            _cache.notices.compiling()
            return None
        context.refresh()
        helpers, entry_point = pickle.loads(code)
        for helper in helpers:
            if helper not in _loaded:
                _loaded[helper] = context.codegen().unserialize_library(helper)
        return compiler.CompileResult._rebuild(context, *entry_point)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            raise TypeError(
                f"{self._function.__name__} holds an address, which is wrong in any other process."
            )
        callees = _callees_first(compiled.library, _Library)[:-1]
        helpers = [each.serialize_using_object_code() for each in callees if isinstance(each, _SharedLibrary)]
        _cache.write(self._function, serialize.dumps((helpers, compiled._reduce())))


def _with_any_strides(kind: Any) -> Any:
    return kind.copy(layout="A") if isinstance(kind, types.Array) and kind.ndim == 2 else kind


def _has_loop(function: Any) -> bool:
    return any("BACKWARD" in instruction.opname for instruction in dis.get_instructions(function))


def _callees_first(library: Any, followed: Any) -> list[Any]:
    """A library, after all those that it reaches through libraries of the ``followed`` kind."""
    callees: dict[Any, list[Any]] = {}
    pending = [library]
    while pending:
        if (each := pending.pop()) not in callees:
            callees[each] = each._linking_libraries if isinstance(each, followed) else []
            pending += callees[each]
    return list(graphlib.TopologicalSorter(callees).static_order())


class _Library(codegen.JITCodeLibrary):
    """Optimizes in one round. Numba's two earlier rounds are there to remove reference counts."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _EntryLibrary(_Library):
    """Leaves the wrapper that unpacks Python's arguments as it is. It is long, and runs once a call."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration and function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)


class _SharedLibrary(_Library):
    """A helper that callers reach by its name, so that they link nothing in."""

    def _get_module_for_linking(self) -> Any:
        return binding.parse_assembly("")


class _InlinedLibrary(_Library):
    """Holds one helper's intermediate code, and never makes machine code of it."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """The helper with all that it inlines."""
        module = self._final_module.clone()
        # Callers go first, as the linker drops those of Numba's own functions that nothing calls yet.
        for library in reversed(_callees_first(self, _InlinedLibrary)[:-1]):
            is_inlined = isinstance(library, _InlinedLibrary)
            module.link_in(library._final_module if is_inlined else library._get_module_for_linking(), True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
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
