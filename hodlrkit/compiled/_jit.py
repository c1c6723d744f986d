"""The decorators that compile a function: ``entry_point`` for Python callers, and helpers for compiled ones.

Compiled code never allocates and never checks an index. Its callers size every buffer. A two-dimensional
array may have any row stride, but the entries of a row must be adjacent unless a function says otherwise.

Loops use no closures, comprehensions or array expressions: leaving out Numba's passes for those keeps
compiling short. A helper that holds a loop is compiled once for all its callers. Make it an
``inlined_helper`` if the call would count.

A new loop is an ``entry_point`` in a ``*_loops.py`` module, a test against its NumPy twin, and a use in
``_precompile``. To add a release of Numba, list it in ``TESTED_NUMBA`` and run ``make test`` on it.
"""

import contextlib
import functools
import gc
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, TypeAlias

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import overload

from hodlrkit.compiled import _cache

#: The releases on which the loops' tests have passed with ``_pipeline``, which compiles sooner by overriding
#: Numba's private methods. Any other release gets Numba's own compiler and cache.
TESTED_NUMBA = ("0.61.0", "0.68.1")
USES_OWN_PIPELINE = numba.__version__ in TESTED_NUMBA

# No reference counts, and no exception on a division by zero.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# These two allow fused multiply-adds. The second also lets sums be reordered into vector instructions.
_IN_ORDER = {"contract"}
_IN_ANY_ORDER = {"contract", "reassoc", "nsz"}
_ENTRY_OPTIONS = {**_OPTIONS, "nogil": True, "fastmath": _IN_ORDER}
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}
if USES_OWN_PIPELINE:
    from hodlrkit.compiled import _pipeline

    _ENTRY_OPTIONS["pipeline_class"] = _pipeline.EntryCompiler
    _HELPER_OPTIONS["pipeline_class"] = _pipeline.HelperCompiler

Decorator: TypeAlias = Callable[[Callable[..., Any]], Any]


def _helper_decorator(fastmath: set[str], forceinline: bool = False, for_real: Any = None) -> Decorator:
    options: Any = {**_HELPER_OPTIONS, "fastmath": fastmath, "forceinline": forceinline}

    def decorate(function: Any) -> Any:
        @overload(function, jit_options=options, strict=False)
        def choose(*arguments: Any) -> Any:
            if for_real is None or isinstance(arguments[0].dtype, types.Complex):
                return function
            return for_real

        # The cache's stamp reads this.
        function.compiled_as = (options, for_real)
        return function

    return decorate


#: A function for compiled callers, whose sums may be reordered into vector instructions.
helper = _helper_decorator(_IN_ANY_ORDER)
#: The same where the order of operations carries the accuracy.
ordered_helper = _helper_decorator(_IN_ORDER)
#: The same for a function so short that the call would count.
inlined_helper = _helper_decorator(_IN_ORDER, forceinline=True)
#: The same for a function that returns a view, which Numba allows only if it is inlined.
view_helper: Decorator = numba.njit(inline="always")


def if_real(for_real: Callable[..., Any]) -> Decorator:
    """Make a helper that gives way to ``for_real`` when its first argument holds real numbers."""
    return _helper_decorator(_IN_ANY_ORDER, for_real=for_real)


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for Python callers. It drops the GIL, and compiles once per dtype whatever the strides.

    Vectors, and arrays inside a named tuple, must be contiguous.
    """
    versions: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # We choose the version, as Numba would cut a float to an integer if only that version existed.
        key = tuple([(x.dtype, x.ndim) if isinstance(x, np.ndarray) else type(x) for x in arguments])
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
    # A copy under the name that decides its file in the cache.
    named = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    named.__qualname__ = f"{function.__name__}_{_cache.stamp(function, _ENTRY_OPTIONS, signature)}"
    with _postponing_ctrl_c(), _pausing_garbage_collection(), _keeping_our_arithmetic_apart():
        if USES_OWN_PIPELINE:
            dispatcher = numba.njit(**_ENTRY_OPTIONS)(named)
            dispatcher._cache = _pipeline.CodeCache(named)
            dispatcher.compile(signature)
        else:
            dispatcher = _compile_with_numbas_cache(named, signature)
    dispatcher.disable_compile()
    return dispatcher


def _compile_with_numbas_cache(function: Any, signature: tuple[Any, ...]) -> Any:
    # Numba raises RuntimeError if it finds no folder to write in.
    with contextlib.suppress(OSError, RuntimeError):
        dispatcher = numba.njit(cache=True, **_ENTRY_OPTIONS)(function)
        with _cache.checking_numbas_files(function, Path(dispatcher.stats.cache_path)):
            dispatcher.compile(signature)
        return dispatcher
    _cache.notices.nothing_is_kept()
    dispatcher = numba.njit(**_ENTRY_OPTIONS)(function)
    dispatcher.compile(signature)
    return dispatcher


_our_subroutines: dict[Any, Any] = {}


@contextlib.contextmanager
def _keeping_our_arithmetic_apart() -> Iterator[None]:
    """Numba compiles such steps as the complex product once a process, with its first caller's fast-math.

    So we swap in a store of our own. Then the user's code does not inherit our options, nor ours the user's.
    """
    subroutines = getattr(cpu_target.target_context, "cached_internal_func", {})
    users = dict(subroutines)
    try:
        subroutines.clear()
        subroutines.update(_our_subroutines)
        yield
        _our_subroutines.update(subroutines)
    finally:
        subroutines.clear()
        subroutines.update(users)


@contextlib.contextmanager
def _postponing_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python, where Ctrl-C would be lost and the code with it. A second one passes."""
    handler = signal.getsignal(signal.SIGINT)
    postponed = []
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
    """Compiling makes millions of objects, and looking for garbage among them adds a sixth to its time."""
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
    """The type to compile for: one for all strides of a matrix, and one for all signed integers."""
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C" if value.ndim == 1 else "A")
    return types.int64 if isinstance(value, np.signedinteger) else numba.typeof(value)
