"""Keep compiled code on disk, under a name that hashes everything it was compiled from and for.

Numba watches only the file that holds a function, so it keeps stale code after a helper or a constant in
another file has changed. Our hash, the *stamp*, follows the bytecode instead: from the function to the
globals that it names, and on through those. Comments, line numbers, paths and docstrings play no part.

The stamp also covers the processor and the versions, so each name has one right content and processes may
race to write it. Damaged machine code would crash the process, so none is loaded without a checksum.
"""

import contextlib
import hashlib
import os
import secrets
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba import types

from hodlrkit.support._errors import logger

_PLAIN_VALUES = (type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_settings: Any = numba.config


def read(function: Any) -> bytes | None:
    """What ``write`` has kept for a function, from the first folder that has it whole."""
    for path in _paths(function):
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(function, code):
                return code
    return None


def write(function: Any, code: bytes) -> None:
    """Keep a function's code in the first folder that takes it."""
    for path in _paths(function):
        temporary = path.with_name(f"{secrets.token_hex(8)}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_checksum(function, code) + code)
            temporary.replace(path)
            return
        except OSError:
            with contextlib.suppress(OSError):
                temporary.unlink()
    notices.nothing_is_kept()


def _paths(function: Any) -> list[Path]:
    """Where the code may lie: under NUMBA_CACHE_DIR, beside the source, or in the user's cache."""
    if "__file__" not in function.__globals__:  # as at a prompt
        return []
    source = Path(function.__globals__["__file__"])
    folders = (
        [Path(_settings.CACHE_DIR, "hodlrkit")] if _settings.CACHE_DIR else [source.parent / "__pycache__"]
    )
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    folders.append(Path(user_cache or os.path.expanduser("~/.cache"), "hodlrkit"))
    return [folder / f"{source.stem}.{function.__qualname__}.nbc" for folder in folders]


def _checksum(function: Any, code: bytes) -> bytes:
    return hashlib.sha256(function.__qualname__.encode() + code).digest()


@contextlib.contextmanager
def checking_numbas_files(function: Any, folder: Path) -> Iterator[None]:
    """Guard a use of Numba's own cache, which has no checksums: delete files that are not as it left them."""

    def files() -> list[Path]:
        return sorted(folder.glob(f"*.{function.__qualname__}-*.nb[ic]"))

    def checksum() -> bytes:
        return _checksum(function, b"".join(path.read_bytes() for path in files()))

    record = folder / f"{function.__qualname__}.sha256"
    try:
        is_whole = record.read_bytes() == checksum()
    except OSError:
        is_whole = False
    if not is_whole:
        notices.compiling()
        for path in [record, *files()]:
            path.unlink(missing_ok=True)
    yield
    if not is_whole:
        record.write_bytes(checksum())


class _Notices:
    """What the user is told, once in each process."""

    def __init__(self) -> None:
        self.has_said_compiling = False
        self.has_failed_to_keep = False

    def compiling(self) -> None:
        if self.has_said_compiling:
            return
        self.has_said_compiling = True
        message = "hodlrkit is compiling its loops, which can take half a minute. Later runs load the result."
        logger.debug(message)
        # Only where a person is watching: a terminal or a notebook.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
                print(message, file=sys.stderr, flush=True)

    def nothing_is_kept(self) -> None:
        if not self.has_failed_to_keep:
            logger.warning(
                "No folder to cache compiled code in, so every process compiles. Set NUMBA_CACHE_DIR."
            )
        self.has_failed_to_keep = True


notices = _Notices()


def cpu_features() -> str:
    """The instructions that Numba may use, such as "+avx2,-avx512f"."""
    if _settings.CPU_FEATURES is not None:
        return _settings.CPU_FEATURES
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems.
        return ""


def _target() -> tuple[Any, ...]:
    """The processor that code is compiled for, and the versions that compile and load it."""
    cpu = (_settings.CPU_NAME or binding.get_host_cpu_name(), cpu_features(), bool(_settings.ENABLE_AVX))
    python = (sys.implementation.cache_tag, sysconfig.get_config_var("EXT_SUFFIX"))
    return binding.get_process_triple(), cpu, python, numba.__version__, llvmlite.__version__


def stamp(function: Any, *settings: Any) -> str:
    """Hash a function, all that it uses, the settings (options, argument types) and the target."""
    description = _Description({"hodlrkit", _package_of(function)})
    description.add((function, settings, _target()))
    return hashlib.sha256(repr(description.words).encode()).hexdigest()[:12]


class _Description:
    """A list of words that is the same in every process, and changes whenever the compiled code could."""

    def __init__(self, packages: set[str]) -> None:
        self.words: list[Any] = []
        self._packages = packages
        #: The order in which each function or class was first met, by its id.
        self._visited: dict[int, int] = {}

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
            yield vars(value)  # The decorators of ``_jit`` record their options here.
            yield from self._code(value.__code__, value)
        elif isinstance(value, type):
            members = {name: getattr(member, "__func__", member) for name, member in vars(value).items()}
            yield from (value.__qualname__, value.__bases__)
            # This leaves out ``__doc__``, ``__firstlineno__`` and the like.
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
                    if not any(vars(value) is seen for seen in namespaces):
                        namespaces.append(vars(value))
                # A container with a lower-case name is a memo or the like, which differs between processes.
                elif name.isupper() or not isinstance(value, dict | list | set):
                    yield value


def _package_of(value: Any) -> str:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(module).partition(".")[0]
