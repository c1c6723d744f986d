"""How functions are compiled.

Compiled code never allocates and never checks an index. Its callers size every buffer. A two-dimensional
array may have any row stride, but the entries of a row must be adjacent unless a function says otherwise.
"""

import functools
import hashlib
import inspect
import re
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from hodlrkit.compiled._pipeline import HelperCompiler
from hodlrkit.support._progress import logger

NO_ALLOCATION: Any = {"_nrt": False}
_OPTIONS: dict[str, Any] = {**NO_ALLOCATION, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "forceinline": False,
    "pipeline_class": HelperCompiler,
}
_compiling = threading.Lock()

#: A function for compiled callers, whose sums may be reordered into vector instructions.
helper: Callable[[Callable[..., Any]], Any] = register_jitable(
    fastmath={"contract", "reassoc", "nsz"}, **_HELPER_OPTIONS
)
#: The same where the order of operations carries the accuracy.
ordered_helper: Callable[[Callable[..., Any]], Any] = register_jitable(
    fastmath={"contract"}, **_HELPER_OPTIONS
)
#: The same for a function so short that the call would count.
inlined_helper: Callable[[Callable[..., Any]], Any] = register_jitable(
    fastmath={"contract"}, **_HELPER_OPTIONS | {"forceinline": True}
)
#: The same for a function that returns a view, which Numba allows only if it is inlined.
view_helper: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always")


def if_real(for_real: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a helper that gives way to ``for_real`` when its first argument holds real numbers."""

    def decorate(general: Callable[..., Any]) -> Any:
        options: Any = {"fastmath": {"contract", "reassoc", "nsz"}, **_HELPER_OPTIONS}

        @overload(general, jit_options=options, strict=False)
        def choose(*arguments: Any) -> Any:
            return general if isinstance(arguments[0].dtype, types.Complex) else for_real

        return general

    return decorate


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for Python callers. It drops the GIL, and compiles once per dtype whatever the strides.

    Arrays inside a named tuple must be contiguous.
    """
    # Numba would keep a cached function after a change to a helper in another file.
    function.__qualname__ += "_" + _source_stamp(function.__module__)
    versions: dict[str, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        key = "".join([argument.dtype.char for argument in arguments if type(argument) is np.ndarray])
        if key not in versions:
            with _compiling:
                if key not in versions:
                    versions[key] = _compile(function, tuple(map(_general_type, arguments)))
        return versions[key](*arguments)

    return call


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    options = {"nogil": True, "fastmath": {"contract"}, **_OPTIONS}
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        logger.warning("No folder to cache compiled code in, so every process compiles. Set NUMBA_CACHE_DIR.")
        return numba.njit(signature, **options)(function)
    return numba.njit(signature, cache=True, **options)(function)


def _general_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C" if value.ndim == 1 else "A")
    return numba.typeof(value)


@functools.cache
def _source_stamp(module: str) -> str:
    """A hash of a module and of the compiled code that it imports."""
    source = inspect.getsource(sys.modules[module])
    imported = re.findall(r"^from (hodlrkit\.(?:compiled\.\w+|\S+_loops|\S+_state)) import", source, re.M)
    return hashlib.sha256("".join([source, *map(_source_stamp, imported)]).encode()).hexdigest()[:8]
