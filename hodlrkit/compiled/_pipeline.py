"""Compile each helper once, and only as far as LLVM's intermediate code.

Numba optimizes every function together with all that it calls, and emits machine code for the lot. A helper
five calls deep is then optimized and emitted five times, though only the entry point's copy ever runs.
Leaving both steps to the entry point halves the time of the first compilation.

The three methods of ``_ForLinking`` override private ones. Should Numba rename them, compiling is slow again.
"""

from typing import Any

from numba.core import codegen, compiler

_results: dict[tuple[Any, ...], Any] = {}


class HelperCompiler(compiler.Compiler):
    """Numba's own pipeline, for a function that only compiled code calls."""

    def compile_extra(self, func: Any) -> Any:
        # Numba asks anew for each set of options that a caller has, but a helper fixes its own.
        key = (func, *self.state.args)
        if key not in _results:
            self.state.library = _ForLinking(self.state.targetctx.codegen(), func.__qualname__)
            _results[key] = super().compile_extra(func)
        # Each caller records its timings in the metadata.
        return _results[key]._replace(metadata={})


class _ForLinking(codegen.JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Set aside the copy that callers link, then tell LLVM that there is nothing to emit.
        self._finalized = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
