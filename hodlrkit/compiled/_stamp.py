"""A hash of everything that a function is compiled from, to name its place in the cache.

Numba watches only the file that holds a function, so it keeps stale code after a helper or a constant in
another file has changed. The stamp follows the bytecode instead: from the function to the globals that it
names, and on through those. Comments, line numbers, paths and the wording of docstrings play no part.
"""

import hashlib
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import builtin_registry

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
