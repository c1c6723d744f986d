"""How functions are compiled.

Compiled code never allocates and never checks an index. Its callers size every buffer. A two-dimensional
array may have any row stride, but the entries of a row must be adjacent unless a function says otherwise.
"""

import contextlib
import functools
import gc
import signal
import threading
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload, register_jitable

from hodlrkit.compiled._cache import cache_for, stamp
from hodlrkit.compiled._pipeline import EntryCompiler, HelperCompiler

NO_ALLOCATION: Any = {"_nrt": False}
_OPTIONS: dict[str, Any] = {**NO_ALLOCATION, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "forceinline": False,
    "pipeline_class": HelperCompiler,
}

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


_ENTRY_OPTIONS = {**_OPTIONS, "nogil": True, "fastmath": {"contract"}, "pipeline_class": EntryCompiler}


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for Python callers. It drops the GIL, and compiles once per dtype whatever the strides.

    Vectors, and arrays inside a named tuple, must be contiguous.
    """
    versions: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Numba's own look-up would convert a float to an integer if that version were the only one.
        key = tuple([value.dtype if type(value) is np.ndarray else type(value) for value in arguments])
        version = versions.get(key)
        if version is None:
            # A fork waits for this lock, so a child never inherits half a compilation.
            with global_compiler_lock:
                version = versions[key] = _compile(function, tuple(map(_general_type, arguments)))
        return version(*arguments)

    return call


@functools.cache
def _compile(function: Any, signature: tuple[Any, ...]) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError(
            "hodlrkit cannot run with NUMBA_DISABLE_JIT set: its loops use pointers and vector instructions, "
            "which exist only in compiled code. Unset NUMBA_DISABLE_JIT."
        )
    # The name decides the file in the cache. Each signature gets its own, because Numba can mix up two
    # signatures that two processes save to one file at the same time.
    named = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    named.__qualname__ = f"{function.__name__}_{stamp(function, _ENTRY_OPTIONS, signature)}"
    dispatcher = numba.njit(**_ENTRY_OPTIONS)(named)
    dispatcher._cache = cache_for(named)
    with _postponing_ctrl_c(), _pausing_garbage_collection():
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@contextlib.contextmanager
def _postponing_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python, where Ctrl-C would be lost and the code with it. A second one passes."""
    handler, postponed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def postpone(*arguments: Any) -> None:
        signal.signal(signal.SIGINT, handler)
        postponed.append(arguments)

    signal.signal(signal.SIGINT, postpone)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if postponed:
            handler(*postponed.pop())


@contextlib.contextmanager
def _pausing_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and looking for garbage among them is slow."""
    was_collecting = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_collecting:
            if not gc.get_freeze_count():
                # This moves them to the oldest generation. Otherwise each younger one would search them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def _general_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C" if value.ndim == 1 else "A")
    return types.int64 if isinstance(value, np.signedinteger) else numba.typeof(value)
