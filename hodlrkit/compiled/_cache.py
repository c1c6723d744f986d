"""Keep compiled code on disk, under a name that hashes everything it was compiled from.

Numba watches only the file that holds a function, so it keeps stale code after a helper or a constant in
another file has changed. Our hash, the *stamp*, follows the bytecode instead: from the function to the
globals that it names, and on through those. Comments, line numbers, paths and docstrings play no part.
"""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import caching
from numba.core.typing.templates import builtin_registry

from hodlrkit.compiled._pipeline import load_shared_code, shared_code
from hodlrkit.support._progress import logger

# It is taken from the list when it is shown, so that a process shows it once.
_notice = ["hodlrkit is compiling its loops, which can take half a minute. Later runs load the result."]


class _ByName:
    """Changes one of Numba's locators to ignore the source file, which may be edited, touched or missing."""

    def __init__(self, function: Any, path: str) -> None:
        super().__init__(function, path)  # type: ignore[call-arg]
        self._name = function.__qualname__

    @classmethod
    def from_function(cls, function: Any, path: str) -> Any:
        return super().from_function(function, function.__globals__.get("__file__") or path)  # type: ignore[misc]

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"

    def ensure_cache_path(self: Any) -> None:
        # A read-only folder, as in an image, will do if it already holds the function.
        with contextlib.suppress(OSError):
            if any(Path(self.get_cache_path()).glob(f"*.{self._name}-*.nbi")):
                return
        super().ensure_cache_path()  # type: ignore[misc]


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = tuple(  # type: ignore[assignment]
        type(locator.__name__, (_ByName, locator), {}) for locator in caching.CacheImpl._locator_classes
    )

    def reduce(self, compiled: Any) -> Any:
        return shared_code(compiled.library), super().reduce(compiled)

    def rebuild(self, context: Any, stored: Any) -> Any:
        helpers, entry_point = stored
        load_shared_code(context, helpers)
        return super().rebuild(context, entry_point)


class _Cache(caching.FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _say_that_it_compiles()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _say_that_nothing_is_kept()


def cache_for(function: Any) -> Any:
    """Return what a Numba dispatcher loads ``function`` from and saves it to."""
    try:
        return _Cache(function)
    except RuntimeError:
        _say_that_it_compiles()
        _say_that_nothing_is_kept()
        return caching.NullCache()


def has_failed() -> bool:
    """Whether this process has compiled something that it could not keep."""
    return _say_that_nothing_is_kept.cache_info().currsize > 0


def drop_notice() -> None:
    """Do not say that compiling has begun, as the caller has said so."""
    _notice.clear()


def _say_that_it_compiles() -> None:
    if not _notice:
        return
    message = _notice.pop()
    logger.debug(message)
    # Only where a person is watching: a terminal or a notebook.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            print(message, file=sys.stderr, flush=True)


@functools.cache
def _say_that_nothing_is_kept() -> None:
    logger.warning("No folder to cache compiled code in, so every process compiles. Set NUMBA_CACHE_DIR.")


_PLAIN_VALUES = (type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype)


def stamp(function: Any, *settings: Any) -> str:
    """Hash a function, all that it uses, and the settings (options, argument types) it is compiled with."""
    description = _Description({"hodlrkit", _package_of(function)})
    description.add((function, settings))
    return hashlib.sha256(repr(description.words).encode()).hexdigest()[:12]


class _Description:
    """A list of words that is the same in every process, and changes whenever the compiled code could."""

    def __init__(self, packages: set[str]) -> None:
        self.words: list[Any] = []
        self._packages = packages
        self._visited: dict[int, int] = {}
        self._overloads: dict[Any, list[Any]] = {}
        for function, kind in builtin_registry.globals:
            if isinstance(function, FunctionType) and _package_of(function) in packages:
                for template in kind.templates:
                    overload = (template._overload_func, template._jit_options)
                    self._overloads.setdefault(function, []).append(overload)

    def add(self, value: Any) -> None:
        if isinstance(value, _PLAIN_VALUES):
            self.words.append(repr(value))
            return
        parts = list(self._parts(value))
        self.words.append((type(value).__name__, len(parts)))
        for part in parts:
            self.add(part)

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, tuple | list):
            yield from (getattr(value, "_fields", None), *value)
        elif isinstance(value, set | frozenset):
            yield from sorted(value, key=repr)
        elif isinstance(value, dict):
            yield from value.items()
        elif isinstance(value, np.ndarray):
            yield from (value.dtype, value.shape, value.tobytes())
        elif isinstance(value, types.NamedTuple | types.NamedUniTuple):
            # Compiled code reads fields by position, so their order counts.
            yield from (value.instance_class.__module__, str(value), value.fields, tuple(value))
        elif isinstance(value, types.Type | ir.Type | ir.Constant):
            yield str(value)
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif _package_of(value) not in self._packages:
            yield getattr(value, "__name__", None)
        elif id(value) in self._visited:
            yield self._visited[id(value)]
        else:
            self._visited[id(value)] = len(self._visited)
            yield from self._definition(value)

    def _definition(self, value: Any) -> Iterator[Any]:
        if isinstance(value, FunctionType):
            yield from (value.__module__, value.__qualname__, value.__defaults__, value.__kwdefaults__)
            yield [cell.cell_contents for cell in value.__closure__ or ()]
            yield self._overloads.get(value)
            yield from self._code(value.__code__, value)
        elif isinstance(value, type):
            members = {name: getattr(member, "__func__", member) for name, member in vars(value).items()}
            yield from (value.__qualname__, value.__bases__)
            yield {name: member for name, member in members.items() if callable(member) or name[:2] != "__"}
        elif hasattr(value, "__wrapped__"):  # an intrinsic, or a function under numba.njit
            yield from (value.__wrapped__, getattr(value, "targetoptions", None))
        else:
            yield from (type(value), getattr(value, "__dict__", None))

    def _code(self, code: CodeType, function: FunctionType) -> Iterator[Any]:
        yield from (code.co_code, code.co_names, code.co_varnames, code.co_argcount)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from self._code(constant, function)
            else:
                yield None if constant is function.__doc__ else constant
        namespaces = [function.__globals__]
        for namespace in namespaces:
            for name in filter(namespace.__contains__, code.co_names):
                value = namespace[name]
                if isinstance(value, ModuleType) and _package_of(value) in self._packages:
                    # For ``module.helper``, look the names up in that module too.
                    namespaces += [vars(value)] if all(vars(value) is not seen for seen in namespaces) else []
                # A container with a lower-case name is a memo or the like, which differs between processes.
                elif name.isupper() or not isinstance(value, dict | list | set):
                    yield value


def _package_of(value: Any) -> str:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(module).partition(".")[0]
